"""The shapes of arrays. Points lie side by side along the last axis, and are called lanes there.

Inside a compiled kernel these are JAX arrays. Between kernels they are NumPy arrays, unless the user's own
transformation traces the whole computation.
"""

# ruff: noqa: F722, F821
from types import ModuleType
from typing import TypeAlias

import numpy as np
from jax import Array as Array
from jaxtyping import Bool, Float, Int

# NumPy, for code that never runs under a trace. A type checker takes its results for any of these arrays.
host: ModuleType = np

Scalar: TypeAlias = Float[Array, ""]
Index: TypeAlias = Int[Array, ""]
Reals: TypeAlias = Float[Array, "#lanes"]
Mask: TypeAlias = Bool[Array, "lanes"]
Integers: TypeAlias = Int[Array, "lanes"]
Vector: TypeAlias = Float[Array, "rows lanes"]
Matrix: TypeAlias = Float[Array, "rows columns lanes"]
StageVectors: TypeAlias = Float[Array, "stages rows lanes"]
StageMatrices: TypeAlias = Float[Array, "stages rows columns lanes"]
Breakpoints: TypeAlias = Float[Array, "pieces+1 #lanes"]
StepCounts: TypeAlias = Int[Array, "pieces #lanes"]
Marks: TypeAlias = Int[Array, "pieces+1 #lanes"]
Table: TypeAlias = Float[Array, "steps 1+nodes rows #lanes"]  # see `collocation`
Gradients: TypeAlias = tuple[Float[Array, "*parameter lanes"], ...]
