"""A sweep's result in a Zarr folder, which a crash at any moment leaves fit to be finished.

The folder appears whole, by a rename, and so does each file in it. A chunk's status is written after its
values. The files are the only record of progress: a chunk is done if all of them can be read.
"""

import contextlib
import dataclasses
import glob
import json
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from jaxseason._execution.chunks import Chunks
from jaxseason._execution.job import Columns
from jaxseason._model.errors import ModelError

_LOCK = "status/.lock"  # Zarr warns of a stray file beside the arrays, but not inside one
_ELSEWHERE = "Choose another name, or delete it to start anew."


@dataclasses.dataclass
class Store:
    path: Path
    identity: dict[str, str]
    arrays: dict[str, Any]  # with the status last
    chunks: Chunks
    done: set[int] = dataclasses.field(default_factory=set)

    @property
    def points_done(self) -> int:
        return sum(len(self.chunks.points(chunk)) for chunk in self.done)

    def missing(self, appetite: int) -> Iterator[range]:
        """Boxes of about `appetite` points with a chunk to do.

        Points share meshes and guesses, so the boxes never depend on what is done. A resumed sweep gets the
        same digits.
        """
        for group in Chunks.of(self.chunks.counts, max(appetite // math.prod(self.chunks.box), 1)).runs():
            if not self.done.issuperset(group):
                yield range(self.chunks.points(group[0]).start, self.chunks.points(group[-1]).stop)

    def write(self, points: range, columns: Columns) -> None:
        for chunk in self.chunks.holding(points):
            if chunk not in self.done:
                own = self.chunks.points(chunk)
                self._write(chunk, columns, slice(own.start - points.start, own.stop - points.start))

    def _write(self, chunk: int, columns: Columns, rows: slice) -> None:
        with _writing(self.path):
            if _stored_identity(self.path) != self.identity:
                raise ModelError(
                    f"{self.path} was removed or replaced during the sweep. Run the sweep again."
                )
            for name, array in self.arrays.items():
                shape = self.chunks.shape(chunk) + columns[name].shape[1:]
                array[self.chunks.region(chunk)] = columns[name][rows].reshape(shape)
        self.done.add(chunk)

    def survey(self) -> None:
        """Find the chunks that are done."""
        for file in (self.path / "status").rglob("*"):
            first, *index = file.relative_to(self.path / "status").parts
            if first == "c" and len(index) == len(self.chunks.grid) and all(map(str.isdigit, index)):
                chunk = self.chunks.number(list(map(int, index)))
                if all(self._is_whole(name, chunk) for name in self.arrays):
                    self.done.add(chunk)

    def _file(self, name: str, chunk: int) -> Path:
        array, index = self.arrays[name], self.chunks.index(chunk)
        return self.path / name / array.metadata.encode_chunk_key(index + (0,) * (array.ndim - len(index)))

    def _is_whole(self, name: str, chunk: int) -> bool:
        """A power cut, or a copy that broke off, can spoil even a file that was renamed into place."""
        try:
            self.arrays[name][self.chunks.region(chunk)]
        except (RuntimeError, ValueError):
            return False
        return self._file(name, chunk).exists()

    def clear_drafts(self) -> None:
        """Remove what killed runs left half written."""
        for name in self.arrays:
            for draft in (self.path / name).rglob("*.partial"):
                draft.unlink(missing_ok=True)
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.{'?' * 32}.partial"):
            shutil.rmtree(draft, ignore_errors=True)


def open_store(path: Path) -> xr.Dataset:
    """The result, whose variables are read when they are used."""
    return xr.open_dataset(path, engine="zarr", consolidated=False, decode_timedelta=False)


@contextlib.contextmanager
def claimed(path: Path, template: xr.Dataset, identity: dict[str, str]) -> Iterator[Store]:
    """The store of this sweep, made if need be, which no other run can write to meanwhile.

    `identity` holds what must not change between runs, under the words by which a refusal calls it.
    """
    with _writing(path):
        if _is_vacant(path):
            _create(path, template.assign_attrs(identity=json.dumps(identity)))
        _require_same_sweep(path, identity)
        store = _opened(path, template, identity)
        store.survey()
    with contextlib.nullcontext() if len(store.done) == len(store.chunks) else _locked(store):
        yield store


def _is_vacant(path: Path) -> bool:
    if not path.parent.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _stored_identity(path: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads(json.loads((path / "zarr.json").read_bytes())["attributes"]["identity"]))
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        return None


def _require_same_sweep(path: Path, identity: dict[str, str]) -> None:
    stored = _stored_identity(path)
    if stored is None:
        raise ModelError(f"{path} exists, and is not the store of a sweep. Choose another name.")
    for what, value in identity.items():
        if stored.get(what) != value:
            raise ModelError(f"{path} holds a sweep with {what}, and is left as it is. {_ELSEWHERE}")


def _opened(path: Path, template: xr.Dataset, identity: dict[str, str]) -> Store:
    names = sorted(map(str, template.data_vars), key=lambda name: name == "status")
    try:
        arrays = {name: zarr.open_array(path / name, mode="r+") for name in names}
    except (FileNotFoundError, ValueError) as error:
        raise ModelError(
            f"{path} is damaged: it lacks the description of a variable. {_ELSEWHERE}"
        ) from error
    # Otherwise a chunk of nothing but NaN would have no file, and pass for one that is missing.
    arrays = {name: array.with_config(dict(write_empty_chunks=True)) for name, array in arrays.items()}
    return Store(path, identity, arrays, Chunks(arrays["status"].shape, arrays["status"].chunks))


@contextlib.contextmanager
def _locked(store: Store) -> Iterator[None]:
    """The system frees this lock when its process dies, however that happens."""
    with contextlib.ExitStack() as stack:
        with _writing(store.path):
            try:
                stack.enter_context(filelock.FileLock(store.path / _LOCK, timeout=0))
            except filelock.Timeout:
                raise ModelError(
                    f"Another run is writing to {store.path}. Wait for it to end, or choose another name."
                ) from None
            store.clear_drafts()
        yield


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(
            f"Cannot write {path}: {error.strerror or error}. What is done is kept. Free some space or check "
            "the folder's permissions, then run the same sweep again."
        ) from error


def _create(path: Path, template: xr.Dataset) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        _write_description(draft, template)
        if path.is_dir():
            path.rmdir()
        os.rename(draft, path)
    except (OSError, TypeError, ValueError) as error:
        if not _is_vacant(path):
            return  # another run made it first
        if isinstance(error, OSError):
            raise
        raise ModelError(
            f"Zarr cannot hold a coordinate of this grid ({error}). Change or drop it."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_description(path: Path, template: xr.Dataset) -> None:
    """The coordinates, and variables without chunks. xarray would need Dask to leave those out."""
    for name in (*template.coords, *template.dims):
        if {"/", "\\"} & set(str(name)) or name in ("", ".", "..", "zarr.json"):
            raise ValueError(f"the name {name!r}")
    coords = {
        name: x.astype(object) if x.dtype.kind == "U" else x for name, x in template.coords.variables.items()
    }
    xr.Dataset(coords=coords, attrs=template.attrs).drop_encoding().to_zarr(
        path, zarr_format=3, consolidated=False
    )
    group, box = zarr.open_group(path), Chunks.of(template["status"].shape).box
    for name, variable in template.data_vars.variables.items():
        group.create_array(
            str(name),
            shape=variable.shape,
            dtype=variable.dtype,
            chunks=box + variable.shape[len(box) :],
            fill_value=variable.data.flat[0],
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=list(map(str, variable.dims)),
            attributes={key: np.asarray(value).tolist() for key, value in variable.attrs.items()},
        )
    with warnings.catch_warnings():  # xarray.open_zarr warns without this summary, and Zarr warns with it
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)
