"""The part of a sweep that one plot shows, and its axes."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axis import Axis

from jaxseason._model.status import Status
from jaxseason.plot._figure import chance_label, label, label_in, literal, r0_name, spaced, symbol

_ANSWERS = {  # the statuses that answer the question in words
    Status.OTHER_ROUTES_SUSTAIN: "the other routes alone sustain it",
    Status.NO_RESIDENT: "the resident cannot persist",
}
_CENTRES = dict(r0=1.0, r0_averaged=1.0, gradient=0.0, elasticity=0.0, growth_rate=0.0)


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
        return _CENTRES.get(self.name)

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
