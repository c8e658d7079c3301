"""What a NetCDF variable's attributes say was done to it over time, and so what its unit means."""

import re

import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._tables import units

_ENTRY = re.compile(r"((?:\w+: *)+)(\w+)((?: +(?:within|over) +(?:days|years))?)")
_TIME = re.compile(r"\b(\w*time\w*|t|months?|days?|years?):")
_AVERAGES = ("mean", "point", "mid_range", "median", "average")


def _over_time(array: xr.DataArray) -> list[tuple[str, str]]:
    """The methods in the order applied, each with any words such as `within years`."""
    text = re.sub(r"\([^()]*\)", " ", str(array.attrs.get("cell_methods", ""))[:1000].lower())
    entries = _ENTRY.findall(text)
    return [(method, " ".join(span.split())) for dims, method, span in entries if _TIME.search(dims)]


def other_statistic(array: xr.DataArray, variable: str) -> str | None:
    """The method, such as `maximum`, by which the variable is neither a mean nor a total of rain."""
    usual = (*_AVERAGES, "sum", "accumulated") if variable == "rainfall" else _AVERAGES
    return next((method for method, _ in _over_time(array) if method not in usual), None)


def stated_unit(
    what: str, array: xr.DataArray, variable: str, days: float, *, of_many_years: bool = False
) -> str:
    """The unit of layers that last about so many days."""
    unit = str(array.attrs.get("units", array.attrs.get("unit", ""))).strip()
    methods = _over_time(array)
    if not units.is_unit(variable, unit):
        cause: str | None = f"has the unknown unit {unit!r}" if unit else "states no unit"
    elif variable == "temperature":
        return unit
    elif units.rain_span(unit) == "row" and methods[:1] == [("sum", "within days")] and _is_mean(methods[1:]):
        return f"{unit.lower().split(' of ')[0]}/day"
    elif (cause := _doubt_about_rain(unit, methods, days, of_many_years)) is None:
        return unit
    raise ModelError(f"{what} {cause}. {units.ask_for_unit(variable)}")


def _is_mean(methods: list[tuple[str, str]]) -> bool:
    return bool(methods) and all(method == "mean" for method, _ in methods)


def _doubt_about_rain(
    unit: str, methods: list[tuple[str, str]], days: float, of_many_years: bool
) -> str | None:
    span = units.rain_span(unit)
    within = [method for method, words in methods if words != "over years"]
    if ("sum", "over years") in methods or (of_many_years and methods == [("sum", "")]):
        return (
            "is a sum by its cell_methods, and may be that of all its years. If so, divide it by their number"
        )
    if span != "row":
        is_own_span = abs((30 if isinstance(span, str) else span) / days - 1) < 0.1
        summed = within[-1:] == ["sum"] and not is_own_span
        return (
            f"is a sum of rates in {unit} by its cell_methods, and so may be a total (mm)" if summed else None
        )
    if "mean" in within:
        return (
            f"is a mean of amounts in {unit} by its cell_methods, which does not say how long each took to "
            "fall: a day (as in mm/day), an hour (mm/h) or a month (mm/month)"
        )
    is_hour_or_summed_day = days < 0.05 or (days == 1 and within == ["sum"])
    if unit.lower().split(" of ")[0] == "m" and not is_hour_or_summed_day:
        return (
            "is in metres, which may be an hour's (m/h), a day's (m/day, as in ERA5's monthly means) or a "
            "month's (m/month)"
        )
    return None
