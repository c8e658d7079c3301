"""The one loop over meshes, for any discretisation, orbit solver and quantity, on NumPy or traced.

On each mesh the orbit is found once, and then every quantity that `acceptance` has not yet settled.
"""

import dataclasses
import functools
from typing import Generic, NamedTuple

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import choose, in_groups, iterate, namespace, where_needed
from jaxseason._floquet.batching.shapes import Array, Gradients, Index, Integers, Mask, Reals, Vector, host
from jaxseason._floquet.methods.discretisation import CourseKind, Discretisation, MeshKind
from jaxseason._floquet.methods.features import Features, may_have_features, no_features
from jaxseason._floquet.orbits.solver import OrbitTrack
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.problem.remarks import NO_GRADIENT, Remark, extinction_bits
from jaxseason._floquet.quantities.quantity import EstimateKind, Gradient, OnMesh, Quantity, no_gradient
from jaxseason._floquet.solver.acceptance import FEWEST_LEVELS, Convergence, Evidence, Rule, judged
from jaxseason._floquet.solver.plans import Plan
from jaxseason._floquet.solver.request import Output, Result, Results
from jaxseason._model.status import Status

NODE_MESH_SHARE = 0.9  # of rtol, at a point from which others are predicted. The rest is for their departure
_GRADIENT_TOLERANCE, _MOST_EXTRA_MESHES = 30, 6  # see `_with_gradient`; the first is in units of rtol
# An explicit method's instability can cause any other failure, so those are left to the next pass.
_SURE_IN_A_PROVISIONAL_PASS = (
    Status.OK,
    Status.BAD_INDEX,
    Status.NEGATIVE_INFECTION,
    Status.NEGATIVE_TRANSFER,
    Status.NO_WAY_OUT,
)


class Track(NamedTuple, Generic[EstimateKind]):
    """Of one quantity, on the last mesh that it needed."""

    estimate: EstimateKind
    convergence: Convergence
    gradient: Gradient
    remarks: Integers
    steps: Integers
    extra_meshes: Integers  # that only the gradient has asked for


class ThirdMesh(NamedTuple):
    """What neighbours need of the mesh that they all share."""

    y: Vector
    log_clearance: Reals  # see `Features`. NaN unless the mesh before agrees on it
    values: tuple[Array, ...]  # for each quantity; NaN where it has none
    summaries: tuple[tuple[tuple[Array, ...], tuple[Array, ...]], ...]
    gradients: tuple[Gradients, ...]


class Refined(NamedTuple, Generic[CourseKind]):
    """Each lane's state on its latest mesh."""

    orbits: OrbitTrack
    features: Features
    course: CourseKind
    tracks: tuple[Track, ...]
    r0: Reals  # if an earlier run has found it, else NaN
    third: ThirdMesh | None


class Solved(NamedTuple):
    results: Results  # NOT_DONE where they are left to the next pass
    refined: Refined


def solve(
    plan: Plan[MeshKind, CourseKind],
    problem: Problem,
    known: Results | None = None,
    course: CourseKind | None = None,
) -> Solved:
    """One pass over some points.

    Args:
        known: What earlier passes have found. Only what is NOT_DONE there is worked on.
        course: The first mesh, if it is not to be the coarsest that is worth trying.
    """
    xp, method, blank = problem.batch.xp, plan.method, plan.blank(problem)
    pairs = zip(known or blank, blank, strict=True)
    results = [choose(old.status == Status.NOT_DONE, new, old) for old, new in pairs]
    steps = method.steps_needed(problem)
    course = method.first_course(problem, steps) if course is None else course
    places, orbits = range(len(results)), None
    # An adaptive mesh serves one quantity, so they take turns. Each starts from the last one's orbit.
    for turn in [[k] for k in places] if method.adaptive else [list(places)]:
        wanted = [xp.isfinite(steps) & (results[k].status == Status.NOT_DONE) for k in turn]
        if turn[0]:
            wanted[0] &= results[0].status == Status.OK
        r0 = results[0].value if plan.request.outputs[0] is Output.R0 else problem.period + xp.nan
        part = dataclasses.replace(plan, quantities=tuple(plan.quantities[k] for k in turn))
        refined = _refined(part, problem, course, wanted, r0, orbits)
        orbits = refined.orbits
        for k, mask, track in zip(turn, wanted, refined.tracks, strict=True):
            results[k] = choose(mask, _result(plan, problem, refined, track, results[k]), results[k])
    return Solved(_in_the_question_s_terms(plan, problem, results), refined)


def _refined(
    plan: Plan[MeshKind, CourseKind],
    problem: Problem,
    course: CourseKind,
    wanted: list[Mask],
    r0: Reals,
    earlier: OrbitTrack | None,
) -> Refined[CourseKind]:
    batch, xp, any_wanted = problem.batch, problem.batch.xp, lanes.add_up(wanted)
    orbits = plan.orbits.first(problem, any_wanted)
    if earlier is not None:
        found = (earlier.meshes > 0) & (earlier.orbit.status == Status.OK)
        orbits = choose(found, earlier._replace(meshes=0 * earlier.meshes), orbits)

    def first_track(quantity: Quantity, wanted: Mask) -> Track:
        # Any status but NOT_DONE keeps a lane out of the loop.
        status = xp.where(orbits.orbit.status == Status.OK, Status.NOT_DONE, orbits.orbit.status)
        convergence, count = Convergence.begin(xp.where(wanted, status, Status.MISSING_INPUT)), 0 * status
        return Track(
            quantity.blank(batch), convergence, no_gradient(problem, quantity.wrt), count, count, count
        )

    def on_next_mesh(problem: Problem, last: Refined, going: Mask, level: Index) -> tuple[Refined, Mask]:
        groups = plan.method.groups(problem, last.course, level, going)
        if groups is None:
            return _on_mesh(plan, level, problem, last, going)
        return in_groups(
            groups, lambda part: _on_mesh(plan, level, *part), (problem, last, going), (last, going & False)
        )

    tracks = tuple(map(first_track, plan.quantities, wanted))
    first = Refined(orbits, no_features(batch), course, tracks, r0, None)
    if plan.for_neighbours:
        first = first._replace(third=_third_mesh(plan, first, first.features))
    return iterate(on_next_mesh, problem, first, any_wanted & (orbits.orbit.status == Status.OK))


def _on_mesh(
    plan: Plan[MeshKind, CourseKind], level: Index, problem: Problem, last: Refined[CourseKind], going: Mask
) -> tuple[Refined[CourseKind], Mask]:
    xp, method = problem.batch.xp, plan.method
    mesh, status = method.mesh(problem, last.course, plan.orbits.start(problem, last.orbits), level, going)
    orbits, along = plan.orbits.on_mesh(problem, mesh, last.orbits, going & (status == Status.OK))
    status = xp.where(status == Status.OK, orbits.orbit.status, status)
    ready = going & (status == Status.OK)
    features = no_features(problem.batch)
    if may_have_features(problem.batch):
        features = choose(ready, method.features(along, problem.partition, ready), features)
    setting = _MeshSetting(
        status,
        features,
        steady=orbits.steady & features.agrees_with(last.features.log_clearance),
        excused=orbits.excused | (mesh.lane_steps < method.trusted_steps),
    )
    is_third = plan.for_neighbours and int(level) == FEWEST_LEVELS - 1
    here, tracks = OnMesh(problem, along, orbits.orbit, last.r0, xp.isfinite(last.r0)), list[Track]()
    for quantity, track in zip(plan.quantities, last.tracks, strict=True):
        wanted = going & (track.convergence.status == Status.NOT_DONE)
        if xp is not np or wanted.any():
            track = choose(wanted, _advanced(plan, quantity, here, setting, track, wanted, is_third), track)
        tracks.append(track)
        if len(tracks) == 1 < len(plan.quantities) and plan.request.outputs[0] is Output.R0:
            here = _with_r0(here, track)
    direction = functools.partial(
        plan.quantities[0].direction, tracks[0].estimate, tracks[0].convergence.trend
    )
    now = last._replace(
        orbits=orbits,
        features=features,
        tracks=tuple(tracks),
        course=method.next_course(
            last.course, along, features, (status != Status.OK) & ~orbits.restart, direction
        ),
    )
    if is_third:
        now = now._replace(third=_third_mesh(plan, now, last.features))
    unsettled = [track.convergence.status == Status.NOT_DONE for track in tracks]
    first_stands = unsettled[0] | (tracks[0].convergence.status == Status.OK) | xp.isfinite(last.r0)
    onward = method.can_refine(now.course, mesh.lane_steps, level) & method.follows(features, problem.period)
    return now, lanes.add_up(unsettled) & first_stands & onward


class _MeshSetting(NamedTuple):
    """What all the quantities on one mesh share."""

    status: Integers  # of the mesh and the orbit
    features: Features
    steady: Mask  # both are like the last mesh's, so the values on the two can be compared
    excused: Mask


def _with_r0(here: OnMesh[MeshKind], track: Track) -> OnMesh[MeshKind]:
    value = here.problem.batch.xp.where(track.estimate.status == Status.OK, _extrapolated(track), np.nan)
    return here._replace(r0=value, r0_is_final=track.convergence.status == Status.OK)


def _advanced(
    plan: Plan,
    quantity: Quantity,
    here: OnMesh,
    setting: _MeshSetting,
    last: Track,
    wanted: Mask,
    is_third: bool,
) -> Track:
    """One quantity's track after one more mesh."""
    xp, before, ready = here.problem.batch.xp, last.estimate, setting.status == Status.OK
    found = quantity.estimate(here, before, last.convergence.trend, wanted & ready)
    found = found._replace(status=xp.where(ready, found.status, setting.status))
    shift = xp.where(found.value == before.value, 0.0, (found.value - before.value) / found.unit)
    shift = shift if shift.ndim == 1 else lanes.largest(abs(shift))
    doubts = quantity.uncertainty(here, found, before)
    evidence = Evidence(
        found.status,
        xp.where(setting.steady & (before.status == Status.OK), shift, xp.nan),
        doubts._replace(excused=setting.excused | (ready & doubts.excused)),
        resolved=setting.features.resolved & ~here.orbit.needs_finer_mesh,
        crossed=setting.features.crossed,
        jumped=setting.features.may_jump,
    )
    margin = 1 / NODE_MESH_SHARE if plan.for_neighbours else 1.0
    margin = plan.method.gradient_margin if quantity.wrt else margin
    rule = Rule(plan.method.regular, quantity.extrapolates, margin, plan.method.overrates_decayed)
    convergence = judged(last.convergence, evidence, rule)
    now = last._replace(
        estimate=found, convergence=convergence, steps=here.along.mesh.lane_steps + 0 * last.steps
    )
    if not quantity.wrt:
        return now
    # Neighbours need the third mesh's gradient, whether or not it is the last.
    done = wanted & ((found if is_third else convergence).status == Status.OK)
    return _with_gradient(plan.method, quantity, here, setting.features, now, done)


def _with_gradient(
    method: Discretisation, quantity: Quantity, here: OnMesh, features: Features, track: Track, wanted: Mask
) -> Track:
    """A feature of height 0 leaves the value alone. So where there are any, two gradients must agree."""
    xp, batch, found = here.problem.batch.xp, here.problem.batch, track.estimate
    gradient = where_needed(
        wanted, lambda context, mask: quantity.gradient(*context, mask), (here, found), track.gradient
    )
    now = track._replace(gradient=gradient, remarks=method.gradient_remarks(here.along, features, wanted))
    if not may_have_features(batch):
        return now
    unsettled = xp.zeros_like(wanted)
    for k, new, old in zip(quantity.wrt, gradient.by_leaf, track.gradient.by_leaf, strict=True):
        leaf = abs(batch.leaf(k))
        scale = abs(new) + found.unit * xp.where(leaf > 0, 1 / leaf, quantity.rtol)
        unsettled |= lanes.anywhere(
            xp.isfinite(new) & ~(abs(new - old) <= _GRADIENT_TOLERANCE * quantity.rtol * scale)
        )
    unsettled &= (
        (track.convergence.status == Status.OK)
        & features.stand_out(here.problem.period)
        & (now.remarks & NO_GRADIENT == 0)
    )
    again = unsettled & (track.extra_meshes < _MOST_EXTRA_MESHES)
    return now._replace(
        convergence=track.convergence._replace(
            status=xp.where(again, Status.NOT_DONE, track.convergence.status)
        ),
        remarks=now.remarks | unsettled * int(Remark.UNSETTLED),
        extra_meshes=track.extra_meshes + again,
    )


def _third_mesh(plan: Plan, now: Refined, before: Features) -> ThirdMesh:
    pairs = list(zip(plan.quantities, now.tracks, strict=True))
    return ThirdMesh(
        now.orbits.orbit.y,
        host.where(now.features.agrees_with(before.log_clearance), now.features.log_clearance, host.nan),
        tuple(host.where(x.estimate.status == Status.OK, x.estimate.value, host.nan) for _, x in pairs),
        tuple(quantity.summary(x.estimate, x.gradient) for quantity, x in pairs),
        tuple(x.gradient.by_leaf for _, x in pairs),
    )


def _extrapolated(track: Track) -> Array:
    found, correction = track.estimate, track.convergence.correction
    return found.value + namespace(correction).where(correction == 0, 0.0, correction * found.unit)


def _result(plan: Plan, problem: Problem, refined: Refined, track: Track, blank: Result) -> Result:
    xp, orbit, status = problem.batch.xp, refined.orbits.orbit, track.convergence.status
    if plan.method.provisional:
        sure = xp.isin(status, xp.array(_SURE_IN_A_PROVISIONAL_PASS)) & plan.method.follows(
            refined.features, problem.period
        )
        # An equilibrium fails before the first mesh, and would in any pass.
        status = xp.where(sure | (track.convergence.meshes == 0), status, Status.NOT_DONE)
    else:
        # The meshes may have run out before one could tell the start's basin, or settle the gradient.
        out_of_meshes = (status == Status.NOT_DONE) | (status == Status.TOLERANCE_NOT_MET)
        outcomes = [
            (out_of_meshes & (2 * refined.orbits.doubted > refined.orbits.meshes), Status.UNSTABLE_ORBIT),
            (
                (status == Status.NOT_DONE)
                & (track.remarks & int(Remark.UNSETTLED) > 0)
                & (track.convergence.error <= plan.request.rtol),
                Status.OK,
            ),
            (status == Status.NOT_DONE, Status.TOLERANCE_NOT_MET),
        ]
        status = lanes.first_of(outcomes, status)
    ok, remarks = status == Status.OK, track.remarks
    for gone, bit in zip(orbit.extinct, extinction_bits(len(orbit.y)), strict=True):
        remarks = remarks | gone * bit
    return Result(
        xp.where(ok, _extrapolated(track), xp.nan),
        xp.where(ok, track.convergence.error, xp.nan),
        status,
        track.steps,
        orbit.closed,
        tuple(xp.where(ok & (track.remarks & NO_GRADIENT == 0), x, xp.nan) for x in track.gradient.by_leaf),
        remarks,
    )


def _in_the_question_s_terms(plan: Plan, problem: Problem, results: list[Result]) -> Results:
    xp, first = problem.batch.xp, results[0]
    if problem.batch.system.question.types and plan.request.outputs[0] is Output.R0:
        # For a type, V holds the other routes of infection.
        first = first._replace(
            status=xp.where(first.status == Status.NO_WAY_OUT, Status.OTHER_ROUTES_SUSTAIN, first.status)
        )
    first = first._replace(remarks=first.remarks | problem.open_ended * int(Remark.OPEN_ENDED))
    failed = (first.status != Status.OK) & (first.status != Status.NOT_DONE)
    return first, *(
        x._replace(status=xp.where(failed & (x.status != Status.OK), first.status, x.status))
        for x in results[1:]
    )
