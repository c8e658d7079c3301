"""Parameters that vary in time: functions of t, series, and climate records."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.typing import ArrayLike

from jaxseason._dynamics.clock import Clock, are_dates, as_dates, increasing
from jaxseason._dynamics.kernels.record import Record
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import DAYS_PER_UNIT, Model, Params, whole_arrays
from jaxseason._model.precision import as_array
from jaxseason._tables import cadence
from jaxseason._tracing import user_code

_LONGEST_BRIDGE = 31.0  # days
_SLACK = 1e-9  # of a bridge, for rounding


class Gap(NamedTuple):
    """A stretch of time for which a parameter has no value."""

    name: str
    begin: float
    end: float


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A verb's `params`, sorted into what `bind` takes and what `integrate` varies."""

    clock: Clock
    fixed: dict[str, Any]  # numbers and forcings
    varying: dict[str, Any]  # callable pytrees, in place of numbers
    gaps: list[Gap]

    @property
    def knots(self) -> np.ndarray:
        """The times at which a record bends."""
        records = [value for value in (self.fixed | self.varying).values() if isinstance(value, Record)]
        return np.unique(np.concatenate([[], *(record.times for record in records)]))

    @property
    def extent(self) -> tuple[float, float]:
        """The first and last times that all the records reach."""
        first = max(gap.end for gap in self.gaps if gap.begin == -np.inf)
        return first, min(gap.begin for gap in self.gaps if gap.end == np.inf)

    @property
    def has_breaks(self) -> bool:
        return bool(self.gaps) or any(_own_jumps(function).size for function in self.varying.values())

    def breaks(self, begin: float, end: float) -> np.ndarray:
        """The records' knots, and the jumps between these times of the functions that declare any."""
        jumps = [self.knots, *(_declared_jumps(function, begin, end) for function in self.varying.values())]
        if any(isinstance(x, jax.core.Tracer) for x in jumps):
            return jax.numpy.sort(jax.numpy.concatenate(jumps))  # type: ignore[return-value]
        return np.unique(np.concatenate(jumps))

    def params_at(self, time: ArrayLike) -> dict[str, Any]:
        t = as_array("The time", time)[()]
        return self.fixed | {name: as_array(f"Parameter {name!r}", f(t)) for name, f in self.varying.items()}

    def covers(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether each stretch is free of long gaps. Warns of the short ones that those stretches bridge."""
        covered = np.ones(len(begins), bool)
        for gap in filter(self._is_long, self.gaps):
            covered &= ~self._meets(gap, begins, ends)
        if bridged := [gap for gap in self.gaps if self._meets(gap, begins, ends)[covered].any()]:
            warn(
                f"Straight lines bridge {len(bridged)} short gap(s) in the records, the first in "
                f"{bridged[0].name!r} at {self.clock.text(bridged[0].begin)}."
            )
        return covered

    def require_cover(self, begin: float, end: float) -> None:
        if not self.covers(np.array([begin]), np.array([end]))[0]:
            gap = next(gap for gap in self.gaps if self._is_long(gap) and self._meets(gap, begin, end))
            raise ModelError(
                f"{gap.name!r} has no values from {self.clock.text(max(gap.begin, begin))} to "
                f"{self.clock.text(min(gap.end, end))}. Fill that gap, or choose times that avoid it."
            )

    @property
    def _bridge(self) -> float:
        return _LONGEST_BRIDGE / DAYS_PER_UNIT[self.clock.unit]

    def _is_long(self, gap: Gap) -> bool:
        return gap.end - gap.begin > self._bridge * (1 + _SLACK)

    def _meets(self, gap: Gap, begins: Any, ends: Any) -> Any:
        return (begins < gap.end - _SLACK * self._bridge) & (ends > gap.begin + _SLACK * self._bridge)


def read_timeline(model: Model, params: Params | None, climate: Any, clock: Clock) -> Timeline:
    """Call it in float64."""
    if isinstance(params, xr.Dataset):
        raise ModelError("params must be a dict of name → value. Pass a climate record as climate=.")
    given, timeline = whole_arrays(model, params), Timeline(clock, {}, {}, [])
    for name, series in _climate_series(model, climate, given).items():
        given[name] = _record(name, *_climate_rows(series, clock), timeline.gaps)
    for name, value in given.items():
        if _is_series(value, model.params[name]):
            value = _record(name, *_series_rows(name, value, clock), timeline.gaps)
        if callable(value) and _is_number(model.params[name]):
            timeline.varying[name] = _checked_function(model, name, value)
        else:
            timeline.fixed[name] = value
    return timeline


def _is_number(own: Any) -> bool:
    return not (own is None or callable(own) or isinstance(own, Mapping))


def _is_series(value: Any, own: Any) -> bool:
    if isinstance(value, xr.DataArray):
        return "time" in value.dims
    return isinstance(value, pd.Series) and (not _is_number(own) or np.ndim(own) == 0)


def _checked_function(model: Model, name: str, function: Any) -> Any:
    if name == model.period:
        raise ModelError(f"{name!r} is the period, which cannot vary in time. Give it one number.")
    role, shape = f"The function of time for {name!r}", np.shape(model.params[name])
    value = jax.eval_shape(lambda t: user_code.call(role, lambda: jax.numpy.asarray(function(t))), 0.0)
    if value.shape != shape:
        raise ModelError(f"{role} gives shape {value.shape}. Give the parameter's own shape, {shape}.")
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def _own_jumps(function: object) -> np.ndarray:
    return as_array("jumps", getattr(getattr(function, "func", function), "jumps", ())).ravel()


def _declared_jumps(function: Any, begin: float, end: float) -> np.ndarray:
    source, jumps = getattr(function, "func", function), _own_jumps(function)
    if not jumps.size or not hasattr(source, "period"):
        return jumps
    if isinstance(source.period, jax.core.Tracer):
        raise ModelError(
            "A forcing that stands in for a number must have a period that JAX does not trace. Make the "
            "forcing inside the function that JAX transforms, with a plain number for its period."
        )
    period = float(source.period)
    return (period * np.arange(begin // period, end // period + 1)[:, None] + jumps % period).ravel()


def _climate_series(model: Model, climate: Any, given: Params) -> dict[str, xr.DataArray]:
    if climate is None:
        return {}
    if not (isinstance(climate, xr.Dataset) and "time" in climate.coords and are_dates(climate["time"])):
        raise ModelError("climate must be a Dataset on dates, such as js.read_climate gives.")
    names = [name for name in ("temperature", "rainfall") if name in model.params and name in climate]
    if not names:
        raise ModelError(
            f"A climate sets the parameters temperature and rainfall, and {model.name} has none that this "
            "record holds. Leave the record out, or pass its series in params."
        )
    if twice := [name for name in names if name in given]:
        raise ModelError(f"{twice[0]!r} is set both by the climate and in params. Set it once.")
    if any(climate[name].dims != ("time",) for name in names):
        raise ModelError("climate must be the record of one place. Select one with climate.sel(...).")
    return {name: climate[name] for name in names}


def _climate_rows(series: xr.DataArray, clock: Clock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """When each row begins and ends, and its value: the mean of that hour, day or month."""
    dates = as_dates(series["time"], "The climate's time")
    if cadence.is_monthly(dates):
        dates = cadence.month_starts(dates)
        ends = dates + pd.DateOffset(months=1)
    elif cadence.usual_step(dates) >= 5 * cadence.DAY and cadence.usual_step(dates).seconds == 0:
        ends = dates + pd.to_timedelta(cadence.lengths_in_days(dates), unit="D")
    else:
        ends = dates + cadence.usual_step(dates)
    return increasing(clock.times(dates), "The climate's dates"), clock.times(ends), series.values


def _series_rows(name: str, series: Any, clock: Clock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_climate_rows`, for values at instants."""
    if isinstance(series, xr.DataArray):
        if "time" not in series.coords:
            raise ModelError(f"The series for {name!r} has no times. Give it a `time` coordinate.")
        series = series.transpose("time", ...)
    index, what = series.index if isinstance(series, pd.Series) else series["time"], f"The times of {name!r}"
    times = increasing(clock.times(as_dates(index, what)) if are_dates(index) else index, what)
    return times, times, series.to_numpy()


def _record(name: str, begins: np.ndarray, ends: np.ndarray, values: np.ndarray, gaps: list[Gap]) -> Record:
    """The line through the middle of each row that has a value. What is missing is added to `gaps`."""
    try:
        values = np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError):
        raise ModelError(f"The series for {name!r} must hold numbers.") from None
    rows = np.flatnonzero(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))
    if len(rows) < 2:
        raise ModelError(f"The series for {name!r} has fewer than two values. Give more, or one number.")
    before, after = rows[:-1], rows[1:]
    lasting = ends[before] - begins[before]
    skips = (after - before > 1) | ((lasting > 0) & (begins[after] - ends[before] > lasting / 2))
    edges = zip(
        [-np.inf, *ends[before[skips]], ends[rows[-1]]],
        [begins[rows[0]], *begins[after[skips]], np.inf],
        strict=True,
    )
    gaps.extend(Gap(name, begin, end) for begin, end in edges)
    return Record((begins[rows] + ends[rows]) / 2, values[rows])
