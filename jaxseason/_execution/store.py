"""A sweep's result in a Zarr folder, which a crash at any moment leaves fit to be finished.

The folder appears whole, by a rename. So does each file in it, from a draft of the store that lies inside it.
A chunk's old status goes before its values do, and its new one comes after them. The files are the only
record of progress: a chunk is done if it is whole, and no older numerics wrote it.
"""

import contextlib
import dataclasses
import functools
import glob
import json
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock
import xarray as xr
import zarr

from jaxseason._execution.chunks import Chunks
from jaxseason._execution.columns import Columns
from jaxseason._model.errors import ModelError, warn
from jaxseason._results import seals
from jaxseason._results.atomic import patiently
from jaxseason._results.store_description import array_files, write_description
from jaxseason._results.store_names import with_folder_names
from jaxseason._results.store_reading import open_store
from jaxseason._version import NUMERICS_REVISION

_LOCK = "status/.lock"  # Zarr warns of a stray file beside the arrays, but not inside one
_ELSEWHERE = "Choose another name, or delete it to start anew."


@dataclasses.dataclass
class Store:
    layout: seals.StoreLayout
    identity: dict[str, str]
    draft: Path  # a store of the same sweep, in which files are made
    revisions: dict[int, int] = dataclasses.field(default_factory=dict)  # of each chunk that is whole

    @property
    def path(self) -> Path:
        return self.layout.path

    @functools.cached_property
    def chunks(self) -> Chunks:
        return Chunks(*self.layout.variables["status"][:2])

    @property
    def points_done(self) -> int:
        return self._points_in(filter(self._is_done, self.revisions))

    @property
    def points_outdated(self) -> int:
        return self._points_in(self.revisions) - self.points_done

    def _points_in(self, chunks: Iterable[int]) -> int:
        return sum(len(self.chunks.points(chunk)) for chunk in chunks)

    def _is_done(self, chunk: int) -> bool:
        return self.revisions.get(chunk, -1) >= NUMERICS_REVISION

    def survey(self) -> None:
        """Find the chunks that are whole."""
        for file in (self.path / "status").rglob("*"):
            first, *place = file.relative_to(self.path / "status").parts
            if first == "c" and len(place) == len(self.chunks.grid) and all(map(str.isdigit, place)):
                index = tuple(map(int, place))
                if seal := self.layout.inspect(index):
                    self.revisions[self.chunks.number(index)] = seal.revision

    def missing(self, appetite: int) -> Iterator[range]:
        """Boxes of about `appetite` points with a chunk to do.

        Points share meshes and predictions, so the boxes never depend on what is done. A resumed sweep gets
        the same digits.
        """
        for group in Chunks.of(self.chunks.counts, max(appetite // math.prod(self.chunks.box), 1)).runs():
            if not all(map(self._is_done, group)):
                yield range(self.chunks.points(group[0]).start, self.chunks.points(group[-1]).stop)

    def write(self, points: range, columns: Columns) -> None:
        for chunk in self.chunks.holding(points):
            if not self._is_done(chunk):
                own = self.chunks.points(chunk)
                self._write(chunk, columns, slice(own.start - points.start, own.stop - points.start))

    @functools.cached_property
    def _drafted_arrays(self) -> dict[str, zarr.Array]:
        # Otherwise a chunk of nothing but NaN would have no file, and pass for one that is lost.
        group = zarr.open_group(self.draft, mode="r+")
        return {name: array.with_config(dict(write_empty_chunks=True)) for name, array in group.arrays()}

    def _write(self, chunk: int, columns: Columns, rows: slice) -> None:
        index = self.chunks.index(chunk)
        with _writing(self.path):
            self._require_in_place()
            for name in self.layout.variables:
                shape = self.chunks.shape(chunk) + columns[name].shape[1:]
                array, block = self._drafted_arrays[name], columns[name][rows].reshape(shape)
                patiently(array.set_basic_selection, self.chunks.region(chunk), block)
            *values, status = self.layout.keys(index)
            seals.write_seal(self.draft, seals.seal_key(index), [*values, status])
            for key in (status, *values):
                patiently(functools.partial((self.path / key).unlink, missing_ok=True))
            for key in (*values, seals.seal_key(index), status):
                self._move_in(key, key)
        self.revisions[chunk] = NUMERICS_REVISION

    def _require_in_place(self) -> None:
        if _stored_identity(self.path) != self.identity or not self.draft.is_dir():
            raise ModelError(f"{self.path} was removed or replaced during the sweep. Run the sweep again.")

    def _move_in(self, drafted: str, key: str) -> None:
        (self.path / key).parent.mkdir(parents=True, exist_ok=True)
        patiently((self.draft / drafted).replace, self.path / key)

    def renew_description(self) -> None:
        """Write the coordinates and the arrays' metadata anew. That mends them, and names newer statuses."""
        for key in sorted(array_files(self.draft), key=lambda key: key == seals.COORDINATES_SEAL):
            self._put(key, (self.draft / key).read_bytes())
        self.write_attributes(renewed=False)

    def write_attributes(self, renewed: bool) -> None:
        """They record the method and the versions of the oldest chunks, so they are renewed at the end."""
        stored, drafted = seals.description(self.path), seals.description(self.draft)
        drafted["attributes"] = stored["attributes"] | (drafted["attributes"] if renewed else {})
        summary = drafted["consolidated_metadata"]
        summary["metadata"] = seals.summary(stored) | summary["metadata"]
        self._put("zarr.json", json.dumps(drafted, indent=2).encode())

    def _put(self, key: str, data: bytes) -> None:
        if seals.contents(self.path / key) != data:
            (self.draft / "file").write_bytes(data)
            self._move_in("file", key)


def claimed(
    path: Path, template: xr.Dataset, identity: dict[str, str]
) -> contextlib.AbstractContextManager[Store | None]:
    """The store of this sweep, made if need be, which no other run can write to meanwhile.

    `identity` holds what must not change between runs, under the words by which a refusal calls it. None
    stands for a store to which nothing is to be written.
    """
    template = template.assign_attrs(identity=json.dumps(identity), numerics_revision=NUMERICS_REVISION)
    with _writing(path):
        template = with_folder_names(template, seals.summary(seals.description(path)))
        if _is_vacant(path):
            _create(path, template)
        _require_same_sweep(path, identity)
        store = Store(_layout(path, template), identity, path / "status" / f"{uuid.uuid4().hex}.partial")
        store.survey()
    recorded = seals.description(path)["attributes"].get("numerics_revision", 0)
    if not _needs_writing(store, recorded):
        return contextlib.nullcontext()
    if store.points_outdated:
        warn(f"{_outdated_points(store)}. They are computed anew, and replaced chunk by chunk.")
    return _open_for_writing(store, template, recorded < NUMERICS_REVISION)


@contextlib.contextmanager
def _open_for_writing(store: Store, template: xr.Dataset, was_outdated: bool) -> Iterator[Store]:
    with _locked(store):
        with _writing(store.path):
            patiently(write_description, store.draft, template, store.chunks.box)
            store.renew_description()
        yield store
        if was_outdated:
            with _writing(store.path):
                store.write_attributes(renewed=True)


def _needs_writing(store: Store, recorded: int) -> bool:
    whole = len(store.revisions) == len(store.chunks) and _is_readable(store.path)
    if whole and recorded >= NUMERICS_REVISION and not store.points_outdated:
        return False
    if max([recorded, *store.revisions.values()]) > NUMERICS_REVISION:
        raise ModelError(
            f"A jaxseason with newer numerics wrote to {store.path}, which is left as it is. Upgrade "
            "jaxseason to finish it, or choose another name."
        )
    if whole and not os.access(store.path / "status", os.W_OK):
        if store.points_outdated:
            warn(
                f"{_outdated_points(store)}. It is read-only, so they stand. To compute them anew, choose "
                "another name."
            )
        return False
    return True


def _outdated_points(store: Store) -> str:
    return (
        f"{store.path} holds {store.points_outdated:,} points from an older revision of the numerics, which "
        "may have been corrected since"
    )


def _is_readable(path: Path) -> bool:
    try:
        open_store(path).close()
    except (KeyError, RuntimeError, TypeError, ValueError):
        return False
    return True


def _is_vacant(path: Path) -> bool:
    if not path.parent.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _stored_identity(path: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads(seals.description(path)["attributes"]["identity"]))
    except (KeyError, TypeError, ValueError):
        return None


def _require_same_sweep(path: Path, identity: dict[str, str]) -> None:
    stored = _stored_identity(path)
    if stored is None:
        raise ModelError(f"{path} exists, and is not the store of a sweep. Choose another name.")
    for what, value in identity.items():
        if stored.get(what) != value:
            raise ModelError(f"{path} holds a sweep with {what}, and is left as it is. {_ELSEWHERE}")


def _layout(path: Path, template: xr.Dataset) -> seals.StoreLayout:
    """Of the sweep's own variables. Others that were added to the store are left alone."""
    layout, names = seals.layout_of(path), set(template.data_vars)
    if not (
        layout
        and names <= set(layout.variables)
        and layout.variables["status"].shape == template["status"].shape
    ):
        raise ModelError(f"{path} is damaged, or another program has rewritten it. {_ELSEWHERE}")
    return dataclasses.replace(layout, variables={k: x for k, x in layout.variables.items() if k in names})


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
            _clear_drafts(store.path)
        stack.callback(shutil.rmtree, store.draft, ignore_errors=True)
        yield


def _clear_drafts(path: Path) -> None:
    """Remove what killed runs left half written."""
    beside = path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial")
    for draft in [*beside, *path.glob("*/**/*.partial")]:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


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
        patiently(write_description, draft, template, Chunks.of(template["status"].shape).box)
        if path.is_dir():
            path.rmdir()
        patiently(os.rename, draft, path)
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
