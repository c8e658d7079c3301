"""The compiled simulations: a trajectory or its outcomes, at one point or a block of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._core import user_code
from jaxseason._core.errors import ModelError
from jaxseason._core.system import Inputs, State, System
from jaxseason._kernels.dynamics.integrate import Solution, integrate
from jaxseason._kernels.dynamics.layout import flatten, unflatten

OBSERVED = "cases"


class Task(NamedTuple):
    """The numbers of a simulation."""

    inputs: Inputs
    times: Any
    state: Any  # flat; NaN stands for the model's own value
    varying: dict[str, Any]
    breaks: Any
    rtol: Any


class Report(NamedTuple):
    """What a simulation keeps. It is static."""

    outcomes: bool = False  # totals and peaks, in place of the trajectory
    observe: Callable[..., Any] | None = None


@functools.partial(jax.jit, static_argnames=("system", "report", "stiff"))
def simulate_point(system: System, task: Task, report: Report, stiff: bool) -> Solution:
    own = flatten(system, system.state(task.inputs))
    quantities = _outcomes(system, report.observe) if report.outcomes else dict(integrand=_new_infections)
    return integrate(
        system,
        task.inputs,
        task.times,
        unflatten(system, jnp.where(jnp.isnan(task.state), own, task.state)),
        varying=task.varying,
        breaks=task.breaks,
        rtol=task.rtol,
        stiff=stiff,
        **quantities,
    )


@functools.partial(jax.jit, static_argnames=("system", "report", "stiff"))
def simulate_block(
    system: System, task: Task, swept: dict[str, Any], report: Report, stiff: bool
) -> Solution:
    """`swept` holds parameters, with the points along their last axis."""

    def point(params: dict[str, Any]) -> Solution:
        inputs = task.inputs._replace(params=task.inputs.params | params)
        return simulate_point(system, task._replace(inputs=inputs), report, stiff)

    return jax.vmap(point, in_axes=-1)(swept)


def _new_infections(t: jax.Array, y: State, params: dict[str, Any], new: State) -> State:
    return new


def _outcomes(system: System, observe: Callable[..., Any] | None) -> dict[str, Any]:
    def observed(t: jax.Array, y: State, params: dict[str, Any]) -> State:
        if observe is None:
            return {}
        rate = user_code.call_with_state("observe", observe, t, y, params)
        if not isinstance(rate, jax.Array | int | float):
            raise ModelError(f"observe must return the rate of cases, not {type(rate).__name__}.")
        return {OBSERVED: jnp.sum(rate)}

    def totals(parts: State) -> State:
        return {name: parts[name].sum() for name in system.infected}

    return dict(
        integrand=lambda t, y, params, new: totals(new) | observed(t, y, params),
        watch=lambda t, y, params, new: totals(y) | observed(t, y, params),
    )
