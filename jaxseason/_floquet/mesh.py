"""Meshes of one period."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxseason._floquet.survey import Survey, margin
from jaxseason._tracing.moments import Moment

REFINEMENT = 1.5  # each mesh has at least this many times the steps of the last


class Step(NamedTuple):
    start: Array
    length: Array
    opening: Array  # the edges of the smooth piece that holds the step
    closing: Array
    margin: Array

    def time(self, fraction: Any) -> Array:
        """A time within the step, kept off the edges, where the field could be on either side of a jump."""
        t = self.start + fraction * self.length
        return jnp.clip(t, self.opening + self.margin, self.closing - self.margin)


class Nodes(NamedTuple):
    """The uninfected at the stages of one step."""

    times: tuple[Moment, ...]
    states: tuple[Array, ...]
    weights: tuple[float, ...]  # of the quadrature over the step
    change: Array


class Mesh(Protocol):
    @property
    def steps(self) -> Array: ...

    @property
    def reach(self) -> Array | None:
        """The `strains` that the mesh follows apart. All ones, or None, if it follows them as one."""

    def step(self, k: Array) -> Step: ...


class EvenMesh(NamedTuple):
    """Equal steps within each smooth piece. Lanes share the counts, so they often share the times too."""

    edges: Array
    counts: Array
    reach: None = None

    @property
    def steps(self) -> Array:
        return self.counts.sum()

    def step(self, k: Array) -> Step:
        near = margin(self.edges[-1])
        if self.counts.size == 1:
            length = self.edges[1] / self.counts[0]
            return Step(k * length, length, self.edges[0], self.edges[1], near)
        ends = jnp.cumsum(self.counts)
        piece = (ends <= k).sum()
        opening, closing, count = self.edges[piece], self.edges[piece + 1], self.counts[piece]
        length = (closing - opening) / count
        return Step(opening + (k - ends[piece] + count) * length, length, opening, closing, near)

    def refined(self) -> "EvenMesh":
        return self._replace(counts=jnp.ceil(REFINEMENT * self.counts).astype(self.counts.dtype))


def even_mesh(found: Survey, steps: Array, wanted: Array) -> EvenMesh:
    """A mesh whose steps, in the wanted lanes, are no longer than the period over `steps`."""
    shares = jnp.diff(found.edges, axis=0) / found.edges[-1]
    return EvenMesh(found.edges, jnp.ceil(jnp.where(wanted, shares, 0.0).max(-1) * steps).astype(int))
