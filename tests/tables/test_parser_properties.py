"""What is written in a supported layout reads back the same, and anything else gives a ModelError."""

import contextlib
import csv
import datetime
import gzip
import io
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from table_files import written

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._sensitivity.ranges import read_ranges
from jaxseason._sweep.scenarios import read_scenarios
from jaxseason._tables import spellings
from jaxseason._tables.numerals import plain, readings


def examples(count):
    quiet = list(HealthCheck)
    return settings(
        max_examples=count, derandomize=True, database=None, deadline=None, suppress_health_check=quiet
    )


def unless_refused(read, *args, **options):
    with (
        warnings.catch_warnings(action="ignore", category=js.ModelWarning),
        contextlib.suppress(js.ModelError),
    ):
        return read(*args, **options)


def jumble(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=8).map("".join)


DATES = st.dates(datetime.date(1960, 1, 1), datetime.date(2020, 12, 31))
SPELLINGS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d/%m/%Y",
    "%d.%m.%Y",
    "%d-%m-%y",
    "%d %B %Y",
    "%d-%b-%y",
    "%a, %b %d, %Y",
]


@examples(80)
@given(DATES, st.times(), st.sampled_from(SPELLINGS), st.sampled_from([" %H:%M", "T%H:%M:00Z", " %I:%M %p"]))
def test_a_date_reads_back(day, time, spelling, clock):
    moment = datetime.datetime.combine(day, time).replace(second=0, microsecond=0)
    assert spellings.moment(plain(moment.strftime(spelling + clock)), "dmy") == moment


@examples(100)
@given(jumble("2021", "01", "31", "0", "-", "/", ".", " ", ":", "jan", "to", "t", "²", "٣"))
def test_any_text_is_a_date_or_none(text):
    moment, ends = spellings.moment(plain(text), "mdy"), spellings.range_ends(plain(text))
    assert moment is None or moment.year < 3000
    assert ends is None or all(spellings.is_date(end) or spellings.lacks_a_year(end) for end in ends)


@examples(80)
@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ",\u00a0"]))
def test_a_numeral_reads_back(number, marks):
    text = f"{number:,}".translate({ord("."): marks[0], ord(","): marks[1:], ord("-"): "−"})
    assert readings(text) == {marks[0]: float(number)}


@examples(100)
@given(jumble("1", "000", "999", ",", ".", "e", "-", " ", "inf", "٣"))
def test_any_text_is_a_finite_number_or_none(text):
    assert all(map(math.isfinite, readings(text).values()))


@examples(40)
@given(st.lists(st.floats(1e-9, 1e9), min_size=2, max_size=5, unique=True), st.integers(2, 50))
def test_a_typed_axis_reads_back(values, count):
    ends = f"{values[0]!r}:{values[1]!r}:{count}"
    axes = parsing.axes([f"a={','.join(map(repr, values))}", f"b={ends}", f"c={ends}:log"])
    assert axes["a"].values().tolist() == values
    for spaced in axes["b"].values(), axes["c"].values():
        assert (spaced[0], spaced[-1], len(spaced)) == (values[0], values[1], count)


@examples(80)
@given(jumble("1", "2.5", "1e308", "-", ":", ":", ",", "/", "0", "log", "nan"))
def test_any_text_is_a_finite_axis_or_refused(text):
    axes = unless_refused(parsing.axes, [f"a={text}"])
    assert axes is None or all(map(math.isfinite, axes["a"].numbers))


def netcdf(folder, time, attrs, values, lat=(0.0, 10.0), lon=(0.0, 10.0), bounds=None):
    variables = dict(tas=(("time", "lat", "lon"), values, dict(units="degC")))
    variables |= {} if bounds is None else dict(edges=(("time", "two"), bounds))
    coords = dict(time=("time", time, attrs | dict(bounds="edges")), lat=list(lat), lon=list(lon))
    xr.Dataset(variables, coords).to_netcdf(folder / "a.nc", engine="scipy")
    return folder / "a.nc"


@examples(15)
@given(
    st.sampled_from(["standard", "noleap", "360_day", "julian"]),
    st.integers(0, 11),
    st.integers(0, 40),
    st.floats(0, 1),
    st.permutations([-20.0, 0.0, 45.0]),
)
def test_the_axes_of_a_grid_read_back(tmp_path, calendar, first, years, stamp, lat):
    import cftime

    units, months = "hours since 1900-01-01", first + np.arange(12)
    counted = np.stack([months, months + 1 + 12 * years], 1)
    dates = [
        [cftime.datetime(1950 + n // 12, n % 12 + 1, 1, calendar=calendar) for n in row] for row in counted
    ]
    bounds = cftime.date2num(dates, units).astype(float)
    values = (months % 12)[:, None, None] + np.add.outer(lat, [0.0, 0.5])
    file = netcdf(
        tmp_path,
        bounds @ [1 - stamp, stamp],
        dict(units=units, calendar=calendar),
        values,
        lat,
        (350.0, 5.0),
        bounds,
    )
    np.testing.assert_allclose(js.read_climatology(file).temperature, np.roll(values, first, 0))


ODD_NUMBERS = st.sampled_from([0.0, 1.0, 30.5, -400.0, 1e7, 1e30, math.nan, math.inf])


@examples(30)
@given(
    st.sampled_from(
        ["days since 2000-01-01", "months since 2000-01", "months since x", "years since 1", "", 3]
    ),
    st.sampled_from(["standard", "360_day", "none", 7]),
    st.tuples(ODD_NUMBERS, ODD_NUMBERS, st.none() | ODD_NUMBERS, ODD_NUMBERS),
)
def test_any_axes_give_twelve_months_or_are_refused(tmp_path, units, calendar, numbers):
    start, step, span, longitude = numbers
    time = np.array([start + step * at for at in range(12)])
    bounds = None if span is None else [[each, each + span] for each in time.tolist()]
    file = netcdf(
        tmp_path,
        time,
        dict(units=units, calendar=calendar),
        np.ones((12, 2, 2)),
        lon=(2.0, longitude),
        bounds=bounds,
    )
    grid, record = (
        unless_refused(js.read_climatology, file),
        unless_refused(js.read_climate, file, where=dict(lat=0, lon=2)),
    )
    assert grid is None or grid.temperature.values.tolist() == np.ones((12, 2, 2)).tolist()
    assert record is None or (record.temperature == 1).all()


def edges_of(kind, start, count):
    every_day = pd.date_range(start, periods=32 * (count + 2))
    is_edge = dict(
        days=every_day.day > 0,
        weeks=every_day.day_of_week == 0,
        dekads=every_day.day.isin([1, 11, 21]),
        months=every_day.day == 1,
    )
    return every_day[is_edge[kind]][: count + 1]


def date_columns(kind, layout, edges, spelling):
    firsts, lasts = edges[:-1], edges[1:] - pd.Timedelta(days=1)
    first, last = firsts.strftime(spelling), lasts.strftime(spelling)
    numbered = dict(
        days={"Year": firsts.year, "DOY": firsts.day_of_year},
        weeks={"ISO year": firsts.isocalendar().year, "ISO week": firsts.isocalendar().week},
        dekads={"Year": firsts.year, "Month": firsts.month, "Dekad": firsts.day // 10 + 1},
        months={"YYYY": firsts.year, "Month": firsts.strftime("%b")},
    )
    written = [
        {"Start date": first},
        {"Period ending": last},
        {"From": first, "To": last},
        {"Period": first + " to " + last},
    ]
    return [numbered[kind], *written][layout]


@st.composite
def saved_tables(draw, name, values):
    """The edges of some intervals, a value for each, and the bytes of a table that holds them."""
    kind, cells = (
        draw(st.sampled_from(["days", "weeks", "dekads", "months"])),
        draw(st.lists(values, min_size=5, max_size=12)),
    )
    edges = edges_of(kind, draw(DATES), len(cells))
    columns = date_columns(kind, draw(st.integers(0, 4)), edges, draw(st.sampled_from(SPELLINGS)))
    separator, gap = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["", "NA", "-999"]))
    columns[name] = [
        gap if at == 2 else str(cell).replace(".", "," if separator == ";" else ".")
        for at, cell in enumerate(cells)
    ]
    case, order = draw(st.sampled_from([str.upper, str.lower, str])), draw(st.sampled_from([1, -1]))
    rows = [list(map(case, columns))[::order], *(row[::order] for row in zip(*columns.values(), strict=True))]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [*draw(st.sampled_from([[], [["Weekly report"], []]])), *rows]
    )
    data = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    expected = np.where(np.arange(len(cells)) == 2, np.nan, cells)
    return edges, expected, gzip.compress(data) if draw(st.booleans()) else data


@examples(45)
@given(saved_tables("Cases", st.integers(0, 700)))
def test_cases_read_back(tmp_path, saved):
    edges, counts, data = saved
    cases = js.read_cases(written(tmp_path, data), day_first=True)
    np.testing.assert_array_equal(cases.index, edges[1:])
    np.testing.assert_array_equal(cases, counts)


@examples(30)
@given(saved_tables("Rain (mm)", st.integers(0, 700).map(lambda tenths: tenths / 10)))
def test_rain_reads_back(tmp_path, saved):
    edges, totals, data = saved
    record = js.read_climate(written(tmp_path, data), day_first=True)
    np.testing.assert_array_equal(record.time, edges[:-1])
    np.testing.assert_allclose(record.rainfall * (edges[1:] - edges[:-1]).days.to_numpy(), totals)


NAMES = "date year month day doy week dekad hour mm start end cases temp rain tp station parameter low high"
CELLS = [
    *("2021-01-04", "2021-01-11", "2021-02-01", "0001-01-01", "2999-12-31", "01-02-03", "2021-W53"),
    *("Jan-21", "29-Feb", "1/2", "Jan", "13:00", "2021-01-04/2021-01-10", "2021-01-04 00:00:01"),
    *("2021", "21", "1", "2", "12", "31", "53", "366", "0", "-1", "-99", "1.5", "1,234", "1e308"),
    *("", '"', "NA", "²", "mm", "Edo", "missing = 1", "scale 1e999"),
]


@st.composite
def odd_tables(draw):
    header = draw(st.lists(st.sampled_from(NAMES.split()), min_size=1, max_size=4))
    header += [draw(st.sampled_from(["cases", "temp (C)", "rain (mm)", ""]))]
    pools = [draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)) for _ in header]
    rows = [[draw(st.sampled_from(pool)) for pool in pools] for _ in range(draw(st.integers(0, 5)))]
    title = draw(st.lists(st.sampled_from(CELLS), max_size=3))
    return "\n".join(";".join(row) for row in [title, header, *rows])


@pytest.mark.parametrize("read", [js.read_cases, js.read_climate, read_scenarios, read_ranges])
@examples(80)
@given(content=odd_tables() | st.binary(max_size=40) | st.binary(max_size=40).map(b"PK\x03\x04".__add__))
def test_any_file_gives_values_or_is_refused(tmp_path, read, content):
    result = unless_refused(read, written(tmp_path, content))
    assert result is None or len(result)
