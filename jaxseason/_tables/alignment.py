"""Tables whose cells are parted by spaces, where only its place tells the column of a cell."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._tables.cells import Row, Sheet
from jaxseason._tables.header import is_units
from jaxseason._tables.numerals import is_missing

_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_NAME = re.compile(r'"[^"]*"|(?!# )\S+(?: ?[(\[][^)\]]*[)\]])?')
_SAMPLE = 500  # rows


def aligned_rows(file: Path, sheet: Sheet, position: int) -> list[Row]:
    """The rows with a cell for each name in the header at `position`. A line of prose becomes one cell.

    A row that does not fit stays as it is, to be refused.
    """
    lines = [sheet.lines[row.line - 1] for row in sheet.rows]
    values = [line for line in lines[position + 1 :][:_SAMPLE] if not _is_prose(line)]
    names = _names(lines[position], values)
    extents = _extents(names, values)
    rows = [
        Row(row.line, _cells(line, row.cells, len(names), extents))
        for row, line in zip(sheet.rows, lines, strict=True)
    ]
    rows[position] = Row(rows[position].line, [name[0].strip('"') for name in names])
    for line, cells in rows[position + 1 : position + 2]:
        words = sheet.lines[line - 1].split()
        if len(cells) < len(names) and is_units(words) and not re.match(r"-$|\W?(yy|dd)", words[0].lower()):
            raise ModelError(
                f"{file}, line {line}: the units are fewer than the names, and do not stand under them. "
                "Write - for each column that has none."
            )
    if not rows[-1].cells[-1] and all(row.cells[-1] for row in rows[position + 2 : -1]):
        rows[-1] = sheet.rows[-1]  # a download may have broken off here
    return rows


def _is_remark(word: str) -> bool:
    return not (re.match(r"[-+<.]?\d", word) or is_missing(word))


def _is_prose(line: str) -> bool:
    words = line.split()
    return 2 * sum(map(_is_remark, words)) > len(words)


def _names(header: str, values: list[str]) -> list[re.Match[str]]:
    """A name may be several words, such as `rain (mm)` or `mean temp`, where there are too many words."""
    counts = {len(_WORD.findall(line)) for line in values}
    ways = [list(pattern.finditer(header)) for pattern in (_NAME, _WORD, _PHRASE)]
    return next((names for names in ways if len(names) in counts), ways[0])


def _extents(names: list[re.Match[str]], values: list[str]) -> np.ndarray | None:
    """Where each column begins and ends, or None unless they are padded to stand under their names."""
    rows = [list(_WORD.finditer(line)) for line in values if "  " in line.strip()]
    spans = np.array([[word.span() for word in row] for row in rows if len(row) == len(names)])
    extents = np.array([name.span() for name in names], float)
    if spans.size:
        usual = np.median(spans, axis=0)
        extents = np.stack([np.minimum(extents, usual)[:, 0], np.maximum(extents, usual)[:, 1]], 1)
    return extents if rows and np.all(extents[1:, 0] >= extents[:-1, 1]) else None


def _cells(line: str, cells: list[str], width: int, extents: np.ndarray | None) -> list[str]:
    if len(cells) == width and not _is_remark(cells[-1]):
        return cells
    is_indented = extents is not None and len(line) - len(line.lstrip()) >= extents[0, 1]
    if len(cells) != width and _is_prose(line) and "  " not in line.strip() and not is_indented:
        return [line.strip()]
    if extents is not None and (placed := _placed(list(_WORD.finditer(line)), extents)):
        return placed
    has_remark = len(cells) > width and _is_remark(cells[width]) and not _is_remark(cells[width - 1])
    return cells[:width] if has_remark else cells


def _placed(words: Sequence[re.Match[str]], extents: np.ndarray) -> list[str] | None:
    """Each word in the column that it stands in. Words to the right of all columns are a remark."""
    cells, at, end = [""] * len(extents), 0, -2
    for word in words:
        text = word[0].strip('"')
        if word.start() >= extents[-1, 1] and _is_remark(text) and not _is_remark(cells[-1]):
            break
        is_within = np.minimum(extents[:, 1], word.end()) > np.maximum(extents[:, 0], word.start())
        # As in `2001-01-31 13:00` and `New York`.
        is_second = word.start() == end + 1 and (":" in text or (_is_remark(cells[at]) and _is_remark(text)))
        if is_second and not is_within[at + 1 :].any():
            cells[at] += f" {text}"
        elif is_within.sum() == 1 and not cells[at := int(is_within.argmax())]:
            cells[at] = text
        else:
            return None
        end = word.end()
    return cells
