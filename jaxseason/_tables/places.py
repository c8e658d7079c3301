"""Several places in one table: choosing the rows of one, and telling the user how to."""

import collections
import dataclasses
import itertools
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import names
from jaxseason._tables.numerals import is_missing, plain, readings
from jaxseason._tables.tables import Column, Table

Where = Mapping[str, str | float] | None

_CODE = r".*(code|id|no|number)|lat(itude)?|lon(gitude)?|age(group)?"
_MOST_LISTED = 20


def given_choices(where: Where) -> dict[str, str]:
    """The option `where`, as texts."""
    if where is None:
        return {}
    if not (isinstance(where, Mapping) and all(isinstance(value, str | Real) for value in where.values())):
        raise ModelError(
            f"where={where!r} chooses no rows. Give each column one value: {{'district': 'Edo'}}."
        )
    return {str(name): str(value) for name, value in where.items()}


def chosen_rows(table: Table, choices: Mapping[str, str]) -> Table:
    """The rows that have each chosen value. A year or a place may stand on the first of its rows only."""
    chosen_by = [table.named(name) for name, value in choices.items() if value]
    labels = [*chosen_by, *table.matching(f"{names.YEAR}|{names.MONTH}|{names.PLACE}")]
    table.columns = [_filled_down(column) if column in labels else column for column in table.columns]
    for name, value in choices.items():
        column = table.named(name)
        table = table.taking(matching_rows(column.texts, value, f"{table.file}, column {column.name!r}"))
    return table


def _filled_down(column: Column) -> Column:
    texts = column.texts
    if not texts[0] or 2 * texts.count("") < len(texts) or column.key == "mm":
        return column
    if any(text and text == following for text, following in itertools.pairwise(texts)):
        return column
    filled = pd.Series([text or None for text in texts], dtype=object).ffill().tolist()
    return dataclasses.replace(column, texts=filled, is_filled_down=True)


def matching_rows(texts: Sequence[str], value: str, what: str) -> list[int]:
    """The rows with this text in any case; failing that, without accents, or with the same number."""
    distinct = list(dict.fromkeys(texts))
    for form in (plain, names.unaccented, _number):
        wanted = form(value)
        if found := {text for text in distinct if form(text) == wanted}:
            _warn_of_other_spellings([text for text in distinct if text not in found], value, what)
            return [row for row, text in enumerate(texts) if text in found]
    raise ModelError(
        f"{what} has no {value!r}. It holds {quoted(distinct)}. Choose one with where= (--where)."
    )


def _warn_of_other_spellings(others: list[str], value: str, what: str) -> None:
    def letters(text: str) -> str:
        return re.sub(r"[\s.,'_-]", "", names.unaccented(text))

    if letters(value).isalpha() and (alike := [text for text in others if letters(text) == letters(value)]):
        warn(
            f"{what} also holds {quoted(alike)}, whose rows are left out. If that is {value!r}, spell it so."
        )


def _number(text: str) -> float | str:
    return "" if is_missing(text) else next(iter(readings(text).values()), text)


def quoted(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    more = f" and {len(distinct) - _MOST_LISTED:,} more" if len(distinct) > _MOST_LISTED else ""
    return ", ".join(repr(text[:60]) for text in distinct[:_MOST_LISTED]) + more


def shell_word(text: str) -> str:
    """In double quotes where it needs any, since Windows knows no others."""
    if re.search(r"[\"$`\\!]", text):
        return shlex.quote(text)
    return text if shlex.quote(text) == text and "," not in text else f'"{text}"'


def as_option(choices: Mapping[str, str]) -> str:
    flags = " ".join(f"--where {shell_word(f'{name}={value}')}" for name, value in choices.items())
    return f"where={dict(choices)!r} ({flags})"


def _labels(table: Table) -> list[Column]:
    """The columns that may sort the rows into groups, the likeliest first."""

    def is_label(column: Column) -> bool:
        is_coded = len(set(column.texts)) <= len(column.texts) / 2 and all(map(str.isdigit, column.texts))
        return bool(
            column.name and (is_coded or _is_named(column)) and not re.fullmatch(names.DATING, column.key)
        )

    varied = [column for column in table.columns[:200] if len(set(column.texts)) > 1 and is_label(column)]
    grouping = [
        column for column in varied if len(set(column.texts)) < len(column.texts) or _is_place(column)
    ]
    return sorted(
        grouping,
        key=lambda each: (not _is_place(each), not _is_named(each), each.has_numbers, len(set(each.texts))),
    )


def _is_named(column: Column) -> bool:
    """Whether its words or its name show that a column holds labels. Other numbers may be measurements."""
    return bool(re.fullmatch(f"{names.PLACE}|{_CODE}", column.key)) or not column.has_numbers


def _is_place(column: Column) -> bool:
    return bool(re.fullmatch(names.PLACE, column.key))


def _commonest(column: Column, rows: np.ndarray) -> str:
    return collections.Counter(column.texts[row] for row in rows).most_common(1)[0][0]


def ask_for_one_series(table: Table, times: pd.DatetimeIndex) -> str | None:
    """The columns that tell rows of one date apart, and a choice among their values that leaves one."""
    rows, choices, said = np.arange(len(times)), {}, []
    for column in _labels(table):
        labels = np.array([column.texts[row] for row in rows], object)
        pairs = pd.DataFrame(dict(time=times[rows], label=labels))
        if _tells_apart(column, pairs):
            choices[column.name] = _commonest(column, rows)
            said.append(f"{column.name!r} holds {quoted(labels)}")
            rows = rows[labels == choices[column.name]]
    if not choices or times[rows].has_duplicates:
        return None
    return f"The column {', and '.join(said)}. Choose one, as with {as_option(choices)}."


def _tells_apart(column: Column, pairs: pd.DataFrame) -> bool:
    before, after = pairs.time.duplicated().sum(), pairs.duplicated().sum()
    if not _is_named(column):
        return bool(after == 0 and pairs.label.nunique() == pairs.time.value_counts().max() > 1)
    # A stray repeat is a slip, even if a column of flags happens to differ there.
    return bool(after < before and (_is_place(column) or before > len(pairs) / 20))


def ask_to_keep(table: Table, wanted: np.ndarray) -> str:
    """How to read only the wanted rows."""
    for column in _labels(table):
        label = _commonest(column, np.flatnonzero(wanted))
        if np.array_equal(np.array(column.texts, object) == label, wanted):
            return f"Choose rows of one length, as with {as_option({column.name: label})}."
    return "Keep only rows of one length, or correct the dates."


def warn_of_several_places(table: Table) -> None:
    """Places that share no date do not clash, but their rows are still no one series."""
    for column in table.matching(names.PLACE):
        places = {
            names.unaccented(text): text for text in dict.fromkeys(column.texts) if not is_missing(text)
        }
        if len(places) > 1:
            option = as_option({column.name: next(iter(places.values()))})
            warn(
                f"{table.file}: the column {column.name!r} holds {quoted(places.values())}, whose rows are "
                f"read as one series. To choose one, pass {option}."
            )
            return
