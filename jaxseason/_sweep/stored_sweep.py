"""A sweep that goes to a store, and what tells one such sweep from another."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxseason._execution.call import Call
from jaxseason._execution.engine import Tick
from jaxseason._execution.store import Store, claimed
from jaxseason._floquet import Output
from jaxseason._model.errors import ModelError
from jaxseason._model.question import PLAIN
from jaxseason._results.store_reading import open_store
from jaxseason._sweep.points import Points
from jaxseason._sweep.supplement import Supplement
from jaxseason._version import FORMAT_VERSION


def into_store(
    where: Any,
    call: Call,
    points: Points,
    template: xr.Dataset,
    fill: Callable[[Store], None],
    tick: Tick,
    supplement: Supplement | None,
) -> xr.Dataset:
    """The finished store, opened lazily. `fill` computes what it lacks."""
    if not isinstance(where, str | os.PathLike) or "://" in str(where) or where == "":
        raise ModelError(f"store must be the path of a folder, such as 'sweep.zarr', not {where!r}.")
    path = Path(where).expanduser().resolve()
    with claimed(path, template, _identity(call, points, supplement)) as store:
        try:
            tick(store.points_done if store else points.count)
            if store:
                fill(store)
        except KeyboardInterrupt:
            done = store.points_done if store else points.count
            raise KeyboardInterrupt(
                f"Interrupted. {where} holds {done:,} of {points.count:,} points. "
                "Run the same sweep again to finish it."
            ) from None
    return open_store(path)[list(template.variables)]


def _identity(call: Call, points: Points, supplement: Supplement | None) -> dict[str, str]:
    """All that the values depend on beyond rtol. A refusal names the first that differs."""
    request, outputs = call.request, call.request.outputs
    fixed = {name: x for name, x in call.inputs.params.items() if name not in points.columns}
    swept = {name: (column.dims, column.values) for name, column in points.columns.items()}
    coords = {name: (coord.dims, coord.values) for name, coord in points.coords.items()}
    # Only where they are set, so that a store without them keeps its identity.
    extras = ["growth_rate"] * (Output.GROWTH in outputs) + [repr(request.solver)] * (
        request.solver is not None
    )
    extras += [f"outbreak from {request.first_case}"] * (Output.OUTBREAK in outputs)
    extras += [supplement.name] if supplement else []
    question = [repr(call.model._question)] * (call.model._question != PLAIN)
    return {
        "another format version": str(FORMAT_VERSION),
        "another precision": "float64" if call.float64 else "float32",
        "another rtol": repr(request.rtol),
        "another model (its equations or data, or the version of JAX)": _digest(
            call.system.fingerprint, call.inputs.captured, call.inputs.given, *question
        ),
        "another grid": _digest(list(points.sizes.items()), swept, coords),
        "other parameters": _digest(fixed),
        "another choice of gradients or of the averaged R0": _digest(
            call.gradients, Output.AVERAGED in outputs, *extras
        ),
    }


def _digest(*trees: Any) -> str:
    digest = hashlib.sha256()
    for place, leaf in jax.tree.flatten_with_path(trees)[0]:
        array = np.asarray(leaf)
        array = array.astype(str) if array.dtype.kind in "OT" else array
        digest.update(f"{jax.tree_util.keystr(place)} {array.dtype} {array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()[:32]
