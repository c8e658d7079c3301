"""The disease-free orbit of many uninfected, by products with the derivative of their period map alone.

An equilibrium is a periodic orbit like any other here.
"""

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, once_for_equals
from jaxseason._floquet.batching.loops import choose, where_needed
from jaxseason._floquet.batching.shapes import Integers, Mask, Table, Vector, host
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.methods.matrix_free_kernels import tangent_map
from jaxseason._floquet.orbits.newton_picard import (
    FIRST_RADIUS,
    KrylovSearch,
    KrylovSolver,
    NewtonPicard,
    Stability,
)
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.orbits.solver import OrbitTrack, nudged_start
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.mesh import UniformMesh
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.krylov import Operator
from jaxseason._model.status import Status

MOST_DIMENSIONS = 160
_SURELY_ATTRACTING = 3e-3  # a rate of decay in a period that is more than a mesh's own error
_LEAST_SHARE = 1e-4  # see `NewtonPicard.stability`

Ground = tuple[Batch, UniformMesh]


class ManyUninfected(KrylovSolver[UniformMesh, UniformMesh]):
    def on_mesh(
        self, problem: Problem, mesh: UniformMesh, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[UniformMesh]]:
        batch, affine = problem.batch, linearised.is_affine(problem.batch)
        # An affine map has no other orbit, so one that plainly attracts needs only to be corrected.
        attracts = ~lanes.anywhere(last.orbit.contraction[0] < _SURELY_ATTRACTING)
        known = affine & (last.meshes > 0) & (last.orbit.status == Status.OK) & attracts
        sought = wanted & ~(known & (not linearised.is_seasonal(batch)))
        unnudged = affine | (last.orbit.status == Status.UNSTABLE_ORBIT)
        y = host.where(known, last.orbit.y, host.where(unnudged, problem.start, nudged_start(problem, last)))
        read = self.method.orbit_leaves(batch, mesh)
        if mesh.stiffness is not None:  # lanes that share their orbit must not share the fewest stages
            mesh = mesh._replace(stiffness=host.full_like(mesh.stiffness, mesh.stiffness.max()))
        orbit = last.orbit
        if sought.any():
            args = mesh, y, problem.start, last, known
            found = once_for_equals(self._search, batch, read, sought, *args, beside=mesh.lane_steps)
            orbit = choose(sought, found, orbit)
        now = last._replace(orbit=orbit, meshes=last.meshes + 1, steady=~orbit.weaker_than(last.orbit))
        return choose(wanted, now, last), Along(batch, mesh, orbit.y)

    def _search(
        self,
        batch: Batch,
        wanted: Mask,
        mesh: UniformMesh,
        y: Vector,
        start: Vector,
        last: OrbitTrack,
        known: Mask,
    ) -> Orbit:
        affine = linearised.is_affine(batch)
        finest = lanes.epsilon() ** 0.5 if affine else NewtonPicard.finest
        rules = NewtonPicard(_advanced, derivative_of_period_map, self.rtol, finest, MOST_DIMENSIONS)
        # A closed population may depend on its path. Then meshes that take different ones disagree.
        radius = (host.inf if affine else FIRST_RADIUS) / (1 + last.meshes * last.orbit.closed)
        end = rules.search((batch, mesh), KrylovSearch.begin(y[None, None], 0 * last.meshes, radius), wanted)
        decay = host.fmin.reduce(last.orbit.contraction[0], initial=host.inf)
        stability = where_needed(
            wanted & ~known,
            lambda context, _: rules.stability(*context, _LEAST_SHARE),
            ((batch, mesh), end, start),
            Stability(host.exp(-decay), last.orbit.closed, wanted),
        )
        return rules.orbit(end, stability, start, end.path)


def _advanced(ground: Ground, history: Table) -> tuple[Table, Integers]:
    found = tangent_map(*ground, history[0, 0], history[0, 0])
    return found.end[None, None], found.status


def derivative_of_period_map(ground: Ground, _: Integers | None, history: Table) -> Operator:
    return lambda direction: tangent_map(*ground, history[0, 0], direction[0, 0]).moved[None, None]
