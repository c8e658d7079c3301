"""The bytes of a user's table: found, unpacked, and within the limits."""

import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from jaxseason._model.errors import ModelError

FilePath = str | os.PathLike[str]

MAX_BYTES = 50_000_000
MAX_CELLS = 10_000_000

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")

_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    NETCDF: "NetCDF, which is read only as a climate, and only unpacked. Save any other data as CSV",
    (GZIP, b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): "packed. Unpack it first",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"PAR1"): "not a table of text. Save the data as CSV or .xlsx",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml", b'{"'): "a web page or JSON. Download the data as CSV",
}
# What archivers and download services pack beside a table.
_ENCLOSURE = re.compile(
    r"(\.|read.?me|licen[cs]e|citation|metadata|thumbs\.db).*|.*\.(pdf|html?|md|json|xml)"
)
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def existing_file(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise ModelError(f"Cannot read {file}: it is a folder. Name a file.")
    if not os.path.exists(file):
        raise ModelError(f"Cannot read {file}: there is no such file. Check the name and the folder.")
    return file


def require_few_bytes(file: Path, size: int, unit: str = "bytes when unpacked") -> None:
    _require_within(file, size, MAX_BYTES, unit)


def require_few_cells(file: Path, count: int) -> None:
    _require_within(file, count, MAX_CELLS, "cells")


def _require_within(file: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ModelError(f"{file} holds more than the limit of {limit:,} {unit}. Keep fewer rows or columns.")


def first_bytes(file: Path, count: int) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error


def table_bytes(file: Path) -> bytes:
    """Text or a workbook, taken out of any zip or gzip file. The content decides, not the name."""
    data = first_bytes(file, MAX_BYTES + 1)
    require_few_bytes(file, len(data), "bytes")
    try:
        data = _unpacked(file, data)
        is_archive = data.startswith(ZIP) and not _is_workbook(zipfile.ZipFile(io.BytesIO(data)))
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"Cannot read {file}: it is damaged or has a password. Unpack it, or download it again."
        ) from error
    if is_archive or data[257:263] in (b"ustar\0", b"ustar "):
        raise ModelError(f"Cannot read {file}: it is an archive within an archive, or tar. Unpack it first.")
    for starts, what in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ModelError(f"Cannot read {file}: it is {what}.")
    return data


def _unpacked(file: Path, data: bytes) -> bytes:
    if data.startswith(GZIP):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    elif data.startswith(ZIP) and not _is_workbook(archive := zipfile.ZipFile(io.BytesIO(data))):
        member = _only_table(file, archive)
        require_few_bytes(file, member.file_size)
        data = archive.open(member).read(MAX_BYTES + 1)
    require_few_bytes(file, len(data))
    return data


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith("xl/") for name in archive.namelist())


def _only_table(file: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"mimetype", "[Content_Types].xml"} & set(archive.namelist()):
        raise ModelError(f"Cannot read {file}: it is a document, but no .xlsx. Save it as .xlsx or CSV.")
    members = [member for member in archive.infolist() if not member.is_dir()]
    tables = [each for each in members if not _ENCLOSURE.fullmatch(PurePosixPath(each.filename).name.lower())]
    if len(tables) != 1:
        names = ", ".join(repr(member.filename) for member in (tables or members)[:10]) or "nothing"
        raise ModelError(f"{file} holds {names}, and not one table. Unpack it, and name the table to read.")
    return tables[0]
