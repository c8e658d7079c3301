"""What can be told of each point before any integration: whether it is well posed, and how stiff."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.survey import MOST_UNDECLARED, Survey, ordinary_state, sample, survey
from jaxseason._model.status import Status
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.system import Inputs, State, System

_FEWEST_PROBES = 4
# The first pass's room for undeclared edges; where lanes differ, each needs its own.
_ROOM_SHARED, _ROOM_EACH = 400, 24


class Screening(NamedTuple):
    status: Array  # NOT_DONE where nothing is wrong
    start: Array
    fastest_rate: Array


def survey_of(batch: Batch, roomy: bool) -> Survey:
    """One survey for all lanes if the swept inputs do not touch the seasons, else one each."""
    system = batch.system

    def seasons(inputs: Inputs) -> tuple:
        period = system.period(inputs)
        return period, sample(system, inputs, period)

    differing = batch.uses(seasons, batch.layout.swept)
    room = MOST_UNDECLARED if roomy else _ROOM_EACH if differing else _ROOM_SHARED
    return (batch.map if differing else batch.once)(functools.partial(survey, system, room=room))


def starting_state(system: System, boost: Array, inputs: Inputs) -> State:
    """The uninfected at the start. With `boost` at 1, they are scaled up to make up for the infected."""
    state = system.state(inputs)
    total = lanes.add_up(y.sum() for y in state.values())
    infected = lanes.add_up(state[name].sum() for name in system.infected)
    factor = 1 + boost * lax.stop_gradient(jnp.where(total > infected, infected / (total - infected), 0.0))
    return {name: factor * state[name] for name in system.uninfected}


def screen(batch: Batch, found: Survey, rtol: Array, boost: Array) -> Screening:
    system = batch.system
    start = batch.map(functools.partial(starting_state, system, boost))
    start = linearised.stacked(system, system.uninfected, start, batch.lanes)
    missing, unusable = batch.map(functools.partial(_input_faults, system))
    aperiodic, imported, fastest_rate = _probe(batch, found, start, rtol)
    status = lanes.first_of(
        [
            (missing, Status.MISSING_INPUT),
            (unusable, Status.BAD_SETUP),
            (~found.complete, Status.TOO_MANY_JUMPS),
            (aperiodic, Status.NOT_PERIODIC),
            (imported, Status.IMPORTED_INFECTION),
        ],
        Status.NOT_DONE,
    )
    return Screening(status, start, fastest_rate)


def _input_faults(system: System, inputs: Inputs) -> tuple[Array, Array]:
    numbers = jax.tree.leaves((inputs.params, inputs.given))
    missing = lanes.add_up(jnp.isnan(x).any() for x in numbers)
    period, state = system.period(inputs), _flat(system.state(inputs))
    usable = (period > 0) & jnp.isfinite(period) & jnp.isfinite(system.jumps(inputs)).all()
    return missing, ~(usable & ((state >= 0) & jnp.isfinite(state)).all())


def _probe(batch: Batch, found: Survey, start: Array, rtol: Array) -> tuple[Array, Array, Array]:
    """Look at the field at a few times, at least one in each smooth piece."""
    system = batch.system
    every, period = tuple(system.shapes), found.edges[-1]
    dynamics = linearised.dynamics_of(batch, jnp.zeros(1), jnp.ones(1))

    def rates_at(t: Array) -> Array:
        rates = batch.map(lambda inputs, t: system.rates(t, ordinary_state(system, inputs), inputs)[0], t)
        return linearised.stacked(system, every, rates, batch.lanes)

    def look(k: Array, state: tuple) -> tuple:
        low, high, mismatch, imported, fastest = state
        piece = (k % found.segments)[None]
        opening, closing = (jnp.take_along_axis(found.edges, piece + j, axis=0)[0] for j in (0, 1))
        t = opening + (0.1 + 0.8 * ((0.3 + 0.618034 * k) % 1)) * (closing - opening)
        now, next_time = jax.vmap(rates_at)(jnp.stack([t, t + period]))
        roomy = closing - opening > 1e4 * lanes.epsilon(t) * period
        (moment,) = batch.moments([t])
        matrices = [linearised.matrix_of(dynamics.linear, moment, start, system.size(system.infected))]
        if dynamics.drift is not None:
            matrices.append(linearised.matrix_of(dynamics.drift.derivative, moment, start, len(start)))
        matrices = lanes.materialised(matrices)
        return (
            jnp.fmin(low, now),
            jnp.fmax(high, now),
            jnp.fmax(mismatch, roomy * jnp.abs(next_time - now)),
            imported | batch.map(functools.partial(_imports, system), t),
            functools.reduce(jnp.fmax, map(lanes.speed, matrices), fastest),
        )

    zeros = jnp.zeros((system.size(every), batch.lanes))
    blank = zeros + jnp.inf, zeros - jnp.inf, zeros, zeros[0] > 0, zeros[0]
    probes = jnp.maximum(found.segments.max(), _FEWEST_PROBES)
    low, high, mismatch, imported, fastest = lax.fori_loop(0, probes, look, blank)
    eps = lanes.epsilon(zeros)
    allowed = jnp.maximum(3 * rtol, 1e3 * eps) * (high - low) + 100 * eps * jnp.maximum(high, -low)
    return lanes.anywhere(mismatch > allowed), imported, fastest


def _imports(system: System, inputs: Inputs, t: Array) -> Array:
    """Whether the infected change when there are none, beyond the rounding of a sum such as N − S − R."""

    def infected_rates(inputs: Inputs, t: Array, y: State) -> Array:
        rates = system.rates(t, y, inputs)[0]
        return jnp.abs(_flat({name: rates[name] for name in system.infected}))

    y = ordinary_state(system, inputs)
    idle = pruned(lambda i, t, y: infected_rates(i, t, y | linearised.nobody_infected(system)), inputs, t, y)
    return (idle > 1e3 * lanes.epsilon(idle) * infected_rates(inputs, t, y)).any()


def _flat(state: State) -> Array:
    return jnp.concatenate([y.ravel() for y in state.values()])
