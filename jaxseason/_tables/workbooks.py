"""From the bytes of an .xlsx workbook to the text of its cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxseason._model.errors import ModelError
from jaxseason._tables.files import require_few_bytes, require_few_cells

NumberedRows = list[tuple[int, list[str]]]

_EMPTY_CELL = re.compile(rb"<c [^<>]*+(?:(?<=/)>|></c>)")
_EMPTY_ROW = re.compile(rb"<row [^<>]*+(?:(?<=/)>|></row>)")


def visible_sheets(file: Path, data: bytes) -> list[NumberedRows]:
    """For each sheet, the rows that hold anything."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(_without_empty_cells(file, data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers state a wrong size
            budget = _Budget(file)
            return [list(_filled_rows(sheet.values, budget)) for sheet in sheets]
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser met
        raise ModelError(f"Cannot read {file}: the workbook is damaged. Save it as .xlsx or CSV.") from error


def _without_empty_cells(file: Path, data: bytes) -> io.BytesIO:
    """openpyxl would parse each cell that has only a format, and pad its row up to it."""
    archive, slim = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    require_few_bytes(file, sum(part.file_size for part in archive.infolist()))
    with zipfile.ZipFile(slim, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            if name.startswith("xl/worksheets/"):
                part = _without(_EMPTY_ROW, b"<row", _without(_EMPTY_CELL, b"<c", part))
            copy.writestr(name, part)
    return slim


def _without(empty: re.Pattern[bytes], tag: bytes, xml: bytes) -> bytes:
    # An element that states no address has its place from those before it, empty or not.
    lacks_address = re.search(tag + rb"(?:/?>| (?!(?:[^<>]* )?r=))", xml)
    return xml if lacks_address else empty.sub(b"", xml)


class _Budget:
    """The cells and letters read so far. A small file can hold far columns, or one long text many times."""

    def __init__(self, file: Path) -> None:
        self.file, self.cells, self.letters = file, 0, 0

    def spend(self, cells: list[str]) -> None:
        self.cells += len(cells)
        self.letters += sum(map(len, filter(None, cells)))
        require_few_cells(self.file, self.cells)
        require_few_bytes(self.file, self.letters)


def _filled_rows(rows: Iterable[Iterable[object]], budget: _Budget) -> Iterator[tuple[int, list[str]]]:
    for line, values in enumerate(rows, 1):
        cells = ["" if value is None else _cell_text(value) for value in values]
        if any(cells):
            budget.spend(cells)
            yield line, cells


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.16e}"  # so that 1.234 cannot be taken for thousands
    return str(value).strip()
