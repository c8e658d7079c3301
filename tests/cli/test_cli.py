"""What all commands share, and those that compute nothing."""

import contextlib
import importlib.machinery
import io
import json
import os
import signal
import subprocess
import sys
import tracemalloc
import types
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refusal, run
from sweep_results import made_up_sweep, with_failures

import jaxseason as js
from jaxseason._cli import cache, commands, main, parsing, startup
from jaxseason._cli.terminal import print_json, print_table, progress_bar
from jaxseason._results import pieces
from jaxseason.plot import _coast

SWEEP = "sweep malaria_immunity:persistence"
MODEL_FILE = """
import jax.numpy as jnp
import jaxseason as js
from beside_the_model import GAMMA

def sis(t, y, p):
    new = p.beta * y.S * y.I
    return dict(S=p.gamma * y.I - new, I=new - p.gamma * y.I), dict(I=new)

print("loading")
params = dict(beta=jnp.array(0.3), gamma=GAMMA)
about = dict(beta=js.Parameter("[red]contact[/red] rate", "1/day", (0, 1)))
model = js.Model(sis, dict(S=1.0, I=0.0), "I", params, 365.0, about=about)
if __name__ == "__main__":
    raise RuntimeError("run as a script")
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


@pytest.fixture
def sweeps(monkeypatch):
    """The calls of js.sweep, which gives a made-up result."""
    calls = []

    def sweep(model, grid, params, **options):
        calls.append(dict(model=model, grid=grid, params=params, **options))
        return made_up_sweep(with_failures)

    monkeypatch.setitem(vars(js), "sweep", sweep)
    return calls


def test_help_imports_nothing_heavy():
    code = (
        "import runpy, sys\n"
        "try: runpy.run_module('jaxseason', run_name='__main__')\n"
        "finally: print({'jax', 'numpy', 'pandas', 'xarray', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    root = os.path.dirname(os.path.dirname(js.__file__))
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, cwd=root)
    assert done.returncode == 0 and "sweep" in done.stdout and done.stdout.endswith("set()\n")


def test_every_command_has_help():
    listed = run("").out.split("Commands:\n")[1].splitlines()
    names = [line.split()[0] for line in listed if not line.startswith("   ")]
    assert not any(line.endswith("...") for line in listed)
    assert {"r0", "sweep", "plot", "models", "climate", "check", "map", "bench"} <= set(names)
    assert all(run(f"{name} --help").out.startswith(f"Usage: jaxseason {name}") for name in names)


def test_a_new_module_of_commands_is_found(tmp_path, monkeypatch):
    (tmp_path / "extra.py").write_text(
        "from jaxseason._cli.groups import add_commands\n"
        "from jaxseason._cli.subject import Subject\n"
        "def register(app): add_commands(app, show_values)\n"
        "def show_values(subject: Subject): print(subject.params)"
    )
    monkeypatch.setattr(commands, "__path__", [str(tmp_path)])
    assert run("show-values zika --set a=1/4 --set K=[[1,.5],[−2,1e3]]").out == (
        "{'a': 0.25, 'K': [[1.0, 0.5], [-2.0, 1000.0]]}\n"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("swep", "swep"),
        ("r0", "MODEL"),
        ("r0 zika --rtol tight", "--rtol"),
        ("r0 zika --rtol nan", "between 0 and 1"),
        ("r0 zikka", "Did you mean 'zika'"),
        ("r0 zika:equador", "Did you mean 'ecuador'"),
        ("r0 zika --set betta=1", "Did you mean 'beta'"),
        ("r0 zika --set beta", "NAME=VALUE"),
        ("r0 zika --set beta=0,5", "decimals with a point"),
        ("r0 zika --set beta=1/0", "not a finite number"),
        ("r0 zika --set beta=[1,", "write an array"),
        ("r0 zika --set beta=1 --set beta=2", "twice"),
        ("r0 zika --day-first", "Add --climate"),
        ("r0 malaria_thermal --climate none.csv", "no such file"),
        ("r0 none.py:model", "no file none.py"),
        (SWEEP, "--vary"),
        (f"{SWEEP} --vary alpha=0:1:3", "Did you mean"),
        (f"{SWEEP} --vary d_v=0:1", "not an axis"),
        (f"{SWEEP} --vary d_v=0:1:0.1", "whole number"),
        (f"{SWEEP} --vary d_v=1:1:5", "two different ends"),
        (f"{SWEEP} --vary d_v=0:1:5:log", "above 0"),
        (f"{SWEEP} --vary d_v=0,1,0,2", "listed twice"),
        (f"{SWEEP} --vary d_v=1,2 --set d_v=1", "also fixed by --set"),
        (f"{SWEEP} --vary d_v=1,2 --block 0", "--block"),
        (f"{SWEEP} --vary d_v=1,2 -o none/a.nc", "no folder"),
        (f"{SWEEP} --vary d_v=1,2 -o none/a.zarr", "no folder"),
        (f"{SWEEP} --vary d_v=1,2 -o a.txt", ".nc, .csv, .zarr"),
        (f"{SWEEP} --vary d_v=1,2 --plot a.jpg", ".png"),
        (f"{SWEEP} --vary a=1,2 --vary b=1,2 --vary d_v=1,2 --vary d_h=1,2 --plot a.png", "three axes"),
        (f"{SWEEP} --vary a=0:1:1e6 --vary b=0:1:1e6", "1,000,000,000,000 points"),
        (f"{SWEEP} --vary a=0:1:1e300 --vary b=0:1:1e300 -o a.zarr", "1.0e+600 points"),
        ("map malaria_thermal --climate a.nc --box 1,2,3", "west, east"),
        ("map zika --climate a.nc --warming 2", "Unknown parameter 'warming'"),
        ("map malaria_thermal --climate a.nc --mask-sea", "Add --plot"),
        ("plot none.nc", "no such file"),
    ],
)
def test_a_mistake_is_one_line_before_any_computing(line, message, sweeps):
    assert message in refusal(line)
    assert not sweeps and not os.listdir()


def test_a_huge_axis_is_never_allocated():
    tracemalloc.start()
    try:
        with pytest.raises(js.ModelError, match="too large"):
            parsing.grid(["a=0:1:1e7", "b=0:1:1e7"])
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


def test_options_reach_the_sweep(sweeps):
    axes = "--vary a=1:0:3 --vary d_v=1/100:1:3:log --vary b=-1,5"
    options = "--gradients a,b --gradients K[0,1] --averaged --rtol 1e-4 --device gpu --block 64 --float32"
    assert run(f"{SWEEP} {axes} {options} --set d_h=2 -o out.zarr").status == 0
    (call,) = sweeps
    assert call.pop("model").name == "malaria_immunity:persistence" and str(call.pop("store")) == "out.zarr"
    grid = {name: pytest.approx(list(values)) for name, values in call.pop("grid").items()}
    assert grid == dict(a=[1, 0.5, 0], d_v=[0.01, 0.1, 1], b=[-1, 5])
    placement = dict(device="gpu", block=64, precision="float32", progress=None)
    assert call == dict(
        params=dict(d_h=2), gradients=("a", "b", "K[0,1]"), averaged=True, rtol=1e-4, **placement
    )


def test_the_summary_counts_flagged_points(sweeps, monkeypatch):
    monkeypatch.setattr(pieces, "_POINTS_AT_ONCE", 3)
    line = "45 points, R0 from 0.166667 to 4.5; 4 flagged (4 no_orbit)\n"
    assert run(f"{SWEEP} --vary a=1,2 -o a.csv") == (0, line, "")


def test_r0_reports_gradients_by_name(monkeypatch):
    point = made_up_sweep().isel(beta=5, mu=1)  # R0 = 0.6 / 0.3
    monkeypatch.setitem(vars(js), "sweep", lambda *_, **__: point)
    record = json.loads(run("r0 zika --gradients all --averaged --json").out)
    assert (record["model"], record["r0_averaged"]) == ("zika:ecuador", pytest.approx(1.6))
    assert record["gradient"] == pytest.approx(dict(beta=1.5, mu=-2 / 3))
    assert run("r0 zika --gradients all").out.splitlines()[-1].split() == ["mu", "-0.6666667", "-0.0952381"]


def test_check_fails_unless_its_findings_are_ok(monkeypatch):
    monkeypatch.setitem(vars(js), "check", lambda model, params: types.SimpleNamespace(ok=not params))
    assert run("check zika") == (0, "namespace(ok=True)\n", "")
    assert run("check zika --set beta=-1") == (1, "namespace(ok=False)\n", "")


def test_bench_takes_a_grid_or_none(monkeypatch):
    stand_in = types.SimpleNamespace(bench=lambda model, grid, params, rtol: (grid and list(grid), rtol))
    monkeypatch.setitem(sys.modules, "jaxseason._sweep.bench", stand_in)
    assert run("bench zika").out == "(None, 1e-06)\n"
    assert run("bench zika --vary beta=0:1:3 --rtol 1e-3").out == "(['beta'], 0.001)\n"


def test_map_reads_a_box_warms_it_and_masks_the_sea(monkeypatch, tmp_path):
    def r0_map(model, climatology, params, **options):
        r0 = (climatology.temperature.mean("month") + params["warming"]) / 25
        return xr.Dataset(dict(r0=r0, status=xr.zeros_like(r0, "int8")), attrs=dict(kind="map"))

    monkeypatch.setitem(vars(js), "r0_map", r0_map)
    coords = dict(time=pd.date_range("2001", periods=12, freq="MS"), lat=[0, 5, 10], lon=[0, 5, 10, 15])
    xr.DataArray(296.15, coords, list(coords), "heat", dict(units="K")).to_netcdf("air.nc")
    options = "--temperature-variable heat --box -1,11,-1,6 --warming 7 -o map.nc --plot map.svg --mask-sea"
    assert (
        run(f"map malaria_thermal --climate air.nc {options}").out
        == "6 cells, R0 from 1.2 to 1.2; 0 flagged\n"
    )
    assert js.load("map.nc").r0.shape == (2, 3)
    assert run("plot map.nc --mask-sea -o again.svg").status == run("plot map.nc -o plain.svg").status == 0
    masked = [_coast.SEA in (tmp_path / f"{name}.svg").read_text() for name in ("map", "again", "plain")]
    assert masked == [True, True, False]


@pytest.mark.parametrize(
    ("verb", "line"),
    [
        ("r0_map", "map malaria_thermal --climate air.nc -o a.zarr"),
        ("elasticities", "elasticities zika --vary beta=1,2 -o a.zarr"),
        ("study", "study zika --store a.zarr"),
        ("yearly_r0", "trend zika --years 3 -o a.zarr"),
    ],
)
def test_the_commands_of_many_points_hand_on_where_to_compute(verb, line, monkeypatch):
    def stop(*_, device, precision, client, store, **__):
        raise js.ModelError(f"{device} {precision} {client} {store}")

    monkeypatch.setitem(vars(js), verb, stop)
    monkeypatch.setitem(vars(js), "read_climatology", lambda *_, **__: None)
    assert refusal(f"{line} --device gpu --float32 --scheduler here") == "Error: gpu float32 here a.zarr\n"


def test_a_mask_without_coastlines_is_refused_before_the_climate_is_read(monkeypatch):
    monkeypatch.setattr("jaxseason._climate.land.COAST_PACKAGE", "not_installed")
    assert "extra `maps`" in refusal("map malaria_thermal --climate none.nc --plot map.png --mask-sea")


def test_ctrl_c_waits_for_a_compiled_library_to_load(monkeypatch):
    timers = []
    monkeypatch.setattr(
        startup.threading, "Timer", lambda *args: types.SimpleNamespace(start=lambda: timers.append(args))
    )
    loader = importlib.machinery.ExtensionFileLoader("name", "path")
    names = dict(self=loader, startup=startup, signal=signal, sys=sys)
    exec(compile("startup._interrupt(signal.SIGINT, sys._getframe())", "<frozen importlib>", "exec"), names)
    assert len(timers) == 1
    with pytest.raises(KeyboardInterrupt):
        startup._interrupt(signal.SIGINT, sys._getframe())


def test_an_input_is_never_overwritten(sweeps, tmp_path):
    (tmp_path / "points.csv").write_text("d_v\n0.1\n")
    assert "would replace" in refusal(f"{SWEEP} --scenarios points.csv -o", tmp_path / "points.csv")


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
        (KeyboardInterrupt("Run it again to go on."), 130, "Run it again to go on.\n"),
        (js.ModelError("two\nlines \x1b[0m"), 1, "Error: two lines [0m\n"),
    ],
)
def test_interrupts_errors_and_warnings_are_one_line_each(error, status, line, monkeypatch):
    def sweep(*_, **__):
        warnings.warn("Mind this.", js.ModelWarning, stacklevel=1)
        raise error

    monkeypatch.setitem(vars(js), "sweep", sweep)
    assert run(f"{SWEEP} --vary a=1,2 -o a.nc") == (status, "", f"Warning: Mind this.\n{line}")
    assert not os.listdir()


def test_a_model_file_loads_in_float64_with_its_own_imports(tmp_path):
    (tmp_path / "beside_the_model.py").write_text("GAMMA = 0.1")
    (tmp_path / "my model.py").write_text(MODEL_FILE)
    status, out, err = run("models --json", tmp_path / "my model.py")
    assert (status, err) == (0, "loading\n")
    assert json.loads(out)["parameters"]["beta"]["value"] == 0.3
    assert "1/day  0 to 1  [red]contact[/red] rate" in run("models 'my model.py:model'").out
    assert "sis is a function, not a js.Model" in run("models 'my model.py:sis'").err
    assert "Did you mean 'model'" in run("models 'my model.py:modle'").err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ndef f(:", "failed at line 2: SyntaxError"),
        ("def f():\n    return 1 / 0\nf()", "failed at line 2: ZeroDivisionError"),
        ("import no_such_module", "No module named 'no_such_module'"),
        ("raise SystemExit", "__main__"),
        ("import jaxseason as js\njs.Model(1, {}, 'I', {}, 1)", "line 2: The model's first argument"),
        ("model = 1", "defines no model"),
        ("import jaxseason as js\na = b = js.catalogue.load('zika')", "several models (a, b)"),
    ],
)
def test_a_model_file_that_fails_says_where(code, message, tmp_path):
    (tmp_path / "mine.py").write_text(code)
    assert message in refusal("r0 mine.py")


def test_models_lists_the_catalogue_and_a_presets_parameters():
    assert list(json.loads(run("models --json").out)) == list(js.catalogue.names())
    assert "ecuador, colombia" in run("models").out
    out = run("models malaria_immunity:persistence").out
    assert "Ibrahim" in out and "Period: 12, in months" in out
    assert next(line for line in out.splitlines() if line.startswith("alpha_n")).split()[1] == "0.595"


def test_climate_summarises_and_draws_a_record(tmp_path):
    days = pd.date_range("2021-01-01", "2021-12-31")
    heat = np.where(np.arange(365) == 40, np.nan, 77.0)
    pd.DataFrame(dict(when=days.strftime("%d/%m/%Y"), heat=heat)).to_csv("station.csv", index=False)
    options = "station.csv --date-column when --temperature-column heat --temperature-unit F --day-first"
    facts = json.loads(run(f"climate {options} --json --plot year.svg").out)["temperature"]
    assert (facts["mean"], facts["missing"], facts["last"]) == (pytest.approx(25), 1, "2021-12-31")
    assert (tmp_path / "year.svg").exists()
    assert "2021-01-01" in run(f"climate {options}").out


def test_a_climate_file_forces_the_model(sweeps):
    days = pd.date_range("2021-01-01", "2021-12-31")
    pd.DataFrame({"date": days, "temperature (°C)": 24.0}).to_csv("station.csv", index=False)
    status, _, err = run("sweep malaria_rainfall --climate station.csv --vary warming=0,1 -o a.csv")
    assert status == 0 and err.startswith("Warning: The record has no rainfall") and err.count("\n") == 1
    assert float(sweeps[0]["params"]["temperature"](100.0)) == pytest.approx(24)
    assert "has neither" in refusal("r0 zika --climate station.csv")


def test_plot_draws_a_saved_result_or_a_slice_of_it(tmp_path):
    js.save(made_up_sweep(), "saved.csv")
    assert run("plot saved.csv --averaged") == (0, "Wrote saved.png\n", "")
    assert (tmp_path / "saved.png").read_bytes().startswith(b"\x89PNG")
    assert run("plot saved.csv --at mu=0.32 --wrt beta -o slice.svg").status == 0
    assert all(text in (tmp_path / "slice.svg").read_text() for text in (r"$\mu$ = 0.3 ", "elasticity"))
    assert "runs from 0.2 to 0.6" in refusal("plot saved.csv --at mu=3")
    assert "--mask-sea does not apply" in refusal("plot saved.csv --mask-sea")
    js.save(made_up_sweep().assign_attrs(kind="save"), "other.csv")
    assert "has no plot" in refusal("plot other.csv")
    js.save(made_up_sweep().assign_attrs(kind="map"), "other.csv")
    assert "--averaged does not apply" in refusal("plot other.csv --averaged")


@pytest.mark.parametrize("content", [b"", b"Not found\n", b"<html>", b"a,b\n1,2\n", bytes(range(256))])
def test_plot_says_that_a_file_is_not_netcdf(content, tmp_path):
    (tmp_path / "result.nc").write_bytes(content)
    assert "it is not NetCDF" in refusal("plot result.nc")


def test_tables_and_json_keep_values_as_they_are(capsys):
    print_table(["[b]name"], [["[/b] :smile: " + "x" * 200]])
    assert capsys.readouterr().out == f"[b]name\n[/b] :smile: {'x' * 200}\n"
    print_json(dict(a=np.array([0.1, np.nan]), b=np.int8(3)))
    assert json.loads(capsys.readouterr().out) == dict(a=[0.1, None], b=3)


def test_progress_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    with contextlib.redirect_stderr(io.StringIO()), progress_bar("Sweeping") as progress:
        assert progress is None
    with contextlib.redirect_stderr(Terminal()) as screen, progress_bar("Sweeping") as progress:
        progress(1, 4)
    assert "25%" in screen.getvalue() and "left" in screen.getvalue()


def test_the_cache_can_be_moved_turned_off_or_unwritable(tmp_path, monkeypatch, sweeps):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    (tmp_path / "file").touch()
    cases = [("", "", "jaxseason"), ("", "--no-cache", None), ("OFF", "", None), ("mine", "", "mine")]
    for setting, flag, folder in [*cases, ("file/below", "", None)]:
        monkeypatch.setenv("JAXSEASON_CACHE", setting)
        assert main(f"{SWEEP} --vary a=1,2 {flag}".split()) == 0
        assert settings["jax_compilation_cache_dir"] == (folder and str(tmp_path / folder))
