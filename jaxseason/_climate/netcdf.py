"""Opening a NetCDF file, and finding its temperature and rain."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import xarray as xr

from jaxseason._climate import cell_methods
from jaxseason._model.errors import ModelError, unknown_name
from jaxseason._tables.files import GZIP, ZIP, first_bytes

_AXES = {
    "latitude": r"lat|lats|latitudes?|degrees?_?n(orth)?",
    "longitude": r"lon|lons|long|longitudes?|degrees?_?e(ast)?",
}
_NAMES = {
    "temperature": r"air|tas|t2m|2t|tmp|temp|temp2|tavg|tmean|tg|trefht|(air_)?temperature(_2m)?",
    "rainfall": r"pr|pre|prec|precip|prcp|prate|prect|prectot(corr)?|tp|ppt|rr|rain(fall)?"
    r"|(lwe_)?(thickness_of_)?(precipitation|rainfall)(_flux|_rate|_amount)?",
}
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02"), b"\x89HDF"
_DAMAGE = (OSError, ValueError, LookupError, TypeError, RuntimeError, ArithmeticError, AttributeError)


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


def open_netcdf(file: Path, stack: contextlib.ExitStack) -> xr.Dataset:
    """The file's variables, of which only the parts that are indexed are ever read."""
    start = first_bytes(file, 4)
    if start not in (*_CLASSIC, _HDF5):
        raise ModelError(f"{file} is not NetCDF 3 or 4. {_remedy_for(start)}")
    with reading(file):
        if start in _CLASSIC:
            _require_whole(file)
        # Without mmap, SciPy would read all of a classic file.
        engine, options = ("scipy", dict(mmap=True)) if start in _CLASSIC else ("h5netcdf", {})
        dataset = xr.open_dataset(
            file, engine=engine, decode_times=False, decode_timedelta=False, backend_kwargs=options
        )
        return stack.enter_context(dataset)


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


def find_variable(
    datasets: Mapping[Path, xr.Dataset], variable: str, name: str | None, remedy: str
) -> tuple[Path, str] | None:
    """The file and the name of the variable. Its own name counts for more than its standard name."""
    arrays = {
        (file, str(own)): array for file, each in datasets.items() for own, array in each.data_vars.items()
    }
    if name is not None:
        found = [place for place in arrays if place[1] == name]
        if not found:
            raise ModelError(f"{unknown_name('variable', name, [own for _, own in arrays])} {remedy}")
    else:
        found = [place for place in arrays if re.fullmatch(_NAMES[variable], place[1].lower())]
        found = found or [place for place, array in arrays.items() if _is_standard(variable, array)]
        found = _means_among({place: arrays[place] for place in found}, variable, remedy)
    if len(found) > 1:
        choices = ", ".join(f"{own!r} of {file.name}" for file, own in found)
        raise ModelError(f"The {variable} could be {choices}. {remedy} Give it in one file only.")
    return found[0] if found else None


def _is_standard(variable: str, array: xr.DataArray) -> bool:
    is_extreme = re.search("min|max|^t[nx]$|^tm[nx]$", str(array.name).lower())
    return bool(re.fullmatch(_NAMES[variable], str(array.attrs.get("standard_name")))) and not is_extreme


def _means_among(
    arrays: dict[tuple[Path, str], xr.DataArray], variable: str, remedy: str
) -> list[tuple[Path, str]]:
    others = {place: cell_methods.other_statistic(array, variable) for place, array in arrays.items()}
    if others and all(others.values()):
        (file, name), method = next(iter(others.items()))
        raise ModelError(
            f"{file}: by its cell_methods, {name!r} is a {method} over time, and not the mean {variable}. "
            f"Give a file of means. To read this one all the same: {remedy}"
        )
    return [place for place, method in others.items() if not method]


def is_axis(axis: str, name: object, variable: xr.Variable) -> bool:
    marks = (name, variable.attrs.get("standard_name"), variable.attrs.get("units"))
    return variable.dtype.kind in "iuf" and any(
        re.fullmatch(_AXES[axis], str(mark).lower()) for mark in marks
    )
