"""What can be told of each point before any integration: whether it is well posed, and how stiff."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Reals, Scalar, Vector
from jaxseason._floquet.problem import delayed_field, linearised, linearity, periodicity, products
from jaxseason._floquet.problem.breakpoints import Partition, ordinary_state, partition_like, partition_of
from jaxseason._floquet.problem.lags import Lags, survey_lags
from jaxseason._floquet.problem.mesh import at_probes
from jaxseason._model.status import Status
from jaxseason._tracing.pruning import with_zeros
from jaxseason._tracing.repetition import Repetition, repetition
from jaxseason._tracing.system import Inputs, State, System


class Problem(NamedTuple):
    """Points, ready to be solved."""

    batch: Batch
    partition: Partition
    period: Reals
    start: Vector  # of the search for the disease-free orbit
    status: Integers  # NOT_DONE where nothing is wrong
    fastest_rate: Reals
    open_ended: Mask  # the field may change in a later period
    lags: Lags | None = None  # of a model with delays

    @property
    def undelayed(self) -> "Problem":
        """The same points, with the present in place of each past."""
        return self._replace(batch=delayed_field.undelayed(self.batch), lags=None)

    @property
    def pace(self) -> Reals:
        """The fastest rate times the period."""
        return self.fastest_rate * self.period


def pose(
    batch: Batch, rtol: float, *, roomy: bool = False, cured: bool = False, like: Partition | None = None
) -> Problem:
    """Test all that needs no integration.

    Args:
        roomy: Whether each lane has room for the most undeclared breakpoints, and not just for a few.
        cured: Whether the infected of the initial state are shared out among the uninfected.
        like: A sample for `partition_like`.
    """
    if batch.system.delays:
        batch = batch.for_costly_lanes()
        plain = pose(delayed_field.undelayed(batch), rtol, roomy=roomy, cured=cured)
        lags = survey_lags(batch, rtol)
        return plain._replace(batch=batch, lags=lags, status=lags.status_beside(plain.status, plain.period))
    found = partition_of(batch, roomy) if like is None else partition_like(batch, like)
    if not isinstance(found.breakpoints, Shared):
        batch = batch.for_costly_lanes()
    options = Shared((float(rtol), float(cured)))
    period, start, status, fastest_rate, repeats = _probe(batch.widened(), found, options)
    aperiodic = periodicity.aperiodic(
        batch, found.breakpoints, repeats, float(rtol), status == Status.NOT_DONE
    )
    status = batch.xp.where(aperiodic, Status.NOT_PERIODIC, status)
    misleading = linearity.misleading(batch, found, status == Status.NOT_DONE)
    status = batch.xp.where(misleading, Status.NOT_LINEARISABLE, status)
    return Problem(batch, found, period, start, status, fastest_rate, repeats.open_ended)


def starting_state(system: System, cured: Scalar | float, inputs: Inputs) -> State:
    state = system.state(inputs)
    total = lanes.add_up(y.sum() for y in state.values())
    infected = lanes.add_up(state[name].sum() for name in system.infected)
    factor = 1 + cured * lax.stop_gradient(jnp.where(total > infected, infected / (total - infected), 0.0))
    return {name: factor * state[name] for name in system.uninfected}


@kernel
def _probe(
    batch: Batch, found: Partition, options: Shared
) -> tuple[Reals, Vector, Integers, Reals, Repetition]:
    system, (rtol, cured) = batch.system, options.value
    parts = batch.map(functools.partial(starting_state, system, cured))
    start = linearised.stacked(system, system.uninfected, parts, batch.lanes)
    missing, unusable = batch.map(functools.partial(_input_faults, system))
    seeded = [batch.map(functools.partial(_pulse_infects, system, k)) for k in range(system.pulses)]
    stray, imported, fastest_rate = _look_at_field(batch, found, start)
    status = lanes.first_of(
        [
            (missing, Status.MISSING_INPUT),
            (unusable, Status.BAD_SETUP),
            (~found.complete, Status.TOO_MANY_JUMPS),
            (stray, Status.BAD_INDEX),
            (imported, Status.IMPORTED_INFECTION),
            *((mask, Status.PULSE_INFECTS) for mask in seeded),
        ],
        Status.NOT_DONE,
    )
    repeats = batch.map(lambda inputs: repetition(system, inputs, periodicity.allowed_drift(rtol)))
    return batch.map(system.period), start, status, fastest_rate, repeats


def _input_faults(system: System, inputs: Inputs) -> tuple[Mask, Mask]:
    numbers = jax.tree.leaves((inputs.params, inputs.given))
    missing = lanes.add_up(jnp.isnan(x).any() for x in numbers)
    period, state = system.period(inputs), system.state(inputs).values()
    usable = (period > 0) & jnp.isfinite(period) & jnp.isfinite(system.jumps(inputs)).all()
    usable &= jnp.isfinite(system.pulse_times(inputs)).all()
    return missing, ~usable | lanes.add_up(~((y >= 0) & jnp.isfinite(y)).all() for y in state)


def _look_at_field(batch: Batch, found: Partition, start: Vector) -> tuple[Mask, Mask, Reals]:
    system = batch.system
    ordinary = batch.map(functools.partial(ordinary_state, system))

    def look(_: Index, t: Reals, state: tuple[Mask, Mask, Reals]) -> tuple[Mask, Mask, Reals]:
        stray, imported, fastest = state
        of_transfer = products.transfer_radius if products.is_large(system) else linearised.transfer_speed
        fastest = jnp.fmax(fastest, of_transfer(batch, t, start))
        if products.has_many(system, system.uninfected):  # even their equilibrium is sought on a mesh
            fastest = jnp.fmax(fastest, products.orbit_radius(batch, t, start))
        elif linearised.is_seasonal(batch):
            fastest = jnp.fmax(
                fastest, lanes.speed(linearised.disease_free_jacobian(batch, t, start)[1].dense())
            )
        imported |= batch.map(functools.partial(_imports, system), t, ordinary)
        return stray | linearised.index_strays(batch, t, start), imported, fastest

    zero = jnp.zeros(batch.lanes)
    return at_probes(found, look, (zero > 0, zero > 0, zero))


def _pulse_infects(system: System, k: int, inputs: Inputs) -> Mask:
    """As `_imports`. The orbit's own state at each pulse is tested later."""
    y = ordinary_state(system, inputs)
    idle, busy = (system.pulsed(k, z, inputs) for z in (y | linearised.nobody_infected(system), y))
    return lanes.add_up(
        (idle[name] > 1e3 * lanes.epsilon() * abs(busy[name])).any() for name in system.infected
    )


@jax.jit(static_argnums=0)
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
