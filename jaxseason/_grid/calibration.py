"""Choosing the meshes that make a grid cheapest, by what a sample of its points turns out to need."""

from typing import NamedTuple

from jaxseason._floquet import (
    MOST_STEPS,
    PREDICTED_LEVEL,
    REFINEMENT,
    Array,
    Plan,
    Prediction,
    Problem,
    Solved,
    UniformMesh,
    coarse_orbit,
    host,
    is_predicted,
    is_served,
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
# What a point costs where the common mesh is too coarse for it, in period maps on that mesh.
_COLD_START_COST, _SPARE_LEVEL_COST = 12, 2
_SEARCH_COST = 2  # of a point's search for its orbit, in period maps on the coarse mesh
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


def calibrated(
    work: Work, spacing: Spacing, sample: Array, weights: Array
) -> tuple[CommonMeshes, Solved, Prediction]:
    """Also gives the sample's results on them. `weights` says how many points each of it stands for."""
    plan, problem, meshes = work.plan, work.part(sample), CommonMeshes(spacing)
    reach = host.array([[REFINEMENT**quantity.spare_levels] for quantity in plan.quantities])
    solved, prediction = meshes.solve(work, sample)
    # The errors on one set of meshes foretell those on another only roughly, so they are tried again.
    for turn in range(_MOST_TRIALS):
        each = wished_steps(plan, solved, _MESH_SHARE * plan.request.rtol)
        needs, wishes = (each / reach).max(0), each.max(0)
        if turn:
            served = is_served(plan, prediction, problem.period)
            needs = wishes = host.where(served, host.minimum(needs, 1), host.maximum(needs, _FINER))
        fineness = meshes.fineness * _cheapest(needs, wishes, weights)
        if not turn and fineness > _WORTH_GRADING and isinstance(spacing, Grading):
            counted = weights * (needs <= fineness)
            spacing, fineness = graded(spacing, fineness, plan, problem, prediction, counted)
        while fineness > meshes.fineness and spacing.steps(fineness) > _MOST_SHARED_STEPS:
            fineness /= _FINER
        if spacing is meshes.spacing and fineness <= meshes.fineness:
            break
        meshes = CommonMeshes(spacing, max(fineness, meshes.fineness))
        solved, prediction = meshes.solve(work, sample)
    if searches_on_a_coarse_mesh(plan):
        meshes, prediction = _with_coarse_mesh(plan, problem, meshes, prediction)
    return meshes, solved, prediction


def _cheapest(needs: Array, wishes: Array, weights: Array) -> float:
    """The factor on the steps at which the work is least.

    A point that needs more has a cold start. One that only wishes for more takes a spare level.
    """
    needs, wishes, weights = (x[host.isfinite(needs)] for x in (needs, wishes, weights))
    factors = host.concatenate([[1.0], needs[needs > 1], wishes[wishes > 1]])[:, None]
    extra = host.where(needs > factors, _COLD_START_COST, _SPARE_LEVEL_COST * (wishes > factors))
    return float(factors[((factors + extra * wishes) @ weights).argmin(), 0])


def _with_coarse_mesh(
    plan: Plan, sample: Problem, meshes: CommonMeshes, prediction: Prediction
) -> tuple[CommonMeshes, Prediction]:
    """The one on which the search costs least, counting a cold start for each point that it loses."""
    steps, served = meshes.spacing.steps, is_served(plan, prediction, sample.period)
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
