"""What is known of a disease-free orbit on one mesh."""

from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._model.status import Status

_SAME_ORBIT = 0.02  # the relative distance within which two orbits that contract alike are taken for one


class Orbit(NamedTuple):
    y: Vector  # at t = 0
    status: Integers
    response: Matrix  # how y answers a lasting push on the period map, or on the rates at an equilibrium
    memory: Matrix  # how y answers a change of the initial state: zero, except in a closed population
    log_settling: Integers  # log₂ of the periods that settling takes
    error: Reals
    # For each entry, two measures of how fast the orbit attracts: the rate of decay in one period, and the
    # inverse of the response. NaN for an entry that is conserved, or that was never populated.
    contraction: StageVectors
    needs_finer_mesh: Mask  # to tell whether it is the orbit that attracts the start

    @classmethod
    def at(cls, y: Vector) -> "Orbit":
        """One of which nothing is known but a point."""
        return cls._with(y, namespace(y).zeros((len(y), *y.shape)))

    @classmethod
    def without_matrices(cls, y: Vector, closed: Mask) -> "Orbit":
        """The same from a Krylov search. Its matrices have one entry, which only marks it as `closed`."""
        return cls._with(y, 1.0 * closed[None, None])

    @classmethod
    def _with(cls, y: Vector, matrix: Matrix) -> "Orbit":
        xp, zero = namespace(y), namespace(y).zeros(y.shape[-1])
        count, unknown = zero.astype(int), xp.full((2, *y.shape), xp.nan)
        return cls(y, count + int(Status.OK), matrix, matrix, count, zero, unknown, zero > 0)

    @property
    def closed(self) -> Mask:
        return lanes.largest(abs(self.memory)) > 0

    @property
    def damped_response(self) -> Matrix:
        """Without the directions that a closed population conserves."""
        return self.response - lanes.product(self.memory, self.response)

    @property
    def extinct(self) -> Array:
        """For each entry, whether it was populated and has died out."""
        return (self.y == 0) & ~namespace(self.y).isnan(self.contraction[0])

    def unconserved(self, start: Vector) -> Reals:
        """If y does not hold what the start conserves, the orbit depends on the path, which was skipped."""
        return lanes.distance(lanes.apply(self.memory, start - self.y), start, self.y)

    def weaker_than(self, coarser: "Orbit") -> Mask:
        """Meshes can agree exactly on an orbit, such as extinction, that finer ones would show to repel."""
        return lanes.anywhere(coarser.contraction - self.contraction > abs(self.contraction) / 2)


class PredictedOrbit(NamedTuple):
    """One that is known from neighbours. A search that heads for it need not go on."""

    y: Vector
    contraction: Vector  # the second of an orbit's two measures

    def matches(self, y: Vector, contraction: Vector) -> Mask:
        unlike = abs(contraction - self.contraction) > abs(self.contraction) / 3
        return (lanes.distance(y - self.y, y, self.y) < _SAME_ORBIT) & ~lanes.anywhere(unlike)
