"""The meshes that a family of points shares, which may be finer in the seasons where their error arises.

If a part of the period adds e n⁻ᵖ to the error when it has n steps, the fewest steps in all give a set error
when n is in proportion to e^(1/(p + 1)). That is the equidistribution of de Boor (1973). Each e is measured
by halving the steps of that part alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from jaxseason._floquet import (
    ORDER,
    PREDICTED_LEVEL,
    Along,
    Array,
    Discretisation,
    Explicit,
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
from jaxseason._grid.work import Work

_MOST_PARTS, _FEWEST_PARTS = 12, 4
_FEWEST_STEPS_A_PART = 6
_COARSEST_PROBE = 6  # a mesh with this many times too few steps still shows where the error arises
_WIDEST_NEED = 6.0  # times the median: points that need more steps keep to themselves


class Spacing(Protocol):
    """First meshes of any fineness, on which the discrete solutions of a family are one smooth function."""

    def steps(self, fineness: float) -> int: ...

    def course(self, problem: Problem, fineness: float) -> object:
        """That of the first pass's discretisation."""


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
        """With as many breakpoints as the problem has room for, so that no kernel is compiled again."""
        ends = unshared(problem.partition.breakpoints)
        spare = len(ends) - 1 - self.parts.sum()
        if (self.parts > 1).any():
            cuts = [host.linspace(*ends[k : k + 2], n, endpoint=False) for k, n in enumerate(self.parts)]
            ends = host.concatenate([*cuts, ends[-1:].repeat(spare + 1, 0)])
        counts = host.append(self.counts(fineness), host.zeros(spare, int))[:, None]
        if is_shared(problem.partition.breakpoints):
            return UniformMesh.of(Shared(ends), counts)
        return UniformMesh.of(ends, counts.repeat(problem.batch.lanes, 1))


def families(work: Work) -> Iterator[tuple[Array, Spacing]]:
    """Masks of the points that have as many smooth pieces and like needs, and the meshes that they share."""
    needed, partition, method = work.steps_needed, work.problem.partition, work.plan.method
    pieces = host.where(host.isfinite(needed), partition.pieces, 0)
    for count in host.flatnonzero(host.bincount(pieces)[1:] >= max(SMALLEST_FAMILY, len(needed) // 100)) + 1:
        joining = (pieces == count) & (needed <= _WIDEST_NEED * host.median(needed[pieces == count]))
        if isinstance(method, Explicit):
            mesh = uniform_mesh(partition.breakpoints, host.where(joining, needed, host.inf))
            yield joining, Grading(host.ones(count, int), mesh.counts.max(1)[:count], host.ones(count))
        else:
            yield joining, Plain(method, float(needed[joining].max()))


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
