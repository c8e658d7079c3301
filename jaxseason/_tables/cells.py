"""From the bytes of a text table or a workbook to rows of text."""

import codecs
import csv
import dataclasses
import datetime
import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxseason._model.errors import ModelError

FilePath = str | os.PathLike[str]

MAX_BYTES = 50_000_000
MAX_CELLS = 10_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "NetCDF, not a table. Use js.read_climatology (jaxseason map)",
    (b"\x1f\x8b",): "compressed. Unpack it first",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"PAR1"): "not a table of text. Save the data as CSV or .xlsx",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml", b'{"'): "a web page or JSON. Download the data as CSV",
}


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows that hold anything."""

    rows: list[Row]
    separator: str = ""  # none in a workbook
    is_unicode: bool = True


def existing_file(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if os.path.isdir(file):
        raise ModelError(f"Cannot read {file}: it is a folder. Name a file.")
    if not os.path.exists(file):
        raise ModelError(f"Cannot read {file}: there is no such file. Check the name and the folder.")
    return file


def existing_files(paths: Any) -> list[Path]:
    """One path or a sequence of them, as a list."""
    files = [existing_file(path) for path in (paths if isinstance(paths, list | tuple) else [paths])]
    if not files:
        raise ModelError("The list of files is empty. Name at least one.")
    return files


def read_sheets(file: Path) -> list[Sheet]:
    """The sheets of a workbook, or the one sheet of a text file. The content decides, not the name."""
    data = _read_bytes(file)
    for starts, what in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ModelError(f"Cannot read {file}: it is {what}.")
    sheets = _workbook_sheets(file, data) if data.startswith(b"PK\x03\x04") else [_text_sheet(file, data)]
    if not any(sheet.rows for sheet in sheets):
        raise ModelError(f"{file} is empty. Export or download it again.")
    return [sheet for sheet in sheets if sheet.rows]


def _read_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error
    _require_within(file, len(data), MAX_BYTES, "bytes")
    return data


def _require_within(file: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ModelError(f"{file} holds more than the limit of {limit:,} {unit}. Keep fewer rows or columns.")


def _text_sheet(file: Path, data: bytes) -> Sheet:
    text, is_unicode = _decode(data)
    text = re.sub(r"\r\n?", "\n", text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a"))
    text = re.sub(r"(?m)^```.*$", "", text) if "```" in text else text
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text)
    separator = declared[1] if declared else _separator(text)
    text = text[declared.end() :] if declared else text
    _require_within(file, text.count(separator.strip(" ") or "\n") + text.count("\n"), MAX_CELLS, "cells")
    return Sheet(_split(file, text, separator), separator, is_unicode)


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
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text.rstrip()[-200_000:].split("\n")[-200:]]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    if not any(counts.values()):
        return " " if lines[-1].strip().count(" ") and re.search(r"\d", lines[-1]) else ","
    return next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))


def _split(file: Path, text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m) +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ModelError(f"{file}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error
    if rows and text.count('"') % 2 and "\n" in "".join(rows[-1].cells):
        line = rows[-2].line + 1 if len(rows) > 1 else 1
        raise ModelError(f"{file}, line {line}: a quote is never closed. Close it or remove it.")
    return [row for row in rows if any(row.cells)]


def _workbook_sheets(file: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        _require_within(file, unpacked, MAX_BYTES, "bytes when unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [_worksheet(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser met
        raise ModelError(
            f"Cannot read {file}: it is damaged, or a zip file but no workbook. Save it as .xlsx or CSV."
        ) from error


def _worksheet(sheet: Any) -> Sheet:
    sheet.reset_dimensions()  # some writers state a wrong size
    rows = (Row(line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(sheet.values, 1))
    return Sheet([row for row in rows if any(row.cells)])


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.16e}"  # so that 1.234 cannot be taken for thousands
    return "" if value is None else str(value).strip()
