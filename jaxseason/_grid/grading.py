"""The meshes that a family of points shares, which may be finer in the seasons where their error arises.

If a part of the period adds e n⁻ᵖ to the error when it has n steps, the fewest steps in all give a set error
when n is in proportion to e^(1/(p + 1)). That is the equidistribution of de Boor (1973). Each e is measured
by halving the steps of that part alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxseason._floquet import (
    ORDER,
    PREDICTED_LEVEL,
    Along,
    Array,
    Discretisation,
    Explicit,
    Mask,
    Output,
    Plan,
    PredictedReproduction,
    Prediction,
    Problem,
    Reals,
    Shared,
    UniformMesh,
    host,
    is_shared,
    lanes,
    uniform_mesh,
    unshared,
)
from jaxseason._grid.sizes import SMALLEST_FAMILY
from jaxseason._grid.work import Family, Work

_MOST_PARTS, _FEWEST_PARTS = 12, 4
_FEWEST_STEPS_A_PART = 6
_COARSEST_PROBE = 6  # a mesh with this many times too few steps still shows where the error arises
_WIDEST_NEED = 6.0  # times the median: points that need more steps keep to themselves


class Plain(NamedTuple):
    """Whatever mesh the discretisation makes of so many steps."""

    method: Discretisation
    fewest: float

    def steps(self, fineness: float) -> int:
        return math.ceil(self.fewest * fineness)

    def course(self, problem: Problem, fineness: float) -> object:
        return self.method.first_course(problem, host.full(problem.batch.lanes, self.fewest * fineness))


class Grading(NamedTuple):
    """For points that have as many smooth pieces. Each piece is cut into equal parts."""

    parts: Array  # of each piece
    fewest: Array  # the steps of each part that stability and the narrowest feature need
    density: Array  # of each part, from 0 to 1

    def counts(self, fineness: float) -> Array:
        return host.ceil(self.fewest * host.maximum(fineness * self.density, 1)).astype(int)

    def steps(self, fineness: float) -> int:
        return int(self.counts(fineness).sum())

    def course(self, problem: Problem, fineness: float) -> UniformMesh:
        return self.cuts(problem, fineness).mesh(problem)

    def cuts(self, problem: Problem, fineness: float) -> "Cuts":
        """With as many breakpoints as the problem has room for, so that no kernel is compiled again."""
        spare = len(unshared(problem.partition.breakpoints)) - 1 - self.parts.sum()
        return Cuts(
            host.arange(len(self.parts) + 1).repeat([*self.parts, spare + 1]),
            host.concatenate([*(host.arange(n) / n for n in self.parts), host.zeros(spare + 1)])[:, None],
            host.append(self.counts(fineness), host.zeros(spare, int))[:, None],
        )


class Cuts(NamedTuple):
    """A graded mesh as arrays of a fixed size, so that one program serves any grading."""

    pieces: Array  # the smooth piece in which each part begins, and then their number
    shares: Array  # of the way through that piece
    counts: Array  # of steps in each part

    def _ends(self, problem: Problem) -> Array:
        xp, ends = problem.batch.xp, unshared(problem.partition.breakpoints)
        opening, closing = ends[self.pieces], ends[xp.minimum(self.pieces + 1, len(ends) - 1)]
        return opening + self.shares * (closing - opening)

    def mesh(self, problem: Problem) -> UniformMesh:
        if is_shared(problem.partition.breakpoints):
            return UniformMesh.of(Shared(self._ends(problem)), self.counts)
        return UniformMesh.of(self._ends(problem), self.counts.repeat(problem.batch.lanes, 1))

    def suits(self, problem: Problem) -> Mask:
        """Whether a point has as many smooth pieces, and needs no shorter steps."""
        ends, needed = self._ends(problem), Explicit().steps_needed(problem)
        wished = (ends[1:] - ends[:-1]) / ends[-1] * needed
        fine_enough = lanes.everywhere(wished <= self.counts * (1 + 100 * lanes.epsilon()))
        return (problem.partition.pieces == self.pieces[-1]) & fine_enough


def families(work: Work) -> Iterator[Family]:
    """The points of each have as many smooth pieces, and like needs.

    Those that cost less in the next pass are in none: no uniform mesh that is worth sharing would serve them.
    """
    needed, partition, method = work.steps_needed, work.problem.partition, work.plan.method
    pieces = host.where(host.isfinite(needed) & ~method.is_cheaper_later(work.problem), partition.pieces, 0)
    for count in host.flatnonzero(host.bincount(pieces)[1:] >= max(SMALLEST_FAMILY, len(needed) // 100)) + 1:
        joining = (pieces == count) & (needed <= _WIDEST_NEED * host.median(needed[pieces == count]))
        if isinstance(method, Explicit):
            mesh = uniform_mesh(partition.breakpoints, host.where(joining, needed, host.inf))
            yield Family(
                joining, Grading(host.ones(count, int), mesh.counts.max(1)[:count], host.ones(count))
            )
        else:
            yield Family(joining, Plain(method, float(needed[joining].max())))


def graded(
    uniform: Grading, fineness: float, plan: Plan, sample: Problem, solved: Prediction, weights: Reals
) -> tuple[Grading, float]:
    """The grading in which every step adds as much to the error of the sample's R0.

    Also gives the fineness at which it leaves the same error as the uniform one does at `fineness`.
    """
    r0, room = plan.quantities[0], len(unshared(sample.partition.breakpoints)) - 1 - len(uniform.parts)
    wanted = min(_MOST_PARTS, room, uniform.steps(fineness) // _FEWEST_STEPS_A_PART)
    # A gradient or the chance of an outbreak may need any season, however little it adds to R0's error.
    every_season = plan.request.wrt or Output.OUTBREAK in plan.request.outputs
    if wanted < _FEWEST_PARTS or every_season or not isinstance(r0, PredictedReproduction):
        return uniform, fineness
    parts = host.maximum(wanted * uniform.fewest / uniform.fewest.sum(), 1).round().astype(int)
    fewest = host.ceil(uniform.fewest / parts).astype(int).repeat(parts)

    def halved(density: Array) -> Reals:
        """ln R0, less a constant, with steps of half the length in the parts whose density is 1."""
        probe = Grading(parts, math.ceil(fineness / _COARSEST_PROBE) * fewest, density)
        along = Along(sample.batch, probe.course(sample, 2).at_level(PREDICTED_LEVEL), solved.y)
        return r0.shift_on(along, solved.forecasts[0])

    before = halved(host.zeros(len(fewest)))
    errors = abs(host.array([halved(one) for one in host.eye(len(fewest))]) - before)
    errors = host.where(host.isfinite(errors).all(0), errors, 0.0) @ weights
    if not errors.any():
        return uniform, fineness
    errors += lanes.epsilon() * errors.max()
    density = (errors / fewest) ** (1 / (ORDER + 1))
    density /= density.max()
    ratio = ((errors / density**ORDER).sum() / errors.sum()) ** (1 / ORDER)
    return Grading(parts, fewest, density), ratio * uniform.steps(fineness) / fewest.sum()
