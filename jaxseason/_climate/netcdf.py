"""Opening a NetCDF file, a Zarr folder or a Dataset, with its times as the numbers that CF defines."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import cftime
import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._tables.files import GZIP, NETCDF, ZIP, FilePath, existing_file, first_bytes

Input: TypeAlias = FilePath | xr.Dataset | xr.DataArray

_ZARR_MARKS = ("zarr.json", ".zgroup")
_TIME_UNITS = "seconds since 1970-01-01"
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02"), b"\x89HDF"
_DAMAGE = (OSError, ValueError, LookupError, TypeError, RuntimeError, ArithmeticError, AttributeError)


class Source(NamedTuple):
    file: Path  # or what messages call a Dataset
    dataset: xr.Dataset | None = None


def given_sources(inputs: Input | Sequence[Input]) -> list[Source]:
    """One input or a sequence of them, as a list."""
    listed = inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str | bytes) else [inputs]
    if not listed:
        raise ModelError("The list of files is empty. Name at least one.")
    return [
        _source(each, f"Dataset {at}" if len(listed) > 1 else "Dataset") for at, each in enumerate(listed, 1)
    ]


def _source(given: Input, label: str) -> Source:
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value")
    if isinstance(given, xr.Dataset):
        return Source(Path(label), given)
    folder = Path(os.path.expanduser(given)) if isinstance(given, str | os.PathLike) else None
    is_zarr = folder is not None and any(os.path.exists(folder / mark) for mark in _ZARR_MARKS)
    return Source(folder if folder and is_zarr else existing_file(given))


def source_names(sources: list[Source]) -> str:
    return ", ".join(source.file.name for source in sources)


def is_netcdf(source: Source) -> bool:
    """Or any other source that follows its conventions."""
    return source.dataset is not None or source.file.is_dir() or first_bytes(source.file, 4) in NETCDF


@contextlib.contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn what a damaged file raises into a message."""
    try:
        # xarray warns of sloppy attributes, such as two fill values, and then does the right thing.
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            yield
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"Cannot read {file}: it is damaged or incomplete ({error}). Download it again."
        ) from error


def open_source(source: Source, stack: contextlib.ExitStack) -> xr.Dataset:
    """The variables, of which only the parts that are indexed are ever read."""
    file = source.file
    with reading(file):
        if source.dataset is not None:
            return _as_stored(source.dataset)
        engine, options = ("zarr", dict(consolidated=False)) if file.is_dir() else _engine(file)
        dataset = xr.open_dataset(
            file, engine=engine, decode_times=False, decode_timedelta=False, backend_kwargs=options
        )
        return stack.enter_context(dataset)


def _as_stored(dataset: xr.Dataset) -> xr.Dataset:
    """A user's Dataset as a file's is opened, whichever of xarray's decodings it has been through."""
    variables = {}
    for name, variable in dataset.variables.items():
        variable = variable.to_base_variable().copy(deep=False)
        variable.attrs |= {
            key: variable.encoding[key] for key in ("bounds", "climatology") if key in variable.encoding
        }
        first = variable.values.flat[0] if variable.dtype.kind == "O" and variable.size else None
        if variable.dtype.kind == "M" or isinstance(first, cftime.datetime):
            variable.encoding = dict(units=_TIME_UNITS, dtype="float64")
            variable.attrs = {key: x for key, x in variable.attrs.items() if key not in ("units", "calendar")}
            variable = xr.coders.CFDatetimeCoder().encode(variable)
        variables[name] = variable
    stored = xr.Dataset(variables).set_coords(list(dataset.coords))
    return xr.decode_cf(stored, decode_times=False, decode_timedelta=False)


def _engine(file: Path) -> tuple[str, dict[str, bool]]:
    start = first_bytes(file, 4)
    if start not in (*_CLASSIC, _HDF5):
        raise ModelError(f"{file} is not NetCDF 3 or 4. {_remedy_for(start)}")
    if start == _HDF5:
        return "h5netcdf", {}
    _require_whole(file)
    return "scipy", dict(mmap=True)  # without mmap, SciPy would read all of the file


def _require_whole(file: Path) -> None:
    """Tried here first, since SciPy leaves a damaged file open, and warns when its remains are collected."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:
        try:
            return netcdf_file(stream, mmap=True).close()
        except (*_DAMAGE, MemoryError) as error:
            cause = str(error)
    raise ValueError(cause)


def _remedy_for(start: bytes) -> str:
    if start.startswith((GZIP, ZIP)):
        return "Unpack it first."
    if start in (b"CDF\x05", b"GRIB"):
        return "Convert it to NetCDF 4."
    return "Convert it, or read one place's table with js.read_climate (jaxseason r0 --climate)."
