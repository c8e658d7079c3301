"""The files of a sweep's store, and how to tell that a chunk of them is whole.

Zarr reads a lost file as NaN, and cannot tell that two files come from different runs. So each chunk has a
seal: the revision of the numerics that wrote it, and a checksum of each variable's file. A chunk that has no
seal counts as revision 0, and is whole if each of its files can be decompressed.
"""

import contextlib
import dataclasses
import json
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numcodecs import Zstd

from jaxseason._model.status import Status
from jaxseason._version import NUMERICS_REVISION

Index = tuple[int, ...]  # of a chunk, along each axis of the grid
Checksums = dict[str, int]  # by a file's path within the store

# Zarr warns of a stray file beside the arrays, but not inside one.
SEALS = "status/seals"
COORDINATES_SEAL = f"{SEALS}/coordinates"


class Seal(NamedTuple):
    revision: int
    checksums: Checksums


class ArrayFiles(NamedTuple):
    shape: tuple[int, ...]
    box: tuple[int, ...]
    itemsize: int  # 0 for a coordinate

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // side) for length, side in zip(self.shape, self.box, strict=True))


@dataclasses.dataclass(frozen=True)
class StoreLayout:
    path: Path
    variables: dict[str, ArrayFiles]  # with the status last
    coordinates: dict[str, ArrayFiles]
    undescribed: list[str]  # the arrays whose own description is lost or damaged

    def keys(self, index: Index) -> list[str]:
        """The files of one chunk."""
        return [
            chunk_key(name, index + (0,) * (len(array.box) - len(index)))
            for name, array in self.variables.items()
        ]

    def coordinate_keys(self) -> Iterator[tuple[str, str]]:
        for name, array in self.coordinates.items():
            yield from ((name, chunk_key(name, index)) for index in np.ndindex(array.counts))

    def inspect(self, index: Index) -> Seal | None:
        """What the chunk holds now, or None unless it is whole."""
        # A writer removes the status first and restores it last, so it is read after the values.
        files = {key: contents(self.path / key) for key in self.keys(index)}
        seal = read_seal(self.path / seal_key(index))
        found = {key: zlib.crc32(data) for key, data in files.items() if data is not None}
        if seal is not None:
            return seal if seal.checksums.items() <= found.items() else None
        sizes = [math.prod(array.box) * array.itemsize for array in self.variables.values()]
        values = [_decompressed(data, size) for data, size in zip(files.values(), sizes, strict=True)]
        if any(x is None and key in found for key, x in zip(files, values, strict=True)):
            return None
        # xarray leaves out a file that holds only NaN when it copies a store.
        all_flagged = values[-1] is not None and Status.OK not in values[-1]
        return Seal(0, found) if len(found) == len(files) or all_flagged else None


def layout_of(path: Path) -> StoreLayout | None:
    """None if this is not a store as a sweep lays it out, such as a copy that was cut into other chunks."""
    root = description(path)
    own = {
        file.parent.name: found for file in path.glob("*/zarr.json") if (found := description(file.parent))
    }
    arrays = summary(root) | own
    try:
        files = {name: _array_files(array) for name, array in arrays.items()}
        box, blank = files["status"].box, arrays["status"]["fill_value"]
    except (KeyError, TypeError):
        return None
    names = sorted((name for name in files if files[name].itemsize), key=lambda name: name == "status")
    variables = {name: files.pop(name) for name in names}
    alike = all(x.box == box + x.shape[len(box) :] for x in variables.values())
    if "identity" not in root.get("attributes", ()) or blank != Status.NOT_DONE or not (names and alike):
        return None
    return StoreLayout(path, variables, files, [name for name in summary(root) if name not in own])


def _array_files(array: dict) -> ArrayFiles:
    """A sweep's variables are the arrays that it compresses with a checksum."""
    is_variable = array["codecs"][-1].get("configuration", {}).get("checksum")
    box = array["chunk_grid"]["configuration"]["chunk_shape"]
    return ArrayFiles(
        tuple(array["shape"]), tuple(box), np.dtype(array["data_type"]).itemsize if is_variable else 0
    )


def chunk_key(name: str, index: Index) -> str:
    return "/".join([name, "c", *map(str, index)])


def seal_key(index: Index) -> str:
    return chunk_key(SEALS, index)


def description(folder: Path) -> dict:
    """Zarr's metadata of a store or of an array in it. Empty if it is lost or damaged."""
    with contextlib.suppress(TypeError, ValueError):
        return dict(json.loads(contents(folder / "zarr.json") or b""))
    return {}


def summary(root: dict) -> dict[str, dict]:
    """The copy of each array's metadata that a store's own holds."""
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def contents(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return None


def read_seal(file: Path) -> Seal | None:
    """A damaged seal is as good as none."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        seal = json.loads(contents(file) or b"")
        return Seal(int(seal["revision"]), dict(seal["checksums"]))
    return None


def write_seal(path: Path, key: str, sealed: list[str]) -> None:
    checksums = {name: zlib.crc32((path / name).read_bytes()) for name in sealed}
    (path / key).parent.mkdir(parents=True, exist_ok=True)
    (path / key).write_text(json.dumps(Seal(NUMERICS_REVISION, checksums)._asdict()))


def _decompressed(data: bytes | None, size: int) -> bytes | None:
    with contextlib.suppress(MemoryError, RuntimeError, ValueError):
        values = bytes(Zstd().decode(data or b""))
        return values if len(values) == size else None
    return None
