import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

import jaxseason as js
from jaxseason._climate import gridded

LAT, LON = np.arange(90.0, -91, -10), np.arange(0.0, 360, 10)
STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
LENGTHS = np.diff(STARTS, append=365)[:, None, None]


def pattern(lat, lon):
    """Between 1 and 16, and different in every month and on every side."""
    return np.arange(3.0, 15)[:, None, None] + lat[:, None] / 90 + np.sin(np.radians(lon + 20))


def field(name="air", units="degC", lat=LAT, lon=LON, convert=lambda values: values):
    """As NOAA writes climatologies: dated in year 1 of the Julian calendar."""
    time = ("time", STARTS - 657073.0, dict(units="days since 1800-01-01 00:00:0.0"))
    values = ("time", "lat", "lon"), convert(pattern(lat, lon)), dict(units=units)
    return xr.Dataset({name: values}, dict(time=time, lat=lat, lon=lon))


@pytest.fixture
def read(tmp_path):
    def read(*datasets, engine="scipy", **options):
        files = [tmp_path / f"{at}.nc" for at in range(len(datasets))]
        for file, dataset in zip(files, datasets, strict=True):
            dataset.to_netcdf(file, engine=engine)
        return js.read_climatology(files, **options)

    return read


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_packed_kelvin_with_a_fill_value_and_a_level(read, engine):
    dataset = field("t2m", "K", convert=lambda values: values + 273.15).expand_dims(level=[2.0])
    dataset = dataset.where(dataset.lat != 20).rename(lat="y", lon="longitude").transpose("longitude", ...)
    dataset.y.attrs["units"] = "degrees_north"
    dataset.t2m.encoding = dict(dtype="int16", scale_factor=0.001, add_offset=280.0, _FillValue=-32767)
    result = read(dataset, engine=engine)
    assert result.temperature.dims == ("month", "y", "longitude")
    assert result.y.standard_name == "latitude" and result.month.values.tolist() == list(range(1, 13))
    np.testing.assert_array_equal(result.y, LAT)
    np.testing.assert_allclose(
        result.temperature, np.where(LAT[:, None] == 20, np.nan, pattern(LAT, LON)), atol=1e-3
    )


@pytest.mark.parametrize(
    ("units", "factor"),
    [("mm/day", 1), ("kg m-2 s-1", 1 / 86400), ("Kg/m^2/s", 1 / 86400), ("m/day", 1e-3), ("mm", LENGTHS)],
)
def test_units_of_rain(read, units, factor):
    np.testing.assert_allclose(
        read(field("pr", units, convert=lambda v: v * factor)).rainfall, pattern(LAT, LON)
    )


@pytest.mark.parametrize(
    "time",
    [
        ("time", STARTS * 24.0, dict(units="hours since 1-1-1 00:00:0.0")),
        ("time", np.arange(12) * 30.0 + 29, dict(units="days since 0000-01-01", calendar="360_day")),
        ("time", np.arange(12) + 6.5, dict(units="months since 1960-07-01")),
        ("time", np.arange(1, 13)),
    ],
)
def test_ways_to_tell_the_months(read, time):
    np.testing.assert_allclose(read(field().assign_coords(time=time)).temperature, pattern(LAT, LON))


def test_bounds_date_a_mean_that_is_stamped_at_its_end(read):
    ends = STARTS + LENGTHS.ravel()
    time = ("time", ends, dict(units="days since 2000-01-01", calendar="noleap", bounds="edges"))
    dataset = field().assign_coords(time=time).assign(edges=(("time", "two"), np.stack([STARTS, ends], 1)))
    np.testing.assert_allclose(read(dataset).temperature, pattern(LAT, LON))


def test_years_are_averaged_month_by_month(read):
    years = xr.concat([field() - 1, field() + 1], "time").roll(time=3)
    years.air.attrs["units"] = "degrees Celsius"
    years = years.assign_coords(time=pd.date_range("1999-10", periods=24, freq="MS"))
    np.testing.assert_allclose(read(years).temperature, pattern(LAT, LON))


def test_rain_is_carried_across_the_seam_and_to_the_poles(read):
    lat, lon = np.arange(-85.0, 90, 10), np.arange(-175.0, 180, 10)
    result = read(field("precip", "mm/day", lat, lon), field())
    # Midway between two points of a sine, a straight line is lower by the cosine of half the step.
    expected = pattern(LAT.clip(-85, 85), LON) - (1 - np.cos(np.radians(5))) * np.sin(np.radians(LON + 20))
    np.testing.assert_allclose(result.rainfall, expected)


def test_regional_and_masked_rain_is_not_spread(read):
    rain = field("precip", "mm/day", np.arange(-20.0, 21, 5), np.arange(-20.0, 21, 5))
    result = read(field(), rain.where(rain.lon != 10)).rainfall.sel(month=1)
    assert result.dropna("lon", how="all").lon.values.tolist() == [0, 20, 340, 350]
    assert result.dropna("lat", how="all").lat.values.tolist() == [20, 10, 0, -10, -20]


@pytest.mark.parametrize("lon", [LON, LON - 180])
@pytest.mark.parametrize(
    ("west", "east", "kept"),
    [(-10, 10, {350, 0, 10}), (350, 10, {350, 0, 10}), (170, -170, {170, 180, 190}), (-180, 180, set(LON))],
)
def test_a_box_may_cross_a_meridian_in_either_convention(read, lon, west, east, kept):
    result = read(field(lon=lon), box=(west, east, -10, 15))
    assert set(result.lon.values % 360) == kept and set(result.lon.values) <= set(lon)
    np.testing.assert_allclose(result.temperature, pattern(np.array([10.0, 0, -10]), result.lon.values))


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (field("heat"), {}, r"'heat'.*--temperature-variable"),
        (field().assign(tas=field().air), {}, "'air' of 0.nc, 'tas' of 0.nc"),
        (field(), dict(rainfall_variable="wet"), "Unknown variable 'wet'"),
        (field(units=""), {}, r"states no unit.*--temperature-unit"),
        (field(units="K"), {}, "impossible"),
        (field("tp", "m"), {}, r"ERA5.*--rainfall-unit"),
        (field().isel(time=slice(10)), {}, "lacks the months 11, 12"),
        (field().expand_dims(level=2), {}, "at one level"),
        (field().rename(lat="row"), {}, "no axis of latitude"),
        (field(), dict(box=(1, 2, 3, 4)), "No cell's centre"),
        (field(), dict(box=(0, 10, 20, -20)), "south ≤ north"),
        (field(), dict(box=(0, 10)), "four numbers"),
    ],
)
def test_refusals(read, dataset, options, message):
    with pytest.raises(js.ModelError, match=message):
        read(dataset, **options)


def test_options_name_a_variable_and_its_unit(read):
    result = read(field("wet", "m"), rainfall_variable="wet", rainfall_unit="cm/day")
    np.testing.assert_allclose(result.rainfall, 10 * pattern(LAT, LON))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_broken_download_is_refused(tmp_path, engine):
    file = tmp_path / "a.nc"
    field().to_netcdf(file, engine=engine)
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(js.ModelError, match="damaged or incomplete"):
        js.read_climatology(file)


def test_a_box_brings_a_large_grid_within_the_limit(read, monkeypatch):
    monkeypatch.setattr(gridded, "MAX_CELLS", 100)
    with pytest.raises(js.ModelError, match="684 cells"):
        read(field())
    assert read(field(), box=(0, 10, 0, 10)).temperature.shape == (12, 2, 2)


def test_ncep_and_cmap_agree_with_scipy(data_folder):
    files = [data_folder / "ncep_air.mon.ltm.nc", data_folder / "cmap_precip.mon.ltm.nc"]
    result = js.read_climatology(files)
    air, precip = (xr.load_dataset(file, decode_times=False) for file in files)
    np.testing.assert_array_equal(result.temperature, air.air)
    inner = result.rainfall.sel(month=7, lat=slice(45, -45), lon=slice(2, 358))
    scipy = RegularGridInterpolator(
        (precip.lat.values, precip.lon.values), precip.precip[6].values.astype(float)
    )
    np.testing.assert_allclose(
        inner, scipy(tuple(np.meshgrid(inner.lat, inner.lon, indexing="ij"))), atol=1e-5
    )


@pytest.fixture
def result():
    r0 = xr.DataArray([[0.5, 1.5, 2.0, 0.2]] * 2, dict(lat=[10.0, 0.0], lon=[0.0, 10, 340, 350]))
    status = r0.copy(data=[[0, js.Status.MISSING_INPUT, 0, 0], [0, 0, js.Status.NO_ORBIT, 0]])
    gradient = (r0 - 1).where(status == 0).expand_dims(wrt=["warming", "a$b"])
    return xr.Dataset(dict(r0=r0.where(status == 0), status=status, gradient=gradient))


def test_a_map_is_in_one_piece_with_masked_cells_blank_and_flagged_ones_marked(result):
    ax = js.plot.r0_map(result, ax=Figure().add_subplot())
    cells, flags = ax.collections[0].get_array(), ax.collections[-1].get_array()
    assert ax.get_xlim() == pytest.approx((-25, 15))
    np.testing.assert_array_equal(cells.filled(-1), [[-1, 0.2, 0.5, 1.5], [2, 0.2, 0.5, -1]])
    assert np.argwhere(~flags.mask).tolist() == [[0, 0]]
    assert [text.get_text() for text in ax.get_legend().texts] == ["$R_0$ = 1", "no climate", "flagged (1)"]


def test_a_map_of_a_gradient_and_of_one_cell(result):
    ax = js.plot.r0_map(
        result.isel(lat=[0], lon=[0]), ax=Figure().add_subplot(), variable="gradient", wrt="a$b"
    )
    ax.figure.draw_without_rendering()
    assert ax.collections[0].get_array().tolist() == [[-0.5]]
    with pytest.raises(js.ModelError, match="wrt='warming'"):
        js.plot.r0_map(result, variable="gradient")
