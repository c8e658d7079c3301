"""What can be told of each point before any integration: whether it is well posed, and how stiff."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.breakpoints import Breakpoints, breakpoints, ordinary_state
from jaxseason._floquet.loops import Shared, unshared
from jaxseason._floquet.mesh import EvenMesh, row_of
from jaxseason._floquet.shapes import Array, Index, Integers, Mask, Reals, Scalar, Vector
from jaxseason._model.status import Status
from jaxseason._tracing.pruning import with_zeros
from jaxseason._tracing.system import Inputs, State, System

_FEWEST_PROBES = 4


class Problem(NamedTuple):
    """Points, ready to be solved."""

    batch: Batch
    breakpoints: Breakpoints
    period: Reals
    start: Vector  # of the search for the disease-free orbit
    status: Integers  # NOT_DONE where nothing is wrong
    fastest_rate: Reals
    first_mesh: EvenMesh | None = None  # of the first pass


def pose(batch: Batch, rtol: float, *, roomy: bool = False, cured: bool = False) -> Problem:
    """With `cured`, the infected of the initial state are shared out among the uninfected."""
    found = breakpoints(batch, roomy)
    if not isinstance(found.edges, Shared):
        batch = dataclasses.replace(batch, executor=batch.executor.for_costly_lanes())
    return Problem(batch, found, *_probe(batch, found, Shared((float(rtol), float(cured)))))


def starting_state(system: System, cured: Scalar | float, inputs: Inputs) -> State:
    state = system.state(inputs)
    total = lanes.add_up(y.sum() for y in state.values())
    infected = lanes.add_up(state[name].sum() for name in system.infected)
    factor = 1 + cured * lax.stop_gradient(jnp.where(total > infected, infected / (total - infected), 0.0))
    return {name: factor * state[name] for name in system.uninfected}


@kernel
def _probe(batch: Batch, found: Breakpoints, options: Shared) -> tuple[Reals, Vector, Integers, Reals]:
    system, (rtol, cured) = batch.system, options.value
    parts = batch.map(functools.partial(starting_state, system, cured))
    start = linearised.stacked(system, system.uninfected, parts, batch.lanes)
    missing, unusable = batch.map(functools.partial(_input_faults, system))
    aperiodic, imported, fastest_rate = _look_at_field(batch, found, start, rtol)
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
    return batch.map(system.period), start, status, fastest_rate


def _input_faults(system: System, inputs: Inputs) -> tuple[Mask, Mask]:
    numbers = jax.tree.leaves((inputs.params, inputs.given))
    missing = lanes.add_up(jnp.isnan(x).any() for x in numbers)
    period, state = system.period(inputs), system.state(inputs).values()
    usable = (period > 0) & jnp.isfinite(period) & jnp.isfinite(system.jumps(inputs)).all()
    return missing, ~usable | lanes.add_up(~((y >= 0) & jnp.isfinite(y)).all() for y in state)


def _look_at_field(batch: Batch, found: Breakpoints, start: Vector, rtol: Scalar) -> tuple[Mask, Mask, Reals]:
    """At a few times, at least one in each smooth piece."""
    system, edges = batch.system, unshared(found.edges)
    every, period = tuple(system.shapes), edges[-1]
    pieces = found.pieces.max(keepdims=True) if isinstance(found.edges, Shared) else found.pieces
    ordinary = batch.map(functools.partial(ordinary_state, system))

    def rates_at(t: Reals) -> Vector:
        rates = batch.map(lambda inputs, t, y: system.rates(t, y, inputs)[0], t, ordinary)
        return linearised.stacked(system, every, rates, batch.lanes)

    def look(k: Index, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, mismatch, imported, fastest = state
        opening, closing = row_of(edges, k % pieces), row_of(edges[1:], k % pieces)
        t = opening + (0.1 + 0.8 * ((0.3 + 0.618034 * k) % 1)) * (closing - opening)
        now, next_time = jax.vmap(rates_at)(jnp.stack([t, t + period]))
        roomy = closing - opening > 1e4 * lanes.epsilon() * period
        fastest = jnp.fmax(fastest, linearised.transfer_speed(batch, t, start))
        if linearised.is_seasonal(batch):
            fastest = jnp.fmax(fastest, lanes.speed(linearised.drift_jacobian(batch, t, start)[1]))
        return (
            jnp.fmin(low, now),
            jnp.fmax(high, now),
            jnp.fmax(mismatch, roomy * jnp.abs(next_time - now)),
            imported | batch.map(functools.partial(_imports, system), t, ordinary),
            fastest,
        )

    zeros = jnp.zeros((system.size(every), batch.lanes))
    blank = zeros + jnp.inf, zeros - jnp.inf, zeros, zeros[0] > 0, zeros[0]
    probes = jnp.maximum(pieces.max(), _FEWEST_PROBES)
    low, high, mismatch, imported, fastest = lax.fori_loop(0, probes, look, blank)
    eps = lanes.epsilon()
    allowed = jnp.maximum(3 * rtol, 1e3 * eps) * (high - low) + 100 * eps * jnp.maximum(high, -low)
    return lanes.anywhere(mismatch > allowed), imported, fastest


def _imports(system: System, inputs: Inputs, t: Scalar, y: State) -> Mask:
    """Whether the infected change when there are none, beyond the rounding of a sum such as N − S − R."""

    def idle_rates(inputs: Inputs, t: Scalar, y: State) -> State:
        return system.rates(t, y | linearised.nobody_infected(system), inputs)[0]

    (idle, zero), busy = with_zeros(idle_rates, inputs, t, y), system.rates(t, y, inputs)[0]
    faults = [
        abs(idle[name]) > 1e3 * lanes.epsilon() * abs(busy[name])
        for name in system.infected
        if not zero[name]
    ]
    return lanes.add_up([jnp.array(False), *(fault.any() for fault in faults)])
