"""A loop over the points: DOP853 for the orbit and the monodromy matrix, and Brent's method on ln λ."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.cases import Case, each_point
from benchmarks.equations import SCALARS, Equations
from benchmarks.peers import Solver

SETTINGS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)  # DOP853's rtol


def solver(case: Case, rtol: float) -> Solver:
    return lambda points: np.array([_r0(case, SimpleNamespace(**p), rtol) for p in each_point(points)])


def _r0(case: Case, p: Any, rtol: float) -> float:
    model, n = case.equations, case.equations.size
    start = np.append(np.eye(n), _orbit_start(model, p, rtol))

    def rates(t: float, y: np.ndarray, weight: float) -> np.ndarray:
        t, z = float(t), float(y[-1])
        F, V = model.linearised(t, z, p, SCALARS)
        source, loss = model.orbit(t, p, SCALARS) if model.orbit else (0.0, 0.0)
        return np.concatenate((((weight * F - V) @ y[:-1].reshape(n, n)).ravel(), (source - loss * z,)))

    def log_radius(log_lambda: float) -> float:
        end = _integrate(rates, start, model.period(p), rtol, math.exp(-log_lambda))
        return math.log(abs(np.linalg.eigvals(end[:-1].reshape(n, n))).max())

    return math.exp(brentq(log_radius, *np.log(case.bracket), xtol=min(5e-7, rtol / 20)))


def _orbit_start(model: Equations, p: Any, rtol: float) -> float:
    """The equation is linear, so one period from 0 and the total loss give its periodic solution."""

    def rates(t: float, y: np.ndarray) -> list[float]:
        source, loss = model.orbit(t, p, SCALARS)
        return [source - loss * y[0], loss]

    if model.orbit is None:
        return 0.0
    end, decay = _integrate(rates, np.zeros(2), model.period(p), rtol / 10)
    return end / -math.expm1(-decay)


def _integrate(rates: Any, start: np.ndarray, period: float, rtol: float, *args: float) -> np.ndarray:
    return solve_ivp(rates, (0, period), start, "DOP853", rtol=rtol, atol=rtol / 100, args=args).y[:, -1]
