"""The orbit of seasonal uninfected: the fixed point of their period map that attracts the initial state."""

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, once_for_equals
from jaxseason._floquet.batching.loops import choose
from jaxseason._floquet.batching.shapes import Index, Mask, Vector
from jaxseason._floquet.methods.discretisation import Along, CourseKind, Discretisation, MeshKind
from jaxseason._floquet.methods.features import may_have_traps
from jaxseason._floquet.orbits.orbit import Orbit, PredictedOrbit
from jaxseason._floquet.orbits.resident import (
    Fate,
    Period,
    Transient,
    fate_of,
    followed,
    on_two_meshes,
    with_fate,
)
from jaxseason._floquet.orbits.search import Continuation, Origin, attracting_orbit
from jaxseason._floquet.orbits.solver import OrbitSolver, OrbitTrack, nudged_start
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.problem import Problem
from jaxseason._model.status import Status

_MOST_CAREFUL_STEPS = 400
# A fine mesh starts from the last one's orbit, so a long search there is a lost one. It is cut off after
# about this many steps of the mesh in all, or this many of the search.
_MESH_STEPS_A_SEARCH, _FEWEST_STEPS = 30_000, 10
_MOST_STUMBLES = 3
_QUICK_SETTLING, _SLOW_SETTLING = 5, 10  # log₂ of the periods
_TRANSIENT_LEVEL = 4  # of the coarser of the two meshes that follow a resident strain


class PeriodicOrbit(OrbitSolver[MeshKind, CourseKind]):
    def search(
        self,
        problem: Problem,
        mesh: MeshKind,
        y: Vector,
        wanted: Mask,
        *,
        cold: Mask,
        most_steps: int | Index | None = None,
        predicted: PredictedOrbit | None = None,
    ) -> Orbit:
        """From y, once for all lanes that must have the same orbit. `cold` is as for `Origin`."""
        unique = linearised.is_affine(problem.undelayed.batch)
        rules = Continuation(
            self.method.period_map,
            self.rtol,
            largest_size=24 if lanes.in_float64() else 16,
            most_steps=self.method.most_orbit_steps if most_steps is None else most_steps,
            most_careful_steps=_MOST_CAREFUL_STEPS,
            unique=unique,
            exact=unique,
            traps=not unique and may_have_traps(problem.batch),
        )

        def run(
            batch: Batch,
            wanted: Mask,
            mesh: MeshKind,
            y: Vector,
            start: Vector,
            cold: Mask,
            predicted: PredictedOrbit | None,
        ) -> Orbit:
            return attracting_orbit(rules, Origin(batch, mesh, y, start, cold, predicted), wanted)

        # A resident strain has been followed into its basin already.
        args = mesh, y, problem.start, cold & (not problem.batch.system.question.resident), predicted
        read = self.method.orbit_leaves(problem.batch, mesh)
        return once_for_equals(run, problem.batch, read, wanted, *args, beside=mesh.lane_steps)

    def start(self, problem: Problem, last: OrbitTrack) -> Vector:
        return nudged_start(problem, last) if self._starts_afresh(problem) else super().start(problem, last)

    def _starts_afresh(self, problem: Problem) -> bool:
        return not (self.method.gauges_conditioning or linearised.is_affine(problem.undelayed.batch))

    def on_mesh(
        self, problem: Problem, mesh: MeshKind, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[MeshKind]]:
        xp, most, cold = (
            problem.batch.xp,
            self.method.most_orbit_steps,
            last.restart | self._starts_afresh(problem),
        )
        affordable = xp.maximum(_MESH_STEPS_A_SEARCH // (mesh.lane_steps.max() + 1), _FEWEST_STEPS)
        most_steps = xp.where(last.meshes.max() == 0, most, xp.minimum(affordable, most))
        orbit = self.search(
            problem, mesh, self.start(problem, last), wanted, cold=cold, most_steps=most_steps
        )
        origin, found = xp.where(last.restart, problem.start, last.origin), orbit.status == Status.OK
        orbit = orbit._replace(error=orbit.error + orbit.unconserved(origin))
        # An orbit that settles ever more slowly as the mesh shrinks is drifting on the method's error alone.
        drifting = (last.meshes > 0) & (
            orbit.log_settling > xp.maximum(last.orbit.log_settling, _QUICK_SETTLING) + 1
        )
        # An adaptive mesh suits only the path that it was laid out for. The next is laid out from where the
        # search has failed.
        stumbled = (orbit.status == Status.NOT_FINITE) | (orbit.status == Status.NEGATIVE_ORBIT)
        stumbled &= self.method.adaptive & lanes.everywhere(orbit.y >= 0)
        now = OrbitTrack(
            orbit,
            origin=xp.where(found, orbit.y + lanes.apply(orbit.memory, origin - orbit.y), origin),
            restart=(~found & ~stumbled) | (drifting & (orbit.log_settling > _SLOW_SETTLING)),
            meshes=last.meshes + 1,
            doubted=last.doubted + orbit.needs_finer_mesh,
            steady=~drifting & ~orbit.weaker_than(last.orbit),
            excused=drifting | orbit.needs_finer_mesh | (stumbled & (last.meshes < _MOST_STUMBLES)),
        )
        return choose(wanted, now, last), self.method.along(problem.batch, mesh, orbit.y)

    def settled(self, problem: Problem) -> Problem:
        if not problem.batch.system.question.resident:
            return problem
        method, xp, steps = self.method, problem.batch.xp, self.method.steps_needed(problem)
        course = method.first_course(problem, steps)

        def fate(finer: Index, wanted: Mask) -> Fate:
            wanted, level = wanted & xp.isfinite(steps), _TRANSIENT_LEVEL + finer
            path = self._transient(problem, course, level, wanted)
            calm = wanted & (path.status == Status.OK)
            mesh = method.mesh(problem, course, path.y, level, calm)[0]
            orbit = self.search(
                problem, mesh, path.y, calm, cold=calm, most_steps=Discretisation.most_orbit_steps
            )
            return fate_of(
                problem, path._replace(status=xp.where(wanted, path.status, Status.NOT_FINITE)), orbit
            )

        found = on_two_meshes(problem, fate)
        # A later pass takes over the lanes that this method cannot follow, as it does the stiff ones.
        lost = method.provisional & (found.status == Status.NOT_FINITE)
        return with_fate(problem._replace(fastest_rate=xp.where(lost, xp.inf, problem.fastest_rate)), found)

    def _transient(self, problem: Problem, course: CourseKind, level: Index, wanted: Mask) -> Transient:
        method, xp = self.method, problem.batch.xp

        def on(batch: Batch, mesh: MeshKind, y: Vector) -> Period:
            there = method.period_map(batch, mesh, y, xp.zeros(batch.lanes, bool))
            return Period(there.end, there.change, lanes.apply(there.matrix, there.change), there.negative)

        def on_its_own_mesh(context: tuple[Problem, CourseKind], y: Vector, going: Mask) -> Period:
            mesh, status = method.mesh(*context, y, level, going)
            found = on(context[0].batch, mesh, y)
            return found._replace(broken=found.broken | (status != Status.OK))

        def on_one_mesh(batch: Batch, wanted: Mask, mesh: MeshKind, y: Vector) -> Transient:
            return followed(lambda context, y, _: on(*context, y), (batch, mesh), y, wanted)

        if method.adaptive:
            return followed(on_its_own_mesh, (problem, course), problem.start, wanted)
        mesh = method.mesh(problem, course, problem.start, level, wanted)[0]
        read = method.orbit_leaves(problem.batch, mesh)
        return once_for_equals(
            on_one_mesh, problem.batch, read, wanted, mesh, problem.start, beside=mesh.lane_steps
        )
