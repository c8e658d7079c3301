import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from store_files import held_at_first
from sweep_results import made_up_sweep, with_failures

import jaxseason as js

SWEEP = made_up_sweep(with_failures)
LABELS = ["=1+1", "-2 °C", "@home", "'quoted", "NA", 'a,"b"\nc', " +x", "007"]
DAYS = pd.date_range("2020-01-30", periods=3)
MARKED = dict(format_version=1, kind="test")

DATASETS = dict(
    sweep=SWEEP,
    point=SWEEP.isel(beta=2, mu=1),
    falling_and_unsorted=SWEEP.isel(beta=[5, 3, 0], mu=[1, 4, 2]),
    repeated_values=SWEEP.isel(beta=[1, 1, 2]),
    empty=SWEEP.isel(beta=[]),
    scenarios=xr.Dataset(
        dict(r0=("scenario", np.arange(8) / 3)),
        dict(scenario=LABELS, **{"=beta": ("scenario", np.arange(8.0))}),
        MARKED,
    ),
    arrays_and_dates=xr.Dataset(
        dict(
            S=(("time", "age"), np.arange(6.0).reshape(3, 2) / 7),
            I=(("site", "time"), np.arange(12, dtype="float32").reshape(4, 3) / 7),
            stable=("time", [True, False, True]),
            multiplier=("time", [1 + 2j, -0.5j, 3]),
            peak=("time", [np.inf, -np.inf, np.nan]),
            cost=2.5,
            weights=("age", [0.25, 0.75]),
        ),
        dict(time=DAYS, age=[5, 65]),
        MARKED,
    ),
    clashing_names=SWEEP.rename(beta="provenance", mu="status_name").assign(gradient_mu=lambda d: 2 * d.r0),
)


def saved(result, path):
    js.save(result, path)
    return path


def rewrite(path, change, **options):
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows = change(list(csv.reader(file)))
    with open(path, "w", newline="", encoding=options.pop("encoding", "utf-8")) as file:
        csv.writer(file, **options).writerows(rows)
    return path


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("name", DATASETS)
def test_a_dataset_comes_back_bit_for_bit(name, suffix, tmp_path):
    original = DATASETS[name]
    loaded = js.load(saved(original, tmp_path / f"result{suffix}"))
    xr.testing.assert_identical(loaded, original)
    assert [each.dtype for each in loaded.values()] == [each.dtype for each in original.values()]


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("index", [[], ["name"], ["name", "count"]])
def test_a_table_comes_back_as_a_table(index, suffix, tmp_path):
    table = pd.DataFrame(dict(name=LABELS[:3], count=[3, 1, 2], row=[0.1, np.nan, 1e-300], day=DAYS))
    table = table.set_index(index) if index else table
    table.attrs = dict(kind="indices", seed=4)
    loaded = js.load(saved(table, tmp_path / f"table{suffix}"))
    pd.testing.assert_frame_equal(loaded.astype(dict(day=DAYS.dtype)), table)
    assert loaded.attrs == dict(kind="indices", seed=4, format_version=1)


def test_pandas_reads_the_csv_with_default_arguments(tmp_path):
    table = pd.read_csv(saved(SWEEP, tmp_path / "sweep.csv"))
    assert " ".join(table.columns) == (
        "beta mu r0 error status status_name r0_averaged "
        "gradient_beta gradient_mu elasticity_beta elasticity_mu provenance"
    )
    np.testing.assert_allclose(table.r0, with_failures(table.beta, table.mu))
    np.testing.assert_allclose(table.gradient_mu, -table.r0 / 3)
    assert table.status_name.value_counts().to_dict() == dict(ok=41, no_orbit=4)
    assert len(table.dropna()) == 41
    assert json.loads(table.provenance[0])["attrs"] == SWEEP.attrs


def test_no_text_is_a_formula_in_a_spreadsheet(tmp_path):
    with open(saved(DATASETS["scenarios"], tmp_path / "s.csv"), newline="", encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert {"'=1+1", "'=beta"} <= set(cells)
    assert not [cell for cell in cells if cell.strip().startswith(("=", "+", "-", "@"))]


INNER = ["a;=1+1", 'b;"+1', "c\t@d", "e\n-f", "g;'h", "i;;=j", ";=k", "l; m"]


@pytest.mark.parametrize("separator", ",;\t")
def test_text_stays_text_whichever_separator_splits_it(separator, tmp_path):
    table = pd.DataFrame({"n": range(8), "label;=1": INNER})
    table.attrs = dict(kind="table", model="a;=1+1")
    with open(path := saved(table, tmp_path / "s.csv"), newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip().startswith(("=", "+", "-", "@"))]
    pd.testing.assert_frame_equal(loaded := js.load(path), table)
    assert loaded.attrs["model"] == "a;=1+1"


def test_a_csv_of_version_0_1_keeps_the_apostrophes_within_its_text(tmp_path):
    variable = dict(sizes=dict(row=1), dtype="<U4", attrs={}, coordinate=False, columns=["a;=b"])
    rows = dict(row=dict(size=1, column=None, order=0))
    record = dict(attrs=MARKED | dict(layout="table"), rows=rows, variables={"a;=b": variable})
    pd.DataFrame({"a;=b": ["'=c;'d"], "provenance": [json.dumps(record)]}).to_csv(
        tmp_path / "s.csv", index=False
    )
    assert js.load(tmp_path / "s.csv").to_dict("list") == {"a;=b": ["=c;'d"]}


def test_attributes_that_netcdf_cannot_hold_become_json(tmp_path):
    result = xr.Dataset(attrs=dict(bounds=dict(a=(0, 1)), converged=True, seed=None, names=["a", "b"]))
    attrs = js.load(saved(result, tmp_path / "a.nc")).attrs
    assert [json.loads(attrs[name]) for name in result.attrs] == [dict(a=[0, 1]), True, None, ["a", "b"]]
    assert "format_version" not in result.attrs


def continental(rows):
    return [[cell if cell.startswith("{") else cell.replace(".", ",") for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda rows: [rows[0], *sorted(rows[1:], key=lambda row: row[2])], {}),
        (lambda rows: [row[::-1] for row in rows], {}),
        (lambda rows: [["My sweep"], [], *rows, [""] * 12], {}),
        (continental, dict(delimiter=";")),
        (lambda rows: rows, dict(delimiter="\t", encoding="utf-16")),
    ],
    ids=["sorted", "columns moved", "title", "semicolons", "unicode text"],
)
def test_a_csv_that_a_spreadsheet_saved_again_still_loads(change, options, tmp_path):
    path = rewrite(saved(SWEEP, tmp_path / "sweep.csv"), change, **options)
    xr.testing.assert_identical(js.load(path), SWEEP)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:-2], "43 rows, but was saved with 45"),
        (lambda rows: [*rows[:-1], rows[-1][:3]], "3 cells under a header of 12"),
        (lambda rows: [*rows[:-1], rows[-2]], "no longer form the saved grid"),
        (lambda rows: [row[1:] for row in rows], "Unknown column 'beta'"),
        (lambda rows: [row[:-1] for row in rows], "not a jaxseason result"),
        (lambda rows: [*rows[:-1], ["oops", *rows[-1][1:]]], "line 46, column 'beta': 'oops'"),
    ],
)
def test_a_csv_that_lost_something_is_refused(change, message, tmp_path):
    with pytest.raises(js.ModelError, match=message):
        js.load(rewrite(saved(SWEEP, tmp_path / "sweep.csv"), change))


def write_with_xarray(result, path):
    result.to_zarr(path, consolidated=False, zarr_format=2) if path.suffix == ".zarr" else result.to_netcdf(
        path
    )
    return path


def test_a_store_loads(tmp_path):
    xr.testing.assert_identical(js.load(write_with_xarray(SWEEP, tmp_path / "sweep.zarr")), SWEEP)


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".zarr"])
def test_a_newer_format_is_refused(suffix, tmp_path):
    write = write_with_xarray if suffix == ".zarr" else saved
    with pytest.raises(js.ModelError, match=r"format version 2.*Upgrade"):
        js.load(write(SWEEP.assign_attrs(format_version=2), tmp_path / f"new{suffix}"))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_foreign_file_is_refused(suffix, tmp_path):
    with pytest.raises(js.ModelError, match="not a jaxseason result"):
        js.load(write_with_xarray(SWEEP.drop_attrs(), tmp_path / f"other{suffix}"))


def test_missing_and_damaged_files_are_refused(tmp_path):
    path = saved(SWEEP, tmp_path / "sweep.nc")
    path.write_bytes(path.read_bytes()[:2000])
    for source, message in [
        (path, "damaged"),
        (tmp_path / "none.nc", "no such file"),
        (tmp_path, "a folder"),
    ]:
        with pytest.raises(js.ModelError, match=message):
            js.load(source)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_a_save_that_runs_out_of_room_keeps_the_old_file(suffix, tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = saved(SWEEP, tmp_path / f"sweep{suffix}"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(js.ModelError, match="Free some space"):
            js.save(2 * SWEEP, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    xr.testing.assert_identical(js.load(path), SWEEP)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_another_program_holds_is_waited_for_and_nothing_is_lost(tmp_path, monkeypatch):
    path = saved(SWEEP, tmp_path / "sweep.csv")
    held_at_first(monkeypatch, times=3)
    assert js.load(saved(2 * SWEEP, path)).r0.equals(2 * SWEEP.r0)
    held_at_first(monkeypatch, times=100)
    with pytest.raises(js.ModelError, match="open in another program") as caught:
        js.save(3 * SWEEP, path)
    (draft,) = set(tmp_path.iterdir()) - {path}
    assert str(draft) in str(caught.value)
    assert js.load(path).r0.equals(2 * SWEEP.r0) and js.load(draft).r0.equals(3 * SWEEP.r0)


@pytest.mark.parametrize(
    ("result", "name", "message"),
    [
        (SWEEP, "a.txt", "must end in"),
        (SWEEP, "a.zarr", "store="),
        (1.5, "a.nc", "not float"),
        (SWEEP.rename(mu="1/mu"), "a.nc", "'1/mu'"),
    ],
)
def test_what_cannot_be_saved_is_refused(result, name, message, tmp_path):
    with pytest.raises(js.ModelError, match=message):
        js.save(result, tmp_path / name)
    assert not list(tmp_path.iterdir())
