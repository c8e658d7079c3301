"""The compiled simulations: a trajectory or its outcomes, at one point or a block of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._dynamics.kernels.integrate import SAFE_STEP, STEPS_PER_PERIOD, Solution, integrate
from jaxseason._dynamics.kernels.layout import flatten, unflatten
from jaxseason._dynamics.kernels.rate import Rate
from jaxseason._tracing.system import Inputs, State, System

OBSERVED = "cases"


class Task(NamedTuple):
    """The numbers of a simulation."""

    inputs: Inputs
    times: Any
    state: Any  # flat; NaN stands for the model's own value
    varying: dict[str, Any]
    breaks: Any
    rtol: Any
    longest: Any = SAFE_STEP  # step, in periods
    patience: Any = STEPS_PER_PERIOD
    rate: Rate | None = None  # of cases, or of cost

    def rough(self) -> "Task":
        """For a search, whose end must be checked: steps this long may miss an undeclared bump."""
        return self._replace(rtol=1e-6, longest=1 / 24, patience=3000)


def solve(system: System, task: Task, **options: Any) -> Solution:
    """`integrate`, for a task."""
    own = flatten(system, system.state(task.inputs))
    return integrate(
        system,
        task.inputs,
        task.times,
        unflatten(system, jnp.where(jnp.isnan(task.state), own, task.state)),
        varying=task.varying,
        breaks=task.breaks,
        max_step=task.longest * system.period(task.inputs),
        rtol=task.rtol,
        patience=task.patience,
        **options,
    )


@functools.partial(jax.jit, static_argnames=("system", "outcomes", "stiff"))
def simulate_point(system: System, task: Task, outcomes: bool, stiff: bool) -> Solution:
    """`outcomes` keeps totals and peaks, in place of each compartment's new infections."""
    quantities = _outcomes(system, task.rate) if outcomes else dict(integrand=new_infections)
    return solve(system, task, stiff=stiff, delayed=bool(system.delays), **quantities)


@functools.partial(jax.jit, static_argnames=("system", "outcomes", "stiff"))
def simulate_block(
    system: System, task: Task, swept: dict[str, Any], outcomes: bool, stiff: bool
) -> Solution:
    """`swept` holds parameters, with the points along their last axis."""

    def point(params: dict[str, Any]) -> Solution:
        inputs = task.inputs._replace(params=task.inputs.params | params)
        return simulate_point(system, task._replace(inputs=inputs), outcomes, stiff)

    if system.delays:  # side by side, each step would copy every point's history
        return jax.lax.map(point, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), swept))
    return jax.vmap(point, in_axes=-1)(swept)


def new_infections(t: jax.Array, y: State, params: dict[str, Any], new: State) -> State:
    return new


def _outcomes(system: System, rate: Rate | None) -> dict[str, Any]:
    def observed(t: jax.Array, y: State, params: dict[str, Any]) -> State:
        return {} if rate is None else {OBSERVED: rate(t, y, params)}

    def totals(parts: State) -> State:
        return {name: parts[name].sum() for name in system.infected}

    return dict(
        integrand=lambda t, y, params, new: totals(new) | observed(t, y, params),
        watch=lambda t, y, params, new: totals(y) | observed(t, y, params),
    )
