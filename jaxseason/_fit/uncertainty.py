"""The covariance of the best place, from the Fisher information."""

import dataclasses

import numpy as np
from scipy import special

from jaxseason._fit.noise import Normal
from jaxseason._fit.search import Candidate

_NEAR_BOUND = 1e-4
_NEGLIGIBLE_GAIN = 0.05  # of log-likelihood: about a third of a standard error from the top


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """The bounds count as one weak observation of each unknown, so that every variance is finite."""

    best: Candidate
    jacobian: np.ndarray  # of the counts that are known

    @property
    def multiplier(self) -> float:
        """The standard errors in half a 95 % interval."""
        return float(special.stdtrit(len(self.jacobian) - len(self.best.place), 0.975))

    @property
    def factor(self) -> np.ndarray:
        """F, where the covariance is F Fᵀ. Forming that would lose the well determined directions."""
        root = _inverse_root(self._weighted)
        if not isinstance(self.best.noise, Normal):
            return root
        # Counts vary more at a peak than in a trough, so least squares takes the sandwich estimate, HC3.
        whitened = self._weighted @ root
        residuals = self.best.noise.residuals(self.best.expected)[0]
        left_out = residuals / np.maximum(1 - (whitened**2).sum(axis=1), 1e-6)
        return root @ np.hstack([whitened.T * left_out, root.T])

    @property
    def half_widths(self) -> np.ndarray:
        return self.multiplier * np.linalg.norm(self.factor, axis=1)

    @property
    def half_widths_alone(self) -> np.ndarray:
        """For each unknown, if all the others were known."""
        return self.multiplier / np.sqrt(1 + (self._weighted**2).sum(axis=0))

    @property
    def correlations(self) -> np.ndarray:
        directions = self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True).clip(1e-300)
        return directions @ directions.T

    @property
    def on_bound(self) -> np.ndarray:
        """Close to a bound, both for the range and for the interval."""
        return np.minimum(self.best.place, 1 - self.best.place) < np.minimum(_NEAR_BOUND, self.half_widths)

    @property
    def converged(self) -> bool:
        """Whether one more Newton step, by the unknowns that no bound holds, would gain next to nothing."""
        residuals, slopes = self.best.noise.residuals(self.best.expected)
        gradient = (residuals * slopes) @ self.jacobian
        room = np.where(gradient > 0, self.best.place, 1 - self.best.place)
        loose = room * np.abs(gradient) > 1e-2 * _NEGLIGIBLE_GAIN
        loose |= room > _NEAR_BOUND
        step = gradient[loose] @ _inverse_root(self._weighted[:, loose])
        return bool(step @ step / 2 < _NEGLIGIBLE_GAIN)

    @property
    def _weighted(self) -> np.ndarray:
        return self.jacobian / self.best.noise.deviation(self.best.expected)[:, None]


def _inverse_root(weighted: np.ndarray) -> np.ndarray:
    _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
    return directions.T / np.sqrt(1 + sizes**2)
