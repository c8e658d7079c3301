"""The Perron root and vectors of non-negative matrices, by repeated squaring.

By the Perron–Frobenius theorem the spectral radius ρ is an eigenvalue, with non-negative vectors v and w.
Where it is dominant, Wᵏ / tr Wᵏ tends to the projection Π = v wᵀ / wᵀv, and ρ = tr(W Π). Squaring subtracts
nothing, so small entries keep their relative accuracy, which a general eigensolver would not give.
"""

from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import iterate, namespace, repeat
from jaxseason._floquet.batching.shapes import Index, Mask, Matrix, Reals, Vector
from jaxseason._floquet.spectral.logarithms import LOG_OF_ZERO

_MOST_SQUARINGS = 44


class Perron(NamedTuple):
    log_radius: Reals
    right: Vector
    left: Vector
    gap: Reals  # a low estimate of 1 − |second eigenvalue| / radius
    log_diagonal: Vector  # of the matrix, over its radius


def perron(matrix: Matrix) -> Perron:
    """For matrices with a positive diagonal. A tie uses all the squarings, and is then off by 2⁻ᵏ."""
    xp, scale = namespace(matrix), lanes.total(abs(lanes.diagonal(matrix)))
    tolerance = 10 * lanes.epsilon() ** 0.5

    def square_twice(
        _: None, state: tuple[Matrix, Reals], __: Mask, turn: Index
    ) -> tuple[tuple[Matrix, Reals], Mask]:
        power, needed = state
        # The trace is 1, so that of a power is 1 once a single eigenvalue is left.
        power = lanes.fourth_power(power)
        trace = lanes.total(lanes.diagonal(power))
        mixed = abs(trace - 1) > tolerance
        return (power * (1 / trace), needed + mixed), mixed & (2 * turn + 2 < _MOST_SQUARINGS)

    unit = matrix * (1 / scale)
    power, needed = iterate(square_twice, None, (unit, xp.zeros_like(scale)), xp.ones(scale.shape, bool))
    radius = lanes.trace_of_product(unit, power)
    return Perron(
        log_radius=xp.log(radius) + xp.log(scale),
        right=_range_of(power),
        left=_range_of(lanes.transposed(power)),
        gap=xp.minimum(0.5, 4 * xp.exp2(-2 * needed)),
        log_diagonal=xp.log(abs(lanes.diagonal(unit)) / radius),
    )


def _range_of(projection: Matrix) -> Vector:
    """Applied three times, which leaves nothing to speak of in a block that is not dominant."""
    return shares(lanes.apply(projection, lanes.apply(projection, lanes.total(projection, 1))))


def perron_of_logs(logs: Matrix) -> Perron:
    """The same for a matrix given by the logarithms of its entries, which may span any range."""
    xp = namespace(logs)

    def balance(_: Index, potential: Vector) -> Vector:
        balanced = logs - potential[:, None] + potential[None]
        return potential + (lanes.highest(balanced, 1) - lanes.highest(balanced, 0)) / 2

    def shares_of_logs(logs: Vector) -> Vector:
        return shares(xp.exp(logs - lanes.highest(logs)))

    potential = repeat(4, balance, xp.zeros_like(logs[0]))
    balanced = logs - potential[:, None] + potential[None]
    top = lanes.highest(balanced)
    found = perron(xp.exp(balanced - top))
    log_radius = found.log_radius + top
    return found._replace(
        log_radius=log_radius,
        right=shares_of_logs(xp.log(found.right) + potential),
        left=shares_of_logs(xp.log(found.left) - potential),
        log_diagonal=lanes.diagonal(logs) - log_radius,
    )


def perron_with_zeros(logs: Matrix) -> Perron:
    """The same where the diagonal may hold zeros, whose logarithm is −∞. So is that of a nilpotent's radius.

    The largest mean of the logarithms round a cycle is near that of the radius. A shift by it makes the
    radius the one dominant eigenvalue.
    """
    xp = namespace(logs)

    def square(_: Index, means: Matrix) -> Matrix:
        return lanes.highest(means[:, :, None] + means[None], 1) / 2

    cycle = lanes.highest(repeat(len(logs).bit_length() + 20, square, logs))
    logs = xp.maximum(logs - xp.where(cycle == -xp.inf, 0.0, cycle), LOG_OF_ZERO)
    found = perron_of_logs(xp.where(lanes.identity(logs) > 0, xp.logaddexp(logs, 0.0), logs))
    excess = xp.where(cycle == -xp.inf, 0.0, xp.log(xp.expm1(found.log_radius)))
    return found._replace(log_radius=cycle + excess, log_diagonal=lanes.diagonal(logs) - excess)


def rough_radius(matrix: Matrix, squarings: int) -> Reals:
    """The spectral radius of any matrix, from the norm of a high power; exactly 0 if it is nilpotent."""
    xp = namespace(matrix)

    def square(k: Index, state: tuple[Matrix, Reals]) -> tuple[Matrix, Reals]:
        power, log_radius = state
        norm = lanes.total(abs(power))
        unit = power * xp.where(norm == 0, 0.0, 1 / norm)
        return lanes.product(unit, unit), log_radius + xp.log(norm) * xp.exp2(-k.astype(norm.dtype))

    return xp.exp(repeat(squarings, square, (matrix, xp.zeros_like(matrix[0, 0])))[1])


def shares(vector: Vector) -> Vector:
    sizes = abs(vector)
    return sizes / lanes.total(sizes)
