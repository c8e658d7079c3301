"""Keeping the process that hands a sweep to a cluster off the GPU, which a worker beside it may need."""

import contextlib
import os
from collections.abc import Iterator

import jax

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def cpu_if_any() -> str | None:
    """JAX_PLATFORMS can leave the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0].platform
    except RuntimeError:
        return None


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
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
