import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import run

import jaxseason as js
from benchmarks.references import thermal_r0
from jaxseason._climate.land import on_land

MONTHS = pd.date_range("2001-01", periods=12, freq="MS")


def transmission(t, temperature, rainfall, warming):
    return 1e-4 * (temperature(t) + warming) ** 2 * (1 + rainfall(t))


def field(t, y, p):
    new = transmission(t, p.temperature, p.rainfall, p.warming) * y.S * y.I
    return dict(S=0.01 * (1 - y.S) - new, I=new - 0.1 * y.I), dict(I=new)


MODEL = js.Model(field, dict(S=1.0, I=0.0), ["I"], dict(temperature=None, rainfall=None, warming=0.0), 365.0)


def climatology():
    rng = np.random.default_rng(0)
    season = np.cos(2 * np.pi * (np.arange(12)[:, None, None] - rng.uniform(0, 12, (2, 3))) / 12)
    temperature = 20 + 6 * season + rng.normal(size=season.shape)
    rainfall = np.maximum(0, 8 * np.roll(season, 1, 0) + rng.normal(size=season.shape))
    temperature[4, 0, 0] = rainfall[7, 0, 1] = np.nan
    dims = ("month", "lat", "lon")
    coords = dict(month=range(1, 13), lat=("lat", [10, -10], dict(units="degrees_north")), lon=[350, 0, 10])
    return xr.Dataset(dict(temperature=(dims, temperature), rainfall=(dims, rainfall)), coords)


def mean_year_of(cell):
    return js.mean_year(pd.DataFrame({name: cell[name].values for name in cell}, MONTHS))


def test_each_cell_has_the_r0_of_its_own_mean_year():
    climate, days = climatology(), np.arange(0, 365, 0.05)
    result = js.r0_map(MODEL, climate, dict(warming=1.0), gradients="warming")
    assert result.kind == "map" and result.coords.to_dataset().drop_vars("wrt").identical(
        climate.drop_dims("month").assign_attrs(result.coords.to_dataset().attrs)
    )
    assert result.status.values.tolist() == [[js.Status.MISSING_INPUT] * 2 + [0], [0] * 3]
    for place in (dict(lat=0, lon=2), *(dict(lat=1, lon=k) for k in range(3))):
        year = mean_year_of(climate[place])
        # With one infected compartment, R0 is the mean of transmission over that of recovery.
        cooler, r0, warmer = (transmission(days, **year, warming=x).mean() / 0.1 for x in (0.0, 1.0, 2.0))
        assert result.r0[place] == pytest.approx(r0, rel=2e-4)
        assert result.gradient[place].item() == pytest.approx((warmer - cooler) / 2, rel=2e-4)

    shuffled = climate.isel(month=np.roll(np.arange(12), 5)).transpose("lat", "month", "lon")
    assert js.r0_map(MODEL, shuffled, dict(warming=1.0), gradients="warming").identical(result)


def test_a_store_holds_the_same_map_and_a_lost_chunk_is_computed_again(tmp_path):
    def mapped(climate, **options):
        return js.r0_map(MODEL, climate, dict(warming=1.0), gradients="warming", **options)

    climate, store = climatology().assign_attrs(source="made up"), tmp_path / "map.zarr"
    plain = mapped(climate)
    assert mapped(climate, store=store).equals(plain)
    (store / "r0/c/0/0").unlink()
    broken = js.load(store)
    assert (broken.status == js.Status.NOT_DONE).all() and (broken.kind, broken.climate) == ("map", "made up")
    resumed = mapped(climate, store=store)
    assert resumed.identical(plain.assign_attrs(resumed.attrs | plain.attrs))
    with pytest.raises(js.ModelError, match="another grid"):
        mapped(climate + 0.1, store=store)


@pytest.mark.parametrize(
    ("options", "words"),
    [(dict(precision="half"), "Unknown precision"), (dict(client=3), "Dask|distributed.Client")],
)
def test_a_map_hands_its_precision_and_client_on(options, words):
    with pytest.raises(js.ModelError, match=words):
        js.r0_map(MODEL, climatology(), **options)


@pytest.mark.parametrize(
    ("change", "params", "words"),
    [
        (lambda c: c.temperature, None, "needs a Dataset"),
        (lambda c: c.isel(month=slice(11)), None, "numbered 1 to 12"),
        (lambda c: c.drop_vars("month"), None, "numbered 1 to 12"),
        (lambda c: c.assign(temperature=c.temperature + 273.15), None, "in °C"),
        (lambda c: c.assign(rainfall=c.rainfall - 1), None, "in mm/day"),
        (lambda c: c.rename(lat="status"), None, "'status' has the name"),
        (lambda c: c, dict(rainfall=js.forcing.Harmonics(2, 1)), "both give rainfall"),
    ],
)
def test_a_wrong_climatology_is_refused(change, params, words):
    with pytest.raises(js.ModelError, match=words):
        js.r0_map(MODEL, change(climatology()), params)


def test_a_model_without_a_climate_is_refused():
    with pytest.raises(js.ModelError, match="ecuador has neither"):
        js.r0_map(js.catalogue.load("zika"), climatology())


@pytest.mark.filterwarnings("ignore:R0 is 0 at some points")
@pytest.mark.slow
def test_a_meridian_of_ncep_agrees_with_scipy(data_folder, tmp_path):
    files = [data_folder / "ncep_air.mon.ltm.nc", data_folder / "cmap_precip.mon.ltm.nc"]
    climate = js.read_climatology(files, box=(29, 31, -10, 52))
    climate["rainfall"] *= np.nan  # which the model does not take
    result = js.r0_map(js.catalogue.load("malaria_thermal"), climate).squeeze()
    assert not result.status.any() and not result.r0[abs(result.lat) >= 50].any()
    for latitude in (5, -10):
        temperature = mean_year_of(climate[["temperature"]].squeeze().sel(lat=latitude))["temperature"]
        assert 0 < result.r0.sel(lat=latitude) == pytest.approx(thermal_r0(temperature), rel=1e-6)

    saved = tmp_path / "map.nc"
    assert run("map malaria_thermal --box 29,31,-10,52 --climate", files[0], "-o", saved).status == 0
    assert js.load(saved).r0.squeeze().equals(result.r0)
    assert run("plot", saved).status == 0 and saved.with_suffix(".png").exists()


def whole_climatology():
    return climatology().fillna(5.0)


def test_further_axes_and_draws_follow_the_cells():
    climate, draws = whole_climatology(), pd.DataFrame(dict(warming=[0.0, 1.5, 3.0]))
    result = js.r0_map(MODEL, climate, grid=dict(draw=draws))
    assert result.r0.dims == ("lat", "lon", "draw")
    for k, warming in enumerate(draws.warming):
        assert result.r0[..., k].values == pytest.approx(
            js.r0_map(MODEL, climate, dict(warming=warming)).r0.values
        )
    along = js.r0_map(MODEL, climate, grid=dict(warming=draws.warming.values))
    assert along.r0.dims == ("lat", "lon", "warming") and along.r0.values == pytest.approx(result.r0.values)
    assert js.summarise(result)["median"].values == pytest.approx(result.r0[..., 1].values)
    with pytest.raises(js.ModelError, match="grid"):
        js.r0_map(MODEL, climate, dict(warming=draws.warming.values))


def test_a_month_is_suitable_where_its_own_climate_would_give_an_r0_above_one(tmp_path):
    climate = climatology()
    result = js.r0_map(MODEL, climate, dict(warming=1.0), monthly=True)
    frozen = (1e-3 * (climate.temperature + 1) ** 2 * (1 + climate.rainfall)).transpose(..., "month")
    frozen = frozen.where(frozen.notnull().all("month"))
    assert result.frozen_r0.values == pytest.approx(frozen.values, rel=1e-6, nan_ok=True)
    months = (frozen > 1).sum("month").where(result.status == 0)
    assert months.min() > 0 and months.max() < 12
    np.testing.assert_array_equal(result.months_suitable, months)
    stored = js.r0_map(MODEL, climate, dict(warming=1.0), monthly=True, store=tmp_path / "map.zarr")
    assert stored.frozen_r0.equals(result.frozen_r0) and stored.months_suitable.equals(result.months_suitable)
    with pytest.raises(js.ModelError):
        js.r0_map(MODEL, climate, dict(warming=1.0), store=tmp_path / "map.zarr")


def test_land_alone_is_computed_and_has_its_area():
    pytest.importorskip("mpl_toolkits.basemap_data")
    result = js.r0_map(
        MODEL, whole_climatology().assign_coords(lon=[305, 320, 335], lat=[-5, -10]), land=True
    )
    # From Brazil out into the Atlantic.
    assert result.status[1].values.tolist() == [0, 0, js.Status.MISSING_INPUT]

    cells = dict(month=range(1, 13), lat=np.arange(87.5, -90, -5), lon=np.arange(0, 360, 5))
    world = on_land(xr.Dataset(dict(temperature=xr.DataArray(20.0, cells, list(cells))))).land_area
    # Published areas in km²: all land, and Madagascar.
    assert world.sum() == pytest.approx(148.9e6, rel=0.03)
    assert world.sel(lat=slice(-10, -30), lon=slice(45, 50)).sum() == pytest.approx(0.587e6, rel=0.03)
    assert world.sel(lat=22.5, lon=10) == pytest.approx(556**2 * np.cos(np.radians(22.5)), rel=2e-3)


def test_a_change_is_drawn_around_zero_and_wide_maps_stack():
    climate = whole_climatology().assign_coords(lon=[0, 60, 120])
    result = js.r0_map(MODEL, climate, grid=dict(warming=[0.0, 1.0, 2.0]))
    today, warmer = (result.isel(warming=k) for k in (0, 2))
    mesh = js.plot.r0_map(warmer, baseline=today).collections[0]
    assert mesh.norm.vmin == -mesh.norm.vmax < 0
    assert np.sort(mesh.get_array().compressed()) == pytest.approx(
        np.sort((warmer.r0 - today.r0).values.ravel())
    )
    panels = js.plot.r0_map(result)
    assert [x.get_subplotspec().get_geometry()[:3] for x in panels] == [(3, 1, k) for k in range(3)]
    assert "warming = 2" in panels[2].get_title("left")
    with pytest.raises(js.ModelError, match="cells"):
        js.plot.r0_map(warmer, baseline=today.isel(lon=[0, 1]))


@pytest.mark.filterwarnings("ignore:R0 is 0 at some points")
def test_the_command_line_maps_draws_and_summarises_them(tmp_path):
    climate = whole_climatology()[["temperature"]] + 5
    climate.temperature.attrs["units"] = "degC"
    climate.to_netcdf(tmp_path / "air.nc")
    (tmp_path / "draws.csv").write_text("warming\n0\n1\n2\n")
    saved, summary = tmp_path / "map.nc", tmp_path / "summary.nc"
    mapped = run(
        "map malaria_thermal --climate", tmp_path / "air.nc", "--draws", tmp_path / "draws.csv", "-o", saved
    )
    assert mapped.status == 0
    assert run("summarise", saved, "-o", summary, "--plot", tmp_path / "chance.png").status == 0
    assert js.load(summary).probability.values == pytest.approx((js.load(saved).r0 > 1).mean("draw").values)
    assert (tmp_path / "chance.png").exists()
