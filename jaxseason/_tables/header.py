"""A table's header: which row it is, and what the rows above and below it add to its names."""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxseason._tables import names, units
from jaxseason._tables.cells import Row
from jaxseason._tables.numerals import plain

Recogniser = Callable[[list[str]], int]

MAX_TITLE_ROWS = 500

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(rf"[+-]?[.,]?\d[\d\s.,:/'+\-etz]*|(\d+\W+)?{_MONTH}\W+(\d+\W+)?\d{{4}}|n/a")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|units?|-|[cfkm]|[cm]m|in|deg ?[cf]|days?|count|(yyyy|dd|mm)\W.*")
_STATISTIC = re.compile(r"m(in|ax)(imum)?|mean|avg|average|total|sum")
_EXTREME = re.compile(r"m(in|ax)(imum)?")
# Words that make the column below them something else than its name says.
_QUALIFIER = re.compile(
    r"\b(m(in|ax)(imum)?|soil|dew|apparent|anomal\w+|deaths|rates?|percent\w*|cumulative)\b|%"
)


class Heading(NamedTuple):
    name: str
    unit: str = ""
    aliases: tuple[str, ...] = ()  # the cells that a name was put together from


def is_text(cells: list[str]) -> bool:
    """Whether a row could be a header: it holds no value, or just the numbers of the months."""
    values = [cell for cell in cells if _is_value(cell)]
    return not values or [value.lstrip("0") for value in values] == [str(month + 1) for month in range(12)]


def _is_value(cell: str) -> bool:
    return cell in ("NA", "NaN", "nan") or bool(cell and _VALUE.fullmatch(plain(cell[:200])))


def _is_known_unit(cell: str) -> bool:
    return any(units.is_unit(variable, cell) for variable in units.ATTRS)


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(plain(cell[:200]))) or _is_known_unit(cell)


def is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return is_text(cells) and 2 * sum(map(_is_unit, filled)) > len(filled)


def header_position(rows: list[Row], recognised: Recogniser) -> int | None:
    """The row that is best recognised and then names most of the columns in use."""
    best = _best_text_row(rows, recognised)
    first, to_beat = (0, 0) if best is None else (best + 1, recognised(rows[best].cells))
    for at in range(first, min(len(rows) - 1, MAX_TITLE_ROWS)):
        if _dates_the_next_row(rows[at].cells, rows[at + 1].cells) and recognised(rows[at].cells) > to_beat:
            return at
    return best


def _dates_the_next_row(cells: list[str], below: list[str]) -> bool:
    """Whether names of dates come before any number, as in a header with notes or station codes in it."""
    for cell, under in zip(cells[:10], below, strict=False):
        if _is_value(cell):
            return False
        if names.is_dating(cell) and (re.search(r"\d", under) or names.month_number(under)):
            return True
    return False


def _best_text_row(rows: list[Row], recognised: Recogniser) -> int | None:
    used = {at for row in rows[-200:] if not is_text(row.cells) for at, cell in enumerate(row.cells) if cell}

    def rating(cells: list[str]) -> tuple[int, int]:
        named = {cell for at, cell in enumerate(cells) if cell and at in (used or [at])}
        return recognised(cells), len(named)

    ratings = {at: rating(row.cells) for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if is_text(row.cells)}
    best = max(ratings, key=ratings.__getitem__, default=None)
    # Of equals, a title stands above the header and units stand below it.
    while used and best is not None and ratings.get(best + 1) == ratings[best]:
        if is_units(rows[best + 1].cells):
            break
        best += 1
    return best


def plain_headings(header: list[str], rows: list[Row]) -> tuple[list[Heading], list[Row]]:
    """One row of names with any row of units, and the rows below them."""
    if not (rows and is_units(rows[0].cells)):
        return [Heading(name) for name in header], rows
    return [Heading(name, _cell(rows[0].cells, at)) for at, name in enumerate(header)], rows[1:]


def stacked_headings(
    above: list[list[str]], header: list[str], rows: list[Row]
) -> tuple[list[Heading], list[Row]]:
    """The names of a dated table, which may stand in several rows, and the rows below them."""
    headings = [Heading(name) for name in header]
    for _ in range(3):
        if len(rows) > 1 and _continues_header(lower := rows[0].cells, rows[1].cells):
            headings, rows = _with_row_below(headings, lower), [row for row in rows if row.cells != lower]
    # Of rows of names and of codes or coordinates, the names come first.
    for upper in sorted(above[:-4:-1], key=lambda cells: not is_text(cells)):
        if any(upper[1:]):
            headings = _with_row_above(headings, upper)
    return headings, rows


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if 0 <= at < len(cells) else ""


def _continues_header(cells: list[str], below: list[str]) -> bool:
    """A first row of values that are all missing has no number either, but is dated like the next."""
    is_dated = any(
        names.month_number(cell) or (re.search(r"\d.*\d", cell[:50]) and _shape(cell) == _shape(under))
        for cell, under in zip(cells, below, strict=False)
    )
    has_names = any(cells[1:]) or names.is_dating(cells[0])
    return is_units(cells) or (is_text(cells) and has_names and not is_dated)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell))


def _groups(cells: list[str], width: int) -> list[str]:
    """For each column, the name that stands over it. A merged cell is saved in its first column only."""
    groups = [_cell(cells, 0)]
    for at in range(1, width):
        groups.append(_cell(cells, at) or (groups[-1] if at > 1 else ""))
    return groups


def _joined(upper: str, lower: str, old: Heading) -> Heading:
    return Heading(f"{upper} {lower}".strip(), old.unit, (*old.aliases, upper, lower))


def _with_row_below(headings: list[Heading], cells: list[str]) -> list[Heading]:
    headings = headings + [Heading("")] * (len(cells) - len(headings))
    groups = _groups([heading.name for heading in headings], len(headings))
    has_dates, has_units = any(_is_dating(heading.name) for heading in headings), is_units(cells)

    def merged(at: int, upper: Heading) -> Heading:
        cell = _cell(cells, at)
        if not cell or cell.startswith("#"):  # a tag for machines
            return upper
        if _is_dating(upper.name):
            return _dating_heading(upper, cell)
        if _names_a_date(cells, at) and not (has_dates and upper.name):
            return Heading(cell, aliases=(upper.name,))
        if (has_units or _is_unit(cell)) and not _STATISTIC.match(plain(cell)):
            return upper._replace(unit=upper.unit or cell)
        return _joined(groups[at], cell, upper)

    return [merged(at, heading) for at, heading in enumerate(headings)]


def _names_a_date(cells: list[str], at: int) -> bool:
    name = names.bare_key(cells[at])
    if name == "mm":  # a month beside a year, and otherwise millimetres
        return any(re.fullmatch(names.YEAR, names.key(_cell(cells, at + side))) for side in (-1, 1))
    return _is_dating(name)


def _is_dating(name: str) -> bool:
    return names.is_dating(name) and not _EXTREME.fullmatch(names.bare_key(name))


def _dating_heading(upper: Heading, cell: str) -> Heading:
    """`Week` over `ending` is one name. `Date` over `Year` heads a group, and over `dd/mm/yy` stays."""
    if names.is_dating(f"{upper.name} {cell}") and names.bare_key(cell):
        return _joined(upper.name, cell, upper)
    is_group = re.fullmatch(names.DATE, names.bare_key(upper.name)) and names.is_dating(cell)
    return Heading(cell, aliases=(upper.name,)) if is_group else upper


def _with_row_above(headings: list[Heading], cells: list[str]) -> list[Heading]:
    """The row above may be a title, so it counts only where a name is lacking or says too little."""
    headings = headings + [Heading("")] * (len(cells) - len(headings))
    groups, has_units = _groups(cells, len(headings)), is_units(cells)
    is_aligned = not cells[0] or names.is_dating(cells[0]) or sum(map(bool, cells)) > 2  # no `Key, value`
    uses = collections.Counter(names.key(heading.name) for heading in headings)

    def merged(at: int, lower: Heading) -> Heading:
        cell, name = _cell(cells, at), lower.name
        if has_units:
            return lower._replace(unit=lower.unit or cell) if _is_known_unit(cell) else lower
        if not name:
            return lower._replace(name=cell) if at or names.is_dating(cell) else lower
        if at and groups[at] and _is_known_unit(name) and not _names_a_date([h.name for h in headings], at):
            return Heading(groups[at], name, (name,))
        says_little = uses[names.key(name)] > 1 or _STATISTIC.fullmatch(names.bare_key(name))
        if at and groups[at] and (says_little or (is_aligned and _QUALIFIER.search(plain(cell)))):
            return _joined(groups[at], name, lower)
        return lower._replace(aliases=(*lower.aliases, cell))

    return [merged(at, heading) for at, heading in enumerate(headings)]
