"""Where a verb computes: `device`, `precision`, `client` and `store`, which mean the same on each."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec, TypeAlias, TypedDict, TypeVar

import jax

from jaxseason._execution.client import on_the_cpu
from jaxseason._execution.devices import local_devices, require_kind
from jaxseason._model.errors import ModelError
from jaxseason._model.precision import is_traced

if TYPE_CHECKING:
    import distributed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Client: TypeAlias = "distributed.Client | str | None"
StorePath: TypeAlias = str | os.PathLike[str] | None


class Placement(TypedDict):
    """The keywords that a verb hands on to `sweep`."""

    device: str | None
    precision: str
    client: Client
    store: StorePath


def given(placement: Placement) -> list[str]:
    """The names of those that are not at their defaults."""
    defaults = dict(precision="float64")
    return [name for name, value in placement.items() if value != defaults.get(name)]


def placed(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """All that `verb` itself computes is on its `device`. With a `client`, it is on the CPU instead."""

    @functools.wraps(verb)
    def in_place(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        kind = require_kind(options.get("device"))
        with on_device(kind) if options.get("client") is None else on_the_cpu():
            return verb(*args, **options)

    return in_place


def on_device(kind: str | None) -> contextlib.AbstractContextManager[object]:
    """Make this kind JAX's default."""
    if kind is None or local_devices(kind)[0].platform == local_devices(None)[0].platform:
        return contextlib.nullcontext()  # under any new setting, JAX would trace everything anew
    if is_traced():
        raise ModelError(
            f"Under jit or scan, a verb runs where the whole program does, so device={kind!r} cannot hold. "
            "Leave it out, and call the compiled function inside `with jax.default_device(...)`."
        )
    # A name, since a single device would keep a sweep off the others of its kind.
    return jax.default_device(kind if kind in ("cpu", "tpu") else "gpu")
