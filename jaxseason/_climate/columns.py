"""Which columns of a climate table hold temperature and rain."""

import re
from typing import TypeVar

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import units
from jaxseason._tables.names import key
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table, listed

Found = TypeVar("Found")

_HEAT = r"(air)?(temperatur[ea]?|température|temp|t)(air)?(2m)?"
_MEAN = r"(daily|monthly|hourly)?(mean|avg|average|ave|med|media|média|moyenne)?(daily|monthly)?"
_SUM = r"(daily|monthly|hourly|weekly)?(tot(al)?|sum|amount|rate|mean|average|avg)?"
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
EXTREMES = {
    role: rf"{role[:3]}(imum)?{_HEAT}|({_HEAT}|tas){role[:3]}(imum)?" for role in ("minimum", "maximum")
}
# The roles that a column can have → what it measures.
VARIABLES = dict.fromkeys(["temperature", *EXTREMES], "temperature") | dict(rainfall="rainfall")
_RELATED = {
    "temperature": r"(?!.*(apparent|soil|dew|attributes)).*(temp|t2m|tmax|tmin|°[cf]).*|t",
    "rainfall": r"(?!.*(hours|probab|attributes|terrain|snow|evapo)).*(rain|precip|prcp|\bmm\b).*",
}
# A word in brackets that makes a column something other than the mean or the total.
_QUALIFIER = re.compile(
    r"\b(m(in|ax)(imum)?|dew|wet.?bulb|soil|water|sea|apparent|anomal\w*|range|std|sd|days)\b"
)


def name_and_unit(variable: str, name: str) -> tuple[str, str]:
    """The key and the unit in `Rain (mm)`, `rain_mm_day`, `temp °F max` and `TempC`."""
    text = plain(re.sub(r"(?<=[a-z])(?=[CFK]$)", " ", name[:200]))
    if bracketed := re.findall(r"[(\[]([^()\[\]]*)[)\]]", text):
        parts = [part for each in bracketed for part in (each, *re.split(r", +|;", each))]
        unit = next((part for part in parts if units.is_unit(variable, part)), None)
        qualifiers = [match[0] for each in bracketed for match in _QUALIFIER.finditer(each) if each != unit]
        remarks = [each for each in bracketed if not _QUALIFIER.fullmatch(each)]
        return key(re.sub(r"[(\[].*[)\]]", "".join(qualifiers), text)), unit or "".join(remarks[-1:])
    text = re.sub(r"^(.*[ °][cfk]|.* [cm]m) (min|max|mean|avg|total)$", r"\2 \1", text)
    for gap in re.finditer(r"[\s_,./]+|(?=°)", text):
        if gap.start() and units.is_unit(variable, text[gap.end() :]):
            return key(text[: gap.start()]), text[gap.end() :]
    return key(text), ""


def _matching(table: Table, variable: str, pattern: str) -> list[Column]:
    named = [each for each in table.columns if re.fullmatch(pattern, name_and_unit(variable, each.name)[0])]
    return [column for column in named if not column.is_empty]


def climate_names(names: list[str]) -> int:
    """How many of the two variables a row of names has."""
    patterns = {**_NAMES, "temperature": (*_NAMES["temperature"], *EXTREMES.values())}
    return sum(
        any(re.fullmatch("|".join(known), name_and_unit(variable, name)[0]) for name in names[:200] if name)
        for variable, known in patterns.items()
    )


def recognised_columns(table: Table, variable: str) -> dict[str, Column]:
    """The variable's column; or else any minimum and maximum, whose mean may stand in for it."""
    if told := {each.role: each for each in table.columns if VARIABLES.get(each.role) == variable}:
        return told  # by NetCDF's attributes
    for pattern in _NAMES[variable]:
        found = _matching(table, variable, pattern)
        if len(found) > 1:
            raise ModelError(f"{table.file} has {variable} in {listed(found)}. {ask_for_column(variable)}")
        if found:
            return {variable: found[0]}
    extremes = {
        role: _matching(table, variable, EXTREMES[role]) for role in EXTREMES if variable == "temperature"
    }
    return {role: found[0] for role, found in extremes.items() if len(found) == 1}


def without_spare_extremes(chosen: list[dict[str, Found]], *, yield_to_means: bool) -> list[dict[str, Found]]:
    """Each file's roles. A minimum needs a maximum: its own file's, or another's where none has the mean."""
    roles = {role for each in chosen for role in each}
    has_mean, pairs = "temperature" in roles, [EXTREMES.keys() <= each.keys() for each in chosen]
    are_apart = EXTREMES.keys() <= roles and not (has_mean or any(pairs))
    used = [are_apart or (is_pair and not (has_mean and yield_to_means)) for is_pair in pairs]
    return [
        each if is_used else {role: each[role] for role in each if role not in EXTREMES}
        for each, is_used in zip(chosen, used, strict=True)
    ]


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


def temperature_columns(table: Table) -> list[Column]:
    """The means and the extremes."""
    return _matching(table, "temperature", "|".join([*_NAMES["temperature"], *EXTREMES.values()]))
