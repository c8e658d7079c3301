"""The true R0 and the papers' stand-ins for it, each as a function of a model and arrays of parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxseason as js

Values = Mapping[str, Any]
Threshold = Callable[[js.Model, Values], np.ndarray]

_VARIED = (
    *("alpha", "alpha_h", "alpha_m", "alpha_n", "alpha_v", "mu_v", "d_v", "kill_start", "K_r", "Pi_r"),
    *("beta", "beta_hr", "beta_m", "beta_r", "beta_rh", "beta_s", "beta_T"),
)
_LARGE = 1e8
_HARMONICS = np.arange(-60, 61)


def true_r0(model: js.Model, values: Values) -> np.ndarray:
    return _swept(model, values, "r0")


def averaged_r0(model: js.Model, values: Values) -> np.ndarray:
    return _swept(model, values, "r0_averaged")


def _swept(model: js.Model, values: Values, variable: str) -> np.ndarray:
    """All that any study varies is a column, so that one compilation serves all the sweeps of a model."""
    fixed = {**model.params, **values}
    varied = {name: fixed.pop(name) for name in _VARIED if name in fixed}
    columns = np.broadcast_arrays(*varied.values())
    table = pd.DataFrame({name: column.ravel() for name, column in zip(varied, columns, strict=True)})
    result = js.sweep(model, table, fixed, averaged=variable == "r0_averaged")
    return result[variable].values.reshape(columns[0].shape)


def autonomous_r0(model: js.Model, values: Values) -> np.ndarray:
    """R0^A of malaria_immunity and zika: the seasonal factor is 1, and mosquitoes die at the rate d_v."""
    p = {**model.params, **values}
    # The seasons enter as a + sin and a + cos. A huge `a`, divided out of the rates, leaves a factor of 1.
    rates = [name for name in p if name.startswith("alpha_") or name in ("mu_v", "d_v")]
    return true_r0(model, p | {name: p[name] / _LARGE for name in rates} | dict(a=_LARGE))


def time_average_r0(model: js.Model, values: Values) -> np.ndarray:
    """[R0] of the same two: the seasonal factor, the death rate and the mosquitoes each take their mean."""
    p = {**model.params, **values}
    means = {name: p[name] * p["a"] for name in p if name.startswith("alpha_") or name == "d_v"}
    distinct, places = np.unique(p["d_v"], return_inverse=True)
    mosquitoes = (
        p["mu_v"] * np.array([_mean_mosquitoes(d_v, p["a"], p["period"]) for d_v in distinct])[places]
    )
    return autonomous_r0(model, p | means | dict(mu_v=mosquitoes * means["d_v"]))


def _mean_mosquitoes(d_v: float, a: float, period: float) -> float:
    """Of the periodic solution of S' = (a + sin) − d_v (a + cos) S, by its Fourier series."""
    neighbours = np.abs(_HARMONICS - _HARMONICS[:, None]) == 1
    losses = np.diag(2j * np.pi * _HARMONICS / period + d_v * a) + d_v / 2 * neighbours
    births = a * (_HARMONICS == 0) + _HARMONICS * (np.abs(_HARMONICS) == 1) / 2j
    return np.linalg.solve(losses, births)[_HARMONICS == 0].real.item()


IBRAHIM_STAND_INS: dict[str, Threshold] = {"R0^A": autonomous_r0, "[R0]": time_average_r0}
