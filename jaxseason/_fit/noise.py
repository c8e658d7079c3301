"""How reported counts scatter about the expected ones.

Each likelihood is a sum of squared residuals (for counts, of deviance residuals), so Gauss–Newton fits all.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import optimize, special, stats

_NO_DISPERSION = 1e-12
_LOG_DISPERSIONS = np.log([1e-9, 1e3])
_FEWEST_EXPECTED = 1e-100
RESOLUTION = 1e-5  # relative to the counts. Residuals below this may be the solver's error


class Noise(Protocol):
    @property
    def counts(self) -> np.ndarray: ...

    @property
    def dispersion(self) -> float: ...

    def tuned(self, expected: np.ndarray) -> "Noise":
        """With the most likely dispersion."""

    def residuals(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives by `expected`."""

    def log_likelihood(self, expected: np.ndarray) -> float: ...

    def deviation(self, expected: np.ndarray) -> np.ndarray:
        """The standard deviation of each count."""

    def quantile(self, share: float, expected: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Normal:
    """The variance is `dispersion`."""

    counts: np.ndarray
    dispersion: float = 1.0

    def tuned(self, expected: np.ndarray) -> "Normal":
        variance = max(np.mean((expected - self.counts) ** 2), RESOLUTION**2 * np.mean(self.counts**2))
        return Normal(self.counts, float(variance))

    def residuals(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (expected - self.counts) / self.deviation(expected), 1 / self.deviation(expected)

    def log_likelihood(self, expected: np.ndarray) -> float:
        return -0.5 * float(np.sum(self.residuals(expected)[0] ** 2 + np.log(2 * np.pi * self.dispersion)))

    def deviation(self, expected: np.ndarray) -> np.ndarray:
        return np.full_like(expected, np.sqrt(self.dispersion))

    def quantile(self, share: float, expected: np.ndarray) -> np.ndarray:
        return np.maximum(0.0, expected + special.ndtri(share) * self.deviation(expected))


@dataclasses.dataclass(frozen=True)
class NegativeBinomial:
    """The variance is μ + `dispersion` μ²."""

    counts: np.ndarray
    dispersion: float = 0.0

    def tuned(self, expected: np.ndarray) -> "NegativeBinomial":
        def misfit(logarithm: float) -> float:
            return -NegativeBinomial(self.counts, np.exp(logarithm)).log_likelihood(expected)

        best = optimize.minimize_scalar(misfit, bounds=_LOG_DISPERSIONS, options=dict(xatol=1e-3))
        return NegativeBinomial(self.counts, float(np.exp(best.x)))

    def residuals(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, deviation = np.maximum(expected, _FEWEST_EXPECTED), self.deviation(expected)
        pearson = (mean - self.counts) / deviation
        close = np.abs(mean - self.counts) < 1e-4 * mean  # where the deviance is lost to rounding
        residuals = np.where(close, pearson, np.sign(pearson) * np.sqrt(self._deviances(mean)))
        slopes = np.divide(pearson, residuals, np.ones_like(mean), where=residuals != 0) / deviation
        return residuals, np.where(expected > _FEWEST_EXPECTED, slopes, 0.0)

    def log_likelihood(self, expected: np.ndarray) -> float:
        y, size = self.counts, self._size
        ways = -special.betaln(y + 1, size) - np.log(y + size)
        saturated = ways - size * np.log1p(y / size) + special.xlogy(y, y / (y + size))
        return float(np.sum(saturated - self._deviances(np.maximum(expected, _FEWEST_EXPECTED)) / 2))

    def deviation(self, expected: np.ndarray) -> np.ndarray:
        mean = np.maximum(expected, _FEWEST_EXPECTED)
        return np.sqrt(mean * (1 + self.dispersion * mean))

    def quantile(self, share: float, expected: np.ndarray) -> np.ndarray:
        mean = np.maximum(expected, 1e-6)
        if self.dispersion * mean.max() < 1e-3:
            return stats.poisson.ppf(share, mean)
        return stats.nbinom.ppf(share, self._size, self._size / (self._size + mean))

    @property
    def _size(self) -> float:
        return 1 / max(self.dispersion, _NO_DISPERSION)

    def _deviances(self, mean: np.ndarray) -> np.ndarray:
        y, size = self.counts, self._size
        change = (y - mean) / (mean + size)
        growth = np.where(change > -0.5, np.log1p(change.clip(-0.5)), np.log((y + size) / (mean + size)))
        return np.maximum(0.0, 2 * (special.xlogy(y, y / mean) - (y + size) * growth))


class Poisson(NegativeBinomial):
    def tuned(self, expected: np.ndarray) -> "Poisson":
        return self


LIKELIHOODS: dict[str, Callable[[np.ndarray], Noise]] = dict(
    negative_binomial=NegativeBinomial, poisson=Poisson, least_squares=Normal
)
