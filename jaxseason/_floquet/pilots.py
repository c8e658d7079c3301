"""Choosing the meshes that make a grid cheapest, by what a few of its points turn out to need."""

from typing import NamedTuple

from jaxseason._floquet import passes
from jaxseason._floquet.confirmation import LEVEL, Guess, fits_guess, guess_from, own_orbit, scouted
from jaxseason._floquet.grading import Layout, graded
from jaxseason._floquet.mesh import MOST_STEPS, REFINEMENT, EvenMesh
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.request import Request
from jaxseason._floquet.scattered import Work, wished_steps
from jaxseason._floquet.shapes import Array, Mask, host

_MOST_TRIALS = 3
_MOST_SHARED_STEPS = 0.9 * MOST_STEPS / REFINEMENT ** (LEVEL + 1)  # which leaves room for a fourth mesh
_WORTH_GRADING = 1.3  # times the fewest steps
_UNSERVED_LAPS = 12  # about what a point costs when the common mesh is too coarse for it
_SEARCH_LAPS = 2  # and what its search for the orbit costs
_MESH_SHARE = 0.6  # of rtol, for the mesh's error. The rest is for the departure from the guess


class CommonMeshes(NamedTuple):
    layout: Layout
    fineness: float = 1.0  # of the first mesh
    scouting_fineness: float = 1.0

    def first(self, problem: Problem) -> EvenMesh:
        return self.layout.mesh(problem, self.fineness)

    def scouting(self, problem: Problem) -> EvenMesh:
        """That on which each point searches for its orbit."""
        return self.layout.mesh(problem, self.scouting_fineness)

    def solve(self, work: Work, points: Array) -> tuple[passes.FirstPass, Guess]:
        """From nothing."""
        request, problem, by_vectors = work.request, work.part(points), work.wants_vectors(points)
        found = passes.first_pass(request, problem, self.first(problem), by_vectors=by_vectors, sharp=True)
        return found, guess_from(request, problem, *found)


def is_served(request: Request, guess: Guess) -> Mask:
    """Whether there is a guess, and the common mesh is fine enough for it."""
    return host.isfinite(guess.exact.u) & (guess.rough.mesh_error <= passes.MOST_MESH_SHARE * request.rtol)


def choose_meshes(
    work: Work, layout: Layout, pilots: Array, weights: Array
) -> tuple[CommonMeshes, passes.FirstPass, Guess]:
    """Also gives the pilots' results on them. `weights` says how many points each pilot stands for."""
    request, meshes = work.request, CommonMeshes(layout)
    found, guess = meshes.solve(work, pilots)
    # The errors on one set of meshes foretell those on another only roughly, so they are tried again.
    for turn in range(_MOST_TRIALS):
        wishes = wished_steps(found, _MESH_SHARE * request.rtol)
        if turn:
            wishes = host.where(
                is_served(request, guess), host.minimum(wishes, 1), host.maximum(wishes, 1.05)
            )
        fineness = meshes.fineness * _cheapest(wishes, weights)
        # A gradient may need any season, however little that adds to the error of R0.
        if not turn and fineness > _WORTH_GRADING and not request.wrt:
            counted = weights * (wishes <= fineness)
            layout, fineness = graded(layout, fineness, work.part(pilots), guess, counted)
        while fineness > meshes.fineness and layout.steps(fineness) > _MOST_SHARED_STEPS:
            fineness /= 1.05
        if layout is meshes.layout and fineness <= meshes.fineness:
            break
        meshes = CommonMeshes(layout, max(fineness, meshes.fineness))
        found, guess = meshes.solve(work, pilots)
    meshes, guess = _with_scouting(request, work.part(pilots), meshes, guess)
    return meshes, found, guess


def _cheapest(wishes: Array, weights: Array) -> float:
    """The factor on the steps at which the work is least, where points that wish for more pay dearly."""
    wishes, weights = (x[host.isfinite(wishes)] for x in (wishes, weights))
    factors = host.append(1.0, wishes[wishes > 1])
    unserved = (wishes > factors[:, None]) @ (weights * wishes)
    return float(factors[(factors * weights.sum() + _UNSERVED_LAPS * unserved).argmin()])


def _with_scouting(
    request: Request, pilots: Problem, meshes: CommonMeshes, guess: Guess
) -> tuple[CommonMeshes, Guess]:
    """Telling which orbit attracts a point takes fewer steps than its R0 does."""
    steps, served = meshes.layout.steps, is_served(request, guess)
    fineness, lap, least = 1.0, REFINEMENT**LEVEL * steps(meshes.fineness), host.inf
    while least == host.inf or steps(fineness) < min(least / _SEARCH_LAPS, lap):
        mesh = meshes.layout.mesh(pilots, fineness)
        tried = scouted(request, pilots, mesh, guess)
        lost = served & ~fits_guess(request, pilots.batch, own_orbit(request, pilots, mesh, tried), tried)
        cost = _SEARCH_LAPS * steps(fineness) + _UNSERVED_LAPS * lap * lost.mean()
        if cost < least:
            least, best = cost, (meshes._replace(scouting_fineness=fineness), tried)
        fineness *= REFINEMENT
    return best
