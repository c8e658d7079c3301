"""NetCDF as the CF conventions define it, on a grid and at one place."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from table_files import offered, refusal

import jaxseason as js
from jaxseason._tables import files

MONTHS = np.arange(1.0, 13)
UNITS = "days since 1900-01-01"


def since_1900(start, count=12, step="MS"):
    return (pd.date_range(start, periods=count, freq=step) - pd.Timestamp("1900")) / pd.Timedelta(days=1)


def grid(times, bounds=None, link="bounds", name="tas", values=MONTHS, time_units=UNITS, **attrs):
    layers = np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(times), 2, 2))
    time = ("time", np.array(times), dict(units=time_units) | ({link: "edges"} if bounds else {}))
    variables = {name: (("time", "lat", "lon"), layers, dict(units="degC") | attrs)}
    edges = dict(edges=(("time", "two"), np.stack(bounds, 1))) if bounds else {}
    return xr.Dataset(variables | edges, dict(time=time, lat=[0.0, 1], lon=[0.0, 1]))


@pytest.fixture
def saved(tmp_path):
    def saved(dataset, engine="scipy"):
        dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
        return tmp_path / "a.nc"

    return saved


MIDDLES, THIRTY_YEARS = since_1900("2020") + 14, (since_1900("1991"), since_1900("2020-02"))
CLIMATOLOGIES = {
    "CDO": grid(MIDDLES, THIRTY_YEARS),
    "two years": grid(MIDDLES, (since_1900("2019"), since_1900("2020-02"))),
    "climatology attribute": grid(since_1900("2005-02"), THIRTY_YEARS, "climatology"),
    "to the last day": grid(MIDDLES, (since_1900("1991"), since_1900("2020", step="ME")), "climatology"),
    "first and last stamp": grid(MIDDLES, (since_1900("1991") + 14, MIDDLES)),
    "stamped amid the years": grid(np.mean(THIRTY_YEARS, 0), THIRTY_YEARS),
    "the whole record each time": grid(MIDDLES, ([33237.0] * 12, [44195.0] * 12)),
    "counted in months": grid(MONTHS + 174, (MONTHS - 1, MONTHS + 348), time_units="months since 1991-01-01"),
}


@pytest.mark.parametrize("name", CLIMATOLOGIES)
def test_each_month_of_a_climatology_holds_its_own_number(saved, name):
    file = saved(CLIMATOLOGIES[name])
    np.testing.assert_array_equal(js.read_climatology(file).temperature[:, 0, 0], MONTHS)
    record = js.read_climate(file, where=dict(lat=0, lon=1))
    np.testing.assert_array_equal([record.temperature, record.time.dt.month], [MONTHS, MONTHS])


@pytest.mark.parametrize("first_year", ["1991", "2020"])
def test_seasons_are_not_months(saved, first_year):
    dataset = grid(MIDDLES, (since_1900(first_year), since_1900("2020-04")))
    assert "Give a mean for each month" in refusal(js.read_climatology, saved(dataset))


@pytest.mark.parametrize(
    ("units", "methods", "january"),
    [
        ("mm", "time: sum within years time: mean over years", 2),
        ("mm", "area: mean", 2),
        ("mm", "time: sum within days time: mean over days", 62),
        ("mm/day", "area: time: mean", 62),
        ("mm/month", "time: mean", 2),
    ],
)
def test_cell_methods_tell_what_rain_is(saved, units, methods, january):
    dataset = grid(MIDDLES, THIRTY_YEARS, name="pr", values=62.0, units=units, cell_methods=methods)
    assert js.read_climatology(saved(dataset)).rainfall[0, 0, 0] == pytest.approx(january)


@pytest.mark.parametrize(
    ("units", "methods", "bounds"),
    [
        ("mm", "time: mean", None),
        ("kg m-2", "lat: lon: time: mean (interval: 1 day)", None),
        ("mm/day", "time: sum", None),
        ("mm", "time: sum", THIRTY_YEARS),
    ],
)
def test_rain_that_may_be_a_mean_or_a_total_is_asked_about(saved, units, methods, bounds):
    file = saved(grid(MIDDLES, bounds, name="rr", values=5.0, units=units, cell_methods=methods))
    assert "rainfall_unit=" in refusal(js.read_climatology, file)
    assert "rainfall_unit=" in refusal(js.read_climate, file, where=dict(lat=0, lon=0))
    np.testing.assert_allclose(js.read_climatology(file, rainfall_unit="mm/day").rainfall, 5)


def test_a_maximum_is_read_only_by_name(saved):
    file = saved(grid(MIDDLES, cell_methods="time: maximum within days time: mean over days"))
    assert "--temperature-variable" in refusal(js.read_climatology, file)
    assert js.read_climatology(file, temperature_variable="tas").temperature.max() == 12


def test_minus_99_tenths_is_a_temperature_among_cold_cells(saved):
    dataset = grid(MIDDLES, units="0.1C")
    dataset["tas"] = dataset.tas.copy(data=np.tile([[-99.0, -120], [-999, 10]], (12, 1, 1)))
    np.testing.assert_allclose(js.read_climatology(saved(dataset)).temperature[0], [[-9.9, -12], [np.nan, 1]])


def test_only_the_box_of_a_classic_file_is_read(saved):
    axes = dict(month=MONTHS, lat=np.linspace(-90, 90, 361), lon=np.arange(720) / 2)
    heat = xr.DataArray(np.ones((12, 361, 720), "float32"), axes, attrs=dict(units="degC"))
    file = saved(heat.to_dataset(name="tas"))
    js.read_climatology(file, box=(0, 1, 0, 1))  # so that imports do not count
    tracemalloc.start()
    shape = js.read_climatology(file, box=(-1, 1, -90, 90)).temperature.shape
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (12, 361, 5) and peak < file.stat().st_size / 8


def series(times, time_units="hours since 2021-01-01", **variables):
    coords = dict(valid_time=("valid_time", times, dict(units=time_units)), latitude=4.0, longitude=20.0)
    return xr.Dataset({name: ("valid_time", v, dict(units=u)) for name, (v, u) in variables.items()}, coords)


HOURLY = series([0, 1, 2], t2m=([293.15, np.nan, 295.15], "K"), tp=([0, 0.001, 0.0005], "m"))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_one_place_by_the_hour(saved, engine):
    file = saved(HOURLY, engine)
    record = js.read_climate(file)
    np.testing.assert_array_equal(record.time, pd.date_range("2021", periods=3, freq="h"))
    np.testing.assert_allclose(record.to_dataarray(), [[20, np.nan, 22], [0, 24, 12]])
    assert "js.read_climate" in refusal(js.read_climatology, file)


def test_bounds_date_a_day_that_is_stamped_at_its_end(saved):
    dataset = series([1, 2], "days since 2021-01-01", wet=([3.0, 8888], "mm"))
    dataset = dataset.assign(edges=(("valid_time", "two"), [[0, 1], [1, 2]]))
    dataset.valid_time.attrs["bounds"] = "edges"
    assert "--rainfall-column" in refusal(js.read_climate, saved(dataset))
    record = js.read_climate(saved(dataset), rainfall_column="wet", missing=8888)
    assert record.rainfall.to_series().dropna().to_dict() == {pd.Timestamp("2021"): 3}


def test_numbered_observations_in_float32(saved):
    time, heat = ("obs", [0, 1], dict(units="days since 2021-01-01")), np.float32([20.1, -88.8])
    dataset = xr.Dataset(dict(time=time, tas=("obs", heat, dict(units="degC"))))
    np.testing.assert_array_equal(js.read_climate(saved(dataset), missing=-88.8).temperature, [20.1, np.nan])


def test_monthly_metres_need_a_unit(saved):
    file = saved(series([0, 744, 1416], tp=([0.002] * 3, "m")))
    assert "ERA5" in refusal(js.read_climate, file)
    np.testing.assert_allclose(js.read_climate(file, rainfall_unit="m/day").rainfall, 2)


def test_the_offered_choice_of_a_station_works(saved):
    file = saved(
        xr.concat([HOURLY, 1.01 * HOURLY], "station").assign_coords(name=("station", ["Kano", "Jos"]))
    )
    message = refusal(js.read_climate, file)
    assert "'name' holds 'Kano', 'Jos'" in message
    assert js.read_climate(file, **offered(message)).temperature[0] == pytest.approx(20)


def test_the_limit_on_cells_holds_for_a_series(saved, monkeypatch):
    monkeypatch.setattr(files, "MAX_CELLS", 8)
    assert "limit of 8 cells" in refusal(js.read_climate, saved(HOURLY))
