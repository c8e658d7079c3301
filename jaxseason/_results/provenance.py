"""What a result records of how it was made."""

import functools
import json
from collections.abc import Collection
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.question import PLAIN
from jaxseason._model.status import Status
from jaxseason._version import FORMAT_VERSION, __version__

STATUS_ATTRS = dict(
    long_name="status",
    flag_values=np.array(list(Status), np.int8),
    flag_meanings=" ".join(status.name.lower() for status in Status),
)


def provenance(
    kind: str, model: Model, params: Params | None, varied: Collection[str] = (), **settings: Any
) -> dict[str, Any]:
    """A result's attributes: its kind, the model, the parameters that are not `varied`, and `settings`."""
    fixed = {name: _plain(value) for name, value in overridden(model, params).items() if name not in varied}
    return dict(
        format_version=FORMAT_VERSION,
        kind=kind,
        model=model.name,
        parameters=json.dumps(fixed),
        time_unit=model.time_unit,
        **({} if model._question == PLAIN else dict(number=model._question.number)),
        **dict(precision="float64", device=_default_platform()) | settings,
        versions=_versions(),
    )


def _default_platform() -> str:
    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def _plain(value: Any) -> Any:
    if value is None:
        return None
    try:
        return np.asarray(value, float).tolist()
    except (TypeError, ValueError):
        leaves = [] if jax.tree_util.all_leaves([value]) else jax.tree.flatten_with_path(value)[0]
        numbers = {jax.tree_util.keystr(path).lstrip("."): _plain(leaf) for path, leaf in leaves}
        return {"type": getattr(value, "__name__", type(value).__name__)} | numbers


@functools.cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpy", "xarray")}
    return json.dumps({"jaxseason": __version__} | libraries)
