"""Roots and fractional powers of compartments, which are NaN just below 0 and infinitely steep at 0."""

from collections.abc import Collection

import jax
from jax.extend import core

from jaxseason._tracing.system import Inputs, System
from jaxseason._tracing.ties import doubtful_equations

_ROOTS = "pow", "sqrt", "cbrt"


def roots_of(system: System, inputs: Inputs, names: Collection[str]) -> list[core.JaxprEqn]:
    """The operations of the field that take a root or a power of something made from these compartments."""
    if system.primitives.isdisjoint(_ROOTS):
        return []
    system = system.undelayed
    closed = jax.make_jaxpr(system.rates)(system.period(inputs), system.state(inputs), inputs)
    roles = [(name in names, name not in names) for name in sorted(system.shapes)]
    others = [(False, False)] * len(jax.tree.leaves(inputs))
    return [
        step
        for step in doubtful_equations(closed, [(False, False), *roles, *others])
        if step.primitive.name in _ROOTS
    ]
