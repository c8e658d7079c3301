"""R0 for each cell of a gridded monthly climatology."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._climate.land import on_land
from jaxseason._climate.mean_year import MONTH_EDGES, YEAR, mean_year
from jaxseason._climate.months import FrozenMonths
from jaxseason._execution.placement import Client, Placement, StorePath, placed
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params, require_model
from jaxseason._model.progress import Progress
from jaxseason._model.untraceable import plain_python
from jaxseason._sweep.draws import spread_draws
from jaxseason._sweep.points import Grid, Points, SweptColumn, points_of
from jaxseason._sweep.sweep import sweep
from jaxseason._tracing.entries import exposing
from jaxseason.forcing import Harmonics, Interpolant

_POSSIBLE = dict(temperature=(-100.0, 70.0, "°C"), rainfall=(0.0, 1e4, "mm/day"))
_MONTHS = pd.date_range("2001-01", periods=12, freq="MS")


@plain_python
@placed
def r0_map(
    model: Model,
    climatology: xr.Dataset,
    params: Params | None = None,
    *,
    grid: Grid | None = None,
    land: bool = False,
    monthly: bool = False,
    gradients: str | Sequence[str] = (),
    rtol: float = 1e-6,
    progress: Progress | None = None,
    outbreak: str | None = None,
    device: str | None = None,
    precision: str = "float64",
    client: Client = None,
    store: StorePath = None,
) -> xr.Dataset:
    """R0 in each cell, under the mean year of that cell's twelve months.

    Args:
        model: A model with a parameter `temperature`, `rainfall` or both.
        climatology: What `js.read_climatology` gives: `temperature` (°C), `rainfall` (mm/day) or both, on
            `month` (1 to 12) and any other dimensions.
        grid: Further axes or draws, as `js.sweep` takes them. Their dimensions follow the climatology's.
        land: Whether to compute only the cells that hold some land, and to add the coordinate `land_area`, in
            km². The others count as masked. It needs the extra `maps`.
        monthly: Whether to add `frozen_r0` on `month`, the R0 if that month's climate lasted for ever, and
            `months_suitable`, the number of months in which that exceeds 1.
        params, gradients, rtol, progress, outbreak, device, precision, client: As for `js.sweep`.
        store: A Zarr folder that takes the cells chunk by chunk. Running the same map again finishes it.

    Returns:
        What `js.sweep` gives, on the climatology's coordinates. A cell that lacks a month of a variable
        that the model takes has the status `MISSING_INPUT`.
    """
    require_model(model)
    climatology = on_land(_checked(climatology)) if land else _checked(climatology)
    grid = spread_draws(model, {} if grid is None else grid)
    model = exposing(model, grid, params)
    # The mean year of any record tells which variables the model takes, and its period.
    plain = mean_year(pd.DataFrame(dict.fromkeys(climatology, 0.0), _MONTHS), model, params)
    for name in plain.keys() & set(params or ()):
        raise ModelError(f"The climatology and the parameters both give {name}. Leave out one of the two.")
    cells = _cells(climatology[list(plain)], plain)
    cells = cells.times(points_of(model, grid))
    attrs = dict(kind="map", climate=str(climatology.attrs.get("source", "")))
    placement = Placement(device=device, precision=precision, client=client, store=store)
    options: dict[str, Any] = dict(gradients=gradients, rtol=rtol, progress=progress, outbreak=outbreak)
    months = FrozenMonths(model, params, plain, rtol, placement) if monthly else None
    result = sweep(model, cells, params, **options, **placement, _attrs=attrs, _supplement=months)
    if months:
        months.warn_of_flagged()
    return result


def _checked(climatology: Any) -> xr.Dataset:
    names = [name for name in _POSSIBLE if isinstance(climatology, xr.Dataset) and name in climatology]
    if not names:
        raise ModelError("A map needs a Dataset with temperature or rainfall. Use js.read_climatology(path).")
    for name in names:
        array = climatology[name]
        if "month" not in array.dims or sorted(array["month"].values.tolist()) != list(range(1, 13)):
            raise ModelError(
                f"The climatology's {name} needs a dimension `month`, numbered 1 to 12. Use "
                "js.read_climatology(path), or .groupby('time.month').mean()."
            )
    ordered = climatology.indexes["month"].is_monotonic_increasing
    return climatology[names] if ordered else climatology[names].sortby("month")


def _cells(climatology: xr.Dataset, plain: dict[str, Any]) -> Points:
    """Forcings take five times the memory of their months, so they are made a chunk at a time."""
    makers: dict[str, Any] = dict(temperature=_temperatures, rainfall=_rains)
    columns, sizes = {}, dict[str, int]()
    for name, forcing in plain.items():
        array = climatology[name].transpose(..., "month")
        dims = tuple(map(str, array.dims[:-1]))
        columns[name] = SweptColumn(
            dims, _possible(name, array.values), functools.partial(makers[name], forcing)
        )
        sizes |= dict(zip(dims, array.shape, strict=False))
    coords = climatology.drop_dims("month").coords
    return Points(sizes, columns, {str(name): x.variable.to_base_variable() for name, x in coords.items()})


def _possible(name: str, values: np.ndarray) -> np.ndarray:
    low, high, unit = _POSSIBLE[name]
    wrong = values[(values < low) | (values > high)] if values.dtype.kind in "iuf" else values.ravel()
    if wrong.size:
        raise ModelError(
            f"The climatology's {name} holds {wrong[0]}. Give numbers in {unit}, with NaN in masked cells."
        )
    return values


def _temperatures(plain: Harmonics, months: np.ndarray) -> Harmonics:
    """The mean year of each row. It is linear in the months, so twelve of them give all the others."""
    means, waves = (months @ basis for basis in _unit_years())
    orders = np.arange(1, waves.shape[-1] + 1)
    period = np.full(len(months), plain.period)
    peaks = period[:, None] * np.angle(waves) / (2 * np.pi * orders)
    return eqx.tree_at(
        lambda h: (h.mean, h.amplitude, h.peak, h.period), plain, (means, abs(waves), peaks, period)
    )


@functools.cache
def _unit_years() -> tuple[np.ndarray, np.ndarray]:
    """The mean and the complex amplitudes of a year in which one month is 1 and the others are 0."""
    years = [mean_year(pd.DataFrame(dict(temperature=row), _MONTHS))["temperature"] for row in np.eye(12)]
    orders = np.arange(1, years[0].amplitude.size + 1)
    waves = [year.amplitude * np.exp(2j * np.pi * orders * year.peak / YEAR) for year in years]
    return np.array([year.mean for year in years]), np.array(waves)


def _rains(plain: Interpolant, months: np.ndarray) -> Interpolant:
    """The mean year of each row. Its running total is read off at twelfths, as the months are unequal."""
    from scipy.interpolate import PchipInterpolator

    lengths = np.diff(MONTH_EDGES)
    totals = np.cumsum(np.tile(np.nan_to_num(months) * lengths, 3), -1)
    running = PchipInterpolator(np.cumsum(np.tile(lengths, 3)), totals, axis=-1)
    twelfths = np.maximum(np.diff(running(np.linspace(YEAR, 2 * YEAR, 13))), 0) * (12 / YEAR)
    twelfths[np.isnan(months).any(-1)] = np.nan
    return Interpolant(twelfths, nonnegative=True, period=plain.period)
