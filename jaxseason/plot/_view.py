"""The part of a sweep that one plot shows, and its axes."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axis import Axis

from jaxseason._model.status import Status
from jaxseason.plot._colours import ColourScale, chance_scale, colour_scale
from jaxseason.plot._figure import chance_label, label, label_in, literal, r0_name, spaced, symbol

_ANSWERS = {  # the statuses that answer the question in words
    Status.OTHER_ROUTES_SUSTAIN: "the other routes alone sustain it",
    Status.NO_RESIDENT: "the resident cannot persist",
}
_CENTRES = dict(r0=1.0, r0_averaged=1.0, gradient=0.0, elasticity=0.0, growth_rate=0.0, frozen_r0=1.0)
_QUANTILES = "median", "low", "high"


def quantity_in(result: xr.Dataset, name: str) -> str:
    """The variable itself, or for a summary's quantile the one that was summarised."""
    return result.attrs.get("summarised", name) if name in _QUANTILES else name


def centre_of(result: xr.Dataset, name: str) -> float | None:
    return 0.5 if is_chance(result, name) else _CENTRES.get(quantity_in(result, name))


def is_chance(result: xr.Dataset, name: str) -> bool:
    return "summarised" in result.attrs and name.startswith("probability")


def summary_label(result: xr.Dataset, name: str) -> str:
    text = literal(result[name].attrs.get("long_name", name))
    units = result[name].attrs.get("units")
    return textwrap.fill(text, 45).replace("R0", "$R_0$") + f" ({literal(units)})" * bool(units)


def threshold_in(result: xr.Dataset) -> tuple[str, str] | None:
    """The variable whose line at 1 is drawn, and what it is called."""
    if "r0" in result:
        return "r0", r0_name(result)
    is_median = "median" in result and quantity_in(result, "median") == "r0"
    return ("median", f"median {r0_name(result)}") if is_median else None


@dataclasses.dataclass(frozen=True)
class View:
    result: xr.Dataset
    name: str
    averaged: bool

    @property
    def values(self) -> np.ndarray:
        return self.values_of(self.name)

    def values_of(self, name: str) -> np.ndarray:
        """Another variable in the shape of the one that is drawn, with NaN where it is not finite."""
        variable = self.result[name].variable.set_dims(self.result[self.name].sizes)
        values = np.asarray(variable.values, float)
        return np.where(np.isfinite(values), values, np.nan)

    @property
    def axes(self) -> list[xr.DataArray]:
        return [self.result[dim] for dim in self.result[self.name].dims]

    @property
    def centre(self) -> float | None:
        return centre_of(self.result, self.name)

    @property
    def scale(self) -> ColourScale:
        return self.scale_for(self.values)

    def scale_for(self, values: np.ndarray) -> ColourScale:
        return chance_scale() if is_chance(self.result, self.name) else colour_scale(values, self.centre)

    @property
    def band(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The 95 % band about a summary's median."""
        is_median = self.name == "median" and {"low", "high"} <= set(self.result)
        return (self.values_of("low"), self.values_of("high")) if is_median else None

    @property
    def partly_flagged(self) -> np.ndarray:
        """Where a summary lacks some of its draws."""
        lacking = (
            self.values_of("flagged") > 0
            if "summarised" in self.result.attrs and "flagged" in self.result
            else False
        )
        return lacking & np.isfinite(self.values)

    @property
    def r0(self) -> str:
        return r0_name(self.result)

    @property
    def r0_averaged(self) -> str:
        return f"averaged {self.r0}"

    @property
    def no_result(self) -> str:
        """What a legend calls the points without a value."""
        is_named = "number" in self.result.attrs and "status" in self.result
        causes = set(np.unique(self.result["status"]).tolist()) - {Status.OK} if is_named else set()
        return _ANSWERS.get(causes.pop(), "no result") if len(causes) == 1 else "no result"

    @property
    def label(self) -> str:
        if "summarised" in self.result.attrs:
            return summary_label(self.result, self.name)
        if self.name == "elasticity" and "wrt" in self.result.dims:
            return f"elasticity of {self.r0}"
        if self.name in ("gradient", "elasticity") and "wrt" in self.result.coords:
            wrt = symbol(self.result["wrt"].item())
            return (
                f"d{spaced(self.r0)} / d {wrt}"
                if self.name == "gradient"
                else f"elasticity of {self.r0} to {wrt}"
            )
        if "first_case" in (attrs := self.result[self.name].attrs):
            return chance_label(attrs)
        return self.r0_averaged if self.name == "r0_averaged" else label_in(self.result, self.name, 45)

    @property
    def title(self) -> str:
        """The model, and the axes that are held at one value."""
        fixed = [axis for name, axis in self.result.coords.items() if not axis.ndim and name != "wrt"]
        parts = [literal(self.result.attrs.get("model", "")), *map(name_and_value, fixed)]
        return textwrap.fill(", ".join(filter(None, parts)), 65, break_long_words=False)

    def at(self, dim: Any, index: Any) -> "View":
        return dataclasses.replace(self, result=self.result.isel({dim: index}))


def is_scale(axis: xr.DataArray) -> bool:
    """Whether it means something to lie between two of the axis's values."""
    return axis.dtype.kind in "iuf" and axis.name != "scenario"


def name_and_value(point: xr.DataArray) -> str:
    return f"{symbol(point.name)} = {entry(point.values[()])}"


def panel_titles(axis: xr.DataArray) -> list[str]:
    """With letters, and with the fewest digits, from three, that tell the values apart."""
    values, name = axis.values, "" if axis.name == "wrt" else f"{symbol(axis.name)} = "
    texts = [symbol(x) if axis.name == "wrt" else entry(x) for x in values]
    for digits in range(17, 2, -1) if values.dtype.kind == "f" else ():
        rounded = [f"{float(f'{x:.{digits}g}'):.{max(digits, 6)}g}".replace("-", "−") for x in values]
        texts = rounded if len(set(rounded)) == len(set(values)) else texts
    return [f"({chr(ord('a') + k)}) {name}{text}" for k, text in enumerate(texts)]


def entry(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:.5g}" if isinstance(value, float | np.floating) else literal(value)


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether these rising values are in a constant ratio, or span a wide range in nearly such steps."""
    if len(values) < 3 or values[0] <= 0:
        return False
    in_logs, plain = (steps.max() / steps.min() for steps in (np.diff(np.log(values)), np.diff(values)))
    return bool((in_logs < 1.001 and plain > 1.01) or (values[-1] >= 20 * values[0] and 2 * in_logs < plain))


def make_logarithmic(axis: Axis, low: float, high: float) -> None:
    """A log scale, with plain numbers where there are too few decades for powers of ten."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    if high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high >= 8 * low else ticker.AutoLocator())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def set_up(axis: Axis, coordinate: xr.DataArray, width: int = 58) -> None:
    values = np.unique(coordinate.values[np.isfinite(coordinate.values)])
    axis.set_label_text(label(coordinate, width))
    if is_logarithmic(values):
        make_logarithmic(axis, values[0], values[-1])
