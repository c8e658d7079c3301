"""The devices to compute on, and how to compile for them."""

import functools

import jax

from jaxseason._execution.client import cpu_if_any
from jaxseason._execution.limits import usable_cores
from jaxseason._floquet import FEWEST_BUSY_LANES
from jaxseason._model.errors import ModelError
from jaxseason._tracing.layout import Layout, layout_of

_CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    # The first would undo `materialised`. The second can take minutes over a narrow block. The third
    # shares a few microseconds of work among threads, which takes ten times as long.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
    # The default spreads the rows of one step over threads, at twice the work.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# LLVM's default, -O3, compiles the second pass a third longer than -O2, and its code runs no faster.
_BULKY_OPTIONS = {"xla_backend_optimization_level": 2}
_HASTY_OPTIONS = {"xla_backend_optimization_level": 0}
_LARGEST_HASTY_SYSTEM = 24
# With fewer points, a GPU takes longer to launch a step's kernels than a CPU takes to run them.
FEWEST_FOR_A_GPU = 2**12


def require_kind(kind: object) -> str | None:
    """A verb's `device`, checked."""
    if kind is None or (isinstance(kind, str) and kind in ("cpu", "gpu", "cuda", "rocm", "tpu")):
        return kind
    hint = " For one device of several, use `with jax.default_device(...)`." * isinstance(kind, jax.Device)
    raise ModelError(f"Unknown device {kind!r}. Choose 'cpu', 'gpu' or 'tpu'.{hint}")


def local_devices(kind: str | None) -> list[jax.Device]:
    """This process's devices of one kind: by default, that of `jax.default_device`, or else JAX's best.

    If JAX's default is a single device, it stands for all of its kind. That default belongs to a thread, so
    ask in the caller's.
    """
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return _all_of(require_kind(kind) or default)
    devices = [default] if kind is None else _all_of(require_kind(kind))
    return [default] if default in devices else devices


def _all_of(kind: str | None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        raise ModelError(
            f"JAX finds no {kind} here, only {jax.default_backend()}. Leave the device out, or install JAX "
            "for it: an NVIDIA GPU needs jaxseason's `cuda` extra, on Linux or in WSL. JAX has no CUDA "
            "wheels for Windows outside WSL or for macOS, and no wheels at all for Intel Macs."
        ) from error


def devices_for(kind: str | None, points: int) -> list[jax.Device]:
    """For a job of this size. One too small to gain from a GPU stays on the CPU, unless the user chooses."""
    is_free = kind is None and jax.default_device.value is None
    return local_devices(cpu_if_any() if is_free and points < FEWEST_FOR_A_GPU else kind)


def platform_for(kind: str | None, points: int = 1) -> str:
    """What a result records as its device."""
    return str(devices_for(kind, points)[0].platform)


def workers(devices: list[jax.Device]) -> list[jax.Device]:
    """The device of each host thread: a thread for each core, or two a GPU so that it never waits."""
    on_cpu = layout_of(devices[0].platform) is Layout.CPU
    count = max(usable_cores(), len(devices)) if on_cpu else 2 * len(devices)
    return [devices[k % len(devices)] for k in range(count)]


def compiler_options(
    layout: Layout, entries: int, width: int, busy: bool, bulky: bool = False
) -> dict[str, str | int | bool]:
    """For a kernel of this many lanes, of a model with this many entries in its state."""
    if layout is Layout.GPU:
        return {}
    # The older emitters compile in half the time.
    options = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": busy and width >= FEWEST_BUSY_LANES}
    options |= _BULKY_OPTIONS if bulky else {}
    # One point of a small model spends its time between the compiled loops, not in them.
    options |= _HASTY_OPTIONS if width <= entries <= _LARGEST_HASTY_SYSTEM else {}
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: str | int | bool) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def require_float64(device: jax.Device) -> None:
    """Apple's GPUs have none, and a TPU only imitates it, without the range or the functions."""
    if device.platform.lower() in ("metal", "mps", "tpu"):
        raise ModelError(
            f"This {device.platform} device cannot compute in float64. Sweep with precision='float32' "
            "(--float32) or device='cpu' (--device cpu), or set JAX_PLATFORMS=cpu."
        )
