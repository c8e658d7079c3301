"""A user's table: its header, found among titles and notes, and its columns as text or numbers."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables.cells import FilePath, Row, Sheet, existing_file, read_sheets
from jaxseason._tables.numerals import decimal_mark, is_missing, plain, readings

Recogniser = Callable[[list[str]], int]

MAX_TITLE_ROWS = 500

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(rf"[+-]?[.,]?\d[\d\s.,:/'+\-etz]*|(\d+\W+)?{_MONTH}\W+(\d+\W+)?\d{{4}}|n/a")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|units?|-|[cfkm]|[cm]m|in|deg ?[cf]|days?|count|(yyyy|dd|mm)\W.*")
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*")
_NOTE = re.compile(r"(sources?|notes?)\b.*:.*|[#*].+")
_RULE = re.compile(r":?[-=]{3,}:?")


def key(name: str) -> str:
    """A name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", plain(name))


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    table: "Table" = dataclasses.field(repr=False)
    name: str
    texts: list[str] = dataclasses.field(repr=False)
    unit: str = ""  # from a row of units below the header

    @property
    def key(self) -> str:
        return key(re.sub(r"[(\[].*[)\]]", "", plain(self.name)))

    @property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.texts))

    @property
    def has_numbers(self) -> bool:
        return any(map(readings, set(self.texts)))

    def error(self, row: int, problem: str) -> ModelError:
        """`problem` goes on from the cell's text: "is not a number. …"."""
        where = f"{self.table.file}, line {self.table.lines[row]}, column {self.name!r}"
        return ModelError(f"{where}: {self.texts[row][:40]!r} {problem}")

    def numbers(self, *, counts: bool = False) -> np.ndarray:
        """Floats, NaN where missing. In `counts`, a mark before three digits separates thousands."""
        found = {text: readings(text) for text in dict.fromkeys(self.texts)}
        twofold = [text for text, values in found.items() if len(set(values.values())) > 1]
        mark = self._decimal_mark(twofold[0], counts) if twofold else "."
        values = {text: self._number(text, options, mark) for text, options in found.items()}
        return np.array([values[text] for text in self.texts], float)

    def _number(self, text: str, options: dict[str, float], mark: str) -> float:
        if options:
            return options[mark] if mark in options else next(iter(options.values()))
        if is_missing(text):
            return math.nan
        raise self.error(self.texts.index(text), "is not a number. Correct it, or leave the cell empty.")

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
    preamble: list[list[str]]  # the rows above the header
    separator: str
    is_unicode: bool
    columns: list[Column] = dataclasses.field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def add(self, name: str, texts: list[str], unit: str = "") -> None:
        self.columns.append(Column(self, name, texts, unit))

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


def read_table(path: FilePath, recognised: Recogniser = lambda names: 0) -> Table:
    """The table in a text file or a workbook. `recognised` rates a row as a header: 0 if it knows no name."""
    file = existing_file(path)
    sheets = read_sheets(file)
    found = [(sheet, at) for sheet in sheets if (at := _header_position(sheet.rows, recognised)) is not None]
    if not found:
        raise ModelError(f"{file} has no header. Put a row of column names above the values.")
    ratings = [(recognised(sheet.rows[at].cells), _has_values(sheet.rows[at:])) for sheet, at in found]
    if ratings.count(max(ratings)) > 1:
        warn(f"{file} has several sheets that could be meant. The first is read; move another to the front.")
    return _table(file, *found[ratings.index(max(ratings))], recognised)


def _has_values(rows: list[Row]) -> bool:
    return not all(_is_text(row.cells) for row in rows[:MAX_TITLE_ROWS])


def _is_text(cells: list[str]) -> bool:
    """Whether a row could be a header: it holds no value, or just the numbers of the months."""
    values = [cell for cell in cells if cell in ("NA", "NaN", "nan") or _VALUE.fullmatch(plain(cell))]
    return not values or [value.lstrip("0") for value in values] == [str(month + 1) for month in range(12)]


def _is_units(cells: list[str]) -> bool:
    filled = [plain(cell) for cell in cells if cell]
    return _is_text(cells) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _header_position(rows: list[Row], recognised: Recogniser) -> int | None:
    """The row of text that is best recognised and then names most of the columns in use."""
    used = {at for row in rows[-200:] if not _is_text(row.cells) for at, cell in enumerate(row.cells) if cell}

    def rating(cells: list[str]) -> tuple[int, int]:
        return recognised(cells), len(
            {cell for at, cell in enumerate(cells) if cell and at in (used or [at])}
        )

    ratings = {at: rating(row.cells) for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if _is_text(row.cells)}
    best = max(ratings, key=ratings.__getitem__, default=None)
    # Of equals, a title stands above the header and units stand below it.
    while used and best is not None and ratings.get(best + 1) == ratings[best]:
        if _is_units(rows[best + 1].cells):
            break
        best += 1
    return best


def _table(file: Path, sheet: Sheet, position: int, recognised: Recogniser) -> Table:
    header = sheet.rows[position].cells
    rows = [row for row in sheet.rows[position + 1 :] if row.cells != header and not _is_remark(row.cells)]
    units = rows.pop(0).cells if rows and _is_units(rows[0].cells) else []
    rows = _without_totals(_first_block(file, rows, recognised) if recognised(header) else rows)
    if not rows:
        raise ModelError(f"{file} has no values below line {sheet.rows[position].line}. Export it again.")
    _require_aligned(file, rows, len(header), sheet.separator)
    preamble = [row.cells for row in sheet.rows[:position]]
    table = Table(file, [row.line for row in rows], preamble, sheet.separator, sheet.is_unicode)
    for at, name in enumerate(header):
        texts = [cells[at] if at < len(cells) else "" for _, cells in rows]
        if name or any(texts):
            table.add(name, texts, units[at] if at < len(units) else "")
    return table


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
