"""Periodic orbits by Newton shooting.

The unknowns are the logarithms of the compartments at t = 0, then the parameter's position. Logarithms make
the tolerance relative, keep compartments positive, and put the disease-free orbit out of Newton's reach.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxseason._dynamics.clock import Clock
from jaxseason._dynamics.kernels import shooting
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.layout import infected_entries
from jaxseason._dynamics.runs import explain
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status
from jaxseason._tracing.clocks import require_no_clock
from jaxseason._tracing.system import Inputs, System

_TOLERANCE = 1e-8
_NOISY_TOLERANCE = 1e-6  # enough once the integrator's own error stops Newton's steps from shrinking
_LONGEST_CORRECTION = 2.0
_SINGULAR = 1e-13
_FINEST_EXPLICIT = 16  # beyond this, implicit steps cost less than shorter explicit ones


@dataclasses.dataclass(frozen=True)
class Span:
    """A parameter's bounds as positions 0 and 1, on a log scale if they are a decade or more apart."""

    name: str | None = None
    low: float = 0.0
    high: float = 1.0

    @property
    def is_logarithmic(self) -> bool:
        return 0 < 10 * self.low <= self.high

    def value(self, position: Any) -> Any:
        if self.is_logarithmic:
            return self.low ** (1 - position) * self.high**position
        return self.low * (1 - position) + self.high * position

    def slope(self, position: float) -> float:
        return (
            self.value(position) * np.log(self.high / self.low)
            if self.is_logarithmic
            else self.high - self.low
        )


class EndemicOrbit(NamedTuple):
    state: np.ndarray  # at t = 0; an entry that is 0 stays 0
    position: float
    shot: shooting.Shot
    matrix: np.ndarray  # of the equations, by the unknowns
    multipliers: np.ndarray  # largest first, without the 1 of each conserved total

    @property
    def unknowns(self) -> np.ndarray:
        return np.append(np.log(self.state[self.state > 0]), self.position)


@dataclasses.dataclass
class Shooter:
    """Use it in float64."""

    system: System
    inputs: Inputs
    span: Span
    conserved_from: np.ndarray  # the flat state that sets conserved totals; NaN stands for the model's own
    stiffness: float = 0.0  # of the latest shot
    trouble: Any = None  # the latest shot or simulation that did not end well

    @functools.cached_property
    def infected(self) -> np.ndarray:
        return infected_entries(self.system)

    def inputs_at(self, position: float) -> Inputs:
        return shooting.with_value(self.inputs, self.span.name, np.asarray(self.span.value(position), float))

    def initial_state(self, position: float) -> tuple[np.ndarray, np.ndarray]:
        """The flat initial state, and its derivative by the position."""
        value = float(self.span.value(position))
        own, slope = jax.device_get(shooting.initial_state(self.system, self.inputs, self.span.name, value))
        is_own = np.isnan(self.conserved_from)
        return np.where(is_own, own, self.conserved_from), is_own * slope * self.span.slope(position)

    def shoot(self, state: np.ndarray, position: float) -> shooting.Shot | None:
        """One period, in steps that keep the fastest mode stable."""
        expected = self.stiffness
        shot = self._shoot(state, position)
        if max(expected, 1.0) < self.stiffness / 1.3 and expected <= _FINEST_EXPLICIT:
            shot = self._shoot(state, position)
        if shot.status != Ending.OK:
            self.trouble = shot
        return shot if shot.status == Ending.OK and np.isfinite(shot.jacobian).all() else None

    def _shoot(self, state: np.ndarray, position: float) -> shooting.Shot:
        stiff = self.stiffness > _FINEST_EXPLICIT
        finer = 1.0 if stiff else 2.0 ** np.ceil(np.log2(max(self.stiffness, 1.0)))
        arguments = self.system, self.inputs, self.span.name, float(self.span.value(position)), state
        shot = jax.device_get(shooting.shoot(*arguments, finer=float(finer), stiff=stiff))
        failed = np.inf if shot.status == Ending.TOO_MANY_STEPS else 0.0
        self.stiffness = float(shot.stiffness) if np.isfinite(shot.stiffness) else failed
        return shot

    def correct(
        self, state: np.ndarray, position: float, normal: Any = None, tries: int = 40
    ) -> EndemicOrbit | None:
        """The orbit near this guess, among those whose unknowns differ from it at right angles to `normal`.

        The default holds the position.
        """
        active, last = state > 0, np.inf
        totals = self.conserved_totals(state, position)
        for _ in range(tries):
            shot = self.shoot(state, position)
            if shot is None or not np.array_equal(shot.end > 0, active):
                return None
            residual, matrix = self._equations(state, position, shot, totals)
            change = _newton_step(matrix, residual, normal)
            size = np.abs(change).max()
            if size < _TOLERANCE or last / 2 < size < _NOISY_TOLERANCE:
                found = EndemicOrbit(state, position, shot, matrix, _multipliers(state, shot, totals))
                return found if np.abs(residual).max() < _NOISY_TOLERANCE else None
            if not np.isfinite(size):
                return None
            (state, position), last = (
                moved(state, position, change / max(1, size / _LONGEST_CORRECTION)),
                size,
            )
        return None

    def _equations(
        self, state: np.ndarray, position: float, shot: Any, totals: np.ndarray
    ) -> tuple[Any, Any]:
        """The return to the start, in logarithms, and the conserved totals: their residuals and Jacobian."""
        active = state > 0
        jacobian = shot.jacobian[np.ix_(active, np.append(active, True))] / shot.end[active, None]
        jacobian[:, -1] *= self.span.slope(position)
        residual, matrix = np.log(shot.end[active] / state[active]), jacobian - np.eye(*jacobian.shape)
        if not len(totals):
            return residual, matrix
        initial, slope = self.initial_state(position)
        weights = totals / (np.abs(totals) @ state)[:, None]
        rows = np.column_stack([(weights * state)[:, active], -weights @ slope])
        return np.append(residual, weights @ (state - initial)), np.vstack([matrix, rows])

    def conserved_totals(self, state: np.ndarray, position: float) -> np.ndarray:
        """The weights of each sum of compartments that never changes, such as a closed population."""
        # A mere trace would be lost in the rounding of a rate such as mu * (S + I) - mu * S.
        phases, states = _samples(np.where(state > 0, np.maximum(state, 1e-3 * state.max()), 0.0))
        rates = np.asarray(shooting.rates_at(self.system, self.inputs_at(position), phases, states))
        rates = rates[np.isfinite(rates).all(axis=1)][:, state > 0]
        rates = rates / _largest(rates, axis=1)
        if self.system.pulses:
            changes = np.asarray(shooting.pulse_changes(self.system, self.inputs_at(position), states))
            rates = np.vstack([rates, changes[np.isfinite(changes).all(axis=1)][:, state > 0]])
        scales = _largest(rates, axis=0)
        weights = scipy.linalg.null_space(rates / scales, rcond=1e-11).T
        totals = np.zeros((len(weights), len(state)))
        totals[:, state > 0] = np.where(np.abs(weights) > 1e-9, weights, 0.0) / scales
        return totals

    def explain(self, position: float, clock: Clock) -> str:
        """What last went wrong in an integration, if anything did."""
        return (
            ""
            if self.trouble is None
            else explain(self.trouble, self.system, self.inputs_at(position), clock)
        )

    def require_periodic(self, position: float) -> None:
        require_no_clock(self.system, self.inputs, [self.span.name] if self.span.name else [])
        phases, states = _samples(self.initial_state(position)[0] + self.infected, count=512)
        inputs = self.inputs_at(position)
        now, later = (np.asarray(shooting.rates_at(self.system, inputs, phases + k, states)) for k in (0, 1))
        with np.errstate(invalid="ignore"):
            if (np.abs(later - now) > 1e-7 * _largest(now, axis=1)).any():
                raise ModelError(Status.NOT_PERIODIC.message)


def moved(state: np.ndarray, position: float, change: np.ndarray) -> tuple[np.ndarray, float]:
    factor = np.ones(len(state))
    factor[state > 0] = np.exp(change[:-1])
    return state * factor, position + change[-1]


def solve_regular(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The solution of equations of which some may be redundant, or NaN if it is not unique."""
    if np.isfinite(matrix).all() and np.isfinite(right).all():
        solution, _, rank, _ = np.linalg.lstsq(matrix, right, rcond=_SINGULAR)
        if rank == matrix.shape[1]:
            return solution
    return np.full(matrix.shape[1], np.nan)


def _newton_step(matrix: np.ndarray, residual: np.ndarray, normal: np.ndarray | None) -> np.ndarray:
    if normal is None:
        return np.append(solve_regular(matrix[:, :-1], -residual), 0.0)
    return solve_regular(np.vstack([matrix, normal]), np.append(-residual, 0.0))


def _multipliers(state: np.ndarray, shot: shooting.Shot, totals: np.ndarray) -> np.ndarray:
    unit = np.where(state > 0, state, 1.0)
    basis = scipy.linalg.null_space(totals * unit / _largest(totals * unit, axis=1))
    values = np.linalg.eigvals(basis.T @ (shot.jacobian[:, :-1] / unit[:, None]) @ basis).astype(complex)
    return values[np.argsort(-np.abs(values), kind="stable")]


def _samples(state: np.ndarray, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Phases, and states whose entries range from their own size to that of the largest."""
    random = np.random.default_rng(0)
    shape = (count or 32 + 4 * len(state), len(state))
    towards, spread = random.uniform(size=shape), random.uniform(0.5, 1.5, shape)
    return random.uniform(size=shape[0]), state ** (1 - towards) * state.max() ** towards * spread


def _largest(matrix: np.ndarray, axis: int) -> np.ndarray:
    largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0.0)
    return np.where(largest > 0, largest, 1.0)
