"""What a user must know before trusting a fit."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxseason._fit.noise import RESOLUTION, Normal, Poisson
from jaxseason._fit.search import Candidate
from jaxseason._fit.uncertainty import Uncertainty

_LOCKSTEP = 0.95  # correlation
_AS_LIKELY = 1.92  # log-likelihood: half the 95 % point of χ² with one degree of freedom
_BY_CHANCE = 1e-4  # how often a sound fit may draw a doubt about its residuals


def doubts(
    labels: list[str], uncertainty: Uncertainty, rivals: list[Candidate], lengths: np.ndarray
) -> list[str]:
    """`lengths` are those of the intervals that have a count."""
    names, best = np.array(labels), uncertainty.best
    return [
        *_about_counts(best),
        *_about_search(names, uncertainty, rivals),
        *_about_unknowns(names, uncertainty),
        *_about_agreement(best, lengths),
        *_about_scatter(best),
    ]


def _about_counts(best: Candidate) -> Iterator[str]:
    if not isinstance(best.noise, Normal) and best.noise.counts.max() < 1:
        yield (
            "The cases are all below 1, so they are no counts, and the intervals mean nothing. "
            "Give counts, or use the likelihood least_squares."
        )


def _about_search(names: np.ndarray, uncertainty: Uncertainty, rivals: list[Candidate]) -> Iterator[str]:
    best = uncertainty.best
    if not uncertainty.converged:
        yield (
            "The fit has not converged: it ran out of steps, or stopped at the edge of the values whose runs "
            "fail or go negative. Narrow the bounds, or free fewer parameters."
        )
    close = [rival.place for rival in rivals if rival.log_likelihood > best.log_likelihood - _AS_LIKELY]
    distances = np.abs(np.reshape(close, (-1, len(names))) - best.place)
    if (apart := (distances > np.maximum(2 * uncertainty.half_widths, 0.01)).any(axis=0)).any():
        yield (
            f"Another start fits as well with other values of {', '.join(names[apart])}, which the intervals "
            "leave out. Narrow the bounds to the values that you believe."
        )


def _about_unknowns(names: np.ndarray, uncertainty: Uncertainty) -> Iterator[str]:
    wide = uncertainty.half_widths > 0.5
    inert = wide & (uncertainty.half_widths_alone > 0.5)
    confounded = (np.abs(uncertainty.correlations[wide & ~inert]) > _LOCKSTEP).any(axis=0) & ~inert
    if confounded.sum() > 1:
        yield (
            f"The data cannot tell apart {', '.join(names[confounded])}: a change in one is made up by the "
            "others. Fix some of them from other evidence."
        )
    if (vague := inert if confounded.sum() > 1 else wide).any():
        yield f"The data say little about {', '.join(names[vague])}. Fix each from other evidence."
    if (held := uncertainty.on_bound).any():
        sides = np.where(uncertainty.best.place < 0.5, "lower", "upper")
        listed = ", ".join(f"{name} ({side})" for name, side in zip(names[held], sides[held], strict=True))
        yield f"The fit sits on a bound of {listed}, so its intervals are rough. Widen it if you can."


def _about_agreement(best: Candidate, lengths: np.ndarray) -> Iterator[str]:
    counts = best.noise.counts
    constant = lengths * counts.sum() / lengths.sum()
    if best.log_likelihood < best.noise.tuned(constant).log_likelihood(constant) - _AS_LIKELY:
        yield "The fit is poor: a constant rate of cases fits better. Check observe, bounds and dates."


def _about_scatter(best: Candidate) -> Iterator[str]:
    counts, freedom = best.noise.counts, len(best.expected) - len(best.place)
    if np.linalg.norm(best.expected - counts) < 100 * RESOLUTION * np.linalg.norm(counts):
        return
    residuals = best.noise.residuals(best.expected)[0]
    if isinstance(best.noise, Poisson) and residuals @ residuals > 1.25 * special.chdtri(freedom, _BY_CHANCE):
        yield (
            f"The counts vary {residuals @ residuals / freedom:.3g} times as much as Poisson counts, so the "
            "intervals are too narrow. Use the negative binomial likelihood."
        )
    if isinstance(best.noise, Normal):  # or the few residuals at the peaks would drown the rest
        residuals = residuals / np.sqrt(np.abs(best.expected) + 0.1 * counts.mean())
    correlation, chance = _serial_correlation(residuals)
    if correlation > max(0.3, -special.ndtri(_BY_CHANCE) * chance):
        yield (
            f"The model misses the counts in long runs (successive residuals correlate by {correlation:.2f}),"
            " so the intervals are too narrow. Look at the plot for what it lacks."
        )


def _serial_correlation(residuals: np.ndarray) -> tuple[float, float]:
    """The correlation of each residual with the next, and its standard error if they are independent."""
    products, squares = residuals[1:] * residuals[:-1], residuals @ residuals
    return products.sum() / squares, np.linalg.norm(products) / squares
