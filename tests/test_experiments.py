"""Each script of experiments/ on its small grid, and the stand-ins that they compare R0 with."""

import importlib
import inspect
import os
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from reference import REFERENCE
from scipy.integrate import solve_ivp

import jaxseason as js
from experiments import _stand_ins, _thresholds, malaria_rainfall, malaria_thermal
from experiments.__main__ import main, script_names
from experiments._pictures import wrong_sides

# These are slow to compile. `python -m experiments --small` runs them.
SLOW = ("lassa_fit", "malaria_rainfall_control", "zika", "zika_fit")
# The pictures of each script. Those of the fits need outside data.
PICTURES = dict(
    africa_map=1,
    lassa=4,
    malaria_immunity=3,
    malaria_larval=1,
    malaria_rainfall=3,
    malaria_thermal=4,
)


@pytest.fixture(autouse=True)
def rough_pictures(monkeypatch):
    """Every picture is drawn, but small and without the layout, which takes most of a figure's time."""
    savefig = Figure.savefig

    def save_roughly(figure, file, **options):
        figure.set_layout_engine("none")
        savefig(figure, file, **options | dict(dpi=30))

    monkeypatch.setattr(Figure, "savefig", save_roughly)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A function from a script's name to the folder of its small run."""
    folders, data = {}, os.environ.get("JAXSEASON_DATA", "")

    def folder_of(name):
        if name not in folders:
            folders[name] = tmp_path_factory.mktemp(name)
            source = two_climates(folders[name]) if name == "africa_map" else data
            assert main([name, "--small", "--output", str(folders[name]), "--data", str(source)]) == 0
        return folders[name]

    return folder_of


def two_climates(folder):
    """Two cells that are cool for malaria unless it warms, and two that suit it."""
    air = np.array([[20.0], [24.0]]) + np.cos(np.arange(12) * np.pi / 6)[:, None, None] * np.ones(2)
    coords = dict(month=range(1, 13), lat=[7.5, 10.0], lon=[37.5, 40.0])
    array = xr.DataArray(air, coords, name="air", attrs=dict(units="degC"))
    array.to_netcdf(folder / "air.mon.ltm.nc", engine="h5netcdf")
    return folder


@pytest.mark.parametrize("name", SLOW)
def test_the_slowest_scripts_at_least_load(name):
    script = importlib.import_module(f"experiments.{name}")
    assert list(inspect.signature(script.main).parameters) == ["output", "small", "data"]


@pytest.mark.parametrize("name", [name for name in script_names() if name not in SLOW])
def test_each_script_runs_to_its_end(name, results, capsys):
    folder = results(name)
    if name.endswith("_fit") and "Skipped" in capsys.readouterr().out:
        pytest.skip("set JAXSEASON_DATA to the folder of real data files")
    assert len(list(folder.glob("*.png"))) >= PICTURES.get(name, name != "printed")
    for table in map(js.load, folder.glob("*_shares.csv")):
        assert not table["flagged"].any()


def test_the_table_holds_printed_values_beside_the_known_ones(results):
    table = js.load(results("printed") / "printed.csv").set_index(["model", "preset"])
    known = {(name, preset): x for name in js.catalogue.names() for preset, x in REFERENCE[name].items()}
    for key, row in table.iterrows():
        assert row["from the preset"] == pytest.approx(known[key]["r0"], rel=1e-6)
    tabled = table.loc[("malaria_larval", "persistence"), "from the printed table"]
    assert tabled == pytest.approx(known["malaria_larval", "as_tabled"]["r0"], rel=1e-6)
    assert len(table) == 6 and (~table["same side of 1"]).sum() == 2
    assert table.index[table["printed is off by (%)"].abs() < 1].tolist() == [("lassa", "persistence")]


def zika_with_constant_coefficients(p, season, mosquitoes):
    """The larger eigenvalue of the next-generation matrix of humans and mosquitoes."""
    d_h, d_v = p["d_h"], p["d_v"] * season
    exposed = 1 / (p["nu_h"] + d_h)
    mild = exposed * p["q"] * p["nu_h"] / (p["gamma_a"] + d_h)
    ill = exposed * (1 - p["q"]) * p["nu_h"] / (p["gamma_s"] + d_h)
    recovering = (p["gamma_a"] * mild + p["gamma_s"] * ill) / (p["gamma_r"] + d_h)
    sexual = p["beta"] * (p["tau_e"] * exposed + p["tau_a"] * mild + ill + p["tau_r"] * recovering)
    bites = p["alpha_v"] * season * (p["eta_e"] * exposed + p["eta_a"] * mild + ill)
    to_humans = p["alpha_h"] * season * p["nu_v"] / (p["nu_v"] + d_v) / d_v
    return sexual / 2 + np.sqrt(sexual**2 / 4 + bites * mosquitoes * d_h / p["mu_h"] * to_humans)


def test_the_stand_ins_are_the_closed_forms():
    model = js.catalogue.load("zika", "colombia")
    p = model.params

    def mosquitoes_and_their_mean(t, y):
        angle = 2 * np.pi * t / p["period"] + p["b"]
        change = p["mu_v"] * (np.sin(angle) + p["a"]) - p["d_v"] * (np.cos(angle) + p["a"]) * y[0]
        return change, y[0] / p["period"]

    years = p["period"] * np.array([3, 4])
    run = solve_ivp(mosquitoes_and_their_mean, (0, years[1]), [0, 0], "DOP853", years, rtol=1e-10, atol=1e-6)
    autonomous = zika_with_constant_coefficients(p, 1.0, p["mu_v"] / p["d_v"])
    time_average = zika_with_constant_coefficients(p, p["a"], np.diff(run.y[1]).item())
    assert _stand_ins.autonomous_r0(model, {}) == pytest.approx(autonomous, rel=1e-6)
    assert _stand_ins.time_average_r0(model, {}) == pytest.approx(time_average, rel=1e-6)


def test_the_stand_ins_are_r0_where_the_seasons_vanish():
    """The seasons enter as a + sin, so they fade beside a large `a` that is divided out of the rates."""
    large, immunity = 1e8, js.catalogue.load("malaria_immunity", "persistence")
    rates = {name: immunity.params[name] / large for name in ("alpha_n", "alpha_m", "alpha_v", "mu_v", "d_v")}
    faded = rates | dict(a=large)
    true = _thresholds.true_r0(immunity, faded)
    assert _stand_ins.autonomous_r0(immunity, {}) == pytest.approx(true, rel=1e-6)
    assert _stand_ins.time_average_r0(immunity, faded) == pytest.approx(true, rel=1e-6)

    lassa = js.catalogue.load("lassa", "extinction").replace(params=dict(K_r=1e8, Lambda=0.0))
    faded = dict(a=large, Pi_r=lassa.params["Pi_r"] / large)
    true = _thresholds.true_r0(lassa, faded)
    assert _stand_ins.autonomous_lassa_r0(lassa, {}) == pytest.approx(true, rel=1e-6)
    assert _stand_ins.time_average_lassa_r0(lassa, faded) == pytest.approx(true, rel=1e-6)


def test_the_stand_ins_lie_the_other_way_round_than_their_sources_claim(results):
    immunity, lassa = (
        js.load(results(name) / f"{name}_presets.csv") for name in ("malaria_immunity", "lassa")
    )
    assert (immunity["[R0]"] > immunity["true R0"]).all()
    assert (lassa["[R0]"] < lassa["R0^A"]).all()
    assert lassa.set_index("model").loc["lassa:extinction", "[R0]"] == pytest.approx(1.3814, abs=5e-5)


@pytest.mark.parametrize("preset", ["persistence", "logistic"])
def test_the_thermal_average_is_the_constant_models_formula_at_the_mean_traits(preset):
    model = js.catalogue.load("malaria_thermal", preset)
    p, T = SimpleNamespace(**model.params), 22 + 4.5 * np.cos(np.arange(1000) * np.pi / 500)
    theta = np.mean(0.000203 * T * (T - 11.7) * np.sqrt(42.3 - T))
    beta_2 = np.mean(np.polyval([-0.54, 25.2, -206], T)) / 100
    deaths = -np.log(np.polyval([-0.000828, 0.0367, 0.522], T))
    larvae = np.polyval([-0.153, 8.61, -97.7], T) * np.polyval([-0.00924, 0.453, -4.77], T)
    b_v = np.mean(p.birth_scale * larvae * 0.000111 * T * (T - 14.7) * np.sqrt(34 - T) / deaths)
    mosquitoes = p.N_v_max * (1 if p.balanced else (b_v - deaths.mean()) / p.crowding)
    # At their equilibrium, mosquitoes die at the rate of their births.
    to_humans = p.alpha * p.beta_1 * theta * p.sigma_v / (p.sigma_v + b_v) / b_v
    infectious = p.sigma_h / (p.sigma_h + p.mu_h) / (p.gamma_h + p.rho_h + p.mu_h)
    to_mosquitoes = p.alpha * beta_2 * theta * infectious * mosquitoes * p.mu_h / p.Lambda_h
    expected = np.sqrt(to_humans * to_mosquitoes)
    assert malaria_thermal.mean_traits_r0(model, {}) == pytest.approx(expected, rel=1e-6)


def test_the_mosquitoes_rates_are_the_thesiss():
    T, R = np.array([18.0, 30.0]), np.array([100.0, 600.0])
    D, u = 12 * R / 365, 0.00554 * T - 0.06737
    biting = 0.48 / (1 + np.exp(-0.28 * (T - 23))) - 0.48 / (1 + np.exp(-0.64 * (T - 40)))
    emergence = 5e7 * 0.8438 * (4 * D * (50 - D) / 2500) ** 3 * np.exp(-u) * u / (2 * u + 1)
    mortality = 0.0886 * np.exp(((-0.01 * R + 1.01 * T - 21.211) / 14.852) ** 2)
    np.testing.assert_allclose(malaria_rainfall.mosquito_rates(T, R), [biting, emergence, mortality], 1e-12)


def test_the_warming_climate_is_the_thesiss_own_fit():
    month = np.array([0.0, 2.5, 7.0, 340.0])
    x = np.pi / 6 * month
    printed = 19.456 + 0.0006 * month + 1.2667 * np.cos(x + 4.3347) - 0.637 * np.cos(2 * x - 0.7051)
    ours = sum(part(month * 365 / 12) for part in malaria_rainfall.WARMING_CLIMATE.values())
    np.testing.assert_allclose(ours, printed, 1e-12)


def test_the_seasonal_rainfall_model_keeps_its_disease_below_the_threshold():
    # R0 goes as the square root of the number of mosquitoes.
    fewer = malaria_rainfall.FEW_MOSQUITOES["emergence_scale"] / 5e7
    assert REFERENCE["malaria_rainfall"]["asendabo"]["r0"] * np.sqrt(fewer) == pytest.approx(0.85, abs=1e-4)
    dying, staying = (
        run["I_h"].values for run in malaria_rainfall.two_fates(365 * np.array([0, 300])).values()
    )
    assert dying[-1] < 1e-6 and staying[-1] > 500


def test_the_second_threshold_is_the_known_one():
    model = js.catalogue.load("malaria_thermal", "persistence")
    assert malaria_thermal.second_threshold(model, {}) == pytest.approx(1.522105, rel=2e-6)


def test_the_map_counts_the_cells_above_one(results):
    table = js.load(results("africa_map") / "africa_map.csv")
    assert table[["cells", "flagged", "R0 > 1"]].values.tolist() == [[4, 0, 2], [4, 0, 4]]


def test_shares_leave_out_flagged_points_and_count_them():
    shares = wrong_sides(np.array([2, 2, 2, 0.5, np.nan]), dict(x=np.array([0.9, 0.9, 2, 1.1, 2])))
    assert list(shares.values()) == [75, 50, 25, 1]


def test_a_script_without_its_data_says_where_to_get_it(tmp_path, capsys):
    assert main(["africa_map", "--output", str(tmp_path)]) == 0
    assert "NOAA" in capsys.readouterr().out and not list(tmp_path.iterdir())


def test_a_damaged_file_fails_the_run_without_a_traceback(tmp_path, capsys):
    (tmp_path / "air.mon.ltm.nc").write_text("not NetCDF")
    assert main(["africa_map", "--output", str(tmp_path), "--data", str(tmp_path)]) == 1
    assert capsys.readouterr().err.startswith("Error in africa_map: ")


@pytest.mark.parametrize(("line", "words"), [("zica", "no script"), ("--data nowhere", "not a folder")])
def test_wrong_arguments_are_refused(line, words, capsys):
    with pytest.raises(SystemExit):
        main(line.split())
    assert words in capsys.readouterr().err
