"""Valid ranges, units, calendars and places as CF defines them, in files, Zarr folders and Datasets."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from table_files import refusal

import jaxseason as js

MONTHS = pd.date_range("2010", periods=24, freq="MS")
CORNER = dict(lat=10, lon=-12)


def grid(name="tas", values=20.0, times=MONTHS, lat=(10.0, 9.0, 8.0), lon=(-12.0, -11.0), **attrs):
    values = np.array(np.broadcast_to(values, (len(times), len(lat), len(lon))))
    coords = dict(time=times, lat=list(lat), lon=list(lon))
    return xr.DataArray(values, coords, list(coords), name, dict(units="degC") | attrs).to_dataset()


def saved(dataset, path):
    if path.suffix == ".nc":
        dataset.to_netcdf(path, engine="h5netcdf")
    else:
        dataset.to_zarr(path, zarr_format=int(path.suffix[-1]), consolidated=False)
    return path


FORMS = {
    "NetCDF": lambda dataset, folder: saved(dataset, folder / "a.nc"),
    "Zarr 2": lambda dataset, folder: saved(dataset, folder / "a.zarr2"),
    "Zarr 3": lambda dataset, folder: saved(dataset, folder / "a.zarr3"),
    "as stored": lambda dataset, folder: dataset,
    "decoded": lambda dataset, folder: xr.load_dataset(saved(dataset, folder / "a.nc")),
}
PACKED = dict(units="K", scale_factor=0.01, add_offset=273.15)
# The stored numbers for 20 °C and for no value, and the attributes.
INVALID = {
    "range": (np.int16([20, 55]), dict(valid_range=np.int16([-50, 50]))),
    "minimum": (np.float32([20, -60]), dict(valid_min=np.float32(20))),
    "packed maximum": (np.int16([2000, 2001]), PACKED | dict(valid_max=np.int16(2000))),
    "unpacked range": (np.int16([2000, 5000]), PACKED | dict(valid_range=np.float32([200, 293.15]))),
    "default fill": (np.int16([2000, -32767]), PACKED | dict(scale_factor=0.001, add_offset=291.15)),
    "unsigned fill": (np.uint16([20000, 65535]), dict(scale_factor=0.0005, add_offset=10.0)),
    "unsigned bytes": (np.int8([-116, -5]), dict(_Unsigned="true", add_offset=-120.0, valid_max=np.int8(-6))),
    "range in kelvins": (np.float32([20, 9.96921e36]), dict(valid_range=np.float32([185, 331]))),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", INVALID)
def test_an_invalid_value_is_missing(tmp_path, case, form):
    stored, attrs = INVALID[case]
    is_spoilt = np.arange(24) % 12 == 3
    source = FORMS[form](grid(values=stored[is_spoilt.astype(int)][:, None, None], **attrs), tmp_path)
    expected = np.where(is_spoilt, np.nan, 20)
    np.testing.assert_allclose(js.read_climatology(source).temperature[:, 0, 0], expected[:12], atol=1e-4)
    record = js.read_climate(source, where=CORNER)
    np.testing.assert_allclose(record.temperature, expected, atol=1e-4)
    np.testing.assert_array_equal(record.time, MONTHS)


@pytest.mark.parametrize("options", [{}, dict(decode_coords="all"), dict(decode_times=False)])
def test_a_dataset_keeps_its_bounds_and_is_left_as_it_was(tmp_path, options):
    ends = 30.0 * np.arange(1, 13)
    attrs = dict(units="days since 2000-01-01", calendar="360_day", bounds="edges")
    dataset = grid(values=np.arange(12.0)[:, None, None], times=ends).assign_coords(
        time=("time", ends, attrs)
    )
    dataset["edges"] = ("time", "two"), np.stack([ends - 30, ends], 1)
    opened = xr.load_dataset(saved(dataset, tmp_path / "a.nc"), **options)
    before = opened.copy(deep=True)
    np.testing.assert_array_equal(js.read_climatology(opened).temperature[:, 0, 0], range(12))
    assert opened.identical(before) and opened.time.encoding == before.time.encoding


@pytest.mark.parametrize(
    ("unit", "mm_a_day"),
    [
        *(
            (unit, 86400)
            for unit in ("kg.m-2.s-1", "kg s-1 m-2", "kg/(m^2 s)", "kg m**-2 s**-1", "kg·m⁻²·s⁻¹")
        ),
        *((unit, 86400) for unit in ("kilogram meter-2 second-1", "kg-m-2-s-1", "mm H2O/s", "1e-3 m s-1")),
        *((unit, 1) for unit in ("millimeters per day", "mm.d-1", "mm days-1", "0.001 m/day", "L m-2 d-1")),
        *(
            ("g cm-2 d-1", 10),
            ("mm min-1", 1440),
            ("millimetre s-1", 86400),
            ("m min-1", 1440e3),
            ("mm/3h", 8),
            ("mm (6 h)-1", 4),
            ("inches/hour", 609.6),
        ),
    ],
)
def test_spellings_of_udunits_for_rain(unit, mm_a_day):
    np.testing.assert_allclose(js.read_climatology(grid("pr", 5 / mm_a_day, units=unit)).rainfall, 5)


@pytest.mark.parametrize("unit", ["kg s-1", "kg m-3", "m2 s-1", "mm s-2", "s-1", "W m-2", "mm/10 days"])
def test_another_quantity_is_no_rain(unit):
    assert "unknown unit" in refusal(js.read_climatology, grid("pr", units=unit))


@pytest.mark.parametrize(("unit", "value"), [("degree_Celsius", 20), ("K @ 273.15", 20), ("degs_F", 68)])
def test_spellings_of_udunits_for_temperature(unit, value):
    np.testing.assert_allclose(js.read_climatology(grid(values=value, units=unit)).temperature, 20)


@pytest.mark.parametrize(
    ("calendar", "length", "kept"),
    [("360_day", 360, 720), ("all_leap", 366, 730), ("noleap", 365, 730), ("julian", 365.25, 730)],
)
def test_days_of_any_calendar_keep_their_season(calendar, length, kept):
    counted = np.arange(int(2 * length + 0.5))
    times = cftime.num2date(counted + 0.5, "days since 2099-01-01", calendar)
    wave = 20 + 5 * np.cos(2 * np.pi * (counted + 0.5) / length)
    dataset = grid(values=wave[:, None, None], times=times).assign(grid("pr", 3.0, times, units="mm"))
    record = js.read_climate(dataset, where=CORNER)
    assert record.sizes["time"] == kept and set(record.time.dt.year.values) == {2099, 2100}
    np.testing.assert_allclose(record.rainfall, 3)
    t = np.arange(365.0)
    np.testing.assert_allclose(
        js.mean_year(record)["temperature"](t), 20 + 5 * np.cos(2 * np.pi * t / 365), atol=0.1
    )


LOW, HIGH = grid("tasmin", 288.15, units="K"), grid("tasmax", 25.0)
YEARS = grid(values=np.repeat([19.0, 21.0], 12)[:, None, None])
SPLIT = {
    "extremes": [LOW.assign(HIGH)],
    "extremes apart": [HIGH, LOW],
    "extremes and years": [HIGH.isel(time=slice(12)), LOW, HIGH.isel(time=slice(12, None))],
    "the mean beside them": [grid().assign(LOW).assign(grid("tasmax", 40.0))],
    "years": [YEARS.isel(time=slice(7, None)), YEARS.isel(time=slice(7))],
    "units": [grid(times=MONTHS[:12], values=292.15, units="K"), YEARS.isel(time=slice(12, None))],
    "a month each": [grid().isel(time=at if at % 2 else [at]) for at in range(12)],
}


@pytest.mark.parametrize("split", SPLIT)
def test_one_temperature_from_several_variables_or_files(split):
    np.testing.assert_allclose(js.read_climatology(SPLIT[split]).temperature, 20)
    record = js.read_climate(SPLIT[split], where=CORNER)
    assert list(record) == ["temperature"] and record.temperature.mean(skipna=False) == pytest.approx(20)


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ([grid(), grid(values=25.0)], "hold the same months"),
        ([grid(times=MONTHS[:12]), grid(times=MONTHS[12:], lon=(5.0, 6.0))], "different grids"),
        ([HIGH], "has no temperature"),
    ],
)
def test_files_that_are_no_one_record_are_refused(datasets, message):
    assert message in refusal(js.read_climatology, datasets)


def test_a_mean_in_one_file_counts_for_more_than_extremes_in_another():
    datasets = [grid(values=22.0), grid("pr", 3.0, units="mm/day").assign(LOW).assign(HIGH)]
    for climate in js.read_climatology(datasets), js.read_climate(datasets, where=CORNER):
        assert (climate.temperature == 22).all() and (climate.rainfall == 3).all()


CELLS = np.arange(6.0).reshape(3, 2)
REGULAR = grid(values=CELLS)
CURVED = REGULAR.rename(lat="y", lon="x").assign_coords(
    lat=(("y", "x"), [[10, 10.1], [9, 9.1], [8, 8.1]]), lon=(("y", "x"), [[-12, -11]] * 3)
)


@pytest.mark.parametrize(
    ("dataset", "where", "value", "taken"),
    [
        (REGULAR, dict(lat=8.7, lon=-11.2), 3, "lat = 9, lon = -11"),
        (REGULAR, dict(latitude="7,6", longitude=347.6), 4, "lat = 8, lon = -12"),
        (grid(values=CELLS, lon=(0.0, 359.0)), dict(lat=10, lon=-0.8), 1, "lat = 10, lon = 359"),
        (CURVED, dict(lat=8.9, lon=348.9), 3, "lat = 9.1, lon = -11"),
        (REGULAR.stack(site=("lat", "lon")).reset_index("site"), dict(lat=8.1, lon=-11), 5, "lat = 8"),
        (REGULAR.isel(lat=0, lon=1), dict(lat=10.1, lon=-11), 1, "lat = 10"),
    ],
    ids=["regular", "other names and convention", "across the meridian", "curved", "stations", "one cell"],
)
def test_the_nearest_cell_is_taken_and_named_but_none_outside(dataset, where, value, taken):
    with pytest.warns(js.ModelWarning, match=f"is read, at {taken}"):
        assert set(js.read_climate(dataset, where=where).temperature.values) == {value}
    for place in dict(lat=11, lon=-11), dict(lat=9, lon=12):
        assert "has no cell at" in refusal(js.read_climate, dataset, where=place)


def test_a_rounded_coordinate_is_the_cell_itself():
    dataset = grid(values=CELLS, lat=(8.6, 8.500000000000005, 8.4), lon=np.float32([347.9, 348]))
    assert js.read_climate(dataset, where=dict(lat=8.5, lon=-12.1)).temperature[0] == 2
