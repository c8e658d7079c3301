"""Which columns of a climate table hold temperature and rain, and in what units."""

import re

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import units
from jaxseason._tables.cadence import DAY
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table, key, listed

_HEAT = r"(air)?(temperatur[ea]?|température|temp|t)(air)?(2m)?"
_MEAN = r"(daily|monthly|hourly)?(mean|avg|average|ave|med|media|média|moyenne)?(daily|monthly)?"
_SUM = r"(daily|monthly|hourly|weekly)?(total|sum|amount|rate|mean|average|avg)?"
# Patterns of keys, the best first. Precipitation includes the showers and snow that "rain" may leave out.
_NAMES = {
    "temperature": (rf"(?!t$){_MEAN}(2m)?{_HEAT}{_MEAN}|tas|tmp|tg|tm",),
    "rainfall": (
        rf"{_SUM}(precipitations?|précipitations?|precipitaci[oó]n|precipita[cç][aã]o|precip|prec|prcp){_SUM}"
        r"|prectot(corr)?|pr|pre|ppt|tp|rr",
        rf"{_SUM}(rain(fall)?|lluvia|chuva|pluie|niederschlag){_SUM}|prectot(corr)?sum",
        r"imergprectot",
    ),
}
_EXTREMES = [rf"{end}(imum)?{_HEAT}|({_HEAT}|tas){end}(imum)?" for end in ("min", "max")]
_RELATED = {
    "temperature": r"(?!.*(apparent|soil|dew|attributes)).*(temp|t2m|tmax|tmin|°[cf]).*|t",
    "rainfall": r"(?!.*(hours|probab|attributes|terrain|snow|evapo)).*(rain|precip|prcp|\bmm\b).*",
}
_TENTHS = {"temperature": "0.1C", "rainfall": "0.1mm"}


def _name_and_unit(variable: str, name: str) -> tuple[str, str]:
    """The key and the unit in `Rain (mm)`, `rain_mm_day`, `temp °F` and `TempC`."""
    text = plain(re.sub(r"(?<=[a-z])(?=[CFK]$)", " ", name[:200]))
    if bracketed := re.findall(r"[(\[]([^()\[\]]*)[)\]]", text):
        unit = next((each for each in bracketed if units.is_unit(variable, each)), bracketed[-1])
        return key(re.sub(r"[(\[].*[)\]]", "", text)), unit
    for gap in re.finditer(r"[\s_,./]+|(?=°)", text):
        if gap.start() and units.is_unit(variable, text[gap.end() :]):
            return key(text[: gap.start()]), text[gap.end() :]
    return key(text), ""


def _matching(table: Table, variable: str, pattern: str) -> list[Column]:
    named = [each for each in table.columns if re.fullmatch(pattern, _name_and_unit(variable, each.name)[0])]
    return [column for column in named if not column.is_empty]


def climate_names(names: list[str]) -> int:
    """How many of the two variables a row of names has."""
    patterns = {**_NAMES, "temperature": (*_NAMES["temperature"], *_EXTREMES)}
    return sum(
        any(re.fullmatch("|".join(known), _name_and_unit(variable, name)[0]) for name in names[:200] if name)
        for variable, known in patterns.items()
    )


def recognised_columns(table: Table, variable: str) -> list[Column]:
    """The variable's column; or the minimum and the maximum, whose mean stands in for it; or none."""
    for pattern in _NAMES[variable]:
        found = _matching(table, variable, pattern)
        if len(found) > 1:
            raise ModelError(f"{table.file} has {variable} in {listed(found)}. {ask_for_column(variable)}")
        if found:
            return found
    extremes = [_matching(table, variable, pattern) for pattern in _EXTREMES if variable == "temperature"]
    return [found[0] for found in extremes] if all(len(found) == 1 for found in extremes) else []


def warn_if_overlooked(table: Table, variable: str) -> None:
    if related := [
        each for each in table.columns if re.fullmatch(_RELATED[variable], plain(each.name), re.S)
    ]:
        cause = (
            "empty" if all(column.is_empty for column in related) else f"not known to be the mean {variable}"
        )
        warn(f"{table.file}: no {variable} is read: {listed(related)} is {cause}. {ask_for_column(variable)}")


def ask_for_column(variable: str) -> str:
    return f"Name the column with {variable}_column= (--{variable}-column)."


def read_values(column: Column, variable: str) -> np.ndarray:
    """The numbers, NaN for missing-value codes and failed quality checks. A trace of rain is 0."""
    traces = ("t", "tr", "trace") if variable == "rainfall" else ()
    texts = ["0" if text.lower() in traces else "" if text == "M" else text for text in column.texts]
    values = Column(column.table, column.name, texts).numbers()
    flags = column.table.first(f"{re.escape(column.key)}attributes")
    failed = [bool(re.match(r"[^,]*,[A-Z],", text)) for text in flags.texts] if flags else False
    return np.where(units.is_missing_code(values) | failed, np.nan, values)


def unit_of(column: Column, variable: str, values: np.ndarray, step: pd.Timedelta | None) -> str:
    """The unit that the file states, or that its source or its values prove."""
    stated = _stated_unit(column, variable, step)
    if stated and not units.is_unit(variable, stated):
        cause = f"has the unknown unit {stated!r}"
    elif unit := stated or _evident_unit(column, variable, values[np.isfinite(values)], step):
        return unit
    else:
        cause = f"states no unit, and its values ({np.nanmin(values):g} to {np.nanmax(values):g}) fit several"
    raise ModelError(
        f"{column.table.file}: the column {column.name!r} {cause}. {units.ask_for_unit(variable)}"
    )


def _stated_unit(column: Column, variable: str, step: pd.Timedelta | None) -> str:
    if column.key == "prectotcorrsum":
        return "mm"
    if column.key in ("prectotcorr", "prectot", "imergprectot") and (step is None or step == DAY):
        return "mm/day"  # NASA POWER gives months as daily means too
    legend = rf"{re.escape(plain(column.name))}\s.*\(([^()]*)\)"
    lines = (plain(" ".join(filter(None, cells))) for cells in column.table.preamble)
    in_legend = next((match[1] for line in lines if (match := re.fullmatch(legend, line))), "")
    in_name, below = _name_and_unit(variable, column.name)[1], column.unit.strip("-")
    # A byte of another code page in place of the degree sign, as in "¡ãC", spoils nothing else.
    stated = [re.sub(r"^[^\x00-\x7f]+(?=[cf]$)", "", unit) for unit in (in_name, below) if unit]
    return next((unit for unit in [*stated, in_legend] if units.is_unit(variable, unit)), "".join(stated[:1]))


def _evident_unit(column: Column, variable: str, values: np.ndarray, step: pd.Timedelta | None) -> str | None:
    if _is_ghcn(column.table) and _is_whole(values):
        return _TENTHS[variable] if _is_in_tenths(column.table) else None
    return _temperature_unit(values) if variable == "temperature" else _rain_unit(column, values, step)


def _is_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1 > 0)


def _is_ghcn(table: Table) -> bool:
    station = table.first("station")
    has_code = station is not None and re.fullmatch(r"(GHCND:)?[A-Z]{2}[A-Z0-9]{9}", station.texts[0])
    return bool(has_code or table.matching("(prcp|tavg|tmax|tmin)attributes"))


def _is_in_tenths(table: Table) -> bool:
    """NOAA's station files hold whole tenths. Its order forms give °F with inches, or °C with decimals."""
    heat = [read_values(column, "temperature") for column in table.matching("tavg|tmax|tmin")]
    rain = [read_values(column, "rainfall") for column in table.matching("prcp")]
    is_large = any(np.any(np.abs(values) > 135) for values in heat) or any(np.any(each > 0) for each in rain)
    return is_large and all(map(_is_whole, heat + rain))


def _temperature_unit(values: np.ndarray) -> str | None:
    """Only polar air stays below 45 °F all year. Whole numbers near 280 may be tenths of °C."""
    low, high = np.percentile(values, [1, 99])
    if high <= 45 and values.mean() <= 36:
        return "C"
    return "K" if low >= 200 and high <= 325 and not _is_whole(values) else None


def _rain_unit(column: Column, values: np.ndarray, step: pd.Timedelta | None) -> str | None:
    """Millimetres, where the source, the name or the rest of the file rules out inches, metres and rates."""
    if step is None:
        is_world_bank = column.key == "pr" and any(key(row[0]) == "variable" for row in column.table.preamble)
        return "mm" if is_world_bank or values.mean() > units.WETTEST_MEAN else None
    is_tiny = 0 < values.max() < 0.5
    is_huge = len(values) >= 365 and values.mean() * (DAY / step) > units.WETTEST_MEAN
    if is_tiny or is_huge or step > DAY or re.search("tp$|prectot|rate", column.key):
        return None
    beside = _temperature_units(column.table)
    is_metric = all(units.to_celsius(0, unit) == 0 for unit in beside if unit)
    is_told = any(beside) or column.key == "rainfall" or values.max() > 25
    return "mm" if is_metric and is_told and None not in beside else None


def _temperature_units(table: Table) -> list[str | None]:
    """The unit of each recognised temperature in the table, None where it cannot be told."""
    found: list[str | None] = []
    for column in _matching(table, "temperature", "|".join([*_NAMES["temperature"], *_EXTREMES])):
        stated, values = _stated_unit(column, "temperature", DAY), read_values(column, "temperature")
        if np.isfinite(values).any():
            is_known = units.is_unit("temperature", stated)
            found.append(stated if is_known else _temperature_unit(values[np.isfinite(values)]))
    return found
