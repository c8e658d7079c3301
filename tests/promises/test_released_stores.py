"""A release's stores keep opening, and the same sweep knows and finishes them."""

import contextlib
import json
import os
import shutil

import jax
import numpy as np
import pytest
import xarray as xr
from released_stores import FIRST_CHUNK, RECOGNISED, RESUMED, STORES
from releases import label, written
from store_files import SPOILERS, files, lose, truncate

import jaxseason as js
from jaxseason._version import NUMERICS_REVISION

VARIABLES = ["r0", "error", "status", "gradient", "elasticity", "r0_averaged"]


def for_each_store(*names):
    stores = [store for name in names for store in written(f"{name}.zarr")]
    return pytest.mark.parametrize("released", stores, ids=label)


def copy_of(released, folder):
    """A copy that the same sweep may be run into."""
    with js.load(released) as stored:
        version = json.loads(stored.attrs["versions"])["jax"]
    if jax.__version__ != version:
        pytest.skip(f"a store knows its model by the code that JAX traced, and JAX {version} wrote this one")
    return shutil.copytree(released, folder / released.name)


def is_outdated(released):
    with js.load(released) as stored:
        return stored.attrs.get("numerics_revision", 0) < NUMERICS_REVISION


def warning_if_outdated(released, match):
    return pytest.warns(js.ModelWarning, match=match) if is_outdated(released) else contextlib.nullcontext()


def rows_done(released):
    return FIRST_CHUNK if released.stem.startswith("half_finished") else 2 * FIRST_CHUNK


@for_each_store(*STORES)
def test_a_released_store_loads_as_xarray_reads_it(released):
    with js.load(released) as loaded, xr.open_zarr(released, chunks=None) as stored:
        xr.testing.assert_equal(loaded, stored)
        assert (loaded.status == js.Status.OK).any()


@for_each_store(*RESUMED)
def test_a_released_store_holds_its_done_chunks_and_flags_the_others(released):
    (_, exact), done = RESUMED[released.stem], rows_done(released)
    with js.load(released) as stored:
        np.testing.assert_allclose(stored.r0[:done], exact[:done], rtol=1e-6)
        assert (stored.status[:done] == js.Status.OK).all()
        assert (stored.status[done:] == js.Status.NOT_DONE).all()
        assert stored.r0[done:].isnull().all()


@for_each_store(*RESUMED)
def test_the_same_sweep_finishes_a_released_store_with_todays_numerics(released, tmp_path):
    (sweep_into, exact), done = RESUMED[released.stem], rows_done(released)
    store = copy_of(released, tmp_path)
    with warning_if_outdated(released, f"{exact[:done].size:,} points from an older revision"):
        resumed = sweep_into(store)
    np.testing.assert_allclose(resumed.r0, exact, rtol=1e-6)
    assert (resumed.status == js.Status.OK).all()
    with js.load(released) as stored:
        old, new = (result.isel(beta=slice(done)) for result in (stored, resumed))
        xr.testing.assert_allclose(new.drop_vars("error"), old.drop_vars("error"), rtol=1e-5)
        if is_outdated(released):
            xr.testing.assert_identical(resumed, sweep_into(tmp_path / "fresh.zarr"))
        else:
            xr.testing.assert_equal(new, old)
    before = files(store)
    assert sweep_into(store).identical(resumed) and files(store) == before


@for_each_store("finished", *RECOGNISED)
def test_the_same_sweep_gives_a_read_only_released_store_as_it_is(released, tmp_path, monkeypatch):
    store = copy_of(released, tmp_path)
    before = files(store)
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # permissions do not bind root
    with warning_if_outdated(released, "older revision.*read-only"):
        assert STORES[released.stem](store).equals(js.load(released))
    assert files(store) == before


@pytest.mark.parametrize("spoil", SPOILERS)
@pytest.mark.parametrize("name", VARIABLES)
@for_each_store("finished")
def test_a_spoilt_chunk_of_a_released_store_opens_as_not_done(released, name, spoil, tmp_path):
    store = shutil.copytree(released, tmp_path / "a.zarr")
    spoil(next(file for file in (store / name / "c/1").rglob("*") if file.is_file()))
    before, stored = files(store), js.load(store).load()
    assert stored.isel(beta=slice(FIRST_CHUNK)).equals(js.load(released).isel(beta=slice(FIRST_CHUNK)))
    assert (stored.status[FIRST_CHUNK:] == js.Status.NOT_DONE).all()
    assert stored.r0[FIRST_CHUNK:].isnull().all()
    assert files(store) == before


@pytest.mark.parametrize("spoil", [lose, truncate])
@pytest.mark.parametrize("key", ["beta/c/0", "wrt/c/0", "gradient/zarr.json"])
@for_each_store("finished")
def test_a_released_store_without_a_coordinate_is_refused_until_it_is_mended(released, key, spoil, tmp_path):
    store = copy_of(released, tmp_path)
    spoil(store / key)
    with pytest.raises(js.ModelError, match=r"damaged\. Run the same sweep again"):
        js.load(store).load()
    with warning_if_outdated(released, "older revision"):
        mended = STORES["finished"](store)
    assert mended.coords.equals(js.load(released).coords) and set(mended) == set(VARIABLES)
