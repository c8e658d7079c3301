"""Roots and fractional powers, which are NaN just below 0 and infinitely steep at 0."""

import dataclasses
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, interpret, is_real, tagged
from jaxseason._tracing.system import Inputs, System, Traced
from jaxseason._tracing.ties import doubtful_equations

_ROOTS = "pow", "sqrt", "cbrt"
_STEEP = 1e30  # stands in for an infinite slope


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


def with_held_roots(system: System) -> System:
    """For forward mode, in which the root of something that is held at 0 would have the slope 0 × ∞."""
    if system.primitives.isdisjoint(_ROOTS):
        return system
    return dataclasses.replace(
        system, fingerprint=f"{system.fingerprint} with held roots", _field=_HeldRoots(*system._field)
    )


class _HeldRoots(Traced):
    def __call__(self, captured: tuple[jax.Array, ...], *args: object) -> object:
        results = interpret(core.ClosedJaxpr(self.jaxpr, captured), tagged(args, None), _held, lambda _: None)
        return jax.tree.unflatten(self.results, [x.value for x in results])


def _held(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    primitive, values = equation.primitive, [x.value for x in operands]
    options = primitive.get_bind_params(equation.params)
    if primitive.name not in _ROOTS or not is_real(values[-1]):
        return tagged(primitive.bind(*values, **options), None)
    base, *exponent = jnp.broadcast_arrays(*values)
    at_zero = (base == 0) & ((exponent[0] > 0) & (exponent[0] % 1 != 0) if exponent else True)
    root = primitive.bind(jnp.where(at_zero, 1, base), *exponent, **options)
    return tagged(jnp.where(at_zero, _STEEP * base, root), None)
