"""Each remedy that a message offers, followed on the file that drew it, gives that file's right values."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from table_files import days, offered, table, written

import jaxseason as js
from jaxseason._cli.subject import missing_codes, row_choices

DAYS, MONDAYS, SUNDAYS = days("2021-01-04", 4), days("2021-01-04", 4, "7D"), days("2021-01-10", 4, "7D")
VALUES, GAP = np.array([5, 12, 7, 30]), np.array([5, np.nan, 7, 30])
AS_SPELT = None  # the message spells out the option and its value


def said(read, source, **options):
    """The refusal, or else the first warning."""
    with warnings.catch_warnings(action="error"), pytest.raises((js.ModelError, js.ModelWarning)) as caught:
        read(source, **options)
    return str(caught.value)


def flagged(message):
    """The option as the command line parses the flags that a message spells out."""
    words = shlex.split(re.search(r"[}\]] \((--(where|missing) .*?)\)\.", message)[1])
    return {words[0][2:]: (row_choices if words[0] == "--where" else missing_codes)(words[1::2])}


def remedied(read, source, remedy, tmp_path):
    """The results after the remedy: options, or the words of the message and the file that they ask for."""

    def saved(content):
        return written(tmp_path, content) if isinstance(content, str) else content

    message = said(read, saved(source))
    if remedy is AS_SPELT:
        return [read(saved(source), **options(message)) for options in (offered, flagged)]
    if isinstance(remedy, dict):
        assert f"{next(iter(remedy))}=" in message
        return [read(saved(source), **remedy)]
    assert remedy[0] in message
    return [read(saved(remedy[1]))]


def weekly(header, *columns, counts=VALUES):
    return table(f"{header},cases", *columns, counts)


TIMES = (2021 + (3 + 7 * np.arange(1, 5)) / 365).round(4)
CASES = {
    "column": (weekly("week_start,confirmed", MONDAYS, "1"), dict(column="cases")),
    "column, unknown": (table("week_start,a,b", MONDAYS, "1", VALUES), dict(column="b")),
    "column, fractions": (weekly("week_start", MONDAYS, counts=VALUES + 1e-9), dict(column="cases")),
    "date_column": (weekly("a,b", MONDAYS, days("2022", 4)), dict(date_column="a", date_marks="start")),
    "date_column, unknown": (
        weekly("n", days("2021-01-04", 4, "7D", "%Y%m%d")),
        dict(date_column="n", date_marks="start"),
    ),
    "date_marks": (weekly("date", SUNDAYS), dict(date_marks="end")),
    "date_marks, decimal": (weekly("time", TIMES), dict(date_marks="end")),
    "where": (
        weekly("state,week_start", ['"Edo, N"'] * 4 + ["Oyo"] * 4, MONDAYS * 2, counts=[*VALUES, 1, 1, 1, 1]),
        AS_SPELT,
    ),
    "where, no shared date": (
        weekly("state,week_start", [*"aaaab"], days("2021-01-04", 5, "7D"), counts=[*VALUES, 1]),
        AS_SPELT,
    ),
    "where, mixed lengths": (
        weekly(
            "from,to,kind",
            ["2020-01-01", *MONDAYS],
            ["2020-12-31", *SUNDAYS],
            [*"abbbb"],
            counts=[90, *VALUES],
        ),
        AS_SPELT,
    ),
    "no year": (
        weekly("week_start", short := days("2021-01-04", 4, "7D", "%d-%b")),
        ("column called year", weekly("year,week_start", "2021", short)),
    ),
    "wrong year": (
        weekly("year,week", "2021", [53, 1, 2, 3]),
        ("week_start", weekly("year,week,week_start", "2021", [53, 1, 2, 3], MONDAYS)),
    ),
    "cumulative": (
        table("week_start,cumulative", MONDAYS, np.cumsum(VALUES)),
        ("take its differences", weekly("week_start", MONDAYS)),
    ),
    "overlap": (
        weekly("from,to", MONDAYS, days("2021-01-31", 4, "7D")),
        ("remove them", weekly("from", MONDAYS)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_weekly_counts(tmp_path, case):
    for cases in remedied(js.read_cases, *CASES[case], tmp_path):
        np.testing.assert_array_equal(cases.index, pd.date_range("2021-01-11", periods=4, freq="7D"))
        np.testing.assert_allclose(cases, VALUES)


@pytest.mark.parametrize(
    ("content", "remedy", "first_end"),
    [
        (weekly("year,week", "2015", [1, 2, 3, 4]), dict(weeks="iso"), "2015-01-05"),
        (weekly("year,week", "2018", [50, 51, 52, 53]), dict(weeks="jan1"), "2018-12-17"),
        (
            weekly("year,week,sat", "2018", [1, 2, 3, 4], days("2017-12-30", 4, "7D")),
            dict(date_column="sat", date_marks="start"),
            "2018-01-06",
        ),
    ],
)
def test_the_kind_of_numbered_weeks(tmp_path, content, remedy, first_end):
    (cases,) = remedied(js.read_cases, content, remedy, tmp_path)
    assert cases.index[0] == pd.Timestamp(first_end) and cases.tolist() == list(VALUES)


@pytest.mark.parametrize("code", ["-1", "9999", "<=5", "n. d.", "a=b"])
def test_a_code_among_counts(tmp_path, code):
    content = table("week_start,new cases", MONDAYS, [5, code, 7, 30])
    for cases in remedied(js.read_cases, content, AS_SPELT, tmp_path):
        np.testing.assert_array_equal(cases, GAP)


DATES = pd.DatetimeIndex(DAYS)
HEAT = np.array([-1, 12, 7, 30])


def daily(header, heat=HEAT, rain=VALUES, dates=DAYS):
    return table(header, dates, heat, rain)


def series(times=DATES, **variables):
    variables = dict(tas=(HEAT, dict(units="degC")), pr=(VALUES, dict(units="mm"))) | variables
    return xr.Dataset({name: ("time", *each) for name, each in variables.items() if each}, dict(time=times))


TWO_CELLS = xr.concat([series(), series() + 1], pd.Index([8.5, 9.5], name="lat"))
RECORDS = {
    "temperature_column": (daily("date,temp. at 9,rain (mm)"), dict(temperature_column="temp. at 9")),
    "temperature_column, two": (
        table("date,temp,tavg,rain (mm)", DAYS, "3", HEAT, VALUES),
        dict(temperature_column="tavg"),
    ),
    "rainfall_column": (daily("date,a,b (mm)"), dict(rainfall_column="b", temperature_column="a")),
    "temperature_unit": (daily("date,temp,rain (mm)", 32 + 1.8 * HEAT), dict(temperature_unit="F")),
    "temperature_unit, wrong": (daily("date,temp (C),rain (mm)", 273.15 + HEAT), dict(temperature_unit="K")),
    "temperature_unit, unknown": (
        daily("date,temp (dC),rain (mm)", 10 * HEAT),
        dict(temperature_unit="0.1C"),
    ),
    "rainfall_unit": (daily("date,temp,tp", rain=VALUES / 1000), dict(rainfall_unit="m")),
    "rainfall_unit, two": (daily("Rain in 0.1 mm\ndate,temp,rain (mm)"), dict(rainfall_unit="mm")),
    "rainfall_unit, scaled": (
        daily("Rain in mm, multiply by 10\ndate,temp,rain", rain=10 * VALUES),
        dict(rainfall_unit="0.1mm"),
    ),
    "units out of place": (
        spaced := daily("date,temp,rain\nC,in", rain=VALUES / 25.4).replace(",", " "),
        ("Write - for each", spaced.replace("C in", "- C in")),
    ),
    "day_first": (
        daily("date,temp,rain", dates=days("2021-01-04", 4, "D", "%m/%d/%Y")),
        dict(day_first=False),
    ),
    "NetCDF, name": (
        series(tas=None, pr=None, a=(HEAT, dict(units="degC")), b=(VALUES, dict(units="mm"))),
        dict(temperature_column="a", rainfall_column="b"),
    ),
    "NetCDF, two names": (series(t2m=(HEAT + 1, dict(units="degC"))), dict(temperature_column="tas")),
    "NetCDF, statistic": (
        series(tas=(HEAT, dict(units="degC", cell_methods="time: mode"))),
        dict(temperature_column="tas"),
    ),
    "NetCDF, unit": (series(pr=(VALUES / 1000, dict(units="m"))), dict(rainfall_unit="m/day")),
    "NetCDF, cells": (TWO_CELLS, AS_SPELT),
    "NetCDF, no time": (
        series(np.arange(4)),
        ("days since", series(("time", np.arange(4), dict(units="days since 2021-01-04")))),
    ),
}


@pytest.mark.parametrize("case", RECORDS)
def test_daily_records(tmp_path, case):
    for record in remedied(js.read_climate, *RECORDS[case], tmp_path):
        np.testing.assert_array_equal(record.time, DATES)
        np.testing.assert_allclose(record.to_dataarray(), [HEAT, VALUES])


@pytest.mark.parametrize("code", ["-1", "8888", "888", '"-88,8"', "broken"])
def test_a_code_for_rain_spares_the_temperature(tmp_path, code):
    content = daily("date,temp,rain (mm)", rain=[5, code, 7, 30])
    for record in remedied(js.read_climate, content, AS_SPELT, tmp_path):
        np.testing.assert_allclose(record.to_dataarray(), [HEAT, GAP])


def test_a_trace_of_rain_spares_the_temperature(tmp_path):
    content = daily("date,temp,rain (mm)", rain=[5, -1, 7, 30])
    note = re.search("`(.*)`", said(js.read_climate, written(tmp_path, content)))[1]
    record = js.read_climate(written(tmp_path, f"{note}\n{content}"))
    np.testing.assert_allclose(record.to_dataarray(), [HEAT, [5, 0, 7, 30]])


def test_a_climate_names_its_weeks_in_the_header(tmp_path):
    content = table("year,week,rain (mm)", "2015", [1, 2, 3, 4], 7 * VALUES)
    (record,) = remedied(
        js.read_climate, content, ("iso_week", content.replace("week", "iso_week")), tmp_path
    )
    assert record.rainfall.to_series().to_dict() == dict(
        zip(pd.date_range("2014-12-29", periods=4, freq="7D"), VALUES, strict=True)
    )


@pytest.mark.parametrize("where", [dict(lat=20), dict(lat=8.5), dict(lat="north")])
def test_a_place_outside_the_grid_or_at_sea(where):
    coast = TWO_CELLS.where(TWO_CELLS.lat > 9)
    assert "where=" in said(js.read_climate, coast, where=where)
    np.testing.assert_allclose(js.read_climate(coast, where=dict(lat=9.5)).temperature, HEAT + 1)


def rain(name="pr", value=2.0, step="MS", **attrs):
    axes = dict(time=pd.date_range("2021", "2021-12-31", freq=step), lat=[0.0, 1], lon=[0.0, 1])
    return xr.DataArray(value, axes, list(axes), name, dict(units="mm/day") | attrs).to_dataset()


BY_DAY, CODED = rain(step="D", units="mm"), rain().where(rain().lat == 0, 8888)
GRIDS = {
    "variable": (rain("wet"), dict(rainfall_variable="wet")),
    "two variables": (rain().assign(rain("tp", 9.0)), dict(rainfall_variable="pr")),
    "metres": (rain("tp", 0.002, units="m"), dict(rainfall_unit="m/day")),
    "mean of amounts": (rain(units="mm", cell_methods="time: mean"), dict(rainfall_unit="mm/day")),
    "wrong unit": (rain(units="m/s"), dict(rainfall_unit="mm/day")),
    "days": (BY_DAY, ("monthly sums of amounts", BY_DAY.resample(time="MS").sum(keep_attrs=True))),
    "code": (CODED, ("_FillValue", CODED.assign(pr=CODED.pr.assign_attrs(_FillValue=8888.0)))),
    "months": (
        numbered := rain().rename(time="z").assign_coords(z=np.arange(1, 13)),
        ("Name it month", numbered.rename(z="month")),
    ),
}


@pytest.mark.parametrize("case", GRIDS)
def test_grids(tmp_path, case):
    (climatology,) = remedied(js.read_climatology, *GRIDS[case], tmp_path)
    assert climatology.rainfall.count() >= 24
    np.testing.assert_allclose(climatology.rainfall.fillna(2), 2)
