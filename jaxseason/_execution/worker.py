"""Setting up the process of a Dask worker."""

import ctypes
import os
import platform
from collections.abc import Collection

import jax

_DASK_CUDA_PRELOAD = "dask_cuda.initialize"  # which each of dask-cuda's ways of starting a worker adds
_DASKS_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # mallopt's names for its settings
_LARGEST_FROM_HEAP = 32 * 2**20  # bytes: as far as glibc raises its threshold when left to itself


def set_up_worker(preloads: Collection[str]) -> None:
    """Call it before JAX starts its backends. `preloads` names the modules that the worker began with."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _restore_heap()
    if _DASK_CUDA_PRELOAD in preloads:
        _keep_to_first_device()


def _restore_heap() -> None:
    """Dask's setting stops glibc from adapting, so that each array of a tile is mapped and faulted in anew.

    Any other value is the user's own choice, and stays.
    """
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD
        and platform.libc_ver()[0] == "glibc"
    ):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_FROM_HEAP)


def _keep_to_first_device() -> None:
    """dask-cuda shows each worker all the GPUs, with its own first."""
    if jax.config.read("jax_cuda_visible_devices") == "all":
        jax.config.update("jax_cuda_visible_devices", "0")
    # An earlier task may have started JAX on all of them.
    if jax.default_device.value is None:
        jax.config.update("jax_default_device", jax.local_devices()[0])
