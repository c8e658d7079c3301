"""What is written in a supported layout reads back the same, and anything else gives a ModelError."""

import contextlib
import csv
import datetime
import gzip
import io
import math
import warnings
from functools import partial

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


def holds_unless_refused(read, holds, strategies, count):
    """Check the result of each input that is read. Some must be, or there would be nothing to check."""
    results = []

    @examples(count)
    @given(st.tuples(*strategies))
    def check(inputs):
        for each in inputs:
            with (
                warnings.catch_warnings(action="ignore", category=js.ModelWarning),
                contextlib.suppress(js.ModelError),
            ):
                if (result := read(each)) is not None:
                    assert holds(result)
                    results.append(result)

    check()
    assert len(results) >= count / 20, f"only {len(results)} inputs were read"


def test_a_parser_that_refuses_everything_has_no_property():
    with pytest.raises(AssertionError, match="only 0 inputs"):
        holds_unless_refused(lambda text: parsing.axes(["a=:"]), bool, [st.text()], 20)


def jumble(sound, *pieces):
    """Strategies for a sound text with one stretch replaced, and for mere pieces."""

    def spoil(text, at, length, piece):
        return text[:at] + piece + text[at + length :]

    stretch = st.integers(0, max(map(len, sound))), st.integers(0, 2)
    return [
        st.builds(spoil, st.sampled_from(sound), *stretch, st.sampled_from(["", *pieces])),
        st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=8).map("".join),
    ]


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


PIECES_OF_DATES = "2021", "01", "31", "0", "-", "/", ".", " ", ":", "jan", "to", "t", "²", "٣"


def test_any_text_is_a_date_or_none():
    texts = jumble(["2021-01-31", "1/31/21 13:00", "31 jan 2021", "20210131"], *PIECES_OF_DATES)
    holds_unless_refused(
        lambda text: spellings.moment(plain(text), "mdy"), lambda moment: moment.year < 3000, texts, 100
    )


def test_any_text_is_a_range_of_dates_or_none():
    def are_dates(ends):
        return all(spellings.is_date(end) or spellings.lacks_a_year(end) for end in ends)

    texts = jumble(["2021-01-04/2021-01-10", "28 dec to 3 jan 2021", "jan 4-10"], *PIECES_OF_DATES)
    holds_unless_refused(lambda text: spellings.range_ends(plain(text)), are_dates, texts, 100)


@examples(80)
@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ",\u00a0"]))
def test_a_numeral_reads_back(number, marks):
    text = f"{number:,}".translate({ord("."): marks[0], ord(","): marks[1:], ord("-"): "−"})
    assert readings(text) == {marks[0]: float(number)}


def test_any_text_is_a_finite_number_or_none():
    texts = jumble(["1,234.5", "-0,5", "1e308"], "1", "000", "999", ",", ".", "e", "-", " ", "inf", "٣")
    holds_unless_refused(
        lambda text: readings(text) or None, lambda found: all(map(math.isfinite, found.values())), texts, 100
    )


@examples(40)
@given(st.lists(st.floats(1e-9, 1e9), min_size=2, max_size=5, unique=True), st.integers(2, 50))
def test_a_typed_axis_reads_back(values, count):
    ends = f"{values[0]!r}:{values[1]!r}:{count}"
    axes = parsing.axes([f"a={','.join(map(repr, values))}", f"b={ends}", f"c={ends}:log"])
    assert axes["a"].values().tolist() == values
    for spaced in axes["b"].values(), axes["c"].values():
        assert (spaced[0], spaced[-1], len(spaced)) == (values[0], values[1], count)


def test_any_text_is_a_finite_axis_or_refused():
    texts = jumble(
        ["0:1:5", "1:2.5:3:log", "1,2,1/3"], "1", "2.5", "1e308", "-", ":", ",", "/", "0", "log", "nan"
    )
    holds_unless_refused(
        lambda text: parsing.axes([f"a={text}"])["a"],
        lambda axis: all(map(math.isfinite, axis.numbers)),
        texts,
        80,
    )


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


ODD_NUMBERS = [0.0, 1.0, 30.5, -400.0, 1e7, 1e30, math.nan, math.inf]
SOUND_AXES = dict(
    units="days since 2000-01-01", calendar="standard", start=14.0, step=30.5, span=None, longitude=3.0
)
ODD_AXES = [
    *(("units", units) for units in ("months since 2000-01", "months since x", "years since 1", "", 3)),
    *(("calendar", calendar) for calendar in ("360_day", "none", 7)),
    *((name, number) for name in ("start", "step", "span", "longitude") for number in ODD_NUMBERS),
]


@pytest.mark.parametrize("read", [js.read_climatology, partial(js.read_climate, where=dict(lat=0, lon=2))])
def test_any_axes_give_their_values_or_are_refused(tmp_path, read):
    def read_with(units, calendar, start, step, span, longitude):
        time = np.array([start + step * at for at in range(12)])
        bounds = None if span is None else [[each, each + span] for each in time.tolist()]
        attrs = dict(units=units, calendar=calendar)
        return read(netcdf(tmp_path, time, attrs, np.ones((12, 2, 2)), lon=(2.0, longitude), bounds=bounds))

    holds_unless_refused(
        lambda changes: read_with(**SOUND_AXES | dict(changes)),
        lambda result: result.temperature.size and (result.temperature == 1).all(),
        [st.lists(st.sampled_from(ODD_AXES), max_size=4)],
        30,
    )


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


@st.composite
def spoilt_tables(draw, sound):
    """A sound table with up to three of its cells replaced."""
    rows = [row.split(";") for row in sound.split("/")]
    for _ in range(draw(st.integers(0, 3))):
        row = draw(st.sampled_from(rows))
        row[draw(st.integers(0, len(row) - 1))] = draw(st.sampled_from(CELLS))
    return "\n".join(map(";".join, rows))


@pytest.mark.parametrize(
    ("read", "sound"),
    [
        (js.read_cases, "year;month;cases/2021;1;4/2021;2;0/2021;3;7"),
        (js.read_climate, "date;temp (C);rain (mm)/2021-01-04;20;0/2021-01-05;21,5;3/2021-01-06;19;1"),
        (read_scenarios, "name;beta;gamma/wet;0,5;1/dry;2;3"),
        (read_ranges, "parameter;low;high/beta;0,5;1/gamma;2;3"),
    ],
    ids=["cases", "climate", "scenarios", "ranges"],
)
def test_any_file_gives_values_or_is_refused(tmp_path, read, sound):
    noise = st.builds(bytes.__add__, st.sampled_from([b"", b"PK\x03\x04"]), st.binary(max_size=40))
    contents = [spoilt_tables(sound), odd_tables() | noise]
    holds_unless_refused(lambda content: read(written(tmp_path, content)), len, contents, 70)
