"""The time axis of a NetCDF variable, as the CF conventions define it."""

import dataclasses
import re
import warnings

import cftime
import numpy as np
import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._tables.names import month_number
from jaxseason._tables.spans import span_in_words

_MONTH_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LONGEST_MONTH = 32  # days, with a margin
_YEAR = 360  # days, in the shortest calendar


@dataclasses.dataclass(frozen=True)
class Months:
    numbers: np.ndarray  # of each layer, 1 to 12
    days: np.ndarray  # in each layer's month
    years: np.ndarray | None = None  # none for means that belong to no one year


def is_dated(time: xr.DataArray) -> bool:
    return " since " in _units(time).lower()


def counts_months(time: xr.DataArray) -> bool:
    return not is_dated(time) or _units(time).lower().startswith("month")


def _units(time: xr.DataArray) -> str:
    """UDUNITS has five words for `since`."""
    return re.sub(r" +(after|from|ref) +| *@ *", " since ", str(time.attrs.get("units", "")).strip())


def _calendar(time: xr.DataArray) -> str:
    name = str(time.attrs.get("calendar", "standard")).lower()
    return "standard" if name in ("utc", "tai") else name  # they differ by seconds


def with_lone_time_as_an_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A file of one day or month may give its time no dimension."""
    dated = [str(name) for name in dataset.coords if is_dated(dataset[name])]
    return dataset.expand_dims(dated) if len(dated) == 1 and not dataset[dated[0]].ndim else dataset


def as_dates(what: str, time: xr.DataArray, values: np.ndarray) -> np.ndarray:
    """Numbers in the axis's unit as dates of its calendar."""
    try:
        if not np.isfinite(values.astype(float)).all():
            raise ValueError("some are missing")
        with warnings.catch_warnings(action="ignore"):  # that year 1 is outside the CF conventions
            return cftime.num2date(values.astype(float), _units(time), _calendar(time), has_year_zero=True)
    except (ValueError, OverflowError, AttributeError, TypeError, KeyError) as error:
        raise ModelError(
            f"{what} has times that cannot be read ({error}). Give them units like 'days since 2000-01-01'."
        ) from error


def bounds_of(dataset: xr.Dataset, time: xr.DataArray) -> np.ndarray | None:
    """Where each layer begins and ends, in the axis's unit, if the file says so in full."""
    for name in (time.attrs.get("climatology"), time.attrs.get("bounds")):
        bounds = dataset.get(str(name))
        if (
            bounds is not None
            and bounds.ndim == 2
            and time.dims[0] in bounds.dims
            and bounds.dtype.kind in "iuf"
        ):
            values = bounds.transpose(time.dims[0], ...).to_numpy().astype(float)
            is_in_own_unit = (_units(bounds) or _units(time)) == _units(time)
            if values.shape[1] == 2 and is_in_own_unit and np.all(np.abs(values) < 1e19) and values.any():
                return np.sort(values)
    return None


def days_spanned(dates: np.ndarray) -> np.ndarray:
    return np.array([(last - first).total_seconds() / 86400 for first, last in dates])


def spans_years(what: str, dataset: xr.Dataset, dim: str) -> bool:
    """Whether bounds say that each layer was made from the same season of several years."""
    time = dataset[dim]
    bounds = bounds_of(dataset, time) if is_dated(time) else None
    if bounds is None or counts_months(time):
        return bounds is not None and bool(np.diff(bounds).min() > 12)
    return bool(days_spanned(as_dates(what, time, bounds[:1]))[0] >= _YEAR + 27)


def read_months(what: str, dataset: xr.Dataset, dim: str) -> Months:
    """Each layer's month. Bounds count for more than the time, which may lie anywhere in or after it."""
    time = dataset[dim]
    if not is_dated(time):
        numbers = _numbered_months(what, time)
        return Months(numbers, _MONTH_LENGTHS[numbers - 1])
    bounds = bounds_of(dataset, time)
    if counts_months(time):
        return _counted_months(what, time, bounds)
    if bounds is None:
        return _months_at(what, time, time.to_numpy())
    edges = as_dates(what, time, bounds)
    days = days_spanned(edges)
    if days.max() <= _LONGEST_MONTH:
        return _months_at(what, time, bounds.mean(-1))
    if days.min() < _YEAR or days.max() < _YEAR + 27:
        raise _not_months(what, days.max())
    return _climatological_months(what, time, edges)


def _not_months(what: str, days: float) -> ModelError:
    return ModelError(f"{what} has a layer that spans {span_in_words(days)}. Give a mean for each month.")


def _numbered_months(what: str, time: xr.DataArray) -> np.ndarray:
    values = time.to_numpy()
    if re.fullmatch(r"months?|mon|time|t", str(time.name).lower()):
        if np.array_equal(values, np.arange(12)):
            return np.arange(1, 13)
        months = [
            month_number(each.decode("latin-1") if isinstance(each, bytes) else str(each)) for each in values
        ]
        if None not in months:
            return np.array(months, int)
    raise ModelError(
        f"{what} lies along {time.name!r}, which does not tell the months. Name it month and number it 1 to "
        "12, or give it units like 'days since 2000-01-01'."
    )


def _counted_months(what: str, time: xr.DataArray, bounds: np.ndarray | None) -> Months:
    """For units like `months since 1960-01-01`, which count calendar months."""
    start = re.match(r"months? since +(-?\d{1,9})-(\d{1,2})", _units(time).lower())
    counts, spans = time.to_numpy().astype(float), np.zeros(1) if bounds is None else np.diff(bounds).ravel()
    if start is None or not np.all(np.abs(counts) < 1e9):
        raise ModelError(
            f"{what} has times that cannot be read. Give them units like 'months since 2000-01'."
        )
    if bounds is not None and np.any(spans % 12 > 1.1):
        raise _not_months(what, 30.4 * np.max(spans % 12))
    if bounds is not None and np.all(spans % 12 > 0.5):
        counts = bounds[:, 0] + spans % 12 / 2
    years, numbers = np.divmod(
        12 * int(start[1]) + int(start[2]) - 1 + np.floor(counts + 1e-3).astype(int), 12
    )
    _require_one_a_month(what, years, numbers)
    return Months(numbers + 1, _MONTH_LENGTHS[numbers], years)


def _months_at(what: str, time: xr.DataArray, values: np.ndarray) -> Months:
    dates = as_dates(what, time, values)
    years, numbers, days = np.array([(date.year, date.month, date.daysinmonth) for date in dates]).T
    _require_one_a_month(what, years, numbers)
    return Months(numbers, days.astype(float), years)


def _require_one_a_month(what: str, years: np.ndarray, numbers: np.ndarray) -> None:
    if len(np.unique(12 * years + numbers)) < len(numbers):
        raise ModelError(
            f"{what} has several times in one month. Give monthly means of temperature and of rates, or "
            "monthly sums of amounts."
        )


def _climatological_months(what: str, time: xr.DataArray, edges: np.ndarray) -> Months:
    """Such bounds run from the month's start in the first year to its end in the last."""
    starts, ends = (np.array([_place_in_year(date) for date in side]) for side in edges.T)
    extents = (ends - starts + 0.1) % 12 - 0.1
    if np.ptp(starts) == 0:  # the bounds of the whole record, repeated
        numbers = _months_at(what, time, time.to_numpy()).numbers
    elif extents.max() > 1.1:
        raise _not_months(what, 30.4 * extents.max())
    else:
        numbers = np.floor(starts + np.maximum(extents, 0) / 2).astype(int) % 12 + 1
    _require_one_a_month(what, np.array([date.year for date in edges[:, 0]]), numbers)
    return Months(numbers, _usual_lengths(_calendar(time))[numbers - 1])


def _place_in_year(date: cftime.datetime) -> float:
    """In months from 0."""
    return date.month - 1 + (date.day - 1 + date.hour / 24) / date.daysinmonth


def _usual_lengths(calendar: str) -> np.ndarray:
    if calendar == "360_day":
        return np.full(12, 30.0)
    february = {"noleap": 28, "365_day": 28, "all_leap": 29, "366_day": 29}.get(calendar, _MONTH_LENGTHS[1])
    return np.where(np.arange(12) == 1, february, _MONTH_LENGTHS)
