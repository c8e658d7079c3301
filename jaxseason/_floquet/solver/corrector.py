"""Solving a point on one mesh, from what its neighbours predict (Allgower & Georg 1990, on continuation).

Nothing of the prediction is taken on trust. The point finds its own attracting orbit from its own start, and
is integrated on the neighbours' third mesh. Its error is that of the mesh, which they measured, plus all by
which its own integration still departs. A point that is unlike them in any way is left to a cold start.

Where that mesh is too coarse for a quantity that has `spare_levels`, it alone goes on to finer ones.
"""

import functools
import operator
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import in_groups, iterate, namespace
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Reals, Scalar, Vector, host
from jaxseason._floquet.methods.discretisation import Along, CourseKind, Discretisation, MeshKind
from jaxseason._floquet.orbits.orbit import Orbit, PredictedOrbit
from jaxseason._floquet.orbits.periodic import PeriodicOrbit
from jaxseason._floquet.problem.mesh import ERROR_RATIO, UniformMesh
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.problem.remarks import Remark
from jaxseason._floquet.quantities.quantity import Forecast, OnMesh, Quantity
from jaxseason._floquet.solver.acceptance import FEWEST_LEVELS, SAFETY
from jaxseason._floquet.solver.plans import Plan
from jaxseason._floquet.solver.refinement import NODE_MESH_SHARE, Solved
from jaxseason._floquet.solver.request import Output, Result, Results
from jaxseason._model.status import Status

PREDICTED_LEVEL = FEWEST_LEVELS - 1
_MOST_ORBIT_STEPS = 20
_ROUGHLY = 0.1  # as an rtol, which places an orbit well enough to recognise it
_FINER_ROOM = 0.3  # of rtol, for the departure on a finer mesh
_FARTHEST_OFFSET = 0.5  # as a share, of the orbit on the coarse mesh from that on the common one


class Surroundings(NamedTuple):
    """What a point must share with its nearest node."""

    contraction: Vector  # see `PredictedOrbit`
    pace: Reals  # see `Problem`
    log_clearance: Reals  # see `Features`


class Prediction(NamedTuple):
    y: Vector  # the orbit on the common mesh
    coarse_offset: Vector  # the share by which it differs on the coarse mesh, where each point seeks its own
    surroundings: Surroundings
    forecasts: tuple[Forecast, ...]

    @property
    def usable(self) -> Mask:
        xp = namespace(self.y)
        return functools.reduce(
            operator.and_, [lanes.everywhere(xp.isfinite(x.value)) for x in self.forecasts]
        )

    @property
    def coarse_orbit(self) -> PredictedOrbit:
        return PredictedOrbit(self.y * (1 + self.coarse_offset), self.surroundings.contraction)


def is_served(plan: Plan, prediction: Prediction, period: Reals) -> Mask:
    """Whether there is a prediction, and the corrector's meshes are fine enough for it."""
    served = prediction.usable
    for quantity, forecast in zip(plan.quantities, prediction.forecasts, strict=True):
        least = _at_best(quantity, _mesh_error(quantity, forecast, period))
        served &= least <= NODE_MESH_SHARE * plan.request.rtol
    return served


def _mesh_error(quantity: Quantity, forecast: Forecast, period: Reals) -> Reals:
    return forecast.mesh_error / quantity.leniency(forecast.value, period)


def _at_best(quantity: Quantity, mesh_error: Reals) -> Reals:
    """What is left of it on the finest mesh that the corrector may take."""
    return mesh_error / ERROR_RATIO**quantity.spare_levels


def prediction_from(plan: Plan, problem: Problem, solved: Solved) -> Prediction:
    """What points that had a cold start can tell their neighbours."""
    third, forecasts = solved.refined.third, list[Forecast]()
    assert third is not None
    for k, (quantity, result, track) in enumerate(
        zip(plan.quantities, solved.results, solved.refined.tracks, strict=True)
    ):
        value = quantity.coordinate(host.where(result.status == Status.OK, third.values[k], host.nan))
        correction, unit = quantity.coordinate(result.value) - value, track.estimate.unit
        # Where finer meshes followed, they have measured the third one's error.
        measured = quantity.relative(correction, unit)
        error = result.error + (track.convergence.meshes > FEWEST_LEVELS) * SAFETY * measured
        error *= quantity.leniency(result.value, problem.period)
        pairs = zip(result.gradient, third.gradients[k], strict=True)
        gradient_corrections = tuple((fine - coarse) / unit for fine, coarse in pairs)
        smooth, rough = third.summaries[k]
        value = host.where(host.isfinite(value), value, host.nan)
        forecasts.append(Forecast(value, correction, smooth, error, rough, gradient_corrections))
    surroundings = Surroundings(solved.refined.orbits.orbit.contraction[1], problem.pace, third.log_clearance)
    return Prediction(third.y, 0 * third.y, surroundings, tuple(forecasts))


def searches_on_a_coarse_mesh(plan: Plan) -> bool:
    """Telling which orbit attracts a point takes few steps, if a quantity can then refine it."""
    return plan.quantities[0].corrects_orbit and isinstance(plan.orbits, PeriodicOrbit)


def with_coarse_offset(plan: Plan, problem: Problem, coarse: UniformMesh, solved: Prediction) -> Prediction:
    """The prediction of solved points, with where their orbits lie on the coarse mesh."""
    orbits, y, usable = PeriodicOrbit(plan.method, _ROUGHLY), solved.y, solved.usable
    orbit = orbits.search(problem, coarse, y, usable, cold=usable & False, most_steps=_MOST_ORBIT_STEPS)
    share = host.where(orbit.status == Status.OK, lanes.ratio(orbit.y - y, y), host.nan)
    return solved._replace(coarse_offset=host.where(abs(share) < _FARTHEST_OFFSET, share, host.nan))


def coarse_orbit(
    plan: Plan, problem: Problem, coarse: UniformMesh, predicted: PredictedOrbit | None, wanted: Mask
) -> Orbit:
    """From each point's own start. A search that heads for the predicted orbit stops early."""
    return PeriodicOrbit(plan.method, plan.orbits.rtol).search(
        problem, coarse, problem.start, wanted, cold=wanted, most_steps=_MOST_ORBIT_STEPS, predicted=predicted
    )


def is_predicted(coarse: Orbit, prediction: Prediction) -> Mask:
    """A predicted orbit may well repeat, and yet not be the one that attracts this point's start."""
    return (coarse.status == Status.OK) & prediction.coarse_orbit.matches(coarse.y, coarse.contraction[1])


class Confirmation(NamedTuple):
    results: Results  # all OK, or all NOT_DONE
    better: Prediction


def correct(
    plan: Plan[MeshKind, CourseKind],
    problem: Problem,
    course: CourseKind,
    prediction: Prediction,
    coarse: Orbit | None,
    share: float | Scalar,
    wanted: Mask,
) -> Confirmation:
    """On the third mesh of this course.

    Args:
        coarse: Each point's `coarse_orbit`, if the plan `searches_on_a_coarse_mesh`.
        share: Of rtol, the most that a departure may be.
    """
    groups = plan.method.groups(problem, course, host.int64(PREDICTED_LEVEL), wanted)
    context = problem, course, prediction, coarse, wanted
    if groups is None:
        return _on_one_mesh(plan, share, *context)
    blank = Confirmation(plan.blank(problem), prediction)
    return in_groups(groups, lambda part: _on_one_mesh(plan, share, *part), context, blank)


def _on_one_mesh(
    plan: Plan[MeshKind, CourseKind],
    share: float | Scalar,
    problem: Problem,
    course: CourseKind,
    prediction: Prediction,
    coarse: Orbit | None,
    wanted: Mask,
) -> Confirmation:
    xp, method, around = problem.batch.xp, plan.method, prediction.surroundings
    # Where all is much slower than next door, any prediction would seem to hold.
    ok = wanted & ((problem.pace == around.pace) | (abs(xp.log(problem.pace / around.pace)) < 1))
    mesh = method.mesh(problem, course, prediction.y, host.int64(PREDICTED_LEVEL), wanted)[0]
    orbit, along, ok = _own_orbit(plan, problem, mesh, prediction, coarse, ok)
    here = OnMesh(problem, along, orbit, problem.period + xp.nan, ok)
    unconserved = 0 * orbit.error if coarse is None else orbit.unconserved(problem.start)
    results, forecasts = list[Result](), list[Forecast]()
    for quantity, forecast in zip(plan.quantities, prediction.forecasts, strict=True):
        found = _corrected(method, quantity, (here, course, unconserved), forecast, share, ok)
        results.append(found.result)
        forecasts.append(found.forecast)
        ok = found.ok
        if len(results) == 1:
            r0 = found.result.value if plan.request.outputs[0] is Output.R0 else here.r0
            here = here._replace(along=along._replace(y=found.y), r0=r0)
    features = method.features(here.along, problem.partition, ok)
    ok &= (
        features.resolved
        & features.agrees_with(around.log_clearance)
        & ~features.crossed
        & method.follows(features, problem.period)
    )
    if plan.request.wrt:  # see `_with_gradient`
        ok &= ~features.stand_out(problem.period)
    status, y = xp.where(ok, Status.OK, Status.NOT_DONE), orbit.y if coarse is None else here.along.y
    results[0] = results[0]._replace(remarks=problem.open_ended * int(Remark.OPEN_ENDED))
    surroundings = around._replace(pace=problem.pace, log_clearance=features.log_clearance)
    return Confirmation(
        tuple(x._replace(status=status) for x in results),
        Prediction(y, prediction.coarse_offset, surroundings, tuple(forecasts)),
    )


def _own_orbit(
    plan: Plan[MeshKind, CourseKind],
    problem: Problem,
    mesh: MeshKind,
    prediction: Prediction,
    coarse: Orbit | None,
    wanted: Mask,
) -> tuple[Orbit, Along[MeshKind], Mask]:
    """The predicted one where a coarse search has vouched for it, or else that of a search on this mesh."""
    if coarse is not None:
        orbit = coarse._replace(y=prediction.y, error=0 * coarse.error)
        return orbit, Along(problem.batch, mesh, prediction.y), wanted & is_predicted(coarse, prediction)
    orbits, along = plan.orbits.on_mesh(problem, mesh, plan.orbits.first(problem, wanted), wanted)
    found = (orbits.orbit.status == Status.OK) & (orbits.orbit.error < plan.request.rtol / 10)
    return orbits.orbit, along, wanted & found


class _Outcome(NamedTuple):
    """Of the corrector, for one quantity."""

    result: Result
    forecast: Forecast  # on the common mesh, as is the orbit y
    y: Vector
    ok: Mask


def _corrected(
    method: Discretisation[MeshKind, CourseKind],
    quantity: Quantity,
    context: tuple[OnMesh[MeshKind], CourseKind, Reals],
    forecast: Forecast,
    share: float | Scalar,
    wanted: Mask,
) -> _Outcome:
    here, _, unconserved = context
    xp, mesh_error = here.problem.batch.xp, _mesh_error(quantity, forecast, here.problem.period)
    room = xp.minimum(share * quantity.rtol, quantity.rtol - _at_best(quantity, mesh_error)) - unconserved
    found = quantity.corrected(here, forecast, room, wanted)
    # No integration tests the correction, and a far node with too coarse a mesh may have spoilt it.
    largest = mesh_error * (1.0 if quantity.logarithmic else found.unit)
    better = found.forecast._replace(correction=forecast.correction.clip(-largest, largest))
    departure = found.departure + unconserved
    if not method.regular:  # the mesh's error may differ from the neighbours' by all that the value does
        departure = departure + quantity.relative(better.value - forecast.value, found.unit)
    pairs = list(zip(found.gradient, forecast.gradient_corrections, strict=True))
    ok = wanted & (departure - unconserved <= room)
    for own, correction in pairs:  # a neighbour may have no gradient where this point has one
        ok &= ~lanes.anywhere(xp.isfinite(own) & xp.isnan(correction))
    gradient = tuple(
        xp.where(xp.isfinite(own), own + found.unit * correction, xp.nan) for own, correction in pairs
    )
    zero = xp.zeros(len(ok), int)
    last = _Level(better, found.y, mesh_error, departure, here.along.mesh.lane_steps + zero)
    if quantity.spare_levels:
        step = functools.partial(_on_finer_mesh, method, quantity)
        last = iterate(step, context, last, ok & (last.error > quantity.rtol))
        ok &= last.error <= quantity.rtol
    value = xp.exp(last.limit) if quantity.logarithmic else last.limit
    result = Result(value, last.error, zero, last.steps, here.orbit.closed, gradient, zero)
    return _Outcome(result, better, found.y, ok)


class _Level(NamedTuple):
    """One quantity on the latest mesh."""

    forecast: Forecast
    y: Vector
    mesh_error: Reals
    departure: Reals
    steps: Integers

    @property
    def limit(self) -> Array:
        return self.forecast.value + self.forecast.correction

    @property
    def error(self) -> Reals:
        return self.mesh_error + self.departure


def _on_finer_mesh(
    method: Discretisation[MeshKind, CourseKind],
    quantity: Quantity,
    context: tuple[OnMesh[MeshKind], CourseKind, Reals],
    last: _Level,
    going: Mask,
    turn: Index,
) -> tuple[_Level, Mask]:
    """The mesh's error is taken to fall at the method's order only if the value nears the foretold limit."""
    (here, course, unconserved), level = context, PREDICTED_LEVEL + 1 + turn
    xp, before = here.problem.batch.xp, last.forecast
    mesh = method.mesh(here.problem, course, last.y, level, going)[0]
    here = here._replace(along=Along(here.problem.batch, mesh, last.y))
    foretold = before._replace(value=last.limit - before.correction / ERROR_RATIO)
    found = quantity.corrected(here, foretold, _FINER_ROOM * quantity.rtol + 0 * last.departure, going)
    value = found.forecast.value
    now = _Level(
        found.forecast._replace(correction=(value - before.value) / (ERROR_RATIO - 1)),
        found.y,
        xp.maximum(last.mesh_error / ERROR_RATIO, SAFETY * quantity.relative(last.limit - value, found.unit)),
        found.departure + unconserved,
        mesh.lane_steps + 0 * last.steps,
    )
    may_go_on = (turn + 1 < quantity.spare_levels) & method.can_refine(course, mesh.lane_steps, level)
    return now, may_go_on & (now.error > quantity.rtol) & xp.isfinite(now.error)
