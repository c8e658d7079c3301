"""A simulation as a JAX function, for use under the user's own `jit`, `vmap`, `grad` and `jacfwd`.

It takes the steps of a plain run. `diffrax.diffeqsolve` would give a derivative of 0 by the time of a jump,
and is slower with either of its adjoints (`benchmarks.derivatives`).
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxseason._dynamics.kernels.derivatives import Mode
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.kernels.simulation import Task, new_infections, solve
from jaxseason._dynamics.runs import (
    MAYBE_STIFF,
    flat_state,
    receivers,
    require_rtol,
    require_steady_pulse_times,
)
from jaxseason._dynamics.timeline import Timeline
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model
from jaxseason._model.precision import working_dtype
from jaxseason._sweep.cautions import warn_once
from jaxseason._sweep.explanations import any_index_strays
from jaxseason._tracing.binding import bind, with_explicit_values
from jaxseason._tracing.both_modes import linear_map
from jaxseason._tracing.system import System

_TIGHTEST_IN_FLOAT32 = 1e-5


class _Run(NamedTuple):
    """What the compiled functions are cached by."""

    system: System
    structure: jax.tree_util.PyTreeDef  # of the `Task`
    wrt: tuple[int, ...] = ()  # its leaves that are differentiated


def traced_trajectory(
    model: Model,
    times: np.ndarray | Array,
    timeline: Timeline,
    state: Mapping[str, ArrayLike] | None,
    rtol: float,
) -> dict[str, Array]:
    """NaN from where the run fails."""
    require_rtol(rtol)
    if working_dtype() == np.float32 and rtol < _TIGHTEST_IN_FLOAT32:
        warn_once(
            model,
            f"float32 cannot reach rtol={rtol:g}, so {_TIGHTEST_IN_FLOAT32:g} is used. For float64, call "
            'jax.config.update("jax_enable_x64", True) first.',
        )
        rtol = _TIGHTEST_IN_FLOAT32
    system, inputs = bind(model, timeline.params_at(times[0]))
    require_steady_pulse_times(system, inputs, timeline.varying)
    counted = receivers(model, system, inputs)
    require_no_clash(system.shapes, [f"cumulative_{name}" for name in counted], "compartment")
    varying = {name: with_explicit_values(function) for name, function in timeline.varying.items()}
    task = Task(inputs, times, flat_state(system, state), varying, _breaks(timeline, times), float(rtol))
    leaves, structure = jax.tree.flatten(task)
    found = _trajectory(_Run(system, structure), *map(jnp.asarray, leaves))
    states, totals = dict(zip(system.shapes, found, strict=False)), found[len(system.shapes) :]
    named = zip(system.infected, totals, strict=True)
    return states | {f"cumulative_{name}": total for name, total in named if name in counted}


def _breaks(timeline: Timeline, times: np.ndarray | Array) -> np.ndarray | Array:
    if isinstance(times, np.ndarray):
        timeline.require_cover(times[0], times[-1])
        return timeline.breaks(times[0], times[-1])
    if timeline.has_breaks:
        raise ModelError(
            "A record, or a function of time that has jumps, needs times that are known before the run. Give "
            "`times` as a NumPy array, and not as an argument of the function that JAX transforms."
        )
    return np.zeros(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trajectory(run: _Run, *leaves: Array) -> list[Array]:
    return _solved(run, None, leaves)


@functools.partial(_trajectory.defjvp, symbolic_zeros=True)
def _with_tangents(
    run: _Run, leaves: Sequence[Array], tangents: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    if run.system.delays:
        raise ModelError(
            "A simulation with the delays of `js.past` cannot be differentiated. Replace the delay by a "
            "chain of stages."
        )
    wrt = tuple(k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero))
    found, run = _trajectory(run, *leaves), run._replace(wrt=wrt)
    push, pull = functools.partial(_pushed, run), functools.partial(_pulled, run)
    changes = linear_map(push, pull, leaves, [tangents[k] for k in wrt], found)
    return found, [
        change * jnp.where(jnp.isnan(x), jnp.nan, 1) for x, change in zip(found, changes, strict=True)
    ]


def _varied(run: _Run, mode: Mode, leaves: Sequence[Array], some: list[Array]) -> list[Array]:
    merged = dict(enumerate(leaves)) | dict(zip(run.wrt, some, strict=True))
    return _solved(run, mode, list(merged.values()))


@jax.jit(static_argnums=0)
def _pushed(run: _Run, leaves: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
    function = functools.partial(_varied, run, Mode.FORWARD, leaves)
    return jax.jvp(function, ([leaves[k] for k in run.wrt],), (list(tangents),))[1]


@jax.jit(static_argnums=0)
def _pulled(run: _Run, leaves: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
    function = functools.partial(_varied, run, Mode.REVERSE, leaves)
    return jax.vjp(function, [leaves[k] for k in run.wrt])[1](list(cotangents))[0]


@jax.jit(static_argnums=(0, 1))
def _solved(run: _Run, mode: Mode | None, leaves: Sequence[Array]) -> list[Array]:
    """Each compartment, and then the cumulative infections into each infected one."""
    system, task = run.system, jax.tree.unflatten(run.structure, leaves)
    times = task.times.astype(working_dtype())

    def attempt(times: Array, stiff: bool) -> Solution:
        options = dict(stiff=stiff, delayed=bool(system.delays), integrand=new_infections, mode=mode)
        return solve(system, task._replace(times=times), **options)

    def arrays(solution: Solution) -> list[Array]:
        parts = (solution.integrals[name] for name in system.infected)
        totals = (jnp.concatenate([jnp.zeros((1, *x.shape[1:]), x.dtype), x]).cumsum(0) for x in parts)
        return [*(solution.states[name] for name in system.shapes), *totals]

    explicit = attempt(times, False)
    is_stiff = jnp.isin(explicit.status, jnp.array(MAYBE_STIFF))

    def again() -> list[Array]:
        """Under `vmap`, the points that need no implicit steps are given no time to cover."""
        implicit = attempt(jnp.where(is_stiff, times, times[0]), True)
        return jax.tree.map(functools.partial(jnp.where, is_stiff), arrays(implicit), arrays(explicit))

    found = lax.cond(eqxi.unvmap_any(is_stiff), again, lambda: arrays(explicit))
    unusable = ~(jnp.diff(times) > 0).all() | any_index_strays(system, task.inputs, times[0], times[-1])
    return [jnp.where(unusable | (explicit.status == Ending.BAD_INPUT), jnp.nan, x) for x in found]
