import errno
import json
import math
import os
import pickle
import shutil
import signal
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from store_files import SPOILERS, files, held_at_first
from tiny_model import EXACT, GRID, MODEL, field, in_subprocess

import jaxseason as js
from jaxseason._execution.chunks import Chunks
from jaxseason._version import NUMERICS_REVISION

TWO_CHUNKS = dict(GRID, beta=GRID["beta"][:10])
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

# Dies as the n-th file whose path holds a word is about to be renamed into place, and leaves half of it.
KILLED = """
import os, pathlib, signal
store, word, n = sys.argv[1:]
rename, seen = pathlib.Path.replace, []

def replace(draft, target):
    seen.extend([target] * (word in str(target)))
    if len(seen) == int(n):
        os.truncate(draft, draft.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(draft, target)

pathlib.Path.replace = replace
js.sweep(MODEL, GRID, store=store)
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "unbroken.zarr"
    js.sweep(MODEL, GRID, store=path)
    return path


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sweep.zarr"


def done_so_far(store):
    """How many points the store calls done. Each of them must be right."""
    partial = xr.open_zarr(store, chunks=None)
    done = partial.status.values != js.Status.NOT_DONE
    np.testing.assert_allclose(partial.r0.values[done], EXACT[done], rtol=1e-6)
    return done.sum()


def resume(store, unbroken):
    """Finish the sweep, and return the number of points that it found done."""
    counts = []
    result = js.sweep(MODEL, GRID, store=store, progress=lambda done, total: counts.append(done))
    assert result.identical(js.load(unbroken)) and counts[-1] == EXACT.size
    assert not list(store.parent.rglob("*.partial"))
    return counts[0]


def once_halfway(action):
    actions = [action]
    return lambda done, total: done > total / 2 and actions and actions.pop()()


def interrupted(store):
    with pytest.raises(KeyboardInterrupt) as interrupt:
        js.sweep(MODEL, GRID, store=store, progress=once_halfway(lambda: signal.default_int_handler(2, None)))
    return str(interrupt.value)


@pytest.mark.parametrize("grid", [(), (1,), (5000,), (150, 120), (3, 2500), (7, 1, 40, 50), (2, 3, 1025)])
def test_chunks_are_boxes_that_hold_the_points_in_order(grid):
    chunks, numbers = Chunks.of(grid), np.arange(math.prod(grid)).reshape(grid)
    assert [point for k in range(len(chunks)) for point in chunks.points(k)] == numbers.ravel().tolist()
    for k in range(len(chunks)):
        assert numbers[chunks.region(k)].ravel().tolist() == list(chunks.points(k))
        assert chunks.holding(chunks.points(k)) == range(k, k + 1) and len(chunks.points(k)) <= 1024


def test_a_store_holds_what_memory_would(unbroken):
    stored, held = xr.open_zarr(unbroken, chunks=None), js.sweep(MODEL, GRID)
    assert done_so_far(unbroken) == EXACT.size and stored.status.dtype == np.int8
    xr.testing.assert_allclose(stored, held, rtol=1e-6, atol=1e-6)
    assert (
        stored.attrs.items() > held.attrs.items() and stored.status.flag_meanings == held.status.flag_meanings
    )


def test_a_finished_store_is_only_read(unbroken):
    before = files(unbroken)
    result = js.sweep(MODEL, GRID, store=unbroken, block=7)
    assert list(result) == ["r0", "error", "status"] and not result.r0.variable._in_memory
    assert files(unbroken) == before


def test_labels_and_points_without_r0_are_stored(store, unbroken):
    store.mkdir()
    table = pd.DataFrame(dict(name=["São Tomé", "=1"], beta=np.nan, gamma=[1.0, 2.0]), index=["a", "b"])
    result = js.sweep(MODEL, table, store=store)
    assert result.equals(js.sweep(MODEL, table)) and (result.status == js.Status.MISSING_INPUT).all()
    before = files(store)
    js.save(js.sweep(MODEL, table, store=store), store.with_suffix(".nc"))
    assert files(store) == before and js.load(store.with_suffix(".nc")).equals(result)


@posix_only
@pytest.mark.slow
def test_a_sweep_killed_again_and_again_ends_with_the_same_digits(store, unbroken):
    assert in_subprocess(KILLED, store, "error/zarr.json", 1).returncode == -signal.SIGKILL
    assert not store.exists()
    counts = [0]
    for word, n in [("r0/c/", 4), ("status/c/", 5)]:
        assert in_subprocess(KILLED, store, word, n).returncode == -signal.SIGKILL
        assert list(store.rglob("*.partial"))
        counts.append(done_so_far(store))
    assert 0 < counts[1] < counts[2] == resume(store, unbroken) < EXACT.size


def test_ctrl_c_says_how_to_go_on_and_only_the_rest_is_written(store, unbroken):
    message, count = interrupted(store), done_so_far(store)
    assert f"holds {count:,} of 18,000 points. Run the same sweep again" in message
    assert np.isnan(js.load(store).r0).sum() == EXACT.size - count
    kept = files(store / "r0")
    assert resume(store, unbroken) == count and files(store / "r0").items() >= kept.items()


def test_spoilt_chunks_are_computed_again(store, unbroken):
    shutil.copytree(unbroken, store)
    shutil.copy(store / "r0/c/1/0", store / "r0/c/2/0")
    (store / "r0/c/0/0").unlink()
    os.truncate(store / "r0/c/3/0", 0)
    os.truncate(store / "error/c/5/0", 100)
    with (store / "r0/c/8/0").open("r+b") as stream:
        stream.seek(2000)
        stream.write(b"wrong")
    before, opened = files(store), js.load(store).load()
    done = opened.status == js.Status.OK
    assert files(store) == before and (opened.status.values[~done] == js.Status.NOT_DONE).all()
    assert opened[["r0", "error"]].equals(js.load(unbroken)[["r0", "error"]].where(done))
    assert resume(store, unbroken) == done.sum() == EXACT.size - 5 * math.prod(Chunks.of(EXACT.shape).box)


@pytest.mark.parametrize("spoil", SPOILERS)
@pytest.mark.parametrize("key", ["gamma/c/0", "status/zarr.json"])
def test_a_spoilt_description_is_refused_and_then_mended(key, spoil, store, unbroken):
    spoil(shutil.copytree(unbroken, store) / key)
    with pytest.raises(js.ModelError, match=f"'{key.split('/')[0]}' is lost or damaged. Run the same sweep"):
        js.load(store)
    assert resume(store, unbroken) == EXACT.size


def test_an_open_store_never_mixes_what_it_read_before_and_after_a_change(store, unbroken):
    interrupted(store)
    early = pickle.loads(pickle.dumps(js.load(store)))
    missing = np.isnan(early.r0.values)
    resume(store, unbroken)
    assert missing.any() and ((early.status == js.Status.NOT_DONE) == missing).all()
    (store / "error/c/0/0").unlink()
    with pytest.raises(js.ModelError, match="changed since it was opened"):
        early.error.load()


def test_what_xarray_adds_or_copies_still_opens(store, unbroken, tmp_path):
    whole = js.load(shutil.copytree(unbroken, store)).load()
    (2 * whole.r0).to_dataset(name="twice").assign_attrs(whole.attrs).to_zarr(
        store, mode="a", consolidated=False
    )
    assert js.load(store).equals(whole.assign(twice=2 * whole.r0))
    assert js.sweep(MODEL, GRID, store=store).equals(whole)
    blank = js.sweep(MODEL, dict(beta=[np.nan, np.nan], gamma=[1.0, 2.0]), store=tmp_path / "blank.zarr")
    for k, result in enumerate([whole, whole.drop_encoding(), blank]):
        result.to_zarr(tmp_path / f"{k}.zarr", consolidated=False)
        assert js.load(tmp_path / f"{k}.zarr").equals(result)


def as_of_revision(revision, store):
    """Make a store of two chunks look as other numerics left it: with other values, and fewer statuses."""
    js.sweep(MODEL, TWO_CHUNKS, store=store)
    for name in ("r0", "error"):
        zarr.open_array(store / name, mode="r+")[:] = -1.0
    zarr.open_array(store / "status", mode="r+").attrs.update(flag_values=[0, 1], flag_meanings="ok not_done")
    zarr.open_group(store, mode="r+").attrs.update(numerics_revision=revision, method="other")
    for seal in (store / "status/seals/c").glob("*/*"):
        checksums = {
            key: zlib.crc32((store / key).read_bytes()) for key in json.loads(seal.read_text())["checksums"]
        }
        seal.write_text(json.dumps(dict(revision=revision, checksums=checksums)))


@pytest.mark.filterwarnings("ignore:.*older revision")
@pytest.mark.parametrize("sealed", [True, False])
def test_at_every_moment_of_a_renewal_each_chunk_is_old_or_new_or_not_done(
    sealed, store, tmp_path, monkeypatch
):
    as_of_revision(NUMERICS_REVISION - 1, store)
    if not sealed:
        shutil.rmtree(store / "status/seals")
    moments = []

    def after_a_copy(change):
        def changed(file, *args, **options):
            if ".partial" not in str(args[0] if args else file):  # what a kill at this moment would leave
                moments.append(shutil.copytree(store, tmp_path / f"{len(moments)}.zarr"))
            return change(file, *args, **options)

        return changed

    with monkeypatch.context() as patch, pytest.warns(js.ModelWarning, match="1,200 points from an older"):
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, after_a_copy(getattr(Path, name)))
        renewed = js.sweep(MODEL, TWO_CHUNKS, store=store)
    fresh, seen = js.sweep(MODEL, TWO_CHUNKS, store=tmp_path / "fresh.zarr"), set()
    assert renewed.identical(fresh) and xr.open_zarr(store).status.attrs == fresh.status.attrs
    for moment in moments:
        plain, checked = xr.open_zarr(moment, chunks=None).load(), js.load(moment).load()
        done, old = plain.status == js.Status.OK, plain.r0 == -1
        assert checked[["r0", "error"]].equals(plain[["r0", "error"]].where(done))
        assert checked.status.equals(plain.status) and checked.method == "other"
        assert checked[["r0", "error"]].equals(fresh[["r0", "error"]].where(~old, -1.0).where(done))
        seen.add((int(old.where(done).sum()), int(done.sum())))
    assert seen == {(1200, 1200), (600, 600), (600, 1200), (0, 600), (0, 1200)}
    for moment in moments[-1], moments[-4]:
        assert js.sweep(MODEL, TWO_CHUNKS, store=moment).identical(fresh)


def test_newer_numerics_are_kept_and_never_added_to(store):
    as_of_revision(NUMERICS_REVISION + 1, store)
    assert (js.sweep(MODEL, TWO_CHUNKS, store=store).r0 == -1).all()
    (store / "status/c/1/0").unlink()
    before = files(store)
    with pytest.raises(js.ModelError, match=r"newer numerics.*Upgrade"):
        js.sweep(MODEL, TWO_CHUNKS, store=store)
    assert files(store) == before


@posix_only
def test_a_write_that_breaks_off_leaves_a_store_that_resumes(store, unbroken):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    fill_up = once_halfway(lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1])))
    with pytest.raises(js.ModelError, match=r"Cannot write .* run the same sweep again"):
        try:
            js.sweep(MODEL, GRID, store=store, progress=fill_up)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 0 < done_so_far(store) == resume(store, unbroken) < EXACT.size


@pytest.mark.parametrize("word", ["status/zarr.json", "status/c/2"])
def test_a_full_disk_is_named(word, store, unbroken, monkeypatch):
    def replace(draft, target, rename=Path.replace):
        if word in target.as_posix():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return rename(draft, target)

    with monkeypatch.context() as patch, pytest.raises(js.ModelError, match="No space left on device"):
        patch.setattr(Path, "replace", replace)
        js.sweep(MODEL, GRID, store=store)
    resume(store, unbroken)


def test_renames_are_tried_again_while_windows_holds_the_files(store, monkeypatch):
    held_at_first(monkeypatch, times=2)
    np.testing.assert_allclose(js.sweep(MODEL, TWO_CHUNKS, store=store).r0, EXACT[:10], rtol=1e-6)


@pytest.mark.parametrize("is_of_the_release", [False, True] if sys.platform == "linux" else [False])
def test_names_that_differ_only_by_case_get_folders_of_their_own(store, monkeypatch, is_of_the_release):
    points = pd.DataFrame(dict(beta=[1.0, 2], gamma=[1.0, 2], Beta=[*"ab"], BETA=[*"cd"], R0=[*"ef"]))
    with monkeypatch.context() as patch:
        if is_of_the_release:
            patch.setattr("jaxseason._execution.store.with_folder_names", lambda template, stored: template)
        js.sweep(MODEL, points, store=store)
    folders = sorted(os.listdir(store))
    assert is_of_the_release or len({name.lower() for name in folders}) == len(folders)
    (store / "status/c/0").unlink()
    for result in js.sweep(MODEL, points, store=store), js.load(store):
        assert {name: result[name].values.tolist() for name in points} == points.to_dict("list")
        np.testing.assert_allclose(result.r0, 1.45, rtol=1e-6)
    assert sorted(os.listdir(store)) == folders


def test_a_second_run_is_turned_away_while_the_first_writes(store, unbroken):
    rivals = []
    rival = once_halfway(
        lambda: rivals.append(in_subprocess("js.sweep(MODEL, GRID, store=sys.argv[1])", store))
    )
    assert js.sweep(MODEL, GRID, store=store, progress=rival).identical(js.load(unbroken))
    assert "Another run is writing" in rivals[0].stderr


def test_a_run_stops_if_another_takes_the_name_of_its_store(store, unbroken):
    other = dict(GRID, beta=2 * GRID["beta"])
    usurp = once_halfway(lambda: (shutil.rmtree(store), js.sweep(MODEL, other, store=store)))
    with pytest.raises(js.ModelError, match="removed or replaced"):
        js.sweep(MODEL, GRID, store=store, progress=usurp)
    np.testing.assert_allclose(js.load(store).r0, 2 * EXACT, rtol=1e-6)


def with_other_data(t, y, p):
    return type(field)(field.__code__, field.__globals__ | dict(WEIGHTS=OTHER_WEIGHTS))(t, y, p)


with jax.enable_x64(True):
    OTHER_WEIGHTS = jax.numpy.array([0.1, 0.9 + 1e-15])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(model=MODEL.replace(field=lambda t, y, p: field(2 * t, y, p))), "another model"),
        (dict(model=MODEL.replace(field=with_other_data)), "another model"),
        (dict(model=MODEL.replace(period=2.0)), "another model"),
        (dict(grid=dict(GRID, beta=np.nextafter(GRID["beta"], 9))), "another grid"),
        (dict(grid=dict(reversed(GRID.items()))), "another grid"),
        (dict(rtol=1e-5), "another rtol"),
        (dict(precision="float32", rtol=1e-3), "another precision"),
        (dict(gradients="beta"), "choice of gradients"),
        (dict(averaged=True), "averaged R0"),
    ],
)
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_the_store_of_another_sweep_is_refused_and_untouched(change, words, store, unbroken):
    interrupted(store)
    before = files(store.parent)
    with pytest.raises(js.ModelError, match=words):
        js.sweep(**dict(model=MODEL, grid=GRID, store=store) | change)
    assert files(store.parent) == before


def test_a_fixed_parameter_is_part_of_the_sweep(store):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="holds 0 of 2 points"):
        js.sweep(MODEL, dict(beta=[1, 2]), store=store, progress=stop)
    with pytest.raises(js.ModelError, match="other parameters"):
        js.sweep(MODEL, dict(beta=[1, 2]), dict(gamma=2), store=store)


@pytest.mark.parametrize(
    ("name", "words"),
    [("notes", "not the store"), ("notes/a.txt", "not the store"), ("none/a.zarr", "no folder")],
)
def test_what_is_no_store_is_left_alone(name, words, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("mine")
    before = files(tmp_path)
    with pytest.raises(js.ModelError, match=words):
        js.sweep(MODEL, GRID, store=tmp_path / name)
    assert files(tmp_path) == before


@pytest.mark.parametrize("where", [True, "", {}])
def test_a_store_is_a_path(where):
    with pytest.raises(js.ModelError, match="path of a folder"):
        js.sweep(MODEL, GRID, store=where)


def test_a_name_that_zarr_cannot_hold_is_refused(store):
    with pytest.raises(js.ModelError, match="'per/day'"):
        js.sweep(MODEL, dict(beta=xr.DataArray([1.0, 2.0], dims="per/day")), store=store)
    assert not list(store.parent.iterdir())


def test_a_text_column_named_like_a_parameter_is_refused():
    with pytest.raises(js.ModelError, match="'gamma' must be real numbers"):
        js.sweep(MODEL, pd.DataFrame(dict(beta=[1.0, 2.0], gamma=["low", "high"])))
