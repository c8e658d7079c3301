"""Thresholds, such as the true R0, as functions of a model and arrays of parameters."""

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
    """All that any study varies is a column, so that one compilation serves all the sweeps of a model."""
    fixed = {**model.params, **values}
    varied = {name: fixed.pop(name) for name in _VARIED if name in fixed}
    columns = np.broadcast_arrays(*varied.values())
    table = pd.DataFrame({name: column.ravel() for name, column in zip(varied, columns, strict=True)})
    return js.sweep(model, table, fixed)["r0"].values.reshape(columns[0].shape)


def at_presets(name: str, stand_ins: Mapping[str, Threshold]) -> pd.DataFrame:
    models = [js.catalogue.load(name, preset) for preset in js.catalogue.presets(name)]
    thresholds = {"true R0": true_r0, **stand_ins}
    columns = {label: [f(model, {}).item() for model in models] for label, f in thresholds.items()}
    return pd.DataFrame({"model": [model.name for model in models], **columns})
