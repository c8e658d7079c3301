"""What a release saved keeps opening, and results keep the names under which it saved them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from released_results import CALLS
from releases import label, written

import jaxseason as js


def as_dataset(result):
    if isinstance(result, pd.DataFrame):
        return xr.Dataset(
            {name: ("row", column.to_numpy()) for name, column in result.reset_index().items()},
            attrs=result.attrs,
        )
    return result


def layout(dataset):
    return {(name, variable.dims) for name, variable in dataset.variables.items()}


def statuses(variable):
    meanings = variable.attrs.get("flag_meanings", "").split()
    return set(zip(variable.attrs.get("flag_values", ()), meanings, strict=True))


def header(path):
    return set(pd.read_csv(path, nrows=0).columns)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("released", [file for name in CALLS for file in written(f"{name}.nc")], ids=label)
def test_a_released_file_loads_as_xarray_reads_it(released, suffix):
    stored = xr.load_dataset(released, engine="h5netcdf")
    loaded = js.load(released.with_suffix(suffix))
    assert isinstance(loaded, pd.DataFrame) == (stored.attrs.pop("layout", None) == "table")
    assert layout(as_dataset(loaded)) >= layout(stored)
    for key, variable in stored.variables.items():
        np.testing.assert_array_equal(as_dataset(loaded)[key].values, variable.values, err_msg=key)
    # A later format is migrated to.
    for key in stored.attrs.keys() - {"format_version"}:
        np.testing.assert_array_equal(loaded.attrs[key], stored.attrs[key], err_msg=key)


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_stores_the_same_names(name, tmp_path):
    result, saved = CALLS[name](), tmp_path / f"{name}.nc"
    for suffix in (".nc", ".csv"):
        js.save(result, saved.with_suffix(suffix))
    new = xr.load_dataset(saved, engine="h5netcdf")
    for released in written(saved.name):
        old = xr.load_dataset(released, engine="h5netcdf")
        assert layout(old) - layout(new) == set()
        assert header(released.with_suffix(".csv")) - header(saved.with_suffix(".csv")) == set()
        assert old.attrs.keys() - new.attrs.keys() == set()
        for key, variable in old.variables.items():
            assert variable.attrs.keys() - new[key].attrs.keys() == set(), key
            assert statuses(variable) - statuses(new[key]) == set(), key
        for key in old.attrs.keys() & {"kind", "number"}:
            assert new.attrs[key] == old.attrs[key]
        if old.attrs["kind"] in ("sweep", "map") and "r0" in old:
            xr.testing.assert_allclose(new[["r0", "status"]], old[["r0", "status"]], rtol=2e-6)
