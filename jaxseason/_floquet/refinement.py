"""Error control: solve the whole problem on finer and finer meshes until three in a row agree."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.features import Features, may_have_features, may_jump, no_features
from jaxseason._floquet.gradient import Adjoint, Gradient, gradient
from jaxseason._floquet.loops import choose, iterate, namespace, where_needed
from jaxseason._floquet.mesh import GAIN, Mesh
from jaxseason._floquet.method import Method
from jaxseason._floquet.orbit import MOST_MOVES, Orbit, astray, features_of, periodic_orbit, resting_orbit
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.quantities import Estimate, Search, blank_estimate, estimate
from jaxseason._floquet.request import Remark, Request, Result, blank_slopes, extinction_bits
from jaxseason._floquet.shapes import Index, Integers, Mask, Matrix, Reals, Vector
from jaxseason._floquet.spectrum import Along, blank_spectrum, on_finer_mesh, rise
from jaxseason._model.status import Status

FEWEST_LEVELS, MOST_LEVELS = 3, 14
MOST_FAILURES = 3  # a coarse mesh may fail where a finer one does not
_MOST_STALLS = 4
_MOST_STUMBLES = 3
# A fine mesh starts from the last one's orbit, so a long search there is a lost one.
_SEARCH_STEPS, _FEWEST_MOVES = 30_000, 10


class Solution(NamedTuple):
    """On one mesh, as neighbours need it for a guess."""

    u: Reals  # ln R0, or NaN
    y: Vector
    right: Vector
    left: Vector
    gradient: Gradient
    log_clearance: Reals  # see `Features`. NaN unless the mesh before agrees on it


class Progress(NamedTuple):
    """Each lane's results on its latest mesh."""

    orbit: Orbit
    features: Features
    longest_step: Reals  # that bumps allow, once a mesh has failed to resolve them
    jumping: Mask  # the field jumps where the orbit turns a switch, so there is no gradient
    estimate: Estimate
    gradient: Gradient
    third: Solution | None  # that of the third mesh, if the plan is `sharp`
    origin: Vector  # the initial state, less what any mesh has shown the orbit to forget
    reach: Matrix | None  # see `FittedMesh`
    shift: Reals  # relative, from the mesh before
    change: Reals  # its size, or what the root search left if that is more
    erratic: Mask  # that change was larger than the one before
    tail: Reals  # what all finer meshes would add to the value, where the order of convergence shows
    error: Reals
    status: Integers  # NOT_DONE while the lane goes on
    failures: Integers  # meshes in a row that gave no value
    stalls: Integers  # meshes, past the first few, that changed the value as much as the one before did
    restart: Mask  # the next search for the orbit begins from the initial state
    level: Integers  # the number of meshes
    steps: Integers

    @property
    def result(self) -> Result:
        xp, ok = namespace(self.error), self.status == Status.OK
        value, error = xp.where(ok, self.estimate.value + self.tail, xp.nan), xp.where(ok, self.error, xp.nan)
        remarks = self.jumping * int(Remark.JUMPING)
        extinct = (self.orbit.y == 0) & ~xp.isnan(self.orbit.margins[0])
        for gone, bit in zip(extinct, extinction_bits(len(extinct)), strict=True):
            remarks |= gone * bit
        slopes = tuple(xp.where(ok & ~self.jumping, x, xp.nan) for x in self.gradient.slopes)
        return Result(value, error, self.status, self.steps, self.orbit.closed, slopes, remarks)


# From the progress, the orbit's start, the level and the wanted lanes: a mesh, and the lanes it serves.
NextMesh = Callable[[Problem, Progress, Vector, Index, Mask], tuple[Mesh, Mask]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one pass refines. The defaults are the patient ones."""

    method: Method
    mesh: NextMesh
    adjoint: Adjoint | None = None
    goes_on: Callable[[Problem, Progress, Index], Mask | bool] = lambda _, __, level: level + 1 < MOST_LEVELS
    jumps: Callable[[Batch, Mesh, Vector], Mask] | None = None  # see `jumps_on_orbit`
    fitted: bool = False  # each lane has a mesh of its own
    by_vectors: bool = False  # see `spectrum`
    sharp: bool = False  # the third mesh's root and vector are to serve as guesses for neighbours
    margin: float = 1.0  # one more mesh is taken, unless the error is below rtol by this factor
    trusted_steps: int = 0  # a failure on a coarser mesh may be the mesh's own, and does not count
    most_moves: int = MOST_MOVES
    most_evaluations: int = 60


def refine(request: Request, plan: Plan, problem: Problem) -> Progress:
    """Only the lanes whose status is NOT_DONE are worked on."""
    xp, rtol = problem.batch.xp, request.rtol
    search = Search(plan.method, (0.02 if plan.sharp else 0.1) * rtol, plan.most_evaluations)

    def on_next_mesh(problem: Problem, last: Progress, going: Mask, level: Index) -> tuple[Progress, Mask]:
        y, orbit = xp.where(last.restart, problem.start, last.orbit.y), last.orbit
        mesh, usable = plan.mesh(problem, last, y, level, going)
        if linearised.is_seasonal(problem.batch):
            moves = xp.minimum(xp.maximum(_SEARCH_STEPS // (mesh.steps + 1), _FEWEST_MOVES), plan.most_moves)
            moves = xp.where(level == 0, plan.most_moves, moves)
            orbit = periodic_orbit(plan.method, problem, mesh, y, rtol, going & usable, moves)
            orbit = choose(usable, orbit, last.orbit)
            origin = xp.where(last.restart, problem.start, last.origin)
            orbit = orbit._replace(error=orbit.error + astray(orbit, origin, orbit.y))
            origin = xp.where(
                orbit.status == Status.OK, orbit.y + lanes.apply(orbit.memory, origin - orbit.y), origin
            )
            last = last._replace(origin=origin)
        goal = xp.where(plan.sharp & (level > 1), 0.0, last.change / 3)
        along, ready = Along(problem.batch, mesh, orbit.y), going & usable & (orbit.status == Status.OK)
        start = _foreseen(last) if plan.by_vectors else last.estimate
        found = estimate(request.quantity, search, along, problem.period, start, goal, ready)
        outcome = xp.where(orbit.status == Status.OK, found.status, orbit.status)
        sliding = plan.fitted and mesh.sliding  # type: ignore[attr-defined]
        unusable = xp.where(sliding, Status.HELD_AT_A_JUMP, Status.TOLERANCE_NOT_MET)
        found = found._replace(status=xp.where(usable, outcome, unusable))
        features = choose(ready, features_of(plan.method, *along, ready), no_features(problem.batch))
        now = _judged(
            last._replace(steps=mesh.lane_steps + 0 * last.steps), orbit, features, found, plan, rtol
        )
        third = plan.sharp and level == FEWEST_LEVELS - 1
        if plan.fitted:
            now = now._replace(reach=mesh.reach)  # type: ignore[attr-defined]
        if request.wrt and (adjoint := plan.adjoint):
            done = going & ((found if third else now).status == Status.OK)
            context = problem, mesh, orbit, found
            slopes = where_needed(
                done, lambda c, mask: gradient(request, adjoint, *c, mask), context, now.gradient
            )
            if may_have_features(problem.batch):
                now = _with_gradient_judged(
                    request, problem, now, slopes, done & features.stand_out(problem.period)
                )
            now = now._replace(gradient=slopes)
            if (jumps := plan.jumps) and may_jump(problem.batch):
                suspect = done & features.may_jump
                now = now._replace(jumping=where_needed(suspect, lambda c, _: jumps(*c), along, now.jumping))
        if third:
            clearance = xp.where(
                features.agrees_with(last.features.log_clearance), features.log_clearance, xp.nan
            )
            now = now._replace(third=_solution(orbit, found, now.gradient, clearance))
        return now, (now.status == Status.NOT_DONE) & plan.goes_on(problem, now, level)

    first = _first_progress(request, plan, problem)
    return iterate(on_next_mesh, problem, first, first.status == Status.NOT_DONE)


def _with_gradient_judged(
    request: Request, problem: Problem, now: Progress, new: Gradient, wanted: Mask
) -> Progress:
    """A feature of height 0 leaves the value alone, so only the gradient can show whether it is resolved."""
    xp, steady = problem.batch.xp, wanted
    for k, slope, before in zip(request.wrt, new.slopes, now.gradient.slopes, strict=True):
        leaf = abs(problem.batch.leaf(k))
        scale = abs(slope) + now.estimate.unit * xp.where(leaf > 0, 1 / leaf, request.rtol)
        steady = steady & lanes.everywhere(
            (abs(slope - before) <= 30 * request.rtol * scale) | xp.isnan(slope)
        )
    again = wanted & ~steady & (now.status == Status.OK)
    return now._replace(status=xp.where(again, Status.NOT_DONE, now.status))


def _solution(orbit: Orbit, found: Estimate, slopes: Gradient, log_clearance: Reals) -> Solution:
    xp, perron = namespace(found.value), found.spectrum.perron
    u = xp.where((found.status == Status.OK) & (found.value > 0), found.root.u, xp.nan)
    return Solution(u, orbit.y, perron.right, perron.left, slopes, log_clearance)


def _foreseen(last: Progress) -> Estimate:
    """Where the next mesh's root should lie, so that one lap may confirm it."""
    known = last.estimate
    onward = namespace(last.shift).where(last.change < 1e-2, last.shift / GAIN, 0.0)
    return known._replace(
        root=known.root._replace(u=known.root.u + onward), spectrum=on_finer_mesh(known.spectrum)
    )


def _first_progress(request: Request, plan: Plan, problem: Problem) -> Progress:
    batch, xp, going = problem.batch, problem.batch.xp, problem.status == Status.NOT_DONE
    orbit = resting_orbit(problem, request.rtol, going)
    blank = blank_estimate(batch, blank_spectrum(batch, plan.by_vectors, plan.sharp))
    status = xp.where(going & (orbit.status != Status.OK), orbit.status, problem.status)
    zero, count = xp.zeros(batch.lanes), xp.zeros(batch.lanes, int)
    slopes = Gradient(blank_slopes(batch, request), xp.zeros_like(problem.start))
    reach = xp.ones_like(blank.means.transfer) if plan.fitted else None
    return Progress(
        orbit,
        no_features(batch),
        zero + xp.inf,
        zero > 0,
        blank,
        slopes,
        _solution(orbit, blank, slopes, zero) if plan.sharp else None,
        problem.start,
        reach,
        zero,
        zero + xp.inf,
        zero > 0,
        zero,
        zero + xp.inf,
        status,
        count,
        count,
        zero > 0,
        count,
        count,
    )


def _judged(
    last: Progress, orbit: Orbit, features: Features, found: Estimate, plan: Plan, rtol: float
) -> Progress:
    xp, worked, before = namespace(last.error), found.status == Status.OK, last.estimate
    # An orbit that settles ever more slowly as the mesh shrinks is drifting on the method's error alone.
    drifting = (last.level > 0) & (orbit.doublings > last.orbit.doublings + 1)
    shift = xp.where(found.value == before.value, 0.0, (found.value - before.value) / found.unit)
    comparable = (
        worked & (before.status == Status.OK) & ~drifting & ~_weakening(last.orbit.margins, orbit.margins)
    )
    comparable &= features.agrees_with(last.features.log_clearance)
    spread = found.spectrum.spread * found.sensitivity
    change = xp.where(comparable, xp.maximum(abs(shift), found.slack), xp.inf)
    truncation, tail = _truncation(last, shift, change, found.slack)
    # Noise, such as rounding that the orbit amplifies, lets meshes agree by chance if enough are tried.
    stalls = last.stalls + (
        (last.level > xp.where(comparable, 2, 7))
        & (change >= 0.7 * last.change)
        & (change > 0)
        & features.resolved
        & ~orbit.needs_finer_mesh
    )
    truncation = xp.where(stalls > 1, xp.maximum(change, last.change), truncation)
    rounding = found.rounding + orbit.error + lanes.epsilon() * xp.sqrt(last.steps) * 2 * found.sensitivity
    error = xp.maximum(truncation, _rival_error(found, before)) + rounding + spread
    error = xp.where(features.resolved, error, xp.inf)
    # A fitted mesh suits only the path that it was fitted to. The next is fitted to where the search failed.
    stumbled = plan.fitted & ((orbit.status == Status.NOT_FINITE) | (orbit.status == Status.NEGATIVE_ORBIT))
    stumbled &= lanes.everywhere(orbit.y >= 0)
    excused = drifting | (last.steps < plan.trusted_steps) | (stumbled & (last.level < _MOST_STUMBLES))
    excused |= orbit.needs_finer_mesh
    failures = xp.where(worked, 0, last.failures + ~excused)
    status = lanes.first_of(
        [
            (error <= xp.where(last.error <= rtol, rtol, rtol / plan.margin), Status.OK),
            (stalls + (stalls > 0) * failures >= _MOST_STALLS, Status.TOLERANCE_NOT_MET),
            ((failures >= MOST_FAILURES) | (found.status == Status.HELD_AT_A_JUMP), found.status),
            (worked & (change < rounding) & (rounding > rtol), Status.TOLERANCE_NOT_MET),
        ],
        Status.NOT_DONE,
    )
    return last._replace(
        orbit=orbit,
        features=features,
        longest_step=xp.minimum(
            last.longest_step, xp.where(features.resolved, xp.inf, features.longest_step)
        ),
        estimate=found,
        shift=shift,
        change=change,
        erratic=change > last.change,
        tail=tail * found.unit,
        error=error,
        status=status,
        failures=failures,
        stalls=stalls,
        restart=((orbit.status != Status.OK) & ~stumbled) | (drifting & (orbit.doublings > 10)),
        level=last.level + 1,
    )


def _weakening(coarse: Vector, fine: Vector) -> Mask:
    """Meshes can agree exactly on an orbit, such as extinction, that finer ones would show to repel."""
    return lanes.anywhere(coarse - fine > abs(fine) / 2)


def _truncation(last: Progress, shift: Reals, change: Reals, slack: Reals) -> tuple[Reals, Reals]:
    """The relative error that this mesh leaves, and the part of it that extrapolation can take out."""
    xp, gain = namespace(shift), last.shift / shift
    orderly = xp.isfinite(last.change + change) & (gain > 0.5 * GAIN) & (gain < 2 * GAIN) & ~last.erratic
    # Two meshes can agree by chance, so the change before counts too, at what it predicts for this one.
    cautious = xp.maximum(change, last.change / (2 * GAIN))
    # A rough field, such as a square root's end, converges so slowly that more is to come than just came.
    cautious *= xp.where((gain > 1) & (gain < 2), 1 / xp.maximum(gain - 1, 0.25), 1.0)
    extrapolated = 1.5 * abs(shift) / (xp.minimum(gain, GAIN) - 1) + slack / 20
    tail = shift / (xp.maximum(gain, GAIN) - 1)
    return choose(orderly, (extrapolated, tail), (cautious, xp.zeros_like(tail)))


def _rival_error(found: Estimate, before: Estimate) -> Reals:
    """The error if a second strain, which these meshes still underrate, could overtake the first."""
    now = found.spectrum.perron
    gained = rise(now.log_diagonal, before.spectrum.perron.log_diagonal)
    return namespace(gained).where(
        (gained > now.gap / 2) & (found.sensitivity > 0), gained * found.sensitivity, 0.0
    )
