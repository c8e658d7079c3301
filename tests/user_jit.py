"""A user's own `jit`, for tests of what the engine decides under a trace. One test keeps XLA's defaults."""

import jax

from jaxseason._execution.devices import compiler_options
from jaxseason._tracing.layout import layout_of


def jit(function):
    """With the options of a single point's kernels, which compile in a fraction of the time."""
    options = compiler_options(layout_of(jax.default_backend()), entries=1, width=1, busy=False)
    return jax.jit(function, compiler_options=options)
