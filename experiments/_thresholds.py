"""The true R0 and the averaged one, each as a function of a model and arrays of parameters."""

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
