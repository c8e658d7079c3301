"""Writing a sweep's store as it is before any point is done."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from jaxseason._results import seals


def write_description(path: Path, template: xr.Dataset, box: tuple[int, ...]) -> None:
    """The coordinates, and variables without chunks. xarray would need Dask to leave those out."""
    for name in (*template.coords, *template.dims):
        if {"/", "\\"} & set(str(name)) or name in ("", ".", "..", "zarr.json"):
            raise ValueError(f"the name {name!r}")
    coords = {
        name: x.astype(object) if x.dtype.kind == "U" else x for name, x in template.coords.variables.items()
    }
    xr.Dataset(coords=coords, attrs=template.attrs).drop_encoding().to_zarr(
        path, mode="w", zarr_format=3, consolidated=False
    )
    coordinate_files = [key for key in array_files(path) if not key.endswith("/zarr.json")]
    group = zarr.open_group(path)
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
    seals.write_seal(path, seals.COORDINATES_SEAL, coordinate_files)


def array_files(path: Path) -> list[str]:
    return [file.relative_to(path).as_posix() for file in path.glob("*/**/*") if file.is_file()]
