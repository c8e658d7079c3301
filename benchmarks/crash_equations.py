"""The Aedes and the larval model linearised by hand, for `crash_oracle`."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace

import numpy as np

from benchmarks.crash_oracle import Equations, turns

Real = float | np.ndarray
YEAR = 365.0

_AEDES_LIMITS = (
    14.58,
    34.61,
    13.56,
    38.29,
    11.36,
    39.17,
    13.35,
    40.08,
    10.68,
    45.9,
    12.22,
    37.46,
    17.05,
    35.83,
)
_LARVAL_LIMITS = 12.0, 34.5, 10.0, 39.0, 11.0, 40.0, 13.0, 44.0


def positive(x: Real) -> Real:
    return x * (x > 0)


def matrix(like: np.ndarray, rows: list[list[Real]]) -> np.ndarray:
    return np.stack([np.stack([x + np.zeros(like.shape) for x in row], -1) for row in rows], -2)


def floor_limits(scale: float, low: float, high: float, shortest: float) -> tuple[float, float]:
    """The temperatures at which a quadratic lifespan falls to its floor."""
    reach = ((high - low) ** 2 / 4 - shortest / scale) ** 0.5
    return (low + high) / 2 - reach, (low + high) / 2 + reach


def _briere(T: Real, scale: float, low: float, high: float) -> Real:
    return scale * T * positive(T - low) * positive(high - T) ** 0.5


def _death(T: Real, scale: float, low: float, high: float, shortest: float) -> Real:
    return 1 / (shortest + positive(scale * (T - low) * (high - T) - shortest))


def _summer(t: Real) -> Real:
    angle = 2 * np.pi * (t - 200) / YEAR
    return float(np.cos(angle)) if isinstance(t, float) else np.cos(angle)


def aedes_under_harmonics(
    mean: float, amplitudes: np.ndarray, peaks: np.ndarray, params: Mapping[str, float]
) -> Equations:
    """`params` holds warming, swing, K and biting."""
    p, speeds = SimpleNamespace(**params), 2 * np.pi * np.arange(1, len(amplitudes) + 1) / YEAR

    def temperature(t: Real) -> Real:
        waves = np.cos(speeds * np.subtract.outer(t, peaks)) @ amplitudes
        return mean + p.warming + p.swing * _summer(t) + waves

    edges = turns(temperature, YEAR, (*_AEDES_LIMITS, *floor_limits(0.148, 9.16, 37.73, 0.5)))
    return _aedes(temperature, p, YEAR, edges, held=False)


def aedes_under_days(days: np.ndarray, params: Mapping[str, float]) -> Equations:
    """Each temperature holds for its day, so there is no swing."""
    p = SimpleNamespace(**params)
    if p.swing:
        raise ValueError("A swing would move the temperature within a day.")
    edges = np.arange(float(len(days)))
    return _aedes(lambda t: days[np.asarray(t, int)] + p.warming, p, float(len(days)), edges, held=True)


def _aedes(
    temperature: Callable[[Real], Real], p: SimpleNamespace, period: float, edges: np.ndarray, held: bool
) -> Equations:
    def stages(t: float) -> tuple[list[list[float]], list[float]]:
        T = float(temperature(t))
        death = _death(T, 0.148, 9.16, 37.73, 0.5)
        hatched = _briere(T, 8.56e-3, 14.58, 34.61) * positive(5.99e-3 * (T - 13.56) * (38.29 - T))
        births = hatched * _briere(T, 7.86e-5, 11.36, 39.17) / death
        return [[births - death]], [births / p.K]

    def matrices(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the order Ev, Iv, E, I."""
        T = temperature(t)
        death, incubation = _death(T, 0.148, 9.16, 37.73, 0.5), _briere(T, 6.65e-5, 10.68, 45.9)
        bites = _briere(T, p.biting, 13.35, 40.08)
        to_vectors = bites * _briere(T, 4.91e-4, 12.22, 37.46) * y[..., 0]
        to_hosts = bites * _briere(T, 8.49e-4, 17.05, 35.83)
        F = [[0, 0, 0, to_vectors], [0, 0, 0, 0], [0, to_hosts, 0, 0], [0, 0, 0, 0]]
        V = [
            [incubation + death, 0, 0, 0],
            [-incubation, death, 0, 0],
            [0, 0, 1 / 5.9, 0],
            [0, 0, -1 / 5.9, 1 / 5],
        ]
        return matrix(t, F), matrix(t, V)

    return Equations(period, edges, stages, matrices, held)


def larvae(params: Mapping[str, float]) -> Equations:
    p = SimpleNamespace(**params)
    larva, adult = (0.1, 8.0, 37.0, 0.5), (0.12, 9.0, 36.0, 0.4)

    def temperature(t: Real) -> Real:
        return p.T_mean + p.T_amp * _summer(t)

    def stages(t: float) -> tuple[list[list[float]], list[float]]:
        T = temperature(t)
        laying, emergence = _briere(T, p.eggs, 12.0, 34.5), _briere(T, 1e-4, 10.0, 39.0)
        return [[-emergence - _death(T, *larva), laying], [emergence, -_death(T, *adult)]], [1 / p.room, 0.0]

    def matrices(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the order Ev, Iv, Ih."""
        T = temperature(t)
        death, bites, incubation = (
            _death(T, *adult),
            _briere(T, p.biting, 11.0, 40.0),
            _briere(T, 7e-5, 13.0, 44.0),
        )
        F = [[0, 0, 0.5 * bites * y[..., 1]], [0, 0, 0], [0, 0.6 * bites, 0]]
        V = [[incubation + death, 0, 0], [-incubation, death, 0], [0, 0, p.recovery]]
        return matrix(t, F), matrix(t, V)

    levels = *_LARVAL_LIMITS, *floor_limits(*larva), *floor_limits(*adult)
    return Equations(YEAR, turns(temperature, YEAR, levels), stages, matrices)
