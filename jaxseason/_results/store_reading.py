"""Opening a sweep's store, so that a chunk which is not whole reads as not done. Nothing here writes."""

import asyncio
import functools
import zlib
from pathlib import Path

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status
from jaxseason._results.seals import (
    COORDINATES_SEAL,
    Index,
    Seal,
    StoreLayout,
    contents,
    layout_of,
    read_seal,
)
from jaxseason._results.store_names import with_own_names


def open_store(path: Path) -> xr.Dataset:
    """The result, whose chunks are read and checked when they are used."""
    files = _WholeChunks(path.resolve(), read_only=True)
    layout = files.layout
    if layout and (spoilt := layout.undescribed or _spoilt_coordinates(layout)):
        raise _damaged(path, spoilt[0])
    dataset = xr.open_dataset(files, engine="zarr", consolidated=False, decode_timedelta=False)  # type: ignore[arg-type]
    if layout and (lost := _lost_coordinates(layout, dataset)):
        raise _damaged(path, lost[0])
    return with_own_names(dataset)


def _damaged(path: Path, name: str) -> ModelError:
    return ModelError(
        f"Cannot read {path}: a file of {name!r} is lost or damaged. Run the same sweep again to mend it."
    )


def _spoilt_coordinates(layout: StoreLayout) -> list[str]:
    seal = read_seal(layout.path / COORDINATES_SEAL)
    return [
        key.partition("/")[0]
        for key, checksum in (seal.checksums if seal else {}).items()
        if zlib.crc32(contents(layout.path / key) or b"") != checksum
    ]


def _lost_coordinates(layout: StoreLayout, dataset: xr.Dataset) -> list[str]:
    """Without a seal. Zarr writes no file for a coordinate that is all NaN or 0, as a table's may be."""

    def cannot_be_blank(name: str) -> bool:
        if dataset[name].dtype.kind == "f":
            return bool((dataset[name].isnull() & (dataset["status"] == Status.OK)).any())
        return name == "wrt" or (name != "scenario" and dataset.sizes.get(name, 0) > 1)

    if read_seal(layout.path / COORDINATES_SEAL):
        return []
    absent = {name for name, key in layout.coordinate_keys() if not (layout.path / key).exists()}
    return [name for name in sorted(absent) if name in dataset.coords and cannot_be_blank(name)]


class _WholeChunks(LocalStore):
    """Hides every file of a chunk that is not whole.

    A chunk stays as it was first seen, so variables that are read at different times belong together.
    """

    @functools.cached_property
    def layout(self) -> StoreLayout | None:
        return layout_of(self.root)

    @functools.cached_property
    def _seen(self) -> dict[Index, Seal | None]:
        return {}

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await asyncio.to_thread(self.get_sync, key, prototype=prototype, byte_range=byte_range)

    def get_sync(
        self, key: str, *, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        name, *place = key.split("/")
        if self.layout is None or name not in self.layout.variables or place[:1] != ["c"]:
            return super().get_sync(key, prototype=prototype, byte_range=byte_range)
        index = tuple(map(int, place[1:]))[: len(self.layout.variables["status"].box)]
        if index not in self._seen:
            self._seen.setdefault(index, self.layout.inspect(index))
        if (seal := self._seen[index]) is None:
            return None
        data = contents(self.root / key)
        if key in seal.checksums and zlib.crc32(data or b"") != seal.checksums[key]:
            raise ModelError(f"{self.root} has changed since it was opened. Open it again with js.load.")
        return None if data is None else (prototype or default_buffer_prototype()).buffer.from_bytes(data)
