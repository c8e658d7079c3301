"""From the bytes of a text table or a workbook to rows of text."""

import codecs
import csv
import dataclasses
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._tables.files import ZIP, require_few_cells, table_bytes
from jaxseason._tables.workbooks import visible_sheets

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows that hold anything."""

    rows: list[Row]
    separator: str = ""  # none in a workbook
    is_unicode: bool = True
    lines: Sequence[str] = ()  # kept where spaces separate the cells, whose places then matter


def read_sheets(file: Path) -> list[Sheet]:
    """The sheets of a workbook, or the one sheet of a text file."""
    data = table_bytes(file)
    if data.startswith(ZIP):
        sheets = [Sheet([Row(*row) for row in rows]) for rows in visible_sheets(file, data)]
    else:
        sheets = [_text_sheet(file, data)]
    if not any(sheet.rows for sheet in sheets):
        raise ModelError(f"{file} is empty. Export or download it again.")
    return [sheet for sheet in sheets if sheet.rows]


def _text_sheet(file: Path, data: bytes) -> Sheet:
    text, is_unicode = _decode(data)
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"(?m)^```.*$", "", text) if "```" in text else text
    declared = re.match(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', text)
    separator = declared[1] if declared else _separator(text)
    text = text[declared.end() :] if declared else text
    require_few_cells(file, _cell_count(text, separator))
    return Sheet(
        _split(file, text, separator), separator, is_unicode, text.split("\n") if separator == " " else ()
    )


def _cell_count(text: str, separator: str) -> int:
    if separator != " ":
        return text.count(separator) + text.count("\n")
    is_blank = np.frombuffer(text.encode(errors="replace"), np.uint8) <= ord(" ")
    return max(int(np.count_nonzero(is_blank[1:] > is_blank[:-1])), text.count("\n"))


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether it was Unicode. Digits and separators are the same in every legacy code page."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace"), True
    if data[:200].count(0) > len(data[:200]) / 3:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace"), True
    try:
        return data.decode("utf-8"), True
    except UnicodeDecodeError:
        return data.decode("utf-8", "surrogateescape").translate(_WESTERN), False


def _separator(text: str) -> str:
    """The separator of the last lines, which titles do not reach. Commas may be decimal, so come last."""
    lines = [re.sub(r'"[^"]*"', "0", line) for line in text.rstrip()[-200_000:].split("\n")[-200:]]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    values = [line.strip() for line in lines if re.match(r"\s*[-\d]|.*\d\s*$", line)]
    spaced = sum(map(_is_spaced, values))
    marked = sum(bool(re.search(r"[\t;|,]", line)) and not _is_spaced(line) for line in lines)
    if spaced > max(marked, len(values) / 2, 1):
        return " "
    if not any(counts.values()):
        return " " if lines[-1].strip().count(" ") and re.search(r"\d", lines[-1]) else ","
    return next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))


def _is_spaced(line: str) -> bool:
    """Whether only spaces part this row's values. Commas may be decimal where the values are padded."""
    is_padded = re.search(r"\d  +[-\d]", line)
    return " " in line and not re.search(r"[\t;|]|,(?!\d)|(?<!\d)," if is_padded else r"[\t;|,]", line)


def _split(file: Path, text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = "\n".join(line.rstrip(" ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if cells]
    except csv.Error as error:
        raise ModelError(f"{file}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error
    if rows and text.count('"') % 2 and "\n" in "".join(rows[-1].cells):
        line = rows[-2].line + 1 if len(rows) > 1 else 1
        raise ModelError(f"{file}, line {line}: a quote is never closed. Close it or remove it.")
    return [row for row in rows if any(row.cells)]
