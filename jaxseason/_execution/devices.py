"""The devices to compute on, and the kernels compiled for them."""

import functools
import os
import threading
from typing import Any

import jax

from jaxseason._floquet.batch import Layout
from jaxseason._floquet.blocks import Pass, in_blocks
from jaxseason._model.errors import ModelError
from jaxseason._tracing.system import System

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The first would undo `lanes.materialised`. The second can take minutes over a narrow block.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
}
# A narrow block gains little from good machine code. Each of these nearly halves the time to compile.
_NARROW_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_HASTY_OPTIONS = {"xla_backend_optimization_level": 0}
_WIDEST_NARROW_BLOCK = 32
_LARGEST_HASTY_SYSTEM = 24
_COMPILING = threading.Lock()


def local_devices(kind: str | None) -> list[Any]:
    """This process's devices of one kind: by default, the best that JAX has."""
    if kind is not None and kind not in ("cpu", "gpu", "cuda", "rocm", "tpu"):
        raise ModelError(f"Unknown device {kind!r}. Choose 'cpu', 'gpu' or 'tpu'.")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        raise ModelError(
            f"JAX finds no {kind} here, only {jax.default_backend()}. Leave the device out, or install JAX "
            "for it: an NVIDIA GPU needs jaxseason's `cuda` extra."
        ) from error


def workers(devices: list[Any]) -> list[Any]:
    """The device of each host thread: a thread for each core, or two a GPU so that it never waits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = max(cores, len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[k % len(devices)] for k in range(count)]


def compiler_options(system: System, width: int, device: Any) -> dict[str, Any]:
    if device.platform != "cpu":
        return {}
    small = system.size(tuple(system.shapes)) <= _LARGEST_HASTY_SYSTEM
    options = _CPU_OPTIONS | (_NARROW_OPTIONS if width <= (_WIDEST_NARROW_BLOCK if small else 1) else {})
    options |= _HASTY_OPTIONS if small and width == 1 else {}
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(kernel: Pass, layout: Layout, width: int, device: Any, args: Any) -> Any:
    """`in_blocks` for arguments like these. Threads that want the same kernel wait for one compilation."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    with _COMPILING:
        return _compile(kernel, layout, width, device, shapes)


@functools.lru_cache(maxsize=128)
def _compile(kernel: Pass, layout: Layout, width: int, device: Any, shapes: Any) -> Any:
    function = jax.jit(
        in_blocks,
        static_argnums=(0, 1, 2),
        in_shardings=jax.device_put(False, device).sharding,
        compiler_options=compiler_options(layout.system, width, device),
    )
    return function.lower(kernel, layout, width, *shapes).compile()
