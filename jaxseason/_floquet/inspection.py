"""For one point: the disease-free orbit at chosen times, the means of F and V, and the monodromy matrix."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxseason._floquet import adaptive, explicit, implicit, linearised, passes, resident
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.features import no_features
from jaxseason._floquet.mesh import MOST_STEPS, EvenMesh, Mesh, even_mesh
from jaxseason._floquet.method import Averages, Method
from jaxseason._floquet.orbit import features_of, periodic_orbit, resting_orbit
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.refinement import MOST_FAILURES, MOST_LEVELS
from jaxseason._floquet.request import Request
from jaxseason._floquet.shapes import Array, Index, Matrix, StageVectors, Vector, host
from jaxseason._floquet.spectrum import Along
from jaxseason._model.status import Status

Meshes = Callable[[Index, Vector], Mesh | None]

_SMALLEST_SHARE = 1e-6  # an entry is held to its own size, down to this share of the largest of its kind
_STEPS_FOR_MEANS = 256


class OrbitView(NamedTuple):
    samples: StageVectors  # [times, entries, 1]
    means: Averages


class _Agreed(NamedTuple):
    along: Along
    measure: Array


def sampled_orbit(batch: Batch, shares: Sequence[float], request: Request) -> OrbitView | Status:
    """At these shares of the period, or the reason why there is no orbit."""

    def samples(_: Method, along: Along) -> StageVectors:
        if not isinstance(along.mesh, implicit.FittedMesh):
            return host.broadcast_to(along.y, (len(shares), *along.y.shape))
        return implicit.sampled_orbit(batch, along.mesh, along.y, host.outer(shares, problem.period))

    with host.errstate(all="ignore"):
        problem, seasonal = _posed(batch, request), linearised.is_seasonal(batch)
        method: Method = implicit if seasonal else explicit  # type: ignore[assignment]
        first = even_mesh(problem.breakpoints.edges, host.full(1, _STEPS_FOR_MEANS))
        meshes = _fitted_meshes(problem, infection=None) if seasonal else _even_meshes(first)
        found = _until_agreed(
            problem, method, meshes, samples, lambda sizes: sizes.max(0), request.rtol, False
        )
        return found if isinstance(found, Status) else OrbitView(found.measure, method.averages(*found.along))


def monodromy(batch: Batch, request: Request) -> Matrix | Status:
    """W(1). An entry's scale is set by its row and its column, so the compartments' units do not matter."""

    def matrix(method: Method, along: Along) -> Matrix:
        return method.monodromy(*along, host.ones(1))

    def scale(sizes: Matrix) -> Matrix:
        return host.minimum(sizes.max(0, keepdims=True), sizes.max(1, keepdims=True))

    with host.errstate(all="ignore"):
        problem, rtol = _posed(batch, request), request.rtol
        found = _until_agreed(
            problem, explicit, _even_meshes(passes.first_mesh(problem)), matrix, scale, rtol
        )
        if isinstance(found, Status):
            found = _until_agreed(
                problem, implicit, _fitted_meshes(problem, infection=1.0), matrix, scale, rtol
            )
    return found if isinstance(found, Status) else found.measure


def _posed(batch: Batch, request: Request) -> Problem:
    return resident.settled_implicitly(request, pose(batch, request.rtol, roomy=True))


def _even_meshes(first: EvenMesh) -> Meshes:
    def mesh(level: Index, _: Vector) -> Mesh | None:
        found = first.at_level(level)
        return found if 0 < found.steps <= MOST_STEPS else None

    return mesh


def _fitted_meshes(problem: Problem, infection: float | None) -> Meshes:
    """With `infection`, they follow a vector of infected too."""
    size = problem.batch.system.size(problem.batch.system.infected)
    x, reach = host.full((size, 1), infection is not None, float), host.ones((size, size, 1))

    def mesh(level: Index, y: Vector) -> Mesh | None:
        course = adaptive.Course(y, x, host.full(1, infection or 0.0), reach)
        found, whole = adaptive.fitted_mesh(problem, course, level, host.ones(1, bool))
        return found if whole[0] else None

    return mesh


def _until_agreed(
    problem: Problem,
    method: Method,
    meshes: Meshes,
    measure: Callable[[Method, Along], Array],
    scale: Callable[[Array], Array],
    rtol: float,
    exact: bool = True,
) -> _Agreed | Status:
    """Refine the mesh until two in a row give the same measure."""
    if problem.status[0] != Status.NOT_DONE:
        return Status(int(problem.status[0]))
    wanted, last, failures = host.ones(1, bool), None, 0
    orbit, features = resting_orbit(problem, rtol, wanted), no_features(problem.batch)
    for level in host.arange(MOST_LEVELS):
        y = orbit.y if orbit.status[0] == Status.OK else problem.start
        mesh = meshes(level, y)
        if mesh is not None and linearised.is_seasonal(problem.batch):
            orbit = periodic_orbit(method, problem, mesh, y, rtol, wanted)
        if mesh is None or orbit.status[0] != Status.OK:
            last, failures = None, failures + 1
            if failures == MOST_FAILURES:
                return Status(int(orbit.status[0]) or Status.TOLERANCE_NOT_MET)
            continue
        along = Along(problem.batch, mesh, orbit.y)
        features, clearance = features_of(method, *along, wanted), features.log_clearance
        if (
            isinstance(mesh, EvenMesh)
            and method is explicit
            and exact
            and passes.needs_fitting(features, problem.period)
        ):
            break
        last = last if features.resolved & features.agrees_with(clearance) else None
        found, before, failures = measure(method, along), last, 0
        last, allowed = found, rtol * host.maximum(abs(found), _SMALLEST_SHARE * scale(abs(found)))
        if before is not None and (abs(found - before) <= allowed).all():
            return _Agreed(along, found)
    return Status.TOLERANCE_NOT_MET
