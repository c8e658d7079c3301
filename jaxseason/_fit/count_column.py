"""Which column of a table holds the cases, and its counts."""

import re

import numpy as np

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import codes, dates, names
from jaxseason._tables.legend import Legend
from jaxseason._tables.numerals import readings
from jaxseason._tables.tables import Column, Table, listed

# A pattern of keys.
COUNTS = r".*(case|caso|confirm|suspect|probable|inciden|positive|infect|notifi).*|inc|cas|kasus|counts?"

# Patterns within the words of a name.
_RATE = (
    r"%|‰|percent|porcent|pourcent|\b(pct|perc|prop|frac|cfr|tasa|taxa|taux)\b|(rates?|ratio)\b|proportion|share"
    r"|fraction|positivity|prevalence|100 ?k|100.?000|\b(per|por|pour) (\d|cent|capita|mil|thousand|hundred)"
)
_NO_CASES = r"death|died|fatal|mortal|obito|muert|deces"
_OTHER = (
    r"\b(pop|population|tests?|tested|specimens?|samples?|temp|temperature|rain(fall)?|precip\w*|humidity|age"
    r"|lat(itude)?|lon(gitude)?|doses|vaccinated|recovered|index|rt)\b"
)
_ESTIMATE = r"\b(est|estimated?|estimad[ao]s?|predicted|fitted|expected|forecast|min|max|lower|upper)\b"
_MISSING_CODES = (-9, -99, -999, -9999)
_MULTIPLES = {r"\bin thousands|\(thousands\)|\('?000s?\)|[x×] ?1,?000\b": 1000, r"\bin hundreds": 100}
_ASK = "Choose one with column= (--column)."


def _words(column: Column) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", f"{column.name[:200]} {column.unit[:50]}")
    return names.unaccented(spaced)


def _is_whole(column: Column) -> bool:
    found = filter(None, map(readings, set(column.texts)))
    return all(any(value.is_integer() for value in each.values()) for each in found)


def _is_something_else(column: Column) -> bool:
    """Whether the name, or a note on the column, says that it holds a rate or deaths."""
    notes = [clause.text for clause in Legend(column, "cases").clauses if clause.about == "column"]
    return bool(re.search(f"{_RATE}|{_NO_CASES}", _words(column)) or re.search(_RATE, " ".join(notes)))


def count_column(table: Table) -> Column:
    """The one column whose name and values both fit counts of cases, or the only column of numbers."""
    numeric = [column for column in table.columns if _holds_measures(column)]
    if not numeric:
        raise ModelError(
            f"{table.file} has no counts. It has {listed(table.columns)}. Add a column of cases."
        )
    named = [each for each in numeric if re.fullmatch(COUNTS, each.key) and not _is_something_else(each)]
    named = [each for each in named if "inc" not in each.key or _is_whole(each)]
    named = [each for each in named if not re.search(_ESTIMATE, _words(each))] or named
    if len(named) == 1 and (_is_whole(named[0]) or len(numeric) == 1):
        _warn_of_fractions(named[0])
        return named[0]
    possible = [each for each in numeric if _could_count_cases(each)]
    if len(numeric) == len(possible) == 1 and not any(map(_holds_percentages, table.columns)):
        return possible[0]
    if len(named) > 1:
        raise ModelError(f"{table.file} has several columns that could be the cases: {listed(named)}. {_ASK}")
    raise ModelError(
        f"{table.file} has no column whose name and values both say that it counts cases. "
        f"It has numbers in {listed([*dict.fromkeys(named + possible)] or numeric)}. {_ASK}"
    )


def _holds_measures(column: Column) -> bool:
    is_label = re.fullmatch(f"{names.DATING}|{names.PLACE}|dayofweek|weekday", column.key)
    is_label = is_label or re.search(r"\b(id|code)\b", _words(column))
    return bool(column.name and not is_label and column.has_numbers) and not dates.holds_dates(
        column, as_numbers=False
    )


def _holds_percentages(column: Column) -> bool:
    """A count beside them may be their denominator."""
    return any(re.fullmatch(r"[\d.,]+ ?%", text) for text in column.texts[:20])


def _could_count_cases(column: Column) -> bool:
    return _is_whole(column) and not re.search(_OTHER, _words(column)) and not _is_something_else(column)


def _warn_of_fractions(column: Column) -> None:
    if not _is_whole(column):
        warn(
            f"{column.table.file}: {column.name!r} is read as counts, but holds fractions, as a rate would. "
            "If they are counts, name the column with column= (--column)."
        )


def read_counts(column: Column, missing: list[codes.MissingCode]) -> np.ndarray:
    legend = Legend(column, "cases")
    multiple = _multiple(column, legend)
    values = codes.coded_numbers(column, codes.codes_of(column, missing), legend, counts=multiple == 1)
    values[np.isin(values, _MISSING_CODES)] = np.nan
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise column.error(
            row, f"is a negative count. Correct it. {codes.ask_for_code(column, column.texts[row])}"
        )
    if np.isnan(values).all():
        raise ModelError(f"{column.table.file}: {column.name!r} holds no count. Check column= (--column).")
    codes.warn_of_suspected_code(column, values)
    return values * multiple


def _multiple(column: Column, legend: Legend) -> int:
    """How many cases a 1 stands for. Any other scale or rate that the notes speak of draws a warning."""
    for words, multiple in _MULTIPLES.items():
        if legend.says(words, clearly=True) or re.search(words, _words(column)):
            return multiple
    is_alone = sum(map(_holds_measures, column.table.columns)) == 1
    if legend.scales() or (is_alone and legend.says("|".join([*_MULTIPLES, r"\bper (100|1,?000|10,?000)"]))):
        warn(
            f"{column.table.file}: {column.name!r} is read as plain counts, though the notes give a scale or "
            "a rate. If that is this column's, convert it to counts."
        )
    return 1


def warn_if_cumulative(column: Column, counts: np.ndarray) -> None:
    """By its name, or because many counts in order of time never fall."""
    rises = np.diff(counts[~np.isnan(counts)])
    never_falls = len(rises) >= 20 and rises.min() >= 0 and len(np.unique(rises)) > 3
    if never_falls or re.search(r"^a?cum|cumul", column.key):
        warn(f"{column.name!r} looks cumulative, but is read as new cases. If it is, take its differences.")
