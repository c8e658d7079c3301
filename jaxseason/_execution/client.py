"""Keeping the process that hands a sweep to a cluster off the GPU, which a worker beside it may need."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def sparing_the_gpu_of_a_client(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """With `client=`, all that `verb` itself computes or traces is on the CPU."""

    @functools.wraps(verb)
    def spared(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with contextlib.nullcontext() if options.get("client") is None else _on_the_cpu():
            return verb(*args, **options)

    return spared


def cpu_if_any() -> str | None:
    """JAX_PLATFORMS can leave the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0].platform
    except RuntimeError:
        return None


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    # JAX starts all its backends at once, and reads this setting then.
    is_ours = _PREALLOCATE not in os.environ
    os.environ.setdefault(_PREALLOCATE, "false")
    try:
        platform = cpu_if_any()
    finally:
        if is_ours:
            os.environ.pop(_PREALLOCATE, None)
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        yield
