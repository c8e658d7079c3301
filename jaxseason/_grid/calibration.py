"""Choosing the meshes that make a grid cheapest, by what a sample of its points turns out to need."""

from typing import NamedTuple

from jaxseason._floquet import (
    MOST_STEPS,
    NODE_MESH_SHARE,
    PREDICTED_LEVEL,
    REFINEMENT,
    Array,
    Mask,
    Plan,
    Prediction,
    Problem,
    Request,
    Solved,
    UniformMesh,
    coarse_orbit,
    host,
    is_predicted,
    prediction_from,
    searches_on_a_coarse_mesh,
    solve,
    with_coarse_offset,
)
from jaxseason._grid.cold_start import wished_steps
from jaxseason._grid.grading import Grading, graded
from jaxseason._grid.work import Spacing, Work

_MOST_TRIALS = 3
# This leaves room for a fourth mesh.
_MOST_SHARED_STEPS = 0.9 * MOST_STEPS / REFINEMENT ** (PREDICTED_LEVEL + 1)
_WORTH_GRADING = 1.3  # times the fewest steps
_FINER = 1.05  # the least by which one trial's mesh differs from another's
# In period maps on the common mesh: what a point costs when that mesh is too coarse for it, and on the coarse
# mesh, what its search for the orbit costs.
_COLD_START_COST, _SEARCH_COST = 12, 2
_MESH_SHARE = 0.6  # of rtol, for the mesh's error. The rest is for the departure from the prediction


class CommonMeshes(NamedTuple):
    spacing: Spacing
    fineness: float = 1.0  # of the first mesh
    coarse_fineness: float | None = None  # of that on which each point seeks its orbit, if there is one

    def first(self, problem: Problem) -> object:
        """The course of the first pass."""
        return self.spacing.course(problem, self.fineness)

    def coarse(self, problem: Problem) -> UniformMesh:
        assert isinstance(self.spacing, Grading) and self.coarse_fineness is not None
        return self.spacing.course(problem, self.coarse_fineness)

    def solve(self, work: Work, points: Array) -> tuple[Solved, Prediction]:
        """From a cold start."""
        plan, problem = work.plan_for(points, for_neighbours=True), work.part(points)
        solved = solve(plan, problem, course=self.first(problem))
        prediction = prediction_from(plan, problem, solved)
        if self.coarse_fineness is not None:
            prediction = with_coarse_offset(plan, problem, self.coarse(problem), prediction)
        return solved, prediction


def is_served(request: Request, prediction: Prediction) -> Mask:
    """Whether there is a prediction, and the common mesh is fine enough for it."""
    return prediction.usable & (prediction.mesh_error <= NODE_MESH_SHARE * request.rtol)


def calibrated(
    work: Work, spacing: Spacing, sample: Array, weights: Array
) -> tuple[CommonMeshes, Solved, Prediction]:
    """Also gives the sample's results on them. `weights` says how many points each of it stands for."""
    request, meshes = work.plan.request, CommonMeshes(spacing)
    solved, prediction = meshes.solve(work, sample)
    # The errors on one set of meshes foretell those on another only roughly, so they are tried again.
    for turn in range(_MOST_TRIALS):
        wishes = wished_steps(work.plan, solved, _MESH_SHARE * request.rtol)
        if turn:
            wishes = host.where(
                is_served(request, prediction), host.minimum(wishes, 1), host.maximum(wishes, _FINER)
            )
        fineness = meshes.fineness * _cheapest(wishes, weights)
        if not turn and fineness > _WORTH_GRADING and isinstance(spacing, Grading):
            counted = weights * (wishes <= fineness)
            spacing, fineness = graded(spacing, fineness, work.plan, work.part(sample), prediction, counted)
        while fineness > meshes.fineness and spacing.steps(fineness) > _MOST_SHARED_STEPS:
            fineness /= _FINER
        if spacing is meshes.spacing and fineness <= meshes.fineness:
            break
        meshes = CommonMeshes(spacing, max(fineness, meshes.fineness))
        solved, prediction = meshes.solve(work, sample)
    if searches_on_a_coarse_mesh(work.plan):
        meshes, prediction = _with_coarse_mesh(work.plan, work.part(sample), meshes, prediction)
    return meshes, solved, prediction


def _cheapest(wishes: Array, weights: Array) -> float:
    """The factor on the steps at which the work is least, where points that wish for more pay dearly."""
    wishes, weights = (x[host.isfinite(wishes)] for x in (wishes, weights))
    factors = host.append(1.0, wishes[wishes > 1])
    unserved = (wishes > factors[:, None]) @ (weights * wishes)
    return float(factors[(factors * weights.sum() + _COLD_START_COST * unserved).argmin()])


def _with_coarse_mesh(
    plan: Plan, sample: Problem, meshes: CommonMeshes, prediction: Prediction
) -> tuple[CommonMeshes, Prediction]:
    """The one on which the search costs least, counting a cold start for each point that it loses."""
    steps, served = meshes.spacing.steps, is_served(plan.request, prediction)
    fineness, common_steps, least = 1.0, REFINEMENT**PREDICTED_LEVEL * steps(meshes.fineness), host.inf
    while least == host.inf or steps(fineness) < min(least / _SEARCH_COST, common_steps):
        trial = meshes._replace(coarse_fineness=fineness)
        offset = with_coarse_offset(plan, sample, trial.coarse(sample), prediction)
        found = coarse_orbit(plan, sample, trial.coarse(sample), offset.coarse_orbit, served | True)
        lost = served & ~is_predicted(found, offset)
        cost = _SEARCH_COST * steps(fineness) + _COLD_START_COST * common_steps * lost.mean()
        if cost < least:
            least, best = cost, (trial, offset)
        fineness *= REFINEMENT
    return best
