"""Solving a point with one lap, from what its neighbours predict.

Nothing of the guess is taken on trust. The point finds its own attracting orbit from its own start, is
integrated with the signs of F and V watched, and has all that it departs from the guess added to its error.
After a near miss it gets another lap, from the corrected guess.
"""

from typing import NamedTuple

from jaxseason._floquet import explicit, lanes, linearised
from jaxseason._floquet.adjoint import Objective
from jaxseason._floquet.batch import Batch, Static
from jaxseason._floquet.gradient import Laps, nudged, whole_slopes
from jaxseason._floquet.loops import iterate, where_needed
from jaxseason._floquet.mesh import EvenMesh
from jaxseason._floquet.orbit import (
    Landmark,
    Orbit,
    astray,
    distance,
    features_of,
    heads_for,
    periodic_orbit,
    resting_orbit,
)
from jaxseason._floquet.passes import needs_fitting
from jaxseason._floquet.perron import shares
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.refinement import FEWEST_LEVELS, Progress
from jaxseason._floquet.request import Request, Result, blank_slopes
from jaxseason._floquet.shapes import Index, Mask, Matrix, Reals, Slopes, Vector, host
from jaxseason._floquet.spectrum import Along, collatz_wielandt, inoculum
from jaxseason._model.status import Status

LEVEL = FEWEST_LEVELS - 1  # neighbours are solved on three meshes or more, and a guess is for the third
_MOST_MOVES = 20
_MOST_LAPS = 4
_ROUGHLY = 0.1  # as an rtol, which places an orbit well enough to recognise it
_NEAR_MISS = 3e-4  # from so near a guess, the neighbours' mesh is still known to serve


class Exact(NamedTuple):
    """What a guess needs to many digits."""

    u: Reals  # ln R0 on the mesh
    tail: Reals  # what finer meshes would add to it
    y: Vector
    scouted: Vector  # by what share y differs on the scouting mesh
    log_right: Vector
    log_left: Vector  # these two have no rows unless there is a gradient to take
    closing: Vector


class Rough(NamedTuple):
    """What may come from the nearest neighbour."""

    mesh_error: Reals
    slope: Reals
    chord: Reals
    weights: Vector  # the left Perron vector times the right
    firmness: Vector  # of the orbit on the last mesh
    pace: Reals  # the fastest rate times the period
    log_clearance: Reals  # see `Features`


class Guess(NamedTuple):
    exact: Exact
    rough: Rough
    slope_tails: Slopes  # what a finer mesh adds to the gradient of ln R0


class Confirmation(NamedTuple):
    result: Result
    better: Guess


class _Lapped(NamedTuple):
    tried: Exact
    better: Exact
    departure: Reals  # of the lap from what was tried


def guess_from(request: Request, problem: Problem, result: Result, progress: Progress) -> Guess:
    """What points that were solved from nothing can tell their neighbours. `u` is NaN where they cannot."""
    root, third = progress.estimate.root, progress.third
    assert third is not None
    right, left = (host.maximum(x, inoculum() / 4) for x in (third.right, third.left))
    u = host.where((result.status == Status.OK) & (result.value > 0), third.u, host.nan)
    tail, rows = host.log(result.value) - u, slice(None if request.wrt else 0)
    closing = third.gradient.closing[rows]
    exact = Exact(u, tail, third.y, 0 * third.y, host.log(right), host.log(left)[rows], closing)
    # Where finer meshes followed, they have measured the third one's error.
    error = result.error + (progress.level > FEWEST_LEVELS) * 1.5 * abs(tail)
    pace = problem.fastest_rate * problem.period
    rough = Rough(
        error, root.slope, root.chord, left * right, progress.orbit.margins[1], pace, third.log_clearance
    )
    pairs = zip(result.gradient, third.gradient.slopes, strict=True)
    return Guess(exact, rough, tuple((fine - coarse) / result.value for fine, coarse in pairs))


def scouted(request: Request, problem: Problem, scouting: EvenMesh, guess: Guess) -> Guess:
    """The guess of solved points, with where their orbits lie on the coarse mesh on which others search."""
    if not linearised.is_seasonal(problem.batch):
        return guess
    y, usable = guess.exact.y, host.isfinite(guess.exact.u)
    orbit = periodic_orbit(explicit, problem, scouting, y, _ROUGHLY, usable, _MOST_MOVES)
    share = host.where(orbit.status == Status.OK, lanes.ratio(orbit.y - y, y), host.nan)
    return guess._replace(exact=guess.exact._replace(scouted=host.where(abs(share) < 0.5, share, host.nan)))


def confirm(
    request: Request, problem: Problem, orbit: Orbit, mesh: EvenMesh, guess: Guess, allowed: float
) -> Confirmation:
    """The status is OK where the departure is at most `allowed` and the error meets rtol, else NOT_DONE.

    `orbit` is each point's `own_orbit`.
    """
    same_orbit = fits_guess(request, problem.batch, orbit, guess)
    if linearised.is_seasonal(problem.batch):
        orbit = orbit._replace(y=guess.exact.y)
    pace = problem.fastest_rate * problem.period
    # Where all is much slower than next door, any guess would seem to hold.
    alike = same_orbit & (abs(host.log(pace / guess.rough.pace)) < 1)
    rough, strayed = guess.rough, astray(orbit, problem.start, orbit.y)
    room = host.minimum(allowed, request.rtol - rough.mesh_error) - strayed
    exact = guess.exact._replace(y=orbit.y)
    context = problem.batch, mesh, orbit.damped_response, rough, room
    lapped = iterate(_one_lap, context, _Lapped(exact, exact, host.full_like(room, host.inf)), alike)
    ok, better, slopes = lapped.departure <= room, lapped.better, blank_slopes(problem.batch, request)
    features = features_of(explicit, problem.batch, mesh, lapped.better.y, ok)
    ok &= (
        features.resolved
        & features.agrees_with(rough.log_clearance)
        & ~needs_fitting(features, problem.period)
    )
    if request.wrt:
        ok &= ~features.stand_out(problem.period)
        known = (
            problem,
            mesh,
            orbit._replace(y=lapped.tried.y),
            lapped.tried._replace(u=better.u),
            rough.chord,
            guess.slope_tails,
        )
        slopes, ok = where_needed(ok, lambda context, _: _gradient(request, *context), known, (slopes, ok))
    error = rough.mesh_error + lapped.departure + strayed
    status, zero = host.where(ok, Status.OK, Status.NOT_DONE), host.zeros(len(ok), int)
    # No lap tests the tail, and a far node for which the mesh is too coarse may have spoilt it.
    better = better._replace(tail=better.tail.clip(-rough.mesh_error, rough.mesh_error))
    result = Result(
        host.exp(better.u + better.tail), error, status, mesh.lane_steps + zero, orbit.closed, slopes, zero
    )
    return Confirmation(
        result,
        guess._replace(exact=better, rough=rough._replace(pace=pace, log_clearance=features.log_clearance)),
    )


def _one_lap(
    context: tuple[Batch, EvenMesh, Matrix, Rough, Reals], last: _Lapped, _: Mask, turn: Index
) -> tuple[_Lapped, Mask]:
    (batch, mesh, response, rough, room), guess = context, last.better
    x = shares(host.exp(guess.log_right))
    lap = explicit.lap(batch, mesh, guess.y, x, host.exp(-guess.u), watched=True)
    log_radius, spread = collatz_wielandt(Along(batch, mesh, guess.y), guess.u, x, lap.x, rough.weights / x)
    y_move = lanes.apply(response, lap.y - guess.y)
    departure = (abs(log_radius) + spread) / -rough.chord + 2 * distance(y_move, guess.y, lap.y)
    departure = host.where(lap.sound, departure, host.inf)
    better = guess._replace(
        u=guess.u - log_radius / rough.slope,
        y=guess.y + y_move,
        log_right=host.log(shares(lap.x * host.exp(-log_radius) + inoculum())),
    )
    promising = (departure > room) & (room > 0) & (departure < host.minimum(_NEAR_MISS, last.departure / 4))
    return _Lapped(guess, better, departure), promising & (turn + 1 < _MOST_LAPS)


def own_orbit(request: Request, problem: Problem, mesh: EvenMesh, guess: Guess | None) -> Orbit:
    """From each point's own start. A search that heads for the guessed orbit stops early."""
    everyone = host.ones(problem.batch.lanes, bool)
    if not linearised.is_seasonal(problem.batch):
        return resting_orbit(problem, request.rtol, everyone)
    landmark = guess and _landmark(guess)
    return periodic_orbit(
        explicit, problem, mesh, problem.start, request.rtol, everyone, _MOST_MOVES, landmark
    )


def fits_guess(request: Request, batch: Batch, orbit: Orbit, guess: Guess) -> Mask:
    """A guessed orbit may well repeat, and yet not be the one that attracts this point's start."""
    if not linearised.is_seasonal(batch):
        return (orbit.status == Status.OK) & (orbit.error < request.rtol / 10)
    return (orbit.status == Status.OK) & heads_for(_landmark(guess), orbit.y, orbit.margins[1])


def _landmark(guess: Guess) -> Landmark:
    return Landmark(guess.exact.y * (1 + guess.exact.scouted), guess.rough.firmness)


def _gradient(
    request: Request,
    problem: Problem,
    mesh: EvenMesh,
    orbit: Orbit,
    exact: Exact,
    chord: Reals,
    tails: Slopes,
) -> tuple[Slopes, Mask]:
    """One backward lap, and whether the guessed cotangents came back as they set out."""
    seasonal, one = linearised.is_seasonal(problem.batch), host.ones_like(exact.u)
    left, right = host.exp(exact.log_left), shares(host.exp(exact.log_right))
    left /= lanes.total(left * right)
    aim = Objective(host.exp(-exact.u), one, left, right, problem.period, one < 0)
    y, response = nudged(problem, orbit)
    back = explicit.adjoint(problem.batch, mesh, Static(request.wrt), aim, y, exact.closing)
    per_root = back.infection * aim.infection
    drift = lanes.total(abs(back.x - left) * right) / host.minimum(-chord, 1)
    slopes = back.slopes
    if seasonal:
        missed = lanes.apply(lanes.transposed(response), back.y - exact.closing)
        drift += host.where(orbit.closed, host.inf, lanes.total(abs(missed * y)) / per_root)
    else:
        laps = Laps(back.y, slopes, back.infection, endless=())
        slopes = whole_slopes(request, problem, orbit, laps, 0 * one, per_root)
    pairs, value = list(zip(slopes, tails, strict=True)), host.exp(exact.u)
    # A neighbour may have no gradient where this point has one.
    unguided = lanes.add_up(lanes.anywhere(host.isfinite(x) & host.isnan(tail)) for x, tail in pairs)
    slopes = tuple(host.where(host.isfinite(x), value * (x / per_root + tail), host.nan) for x, tail in pairs)
    return slopes, (drift <= 3 * request.rtol) & ~unguided
