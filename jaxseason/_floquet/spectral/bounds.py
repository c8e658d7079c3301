"""The Perron root of a non-negative operator W that can only be applied, between bounds that are proved.

A small residual shows that a Ritz value is near *some* eigenvalue. Among weakly coupled groups that need not
be the largest. But if (σ − W) x > 0 in every entry, then ρ(W) < σ exactly when x > 0 (Berman & Plemmons 1994,
Nonnegative Matrices in the Mathematical Sciences, ch. 6). These are the bounds of Collatz and Wielandt, in a
form that holds for a reducible W too.

So Arnoldi's method starts from a positive b, and solves (σ − W) x = b in its Krylov space, for one σ just
above the rightmost Ritz value and one just below. A residual that is smaller than b in every entry is
enough. The image of the upper x is the next b, much as in Noda's iteration (1971, Numer. Math. 17:382). Each
entry is measured against its own b, so units do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import Context, choose, iterate
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Reals, Vector, host
from jaxseason._floquet.spectral.krylov import Space, arnoldi

_MOST_DIMENSIONS, _MOST_RESTARTS = 160, 6
_LARGEST_RESIDUAL, _SOLVED = 0.9, 0.01  # as shares of b
_ROUNDING = 30  # of one product with W, in units of the precision


class Image(NamedTuple):
    """W x, which may lie beyond the range of a float."""

    x: Vector
    log_scale: Reals  # of the factor that has been taken out of it
    floored: Array  # the entries that were kept from underflowing on the way


class Bounded(NamedTuple):
    log_radius: Reals  # NaN if no bounds were found
    spread: Reals  # the most by which that is off
    x: Vector  # positive, and near the Perron vector
    ratios: Vector  # of W x / ρ x, which are at most exp(spread)
    start: Vector  # for an operator nearby: W x, made positive

    @classmethod
    def unknown(cls, start: Vector) -> "Bounded":
        nan = host.full(start.shape[-1], host.nan)
        return cls(nan, nan, start, start, start)


def least_spread() -> float:
    return 30 * _ROUNDING * lanes.epsilon()


def perron_root(
    apply: Callable[[Context, Vector], Image],
    context: Context,
    start: Vector,
    tolerance: Reals,
    looseness: float,
    wanted: Mask,
) -> Bounded:
    """To a spread of `tolerance`, or of `looseness` times ln ρ if that is more. `start` must be positive."""

    def restart(both: tuple[Context, Reals], last: Bounded, going: Mask, turn: Index) -> tuple[Bounded, Mask]:
        found, sound = _from_one_space(lambda x: apply(both[0], x), last.start, both[1], looseness, going)
        return found, sound & host.isnan(found.log_radius) & (turn < _MOST_RESTARTS)

    return iterate(restart, (context, tolerance), Bounded.unknown(start), wanted)


def _from_one_space(
    apply: Callable[[Vector], Image], start: Vector, tolerance: Reals, looseness: float, wanted: Mask
) -> tuple[Bounded, Mask]:
    """Also tells where another space is worth trying."""
    first = apply(start)
    ratios = abs(first.x) / start
    largest = lanes.largest(ratios)
    log_unit = first.log_scale + host.log(largest)  # Arnoldi's method sees W in this unit
    # What has grown back from the floor is too large.
    sound = host.isfinite(log_unit) & ~lanes.anywhere(first.floored & (ratios > lanes.epsilon() * largest))
    found, over, images = Bounded.unknown(start), ~(wanted & sound), [first]

    def operator(x: Vector) -> Vector:
        # The first vector of the basis is the start, normalised, whose image is known.
        image, factor = (images.pop(), len(x) ** -0.5) if images else (apply(x), 1.0)
        return image.x * (factor * host.exp(image.log_scale - log_unit))

    def enough(space: Space) -> Mask:
        nonlocal found, over, sound
        now, residual, rounding = _bounded(space, log_unit, tolerance, looseness)
        proved = host.isfinite(now.log_radius)
        # Where b is very unlike the Perron vector, rounding defeats any larger space. W b is more like it.
        badly_scaled = rounding > _LARGEST_RESIDUAL / 2
        now = now._replace(start=host.where(badly_scaled & ~proved, _positive(first.x, start), now.start))
        found = choose(over, found, now)
        # Solutions that are good, and yet have the wrong signs, show that W is not non-negative.
        sound = sound & (over | proved | ~(residual < _SOLVED))
        over = over | proved | ~sound | badly_scaled
        return over

    space = arnoldi(operator, start, start, enough, _MOST_DIMENSIONS)
    return found, sound & host.isfinite(space.size)


def _bounded(
    space: Space, log_unit: Reals, tolerance: Reals, looseness: float
) -> tuple[Bounded, Reals, Reals]:
    """Also gives the larger residual of the two solutions, and the part of it that is rounding."""
    radius = host.linalg.eigvals(space.hessenberg[:, :-1]).real.max(1)
    log_radius = host.log(radius) + log_unit
    spread = host.clip(host.fmax(tolerance, looseness * abs(log_radius)), least_spread(), 1.0)
    above, below = (space.resolved(radius * host.exp(sign * spread)) for sign in (1, -1))
    rounding = _ROUNDING * lanes.epsilon() * abs(above).max(1) / space.size
    residual = host.maximum(space.largest_residual(above), space.largest_residual(below)) + rounding
    x = space.vector(above)
    proved = (
        (residual < _LARGEST_RESIDUAL) & lanes.everywhere(x > 0) & lanes.anywhere(space.vector(below) < 0)
    )
    image = space.image(above) / radius
    found = Bounded(
        host.where(proved, log_radius, host.nan), spread, x, image / x, _positive(image, space.scale)
    )
    return found, residual, rounding


def _positive(vector: Vector, scale: Vector) -> Vector:
    """No entry falls by more than the Krylov space can resolve, or so far that it could soon underflow."""
    shares = host.nan_to_num(abs(vector) / scale, nan=1.0, posinf=1.0)
    raised = scale * host.maximum(shares / lanes.largest(shares), lanes.epsilon() ** 0.75)
    return host.maximum(raised / lanes.largest(raised), lanes.least_size() ** (1 / 3))
