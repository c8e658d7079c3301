"""Measures of global sensitivity, each with its 95 % confidence interval.

The intervals are formulas, since a bootstrap of a large study would cost more than its sweep. SciPy's Sobol
indices are not used because they cannot leave out a flagged sample.
"""

from typing import Any

import numpy as np
from scipy import stats

Measures = dict[str, np.ndarray]

_Z = stats.norm.ppf(0.975)


def prcc(x: np.ndarray, y: np.ndarray) -> Measures:
    """The partial rank correlation of each row of `x` with `y`, and Fisher's interval."""
    ranks = stats.rankdata(np.vstack([x, y]), axis=1)
    ranks -= ranks.mean(1, keepdims=True)
    products = ranks @ ranks.T
    value = np.array([_partial(products, k) for k in range(len(x))]).clip(-1, 1)
    with np.errstate(divide="ignore"):
        middle, half = np.arctanh(value), _Z / np.sqrt(len(y) - len(x) - 2)
    return dict(prcc=value, prcc_low=np.tanh(middle - half), prcc_high=np.tanh(middle + half))


def _partial(products: np.ndarray, k: int) -> float:
    """NaN if the other inputs leave nothing of the output's ranks, or of this input's, to explain."""
    pair, others = np.array([k, len(products) - 1]), np.delete(np.arange(len(products) - 1), k)
    cross = products[np.ix_(others, pair)]
    left = products[np.ix_(pair, pair)] - cross.T @ np.linalg.pinv(products[np.ix_(others, others)]) @ cross
    spread = np.diag(left)
    return left[0, 1] / np.sqrt(spread.prod()) if (spread > 1e-13 * products[pair, pair]).all() else np.nan


def sobol(blocks: np.ndarray) -> Measures:
    """From the outputs on A, B and each mixed block: Saltelli's first-order index and Jansen's total one."""
    centred = blocks - blocks[:2].mean()
    a, b, mixed = centred[0], centred[1], centred[2:]
    variance = (a**2 + b**2) / 2
    return _ratio("first_order", b * (mixed - a), variance) | _ratio("total", (mixed - a) ** 2 / 2, variance)


def dgsm(gradient: np.ndarray) -> Measures:
    """The mean squared derivative."""
    return _ratio("dgsm", gradient**2, np.ones(gradient.shape[-1]))


def total_bound(gradient: np.ndarray, scales: np.ndarray, y: np.ndarray) -> Measures:
    """The upper bound on the total index that follows from it, for independent parameters."""
    return _ratio("total_bound", (gradient * scales) ** 2, (y - y.mean()) ** 2)


def poincare_scale(distribution: Any, x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What makes a derivative by x into one whose mean square bounds a variance (Poincaré's inequality).

    That is the derivative by a uniform variable over π, or by a normal one where the density thins out.
    """
    if not hasattr(distribution, "pdf"):
        return np.full_like(x, np.nan)
    ends = np.array(distribution.support(), float)
    if (
        np.isfinite(ends).all()
        and (distribution.pdf(ends + np.diff(ends) * [1e-9, -1e-9]) * np.diff(ends) > 1e-3).all()
    ):
        return 1 / (np.pi * distribution.pdf(x))
    return stats.norm.pdf(stats.norm.ppf(shares)) / distribution.pdf(x)


def _ratio(name: str, top: np.ndarray, bottom: np.ndarray) -> Measures:
    """The ratio of two means along the last axis, with its interval by the delta method."""
    with np.errstate(invalid="ignore", divide="ignore"):
        value = top.mean(-1) / bottom.mean()
        half = _Z * (top - value[:, None] * bottom).std(-1, ddof=1) / bottom.mean() / np.sqrt(len(bottom))
    return {name: value, f"{name}_low": value - half, f"{name}_high": value + half}


def spread(y: np.ndarray) -> dict[str, float]:
    low, median, high = np.quantile(y, [0.025, 0.5, 0.975]).tolist()
    return dict(mean=y.mean().item(), std=y.std(ddof=1).item(), median=median, low=low, high=high)


def probability_above_one(r0: np.ndarray) -> dict[str, float]:
    """The share among the samples that have a value. The interval allows the others to lie on either side."""
    above, unknown = int((r0 > 1).sum()), int(np.isnan(r0).sum())
    low = stats.binomtest(above, len(r0)).proportion_ci(method="wilson").low
    high = stats.binomtest(above + unknown, len(r0)).proportion_ci(method="wilson").high
    return dict(
        probability=above / (len(r0) - unknown), probability_low=float(low), probability_high=float(high)
    )
