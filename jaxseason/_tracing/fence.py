"""Making a CPU compute a value once. XLA would otherwise recompute it inside each of its readers."""

from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching

from jaxseason._tracing.layout import lower_by_layout

Tree = TypeVar("Tree")

_fence = core.Primitive("fence")
_fence.def_impl(lambda x: x)
_fence.def_abstract_eval(lambda x: x)
ad.deflinear2(_fence, lambda cotangent, _: [cotangent])
batching.defvectorized(_fence)
# On a GPU, recomputing costs less than launching one more kernel.
lower_by_layout(_fence, cpu=lax.optimization_barrier, gpu=lambda x: x)


def materialised(tree: Tree) -> Tree:
    """The same values, each computed once."""
    if isinstance(tree, np.ndarray):
        return tree
    return jax.tree.map(lambda x: _fence.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)
