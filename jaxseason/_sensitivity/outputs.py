"""What a global study measures: R0, a simulated outcome, or any function of the samples."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._execution.placement import Placement, given
from jaxseason._model.errors import ModelError, ModelWarning, require_known
from jaxseason._model.model import Model, Params, overridden, require_model
from jaxseason._model.progress import Progress
from jaxseason._sweep.sweep import sweep
from jaxseason._version import FORMAT_VERSION

_FINITE_ATTRS = dict(long_name="status", flag_values=np.array([0, 1], np.int8), flag_meanings="ok not_finite")


class StudiedOutput(NamedTuple):
    name: str
    model: Model | None
    compute: Callable[[pd.DataFrame], xr.Dataset]  # the output, NaN where `status` is not 0, on `sample`


def output_of(
    model: Any,
    params: Params | None,
    gradients: bool,
    outcome: str | None,
    horizon: Any,
    rtol: float | None,
    progress: Progress | None,
    placement: Placement,
) -> StudiedOutput:
    if callable(model):
        if params or gradients or outcome or horizon is not None or rtol:
            raise ModelError("params, gradients, outcome, horizon and rtol need a Model, not a function.")
        if unused := given(placement):
            raise ModelError(
                f"A study only calls its function, so it has no use for {' or '.join(unused)}. Pass that to "
                "the verb that the function calls."
            )
        return StudiedOutput("value", None, functools.partial(_of_function, model))
    require_model(model)
    overridden(model, params)
    options: dict[str, Any] = dict(progress=progress) | ({} if rtol is None else dict(rtol=rtol))
    if outcome is None and horizon is None:
        options |= placement
        return StudiedOutput("r0", model, functools.partial(_of_r0, model, params, gradients, options))
    if outcome is None or horizon is None or gradients:
        raise ModelError("A simulated outcome needs both its name and a horizon, and has no gradients.")
    if {"precision", "store"} & set(given(placement)):
        raise ModelError(
            "A simulated outcome is computed in float64 and kept in memory. Leave out precision (--float32) "
            "and store (--store)."
        )
    options |= dict(device=placement["device"], client=placement["client"])
    return StudiedOutput(
        outcome, model, functools.partial(_simulated, model, params, outcome, horizon, options)
    )


def _of_r0(model: Model, params: Params | None, gradients: bool, options: dict, table: Any) -> xr.Dataset:
    result = sweep(model, table, params, gradients=list(table) if gradients else (), **options)
    return _on_sample(result[["r0", "status"] + ["gradient"] * bool(gradients)].load())


def _simulated(
    model: Model, params: Params | None, outcome: str, horizon: Any, options: dict, table: Any
) -> xr.Dataset:
    from jaxseason._dynamics.outcomes import sweep_outcomes  # diffrax is slow to import

    with warnings.catch_warnings():  # the study counts the failures itself
        warnings.filterwarnings("ignore", ".* simulations did not end well", ModelWarning)
        quiet = {name: value for name, value in options.items() if name != "progress"}
        one = sweep_outcomes(model, table[:1], params, horizon=horizon, **quiet)
        require_known("outcome", [outcome], [str(name) for name in one if not str(name).startswith("status")])
        result = sweep_outcomes(model, table, params, horizon=horizon, **options)
    return _on_sample(result[[outcome, "status"]])


def _on_sample(result: xr.Dataset) -> xr.Dataset:
    return result.drop_vars(list(result.coords)).rename_dims(scenario="sample")


def _of_function(function: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> xr.Dataset:
    returned = function(table)
    try:
        values = np.asarray(returned, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(table),):
        raise ModelError(
            f"The function must return one number for each of the table's {len(table):,} rows. From a "
            "Dataset, return one variable."
        )
    failed, about = ~np.isfinite(values), returned.attrs if isinstance(returned, xr.DataArray) else {}
    variables = dict(
        value=("sample", np.where(failed, np.nan, values), about),
        status=("sample", failed.astype(np.int8), _FINITE_ATTRS),
    )
    return xr.Dataset(variables, attrs=dict(format_version=FORMAT_VERSION))
