"""What the release stored keeps opening, and results keep the names under which it stored them."""

import json
import os
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from released_results import CALLS, RELEASED, STORE_GRID, exact_r0, sweep_into
from store_files import SPOILERS, files, lose, truncate

import jaxseason as js

STORE_R0 = exact_r0(STORE_GRID["beta"][:, None], STORE_GRID["gamma"])


def as_dataset(result):
    if isinstance(result, pd.DataFrame):
        return xr.Dataset(
            {name: ("row", column.to_numpy()) for name, column in result.reset_index().items()},
            attrs=result.attrs,
        )
    return result


def layout(dataset):
    return {(name, variable.dims) for name, variable in dataset.variables.items()}


def header(path):
    return set(pd.read_csv(path, nrows=0).columns)


def copy_of(name, folder):
    """A released store that the same sweep may be run into."""
    with js.load(RELEASED / name) as stored:
        version = json.loads(stored.attrs["versions"])["jax"]
    if jax.__version__ != version:
        pytest.skip(f"a store knows its model by the code that JAX traced, and JAX {version} wrote this one")
    return shutil.copytree(RELEASED / name, folder / name)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("name", CALLS)
def test_a_released_file_loads_as_xarray_reads_it(name, suffix):
    stored = xr.load_dataset(RELEASED / f"{name}.nc", engine="h5netcdf")
    loaded = js.load(RELEASED / f"{name}{suffix}")
    assert isinstance(loaded, pd.DataFrame) == (stored.attrs.pop("layout", None) == "table")
    assert layout(as_dataset(loaded)) >= layout(stored)
    for key, variable in stored.variables.items():
        np.testing.assert_array_equal(as_dataset(loaded)[key].values, variable.values, err_msg=key)
    # A later format is migrated to.
    for key in stored.attrs.keys() - {"format_version"}:
        np.testing.assert_array_equal(loaded.attrs[key], stored.attrs[key], err_msg=key)


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_stores_the_same_names(name, tmp_path):
    result = CALLS[name]()
    for suffix in (".nc", ".csv"):
        js.save(result, tmp_path / f"{name}{suffix}")
    old, new = (xr.load_dataset(folder / f"{name}.nc", engine="h5netcdf") for folder in (RELEASED, tmp_path))
    assert layout(old) - layout(new) == set()
    assert header(RELEASED / f"{name}.csv") - header(tmp_path / f"{name}.csv") == set()
    assert old.attrs.keys() - new.attrs.keys() == set()
    assert new.attrs["kind"] == old.attrs["kind"]
    if name in ("sweep", "scenarios", "r0_map"):
        xr.testing.assert_allclose(new[["r0", "status"]], old[["r0", "status"]], rtol=2e-6)


@pytest.mark.parametrize(("name", "rows_done"), [("finished.zarr", 34), ("half_finished.zarr", 17)])
def test_a_released_store_opens(name, rows_done):
    with js.load(RELEASED / name) as stored:
        assert set(stored) == {"r0", "error", "status", "gradient", "elasticity", "r0_averaged"}
        np.testing.assert_allclose(stored.r0[:rows_done], STORE_R0[:rows_done], rtol=1e-6)
        assert (stored.status[:rows_done] == js.Status.OK).all()
        assert (stored.status[rows_done:] == js.Status.NOT_DONE).all()
        assert stored.r0[rows_done:].isnull().all()


@pytest.mark.parametrize(("name", "points"), [("finished.zarr", "1,088"), ("half_finished.zarr", "544")])
def test_the_same_sweep_finishes_a_released_store_with_todays_numerics(name, points, tmp_path):
    store = copy_of(name, tmp_path)
    with pytest.warns(js.ModelWarning, match=f"{points} points from an older revision"):
        resumed = sweep_into(store)
    xr.testing.assert_identical(resumed, sweep_into(tmp_path / "fresh.zarr"))
    with js.load(RELEASED / "finished.zarr") as old:
        xr.testing.assert_allclose(resumed.drop_vars("error"), old.drop_vars("error"), rtol=1e-5)
    before = files(store)
    assert sweep_into(store).identical(resumed) and files(store) == before


def test_a_read_only_released_store_is_given_as_it_is(tmp_path, monkeypatch):
    store = copy_of("finished.zarr", tmp_path)
    before = files(store)
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # permissions do not bind root
    with pytest.warns(js.ModelWarning, match="older revision.*read-only"):
        assert sweep_into(store).equals(js.load(RELEASED / "finished.zarr"))
    assert files(store) == before


@pytest.mark.parametrize("spoil", SPOILERS)
@pytest.mark.parametrize("name", ["r0", "error", "status", "gradient", "elasticity", "r0_averaged"])
def test_a_spoilt_chunk_of_a_released_store_opens_as_not_done(name, spoil, tmp_path):
    store = shutil.copytree(RELEASED / "finished.zarr", tmp_path / "a.zarr")
    spoil(next(file for file in (store / name / "c/1").rglob("*") if file.is_file()))
    before, stored = files(store), js.load(store).load()
    assert stored.isel(beta=slice(17)).equals(js.load(RELEASED / "finished.zarr").isel(beta=slice(17)))
    assert (stored.status[17:] == js.Status.NOT_DONE).all() and stored.r0[17:].isnull().all()
    assert files(store) == before


@pytest.mark.parametrize("spoil", [lose, truncate])
@pytest.mark.parametrize("key", ["beta/c/0", "wrt/c/0", "gradient/zarr.json"])
def test_a_released_store_without_a_coordinate_is_refused_until_it_is_mended(key, spoil, tmp_path):
    store = copy_of("finished.zarr", tmp_path)
    spoil(store / key)
    with pytest.raises(js.ModelError, match=r"damaged\. Run the same sweep again"):
        js.load(store).load()
    with pytest.warns(js.ModelWarning, match="older revision"):
        mended = sweep_into(store)
    assert mended.coords.equals(js.load(RELEASED / "finished.zarr").coords) and "gradient" in mended
