"""The orbit of uninfected that time does not enter: an equilibrium, which needs no mesh.

The search is that for a periodic orbit, with a short step of the flow in place of the period map.
"""

import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel, once_for_equals
from jaxseason._floquet.batching.loops import Shared
from jaxseason._floquet.batching.shapes import Mask, Reals, Vector
from jaxseason._floquet.methods.discretisation import Along, CourseKind, MeshKind
from jaxseason._floquet.methods.features import may_have_traps
from jaxseason._floquet.methods.period_map import Conditioning, PeriodMap
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.orbits.resident import Transient, fate_of, with_fate
from jaxseason._floquet.orbits.search import Continuation, Origin, attracting_orbit
from jaxseason._floquet.orbits.solver import OrbitSolver, OrbitTrack
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.problem import Problem
from jaxseason._model.status import Status

_SHORT_STEP = 2.0**-6  # times the fastest rate
_LARGEST_SIZE, _MOST_STEPS, _MOST_CAREFUL_STEPS = 44, 300, 1500


class Equilibrium(OrbitSolver[MeshKind, CourseKind]):
    def first(self, problem: Problem, wanted: Mask) -> OrbitTrack:
        batch, start = problem.undelayed.batch, problem.start
        if not len(start):
            return super().first(problem, wanted)
        # Away from a linear field the steps are many and each is cheap, so their loop is compiled too.
        search = _rest if linearised.is_affine(batch) else _compiled_rest
        read, args = linearised.orbit_leaves(batch), (problem.period, start, Shared(self.rtol))
        return OrbitTrack.begin(once_for_equals(search, batch.for_costly_lanes(), read, wanted, *args), start)

    def start(self, problem: Problem, last: OrbitTrack) -> Vector:
        return last.orbit.y

    def on_mesh(
        self, problem: Problem, mesh: MeshKind, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[MeshKind]]:
        return last, self.method.along(problem.batch, mesh, last.orbit.y)

    def settled(self, problem: Problem) -> Problem:
        """The search itself begins with short steps, so it only remains to see that the resident persists."""
        if not problem.batch.system.question.resident:
            return problem
        orbit = self.first(problem, problem.status == Status.NOT_DONE).orbit
        return with_fate(problem, fate_of(problem, Transient(problem.start, 0 * problem.status), orbit))


def _rest(batch: Batch, wanted: Mask, period: Reals, start: Vector, rtol: Shared[float]) -> Orbit:
    unique = linearised.is_affine(batch)
    rules = Continuation(
        _short_step,
        rtol.value,
        _LARGEST_SIZE,
        _MOST_STEPS,
        _MOST_CAREFUL_STEPS,
        unique,
        traps=not unique and may_have_traps(batch),
    )
    found = attracting_orbit(rules, Origin(batch, period, start, start, wanted), wanted)
    # A population that fades by ever smaller factors comes to rest only where its rates underflow.
    y = batch.xp.where(abs(found.y) < lanes.least_size(), 0.0, found.y)
    return found._replace(y=y, error=found.error + found.unconserved(start))


_compiled_rest = kernel(_rest)


@kernel
def _short_step(batch: Batch, period: Reals, y: Vector, _gauged: Mask) -> PeriodMap:
    rates, sparse = linearised.disease_free_jacobian(batch, period / 2, y)
    jacobian = sparse.dense()
    pace = jnp.maximum(lanes.speed(jacobian), lanes.largest(jnp.where(y > 0, -rates / y, 0.0)))
    duration, unit = _SHORT_STEP / jnp.maximum(pace, 1 / period), lanes.identity(y)
    # Taylor's series to second order, since Euler's step would bend a long path by a hundredth.
    series = duration * (unit + duration * jacobian / 2)
    change, excess = lanes.apply(series, rates), lanes.product(series, jacobian)
    next_term = _SHORT_STEP / 3 * abs(change - duration * rates)
    conditioning = Conditioning.of_error(jnp.where(y > 0, next_term / y, 0.0))
    negative = lanes.anywhere(y + change < 0)
    return PeriodMap(y + change, change, unit + excess, excess, duration, 0 * y, negative, None, conditioning)
