"""The expected cases at places in the unit cube of the unknowns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.simulation import Task
from jaxseason._dynamics.runs import explain
from jaxseason._fit.observation import Expectation, expect_block, expect_with_slopes
from jaxseason._fit.reports import Reports
from jaxseason._fit.unknowns import Unknowns
from jaxseason._tracing.system import System

BLOCK = 32
_MOST_EXPECTED = 1e100  # so that squares stay finite


def padded_times(reports: Reports) -> np.ndarray:
    """The beginning and the edges, with the last repeated so that many lengths share one compilation."""
    times = np.insert(reports.edges, 0, reports.begin)
    return np.pad(times, (0, -len(times) % 256), "edge")


@dataclasses.dataclass(frozen=True)
class FitProblem:
    """A run that fails, or in which a compartment goes negative, expects NaN. Use it in float64."""

    system: System
    task: Task
    unknowns: Unknowns
    reports: Reports

    def roughly(self) -> "FitProblem":
        return dataclasses.replace(self, task=self.task.rough())

    def screen(self, places: np.ndarray) -> np.ndarray:
        """A row of expected cases for each of up to `BLOCK` places."""
        run = self._block(places, stiff=False)
        expected = self._usable(run)
        hard = run.status == Ending.TOO_MANY_STEPS
        # Implicit steps are worth their compilation for a stiff model, but not for a corner of the bounds.
        if hard.sum() > np.sum(run.status == Ending.OK):
            expected[hard] = self._usable(self._block(places[hard], stiff=True))
        return expected

    def linearise(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected cases, and their Jacobian."""
        slopes, run = self._point(place)
        jacobian = self.unknowns.by_place(slopes, place, len(run.cases))[self._intervals]
        return np.where(np.isfinite(jacobian).all(), self._usable(run), np.nan), jacobian

    def failure(self, place: np.ndarray) -> str:
        """Why this place expects NaN."""
        run = self._point(place)[1]
        if run.status != Ending.OK:
            return explain(run, self.system, self.task.inputs, self.reports.clock)
        return "The cases or their derivatives are not finite. Guard any square root or logarithm of 0."

    def _point(self, place: np.ndarray) -> tuple[dict[str, Any], Expectation]:
        for stiff in (False, True):
            slopes, run = jax.device_get(
                expect_with_slopes(self.system, self.task, self.unknowns.params(place), stiff)
            )
            if run.status != Ending.TOO_MANY_STEPS:
                break
        return slopes, run

    def _block(self, places: np.ndarray, stiff: bool) -> Expectation:
        values = self.unknowns.params(np.resize(places, (BLOCK, places.shape[1])))
        run = jax.device_get(expect_block(self.system, self.task, values, stiff))
        return Expectation(*(part[: len(places)] for part in run))

    def _usable(self, run: Expectation) -> np.ndarray:
        cases = run.cases[..., self._intervals]
        usable = (run.status == Ending.OK) & (np.abs(cases) < _MOST_EXPECTED).all(axis=-1)
        return np.where(usable[..., None], cases, np.nan)

    @property
    def _intervals(self) -> slice:
        return slice(1, len(self.reports.edges))
