"""Whether work is laid out for a CPU or for a GPU. Every branch, width and thread count follows from this.

With JAXSEASON_LAYOUT=gpu in the environment, a CPU takes a GPU's layout, so that it can be tested anywhere.
"""

import enum
import os
from collections.abc import Callable

from jax.extend import core
from jax.interpreters import mlir


class Layout(enum.Enum):
    CPU = enum.auto()  # narrow blocks that fit the cache, and branches that skip idle work
    GPU = enum.auto()  # wide blocks, few launches, and no branch that would wait for the host


def layout_of(platform: str) -> Layout:
    return Layout.CPU if platform == "cpu" and os.environ.get("JAXSEASON_LAYOUT") != "gpu" else Layout.GPU


def lower_by_layout(
    primitive: core.Primitive, *, cpu: Callable[..., object], gpu: Callable[..., object]
) -> None:
    """Have XLA compile a primitive as one JAX function or the other."""

    def on_cpu(*operands: object, **params: object) -> object:
        return (cpu if layout_of("cpu") is Layout.CPU else gpu)(*operands, **params)

    mlir.register_lowering(primitive, mlir.lower_fun(gpu, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
