"""Solving a point with one lap, from what its neighbours predict.

Nothing of the guess is taken on trust. The point finds its own attracting orbit from its own start, is
integrated with the signs of F and V watched, and has all that it departs from the guess added to its error.
"""

from typing import NamedTuple

from jaxseason._floquet import explicit, lanes, linearised
from jaxseason._floquet.adjoint import Objective
from jaxseason._floquet.batch import Static
from jaxseason._floquet.gradient import nudged, outside_laps
from jaxseason._floquet.loops import where_needed
from jaxseason._floquet.mesh import EvenMesh
from jaxseason._floquet.orbit import (
    Landmark,
    Orbit,
    astray,
    distance,
    heads_for,
    periodic_orbit,
    resting_orbit,
)
from jaxseason._floquet.perron import shares
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.refinement import Progress
from jaxseason._floquet.request import Request, Result, blank_slopes
from jaxseason._floquet.shapes import Mask, Reals, Slopes, Vector, host
from jaxseason._floquet.spectrum import collatz_wielandt, inoculum
from jaxseason._model.status import Status

LEVEL = 2  # neighbours are solved on three meshes, and a guess is for the last
_MOST_MOVES = 20


class Exact(NamedTuple):
    """What a guess needs to many digits."""

    u: Reals  # ln R0 on the mesh
    tail: Reals  # what finer meshes would add to it
    y: Vector
    first_y: Vector  # on the first mesh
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


class Guess(NamedTuple):
    exact: Exact
    rough: Rough


class Confirmation(NamedTuple):
    result: Result
    better: Guess


def guess_from(request: Request, problem: Problem, result: Result, progress: Progress) -> Guess:
    """What points that were solved from nothing can tell their neighbours. `u` is NaN where they cannot."""
    found, orbit = progress.estimate, progress.orbit
    right, left = (host.maximum(x, inoculum() / 4) for x in found.spectrum.perron[1:3])
    usable = (result.status == Status.OK) & (progress.level == LEVEL + 1) & (result.value > 0)
    rows = slice(None if request.wrt else 0)
    exact = Exact(
        host.where(usable, found.root.u, host.nan),
        progress.tail / found.value,
        orbit.y,
        progress.first_y,
        host.log(right),
        host.log(left)[rows],
        progress.gradient.closing[rows],
    )
    pace = problem.fastest_rate * problem.period
    return Guess(
        exact, Rough(progress.error, found.root.slope, found.root.chord, left * right, orbit.margins[1], pace)
    )


def confirm(
    request: Request, problem: Problem, first: EvenMesh, guess: Guess, allowed: float
) -> Confirmation:
    """The status is OK where the departure is at most `allowed` and the error meets rtol, else NOT_DONE."""
    (exact, rough), rtol = guess, request.rtol
    orbit, same_orbit = _own_orbit(request, problem, first, guess)
    mesh, x = first.at_level(LEVEL), host.exp(exact.log_right)
    x /= lanes.total(x)
    lap = explicit.lap(problem.batch, mesh, orbit.y, x, host.exp(-exact.u), watched=True)
    log_radius, spread = collatz_wielandt(x, lap.x, rough.weights / x)
    y_move = lanes.apply(orbit.damped_response, lap.y - orbit.y)
    departure = (abs(log_radius) + spread) / -rough.chord + 2 * distance(y_move, orbit.y, lap.y)
    departure += astray(orbit, problem.start, orbit.y)
    error = rough.mesh_error + departure
    # Where all is much slower than next door, any guess would seem to hold.
    alike = abs(host.log(problem.fastest_rate * problem.period / rough.pace)) < 1
    ok = same_orbit & alike & lap.sound & (departure <= allowed) & (error <= rtol)
    u, slopes = exact.u - log_radius / rough.slope, blank_slopes(problem.batch, request)
    if request.wrt:
        context = problem, mesh, orbit, exact._replace(u=u), x, rough.chord
        slopes, ok = where_needed(ok, lambda context, _: _gradient(request, *context), context, (slopes, ok))
    status = host.where(ok, Status.OK, Status.NOT_DONE)
    result = Result(
        host.exp(u + exact.tail),
        error,
        status,
        mesh.lane_steps + 0 * status,
        orbit.closed,
        slopes,
        0 * status,
    )
    better = exact._replace(
        u=u, y=orbit.y + y_move, log_right=host.log(shares(lap.x * host.exp(-log_radius) + inoculum()))
    )
    return Confirmation(result, Guess(better, rough._replace(pace=problem.fastest_rate * problem.period)))


def _own_orbit(request: Request, problem: Problem, first: EvenMesh, guess: Guess) -> tuple[Orbit, Mask]:
    """A guessed orbit may well repeat, and yet not be the one that attracts this point's start."""
    everyone = host.ones(problem.batch.lanes, bool)
    if not linearised.is_seasonal(problem.batch):
        orbit = resting_orbit(problem, request.rtol, everyone)
        return orbit, (orbit.status == Status.OK) & (orbit.error < request.rtol / 10)
    landmark = Landmark(guess.exact.first_y, guess.rough.firmness)
    orbit = periodic_orbit(
        explicit, problem, first, problem.start, request.rtol, everyone, _MOST_MOVES, landmark
    )
    same = (orbit.status == Status.OK) & heads_for(landmark, orbit.y, orbit.margins[1])
    return orbit._replace(y=guess.exact.y), same


def _gradient(
    request: Request,
    problem: Problem,
    mesh: EvenMesh,
    orbit: Orbit,
    exact: Exact,
    right: Vector,
    chord: Reals,
) -> tuple[Slopes, Mask]:
    """One backward lap, and whether the guessed cotangents came back as they set out."""
    seasonal, one = linearised.is_seasonal(problem.batch), host.ones_like(exact.u)
    left = host.exp(exact.log_left)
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
        slopes = tuple(map(host.add, slopes, outside_laps(request, problem, orbit, back.y, 0 * one)))
    slopes = tuple(host.where(host.isfinite(x), host.exp(exact.u) / per_root * x, host.nan) for x in slopes)
    return slopes, drift <= 3 * request.rtol
