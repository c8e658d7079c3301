"""The map over one period, with the derivatives that Newton's method and continuation need."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._dynamics.kernels.integrate import SAFE_STEP, integrate
from jaxseason._dynamics.kernels.layout import flatten, unflatten
from jaxseason._tracing.system import Inputs, System

_RTOL = 1e-10
_SAMPLES = 16


class Shot(NamedTuple):
    """One period from a flat state.

    Derivatives are by each entry's relative change (absolute where it is 0), then by the parameter.
    """

    end: Any
    jacobian: Any
    mean: Any
    low: Any
    high: Any
    stiffness: Any  # the fastest rate times the default longest step
    status: Any
    time: Any
    entry: Any


def with_value(inputs: Inputs, name: str | None, value: Any) -> Inputs:
    return inputs if name is None else inputs._replace(params=inputs.params | {name: value})


@functools.partial(jax.jit, static_argnames=("system", "name", "stiff"))
def shoot(
    system: System, inputs: Inputs, name: str | None, value: Any, y: Any, *, finer: Any, stiff: bool
) -> Shot:
    """`finer` divides the longest step."""
    unit = jnp.where(y > 0, y, 1.0)

    def one_period(change: jax.Array) -> tuple[jax.Array, Any]:
        changed = with_value(inputs, name, value + change[-1])
        solution = integrate(
            system,
            changed,
            system.period(changed) * jnp.linspace(0.0, 1.0, _SAMPLES + 1),
            unflatten(system, y + unit * change[:-1]),
            integrand=lambda t, y, params, new: flatten(system, y),
            watch=lambda t, y, params, new: jnp.stack([-flatten(system, y), flatten(system, y)]),
            max_step=SAFE_STEP * system.period(changed) / finer,
            rtol=_RTOL,
            stiff=stiff,
        )
        path = jax.vmap(functools.partial(flatten, system))(solution.states)
        return path[-1], (path, solution)

    jacobian, (path, solution) = jax.jacfwd(one_period, has_aux=True)(jnp.zeros(len(y) + 1))
    inputs = with_value(inputs, name, value)
    mean = solution.integrals.sum(axis=0) / system.period(inputs)
    extremes = -solution.peaks.value[0], solution.peaks.value[1]
    verdict = solution.status, solution.time, solution.entry
    return Shot(path[-1], jacobian, mean, *extremes, _stiffness(system, inputs, path), *verdict)


def _stiffness(system: System, inputs: Inputs, path: jax.Array) -> jax.Array:
    """At rest a fast mode shows no error, yet explicit steps would spoil its multiplier."""
    period = system.period(inputs)
    jacobian = jax.jacfwd(functools.partial(_rates, system, inputs), 1)
    jacobians = jax.vmap(jacobian)(period * jnp.linspace(0.0, 1.0, len(path)), path)
    return jnp.abs(jnp.diagonal(jacobians, axis1=1, axis2=2)).max() * SAFE_STEP * period


def _rates(system: System, inputs: Inputs, t: jax.Array, y: jax.Array) -> jax.Array:
    return flatten(system, system.rates(t, unflatten(system, y), inputs)[0])


@functools.partial(jax.jit, static_argnames="system")
def rates_at(system: System, inputs: Inputs, phases: Any, states: Any) -> jax.Array:
    """The flat rates of each flat state, at a time that is given in periods."""
    return jax.vmap(functools.partial(_rates, system, inputs))(phases * system.period(inputs), states)


@functools.partial(jax.jit, static_argnames="system")
def pulse_changes(system: System, inputs: Inputs, states: jax.Array) -> jax.Array:
    """What each pulse adds to each flat state, as a share of its largest entry: a row for each pair."""

    def change(k: int, y: jax.Array) -> jax.Array:
        return (flatten(system, system.pulsed(k, unflatten(system, y), inputs)) - y) / y.max()

    return jnp.concatenate([jax.vmap(functools.partial(change, k))(states) for k in range(system.pulses)])


@functools.partial(jax.jit, static_argnames=("system", "name"))
def initial_state(system: System, inputs: Inputs, name: str | None, value: Any) -> tuple[Any, Any]:
    """The model's flat initial state, and its derivative by the parameter."""
    return jax.jvp(lambda v: flatten(system, system.state(with_value(inputs, name, v))), (value,), (1.0,))
