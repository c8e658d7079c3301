"""Meshes of one period, and one step along them with a diffrax solver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import diffrax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import Shared, namespace, repeat, unshared
from jaxseason._floquet.batching.shapes import (
    Breakpoints,
    Index,
    Integers,
    Marks,
    Mask,
    Reals,
    StageVectors,
    StepCounts,
    Vector,
)
from jaxseason._floquet.problem.breakpoints import Partition, margin, windows_for
from jaxseason._tracing.fence import materialised

Carry = TypeVar("Carry")

REFINEMENT = 1.5  # each mesh has at least this many times the steps of the last
ORDER = 5  # of both Runge–Kutta methods
ERROR_RATIO = REFINEMENT**ORDER  # by which their error falls from one mesh to the next
MOST_STEPS = 16384
_FEWEST_PROBES = 4
_MOST_ROWS_COUNTED = 128  # among more, bisection is quicker


class Step(NamedTuple):
    start: Reals
    length: Reals
    opening: Reals  # the breakpoints of the smooth piece that holds the step
    closing: Reals
    margin: Reals
    stiffness: Reals | None = None  # as for a `UniformMesh`

    @property
    def piece(self) -> tuple[Reals, Reals]:
        return self.opening, self.closing

    @property
    def opens(self) -> Mask:
        """Whether it is the first of its piece."""
        return (self.start == self.opening) & (self.length > 0)

    def inside(self, t: Reals) -> Reals:
        """Kept off the breakpoints, where the field could be on either side of a jump."""
        return jnp.clip(t, self.opening + self.margin, self.closing - self.margin)

    def time(self, fraction: float | Reals) -> Reals:
        return self.inside(self.start + fraction * self.length)


class Nodes(NamedTuple):
    """The unknowns of the orbit at the nodes of a quadrature over one step."""

    times: Vector
    states: StageVectors
    weights: tuple[float, ...]
    change: Vector


class Sized(Protocol):
    """Any discretisation's mesh."""

    @property
    def lane_steps(self) -> Integers: ...


class Mesh(Sized, Protocol):
    """One that a one-step method can walk."""

    @property
    def steps(self) -> Index:
        """The most of any lane."""

    @property
    def room(self) -> int:
        """The most that it may have."""

    def step(self, k: Index) -> Step:
        """Past the last step, one of length 0."""


class UniformMesh(NamedTuple):
    """Equal steps within each smooth piece. Lanes that share their breakpoints share their times too."""

    breakpoints: Breakpoints | Shared[Breakpoints]
    marks: Marks | Shared[Marks]  # the number of steps before each breakpoint
    stiffness: Reals | None = None  # the fastest rate, if steps are to have as many stages as that needs

    @classmethod
    def of(cls, breakpoints: Breakpoints | Shared[Breakpoints], counts: StepCounts) -> "UniformMesh":
        xp = namespace(counts)
        marks = xp.concatenate([0 * counts[:1], counts.cumsum(0)])
        return cls(breakpoints, Shared(marks) if isinstance(breakpoints, Shared) else marks)

    @property
    def counts(self) -> StepCounts:
        return unshared(self.marks)[1:] - unshared(self.marks)[:-1]

    @property
    def lane_steps(self) -> Integers:
        return unshared(self.marks)[-1]

    @property
    def steps(self) -> Index:
        return self.lane_steps.max()

    @property
    def period(self) -> Reals:
        return unshared(self.breakpoints)[-1]

    @property
    def room(self) -> int:
        return room_for_steps(self.breakpoints)

    def step(self, k: Index) -> Step:
        breakpoints, marks = unshared(self.breakpoints), unshared(self.marks)
        near, real, k = margin(breakpoints[-1]), k < self.lane_steps, jnp.minimum(k, self.lane_steps - 1)
        if len(marks) == 2:
            length = breakpoints[1] / marks[1]
            return Step(k * length, real * length, breakpoints[0], breakpoints[1], near, self.stiffness)
        piece = rows_reached(marks[1:], k)
        opening, closing, first, end = (
            row_of(x, piece) for x in (breakpoints, breakpoints[1:], marks, marks[1:])
        )
        length = (closing - opening) / (end - first)
        # Fused into the stages, these look-ups would keep them from being vectorised.
        start = opening + (k - first) * length
        return materialised(Step(start, real * length, opening, closing, near, self.stiffness))

    def at_level(self, level: int | Index) -> "UniformMesh":
        """Refined so many times."""

        def more(_: Index, counts: StepCounts) -> StepCounts:
            return namespace(counts).ceil(REFINEMENT * counts).astype(counts.dtype)

        return self.of(self.breakpoints, repeat(level, more, self.counts))

    def coarser(self) -> "UniformMesh":
        """The one that this has been refined from."""
        counts = (self.counts / REFINEMENT).astype(self.counts.dtype)
        return self.of(self.breakpoints, counts)._replace(stiffness=self.stiffness)


def room_for_steps(breakpoints: Breakpoints | Shared[Breakpoints]) -> int:
    """The most steps of a mesh, which is a multiple of `MOST_STEPS`."""
    return MOST_STEPS * windows_for(len(unshared(breakpoints)))


def uniform_mesh(breakpoints: Breakpoints | Shared[Breakpoints], steps: Reals) -> UniformMesh:
    """No step of a lane is longer than its period over its `steps`. An infinite number asks for none."""
    xp, times = namespace(steps), unshared(breakpoints)
    steps = xp.where(xp.isfinite(steps), steps, 0.0)
    steps = steps.max(keepdims=True) if isinstance(breakpoints, Shared) else steps
    counts = xp.ceil(xp.where(steps > 0, (times[1:] - times[:-1]) / times[-1] * steps, 0.0))
    return UniformMesh.of(breakpoints, counts.astype(int))


def row_of(table: Vector, rows: Integers) -> Reals:
    return jnp.take_along_axis(table, rows[None], axis=0, mode="clip")[0]


def rows_reached(table: Vector, value: Reals) -> Integers:
    """How many of each lane's rising rows are at most its value."""
    if len(table) <= _MOST_ROWS_COUNTED:
        return (table <= value).sum(0)

    def halve(turn: Index, count: Integers) -> Integers:
        more = count + (1 << bits - 1 - turn)
        return jnp.where((more <= len(table)) & (row_of(table, more - 1) <= value), more, count)

    bits = len(table).bit_length()
    return lax.fori_loop(0, bits, halve, jnp.zeros(jnp.shape(table[0] + value), int), unroll=True)


def at_probes(found: Partition, look: Callable[[Index, Reals, Carry], Carry], carry: Carry) -> Carry:
    """`look(k, t, carry)` at a few times, at least one in each smooth piece."""
    breakpoints = unshared(found.breakpoints)
    pieces = found.pieces.max(keepdims=True) if isinstance(found.breakpoints, Shared) else found.pieces

    def probe(k: Index, carry: Carry) -> Carry:
        opening, closing = row_of(breakpoints, k % pieces), row_of(breakpoints[1:], k % pieces)
        share = 0.1 + 0.8 * ((0.3 + lanes.GOLDEN * k) % 1)
        return look(k, opening + share * (closing - opening), carry)

    return lax.fori_loop(0, jnp.maximum(pieces.max(), _FEWEST_PROBES), probe, carry)


def take_step(
    solver: diffrax.AbstractSolver, rates: Callable[[Reals, Carry], Carry], step: Step, z: Carry
) -> tuple:
    """What `solver.step` gives for z' = rates(t, z): the next z, its error and the stages.

    `diffeqsolve` wants one time for all lanes, and a loop whose length is not known when it is compiled.
    """
    term = diffrax.ODETerm(lambda t, z, step: rates(step.inside(t), z))
    span = step.start, step.start + step.length
    return solver.step(term, *span, z, step, solver.init(term, *span, z, step), False)[:3]
