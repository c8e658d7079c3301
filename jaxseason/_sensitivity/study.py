"""Global sensitivity: an output over ranges of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._execution.placement import Client, Placement, StorePath, placed
from jaxseason._model.errors import ModelError, require_known, require_no_clash, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress
from jaxseason._model.untraceable import plain_python
from jaxseason._sensitivity import designs, indices
from jaxseason._sensitivity.outputs import StudiedOutput, output_of
from jaxseason._sweep.draws import Draws, as_table
from jaxseason._sweep.points import parameter_attrs
from jaxseason._tracing.entries import exposing

_MEASURES = dict(
    prcc="partial rank correlation",
    first_order="first-order Sobol index",
    total="total Sobol index",
    dgsm="mean squared derivative",
    total_bound="upper bound on the total Sobol index",
)
_RESERVED = [f"{name}{end}" for name in _MEASURES for end in ("", "_low", "_high")]
_RESERVED += ["sample", "wrt", "status", "gradient"]


@plain_python
@placed
def study(
    model: Model | Callable[[pd.DataFrame], Any],
    ranges: designs.Ranges = None,
    params: Params | None = None,
    *,
    design: str = "lhs",
    samples: int | Draws = 1024,
    seed: int = 0,
    gradients: bool = False,
    outcome: str | None = None,
    horizon: Any = None,
    rtol: float | None = None,
    progress: Progress | None = None,
    device: str | None = None,
    precision: str = "float64",
    client: Client = None,
    store: StorePath = None,
) -> xr.Dataset:
    """Sample the parameters, or take given draws, and measure how much each matters to R0 or another output.

    Args:
        model: The model. Or any function from a DataFrame of samples to one number for each row.
        ranges: Parameter → (low, high), or a SciPy distribution. Or a list of parameters whose ranges the
            model's `about` holds; the default is all of those.
        params: Values that override the model's own, for the parameters that stay fixed.
        design: "lhs", a Latin hypercube; or "sobol", which adds Sobol indices. That rounds `samples` up to a
            power of two, and computes it (parameters + 2) times.
        samples: The number of samples. Or given draws, in place of `ranges`: a DataFrame, or a Dataset on
            `chain` and `draw`. They may be correlated, so they have no Sobol indices, and no `total_bound`.
        seed: The same seed gives the same samples.
        gradients: Whether to add the measures from R0's exact gradient.
        outcome: A variable of `js.sweep_outcomes`, to study in place of R0.
        horizon: How long to simulate for that outcome.
        rtol: The tolerance of `js.sweep` or `js.sweep_outcomes`.
        progress: True for a progress bar, or a function to call with the work done and its total.
        device, client: As for `js.sweep`. They need a model, not a function.
        precision: As for `js.sweep`, in a study of R0.
        store: A Zarr folder that takes the sweep of the samples, in a study of R0. Running the same study
            again finishes it.

    Returns:
        On `sample`: the parameters, the output and `status`. On `wrt`: `prcc`, and where asked for
        `first_order`, `total`, `dgsm` and `total_bound`, each with the `_low` and `_high` of its 95 %
        interval. The attributes hold the output's distribution, and the number `flagged`.
    """
    placement = Placement(device=device, precision=precision, client=client, store=store)
    require_known("design", [design], designs.DESIGNS)
    is_given = not (np.isscalar(samples) or samples is None)
    given = as_table(model if isinstance(model, Model) else None, samples) if is_given else None
    model = exposing(model, ranges if given is None else given, params) if isinstance(model, Model) else model
    output = output_of(model, params, gradients, outcome, horizon, rtol, progress, placement)
    if given is None:
        drawn = designs.drawn(designs.distributions(output.model, ranges, params), design, samples, seed)
    else:
        drawn = designs.given(output.model, given, ranges, params, design)
    require_no_clash(drawn.table, [*_RESERVED, output.name])
    result = output.compute(pd.DataFrame(drawn.table))
    x, y = np.array(list(drawn.table.values())), result[output.name].values.astype(float)
    usable = np.flatnonzero(np.isfinite(y[: drawn.independent]))
    _judge(result, y, len(usable), len(x))
    measures = indices.prcc(x[:, usable], y[usable])
    if design == "sobol":
        measures |= _sobol(y.reshape(len(x) + 2, -1))
    if gradients:
        measures |= _dgsm(result, drawn, x, usable)
    result.attrs |= _record(output, y, drawn.independent) | drawn.record
    return _assembled(result, output, drawn.table, measures)


def _judge(result: xr.Dataset, y: np.ndarray, usable: int, parameters: int) -> None:
    status, flagged = result["status"], np.count_nonzero(result["status"])
    meanings = dict(zip(status.attrs["flag_values"], status.attrs["flag_meanings"].split(), strict=True))
    counts = zip(*np.unique(status.values[status.values != 0], return_counts=True), strict=True)
    causes = ", ".join(f"{count:,} {meanings[code]}" for code, count in counts)
    lost = f"{flagged:,} of {len(y):,} samples have no value ({causes})."
    if usable < parameters + designs.SPARE_SAMPLES:
        raise ModelError(f"{lost} That leaves too few for a study. Narrow the ranges, or draw more samples.")
    if flagged:
        warn(f"{lost} The measures describe the others, and may be biased. See `status`.")
    if np.nanmin(y) == np.nanmax(y):
        warn(f"The output is {np.nanmin(y):.6g} in every sample, so no parameter can be ranked.")


def _sobol(blocks: np.ndarray) -> indices.Measures:
    whole = np.isfinite(blocks).all(0)
    if whole.sum() < designs.SPARE_SAMPLES:
        raise ModelError(
            "Too few samples have a value in every block of the Sobol design. Narrow the ranges."
        )
    return indices.sobol(blocks[:, whole])


def _dgsm(result: xr.Dataset, drawn: designs.Samples, x: np.ndarray, usable: np.ndarray) -> indices.Measures:
    gradient = result["gradient"].values.T.astype(float)
    kept = usable[np.isfinite(gradient[:, usable]).all(0)]
    if len(kept) < designs.SPARE_SAMPLES:
        raise ModelError("Too few samples have a gradient. Study these ranges without gradients.")
    if len(kept) < len(usable):
        warn(f"{len(usable) - len(kept):,} samples have an R0 but no gradient, and are left out of `dgsm`.")
    measures = indices.dgsm(gradient[:, kept])
    if drawn.shares is None:
        return measures
    scales = np.array([*map(indices.poincare_scale, drawn.laws, x[:, kept], drawn.shares[:, kept])])
    return measures | indices.total_bound(gradient[:, kept], scales, result["r0"].values[kept].astype(float))


def _record(output: StudiedOutput, y: np.ndarray, independent: int) -> dict[str, Any]:
    drawn, record = y[:independent], dict(kind="study", output=output.name, independent=independent)
    record |= dict(flagged=int(np.isnan(y).sum()), **indices.spread(drawn[np.isfinite(drawn)]))
    return record | (indices.probability_above_one(drawn) if output.name == "r0" else {})


def _assembled(
    result: xr.Dataset, output: StudiedOutput, table: dict[str, np.ndarray], measures: indices.Measures
) -> xr.Dataset:
    about = {name: parameter_attrs(output.model, name) if output.model else {} for name in table}
    coords = {name: ("sample", values, about[name]) for name, values in table.items()}
    meanings = {name: dict(long_name=meaning) for name, meaning in _MEASURES.items()}
    variables = {name: ("wrt", values, meanings.get(name, {})) for name, values in measures.items()}
    return result.assign_coords(coords).assign_coords(wrt=list(table)).assign(variables)
