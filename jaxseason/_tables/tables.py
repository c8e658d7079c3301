"""A user's table: its rows, found among titles and notes, and its columns as text or numbers."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables import header
from jaxseason._tables.alignment import aligned_rows
from jaxseason._tables.cells import Row, Sheet, read_sheets
from jaxseason._tables.files import FilePath, existing_file, require_few_cells
from jaxseason._tables.header import MAX_TITLE_ROWS, Recogniser
from jaxseason._tables.names import bare_key, key
from jaxseason._tables.numerals import decimal_mark, is_missing, plain, readings

_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*")
_NOTE = re.compile(r"(sources?|notes?)\b.*:.*|[#*].+")
_RULE = re.compile(r":?[-=]{3,}:?")
_DEFINITION = re.compile(r"[^\W\d]{2} ?[:=]|[:=] ?[^\W\d]{2}|^\D+ \D+$")


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    table: "Table" = dataclasses.field(repr=False)
    name: str
    texts: list[str] = dataclasses.field(repr=False)
    unit: str = ""  # from a row of units below the header
    aliases: tuple[str, ...] = ()  # the parts of a name that stands in several rows
    role: str = ""  # what it holds, where the file's format says so
    is_filled_down: bool = False  # whether empty cells took the label above them

    @functools.cached_property
    def key(self) -> str:
        return bare_key(self.name)

    @property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.texts))

    @property
    def has_numbers(self) -> bool:
        return any(map(readings, set(self.texts)))

    def with_texts(self, texts: Iterable[str]) -> "Column":
        return dataclasses.replace(self, texts=list(texts))

    def error(self, row: int, problem: str) -> ModelError:
        """`problem` goes on from the cell's text: "is not a number. …"."""
        where = f"{self.table.file}, {self.table.row_word} {self.table.lines[row]}, column {self.name!r}"
        return ModelError(f"{where}: {self.texts[row][:40]!r} {problem}")

    def numbers(self, *, counts: bool = False, remedy: Callable[[str], str] | None = None) -> np.ndarray:
        """Floats, NaN where missing. In `counts`, a mark before three digits separates thousands."""
        found = {text: readings(text) for text in dict.fromkeys(self.texts)}
        if word := next((text for text, values in found.items() if not values and not is_missing(text)), ""):
            advice = remedy(word) if remedy else "Correct it, or leave the cell empty."
            raise self.error(self.texts.index(word), f"is not a number. {advice}")
        twofold = [text for text, values in found.items() if len(set(values.values())) > 1]
        mark = self._decimal_mark(twofold[0], counts) if twofold else "."
        values = {text: each.get(mark, next(iter(each.values()), math.nan)) for text, each in found.items()}
        return np.array([values[text] for text in self.texts], float)

    def _decimal_mark(self, example: str, counts: bool) -> str:
        """The mark of a column that holds a number like 1,234 or 1.234."""
        neighbours = (text for column in self.table.columns for text in column.texts[:1000])
        mark = decimal_mark(self.texts) or decimal_mark(neighbours) or self._customary_mark(example, counts)
        if mark is None:
            problem = "may have a decimal mark or a thousands mark. Write decimal points, and no other mark."
            raise self.error(self.texts.index(example), problem)
        return mark

    def _customary_mark(self, example: str, counts: bool) -> str | None:
        has_comma, continental = "," in plain(example), self.table.separator == ";"
        if counts:
            return "." if has_comma else "," if continental else None
        if has_comma:
            return "," if continental else None
        return None if continental and any(text.isdigit() and len(text) > 1 for text in self.texts) else "."


@dataclasses.dataclass(eq=False)
class Table:
    file: Path
    lines: list[int]  # of each row, for messages
    notes: list[list[str]]  # the rows above the header, and remarks among and below the values
    separator: str
    is_unicode: bool
    row_word: str = "line"
    columns: list[Column] = dataclasses.field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def add(self, name: str, texts: list[str], unit: str = "", aliases: tuple[str, ...] = ()) -> None:
        self.columns.append(Column(self, name, texts, unit, aliases))

    def taking(self, rows: Sequence[int], columns: Iterable[Column] | None = None) -> "Table":
        """A table of these rows, and of all columns or of the given ones."""
        table = dataclasses.replace(self, lines=[self.lines[row] for row in rows])
        table.columns = [
            dataclasses.replace(column, table=table, texts=[column.texts[row] for row in rows])
            for column in (self.columns if columns is None else columns)
        ]
        return table

    def matching(self, pattern: str) -> list[Column]:
        """The columns that hold something, and whose key matches."""
        return [each for each in self.columns if re.fullmatch(pattern, each.key) and not each.is_empty]

    def first(self, pattern: str) -> Column | None:
        return next(iter(self.matching(pattern)), None)

    def find(self, name: str) -> Column | None:
        """The column that a user means, who may leave out its unit, case and punctuation."""
        name = str(name)
        exact = [column for column in self.columns if column.name == name]
        found = exact or [column for column in self.columns if key(name) in (key(column.name), column.key)]
        found = found or [each for each in self.columns if key(name) in filter(None, map(key, each.aliases))]
        if len({column.name for column in found}) > 1:
            raise ModelError(f"{self.file}: {name!r} could be {listed(found)}. Give one of these names.")
        if len(found) > 1:
            raise ModelError(f"{self.file} has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0] if found else None

    def named(self, name: str) -> Column:
        column = self.find(name)
        if column is None:
            raise ModelError(f"{self.file}: {unknown_name('column', name, self.names)}")
        return column


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name[:60]) for column in columns[:30]) + (", …" if columns[30:] else "")


def read_table(path: FilePath, recognised: Recogniser = lambda names: 0, *, dated: bool = False) -> Table:
    """The table in a text file or a workbook.

    `recognised` rates a row as a header: 0 if it knows no name. A `dated` table has a date in every row, so a
    row of mere words can only be more of the header, or a note.
    """
    file = existing_file(path)
    positions = ((sheet, header.header_position(sheet.rows, recognised)) for sheet in read_sheets(file))
    found = [(sheet, at) for sheet, at in positions if at is not None]
    if not found:
        raise ModelError(f"{file} has no header. Put a row of column names above the values.")
    ratings = [(recognised(sheet.rows[at].cells), _has_values(sheet.rows[at:])) for sheet, at in found]
    if ratings.count(max(ratings)) > 1:
        warn(f"{file} has several sheets that could be meant. The first is read; move another to the front.")
    return _table(file, *found[ratings.index(max(ratings))], recognised, dated)


def _has_values(rows: list[Row]) -> bool:
    return not all(header.is_text(row.cells) for row in rows[:MAX_TITLE_ROWS])


def _table(file: Path, sheet: Sheet, position: int, recognised: Recogniser, dated: bool) -> Table:
    titles = [row.cells for row in sheet.rows[:position]]
    rows = aligned_rows(file, sheet, position) if sheet.lines else sheet.rows
    above, names = [row.cells for row in rows[:position]], rows[position].cells
    rows, remarks = _without_remarks([row for row in rows[position + 1 :] if row.cells != names], dated)
    headings, rows = (
        header.stacked_headings(above, names, rows) if dated else header.plain_headings(names, rows)
    )
    rows = _without_totals(_first_block(file, rows, recognised) if recognised(names) else rows)
    if not rows:
        raise ModelError(f"{file} has no values below line {sheet.rows[position].line}. Export it again.")
    used = max(len(row.cells) for row in rows)
    headings = headings[: max(len(names), used)]  # a title may be wider than the table
    require_few_cells(file, len(rows) * len(headings))
    _require_aligned(file, rows, len(headings), sheet.separator)
    table = Table(file, [row.line for row in rows], titles + remarks, sheet.separator, sheet.is_unicode)
    for at, heading in enumerate(headings):
        texts = [cells[at] if at < len(cells) else "" for _, cells in rows]
        if heading.name or any(texts):
            table.add(heading.name, texts, heading.unit, heading.aliases)
    return table


def _without_remarks(rows: list[Row], dated: bool) -> tuple[list[Row], list[list[str]]]:
    """The rows of values, and the remarks. A dated table may end in `8888: not measured` or `Site closed`."""
    end = len(rows)
    while dated and end and _is_definition(rows[end - 1].cells):
        end -= 1
    is_remark = [at >= end or _is_remark(row.cells) for at, row in enumerate(rows)]
    marked = list(zip(rows, is_remark, strict=True))
    return [row for row, remark in marked if not remark], [row.cells for row, remark in marked if remark]


def _is_definition(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return _is_remark(cells) or (len(filled) == 1 and bool(_DEFINITION.search(filled[0])))


def _is_remark(cells: list[str]) -> bool:
    if cells[0][:1].isdigit():
        return False
    filled = [plain(cell) for cell in cells if cell]
    return all(map(_RULE.fullmatch, filled)) or (len(filled) == 1 and bool(_NOTE.fullmatch(filled[0])))


def _first_block(file: Path, rows: list[Row], recognised: Recogniser) -> list[Row]:
    """The rows above any second header, as where a download holds hourly and then daily values."""
    for at, (line, cells) in enumerate(rows):
        if not any(cell[:1].isdigit() for cell in cells) and recognised(cells):
            warn(f"{file}: another table begins on line {line}, and is not read. Give it a file of its own.")
            return rows[:at]
    return rows


def _without_totals(rows: list[Row]) -> list[Row]:
    is_total = len(rows) > 1 and any(_TOTAL.fullmatch(plain(cell)) for cell in rows[-1].cells)
    # A word that the row above has too is a label, such as the region "Total".
    return rows[:-1] if is_total and not any(_TOTAL.fullmatch(plain(c)) for c in rows[-2].cells) else rows


def _require_aligned(file: Path, rows: list[Row], width: int, separator: str) -> None:
    # A short row lacks its last values, unless spaces separate the cells or a download broke off there.
    others_full = len(rows) > 10 and all(len(row.cells) >= width for row in rows[:-1])
    for line, cells in rows:
        if any(cells[width:]) or (len(cells) < width and separator and (separator == " " or others_full)):
            raise ModelError(
                f"{file}, line {line}: there are {len(cells)} cells under a header of {width}. Name every "
                "column, complete the row, and put quotes around a cell that holds the separator."
            )
