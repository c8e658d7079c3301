"""The meshes that the points of a grid share, which are finer in the seasons where their error arises."""

import math
from typing import NamedTuple

from jaxseason._floquet import explicit, lanes
from jaxseason._floquet.confirmation import LEVEL, Guess
from jaxseason._floquet.loops import Shared, is_shared, unshared
from jaxseason._floquet.mesh import ORDER, EvenMesh
from jaxseason._floquet.perron import shares
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.shapes import Array, Reals, host

_MOST_PARTS, _FEWEST_PARTS = 12, 4
_FEWEST_STEPS_A_PART = 6
_COARSEST_PROBE = 6  # a mesh with this many times too few steps still shows where the error arises


class Layout(NamedTuple):
    """Meshes of any fineness, for points that have as many smooth pieces. Each is cut into equal parts."""

    parts: Array  # of each piece
    fewest: Array  # the steps of each part that stability and the narrowest feature need
    density: Array  # of each part, from 0 to 1

    def counts(self, fineness: float) -> Array:
        return host.ceil(self.fewest * host.maximum(fineness * self.density, 1)).astype(int)

    def steps(self, fineness: float) -> int:
        return int(self.counts(fineness).sum())

    def mesh(self, problem: Problem, fineness: float) -> EvenMesh:
        """With as many edges as the problem has room for, so that no kernel is compiled again."""
        edges = unshared(problem.breakpoints.edges)
        spare = len(edges) - 1 - self.parts.sum()
        if (self.parts > 1).any():
            cuts = [host.linspace(*edges[k : k + 2], n, endpoint=False) for k, n in enumerate(self.parts)]
            edges = host.concatenate([*cuts, edges[-1:].repeat(spare + 1, 0)])
        counts = host.append(self.counts(fineness), host.zeros(spare, int))[:, None]
        if is_shared(problem.breakpoints.edges):
            return EvenMesh.of(Shared(edges), counts)
        return EvenMesh.of(edges, counts.repeat(problem.batch.lanes, 1))


def even_layout(counts: Array) -> Layout:
    """From the fewest steps of each piece."""
    return Layout(host.ones(len(counts), int), counts, host.ones(len(counts)))


def graded(
    even: Layout, fineness: float, pilots: Problem, solved: Guess, weights: Reals
) -> tuple[Layout, float]:
    """The layout in which every step adds as much to the pilots' error.

    Also gives the fineness at which it leaves the same error as the even one does at `fineness`.
    """
    room = len(unshared(pilots.breakpoints.edges)) - 1 - len(even.parts)
    wanted = min(_MOST_PARTS, room, even.steps(fineness) // _FEWEST_STEPS_A_PART)
    if wanted < _FEWEST_PARTS:
        return even, fineness
    parts = host.maximum(wanted * even.fewest / even.fewest.sum(), 1).round().astype(int)
    fewest = host.ceil(even.fewest / parts).astype(int).repeat(parts)

    def halved(density: Array) -> Reals:
        """With steps of half the length in the parts whose density is 1."""
        probe = Layout(parts, math.ceil(fineness / _COARSEST_PROBE) * fewest, density)
        return _shift(pilots, probe.mesh(pilots, 2).at_level(LEVEL), solved)

    before = halved(host.zeros(len(fewest)))
    errors = abs(host.array([halved(one) for one in host.eye(len(fewest))]) - before)
    errors = host.where(host.isfinite(errors).all(0), errors, 0.0) @ weights
    if not errors.any():
        return even, fineness
    errors += lanes.epsilon() * errors.max()
    density = (errors / fewest) ** (1 / (ORDER + 1))
    density /= density.max()
    ratio = ((errors / density**ORDER).sum() / errors.sum()) ** (1 / ORDER)
    return Layout(parts, fewest, density), ratio * even.steps(fineness) / fewest.sum()


def _shift(problem: Problem, mesh: EvenMesh, solved: Guess) -> Reals:
    """Of ln R0 on this mesh. What the first lap does to the orbit shows only in the second."""
    y, right = solved.exact.y, shares(host.exp(solved.exact.log_right))
    x = right
    for _ in range(2):
        y, moved = explicit.lap(problem.batch, mesh, y, x, host.exp(-solved.exact.u))[:2]
        x = shares(moved)
    return host.log(lanes.total(solved.rough.weights * moved / right)) / solved.rough.slope
