"""Case counts in the layouts of surveillance systems."""

import numpy as np
import pandas as pd
import pytest
from table_files import days, offered, refusal, table, written

import jaxseason as js

COUNTS = [5, 12, 7, 30]
MONDAYS, SUNDAYS = days("2020-12-21", 4, "7D"), days("2020-12-27", 4, "7D")
ENDS = days("2020-12-28", 4, "7D")


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: js.read_cases(written(tmp_path, content), **options)


def assert_counts(cases, ends, counts=COUNTS):
    assert list(cases.index.strftime("%Y-%m-%d")) == ends
    np.testing.assert_array_equal(cases, counts)


def ranges(first, mark, last):
    starts, ends = days("2020-12-21", 4, "7D", first), days("2020-12-27", 4, "7D", last)
    return [f'"{start}{mark}{end}"' for start, end in zip(starts, ends, strict=True)]


WEEKLY = {
    "pandas periods": ("time_period", ranges("%Y-%m-%d", "/", "%Y-%m-%d")),
    "slashes to slashes": ("week", ranges("%d/%m/%Y", " - ", "%d/%m/%Y")),
    "digits": ("period", ranges("%Y%m%d", "-", "%Y%m%d")),
    "words": ("dates", ranges("%b %d, %Y", " to ", "%b %d, %Y")),
    "one year": ("week", ranges("%d %b", " – ", "%d %b %Y")),
    "one month": ("week", ["21-27 Dec 2020", "28 Dec-3 Jan 2021", "4-10 Jan 2021", '"Jan 11-17, 2021"']),
    "year beside": ("year,week", [2020, 2020, 2021, 2021], ranges("%b %d", " - ", "%b %d")),
    "start and end": ("calendar_start_date,calendar_end_date", MONDAYS, SUNDAYS),
    "end is the next start": ("from,to", MONDAYS, ENDS),
    "date and end": ("date,end_date", MONDAYS, SUNDAYS),
    "Spanish": ("fecha_inicio,fecha_fin", MONDAYS, SUNDAYS),
    "span of the record": ("report_start_date,week_ending", "2020-12-21", SUNDAYS),
    "two-digit years": ("week_start", days("2020-12-21", 4, "7D", "%d-%m-%y")),
    "year first": ("week_start", days("2020-12-21", 4, "7D", "%y-%m-%d")),
    "year written once": ("year,week start", [2020, "", 2021, ""], days("2020-12-21", 4, "7D", "%d-%b")),
    "month first, no year": ("yr,week start", [2020, 2020, 2021, 2021], days("2020-12-21", 4, "7D", "%b %d")),
    "numbers, no year": ("yr,week start", [2020, 2020, 2021, 2021], days("2020-12-21", 4, "7D", "%m/%d")),
    "year of the week": ("year,week ending", [2020, 2020, 2021, 2021], days("2020-12-27", 4, "7D", "%d %b")),
    "numbers tell last days": ("date,week", SUNDAYS, [52, 53, 1, 2]),
    "week, then year": ("iso_week", ["52/2020", "53/2020", "W1 2021", "W2 2021"]),
    "usual names": ("YY,ISO week no", [20, 20, 21, 21], ["Week 52", "Week 53", "Week 1", "Week 2"]),
}


@pytest.mark.parametrize("layout", WEEKLY)
def test_weekly_layouts(read, layout):
    header, *columns = WEEKLY[layout]
    assert_counts(read(table(f"{header},cases", *columns, COUNTS)), ENDS)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("month", [["Nov-20", "Dec-20", "Jan-21", "Feb-21"]]),
        ("month", [["20-Nov", "20-Dec", "21-Jan", "21-Feb"]]),
        ("YYYY,MM", [[2020, 2020, 2021, 2021], [11, 12, "01", "02"]]),
        ("Y,M", [[2020, 2020, 2021, 2021], [11, 12, 1, 2]]),
        ("Tahun,Bulan", [[2020, "", 2021, ""], ["November", "Desember", "Januari", "Februari"]]),
        ("start,end", [days("2020-11", 4, "MS"), days("2020-11", 4, "ME")]),
    ],
)
def test_monthly_layouts(read, header, columns):
    assert_counts(read(table(f"{header},cases", *columns, COUNTS)), days("2020-12", 4, "MS"))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("date", [["2021-02-11", "2021-02-21", "2021-03-01", "2021-03-11"]]),
        ("date", [["2021-02-20", "2021-02-28", "2021-03-10", "2021-03-20"]]),
        ("date", [["2021-02-D2", "2021-02-D3", "2021-03-D1", "2021-03-D2"]]),
        ("year,dekad", ["2021", [5, 6, 7, 8]]),
        ("year,month,dekad", ["2021", [2, 2, 3, 3], ["II", "III", "I", "II"]]),
        ("month,dekad", [["2021-02", "2021-02", "2021-03", "2021-03"], [2, 3, 1, 2]]),
    ],
)
def test_ten_day_periods(read, header, columns):
    cases = read(table(f"{header},cases", *columns, COUNTS))
    assert_counts(cases, ["2021-02-21", "2021-03-01", "2021-03-11", "2021-03-21"])


def test_weeks_that_start_again_on_1_january(read):
    starts, ends = ["2018-12-17", "2018-12-24", "2019-01-01", "2019-01-15"], ["2018-12-24", "2019-01-01"]
    ends += days("2019-01-08", 3, "7D")
    assert_counts(read(table("week_start,cases", starts, COUNTS)), ends, [5, 12, 7, np.nan, 30])
    numbered = table("year,week,cases", [2018, 2018, 2019, 2019], [52, 53, 1, 2], COUNTS)
    assert "jan1" in refusal(read, numbered)
    assert_counts(read(numbered, weeks="jan1"), ["2018-12-31", "2019-01-01", "2019-01-08", "2019-01-15"])


def test_stated_last_days_show_that_every_other_week_is_missing(read):
    content = table("from,to,cases", days("2021-01-04", 3, "14D"), days("2021-01-10", 3, "14D"), [1, 2, 3])
    assert_counts(read(content), days("2021-01-11", 5, "7D"), [1, np.nan, 2, np.nan, 3])


def test_names_above_the_header(read):
    header = "suspected cases,,,Norland,Southland\nyear,date,epi week,,"
    content = table(
        header, [2016, "", 2017, ""], days("2016-12-18", 4, "7D", "%d-%b"), [51, 52, 1, 2], COUNTS, "1"
    )
    assert "'Norland', 'Southland'" in refusal(read, content)
    assert_counts(read(content, column="Norland"), days("2016-12-25", 4, "7D"))


@pytest.mark.parametrize(
    "header",
    [
        ",Norland,,Southland,\nweek_start,cases,deaths,cases,deaths",
        "week_start,Norland,,Southland,\n,cases,deaths,cases,deaths",
    ],
)
def test_a_place_over_several_columns(read, header):
    content = table(header, MONDAYS, "1", "0", COUNTS, "0")
    assert "'Norland cases', 'Southland cases'" in refusal(read, content)
    assert_counts(read(content, column="Southland cases"), ENDS)


def test_tags_an_index_name_and_codes_in_the_header(read):
    assert_counts(read(table("week_start,cases\n#date+start,#affected", MONDAYS, COUNTS)), ENDS)
    assert_counts(read(table(",Edo,Ondo\nweek_start,,", MONDAYS, "1", COUNTS), column="Ondo"), ENDS)
    assert_counts(read(table("week_start,101,102", MONDAYS, "1", COUNTS), column="102"), ENDS)


@pytest.mark.parametrize(
    ("header", "other"),
    [
        ("cases,percent_positive", "12"),
        ("cases,Cases per 100k", "12"),
        ("cases,incidence", "1.5"),
        ("cases,confirmed_deaths", "1"),
        ("casos,casos_est", "14.0"),
        ("dengue_total,area_code", "901"),
    ],
)
def test_the_counts_are_told_from_rates_deaths_and_estimates(read, header, other):
    assert_counts(read(table(f"week_start,{header}", MONDAYS, COUNTS, other)), ENDS)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("tested,inf_all,percent_positive", ["400", COUNTS, "12.5"]),
        ("specimens,positive (%)", [COUNTS, "12"]),
        ("confirmed,n", ["0.25", COUNTS]),
        ("incidence", [[0.5, 1.25, 3, 4]]),
        ("n,positive", [COUNTS, "12%"]),
        ("deaths", [COUNTS]),
        ("temperature", [COUNTS]),
    ],
)
def test_what_is_not_clearly_the_cases_is_asked_for(read, header, columns):
    assert "column= (--column)" in refusal(read, table(f"week_start,{header}", MONDAYS, *columns))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1.5, 2, 3, 1], "holds fractions"),
        ([5, 9999, 7, 30], r"looks like a code.*missing=\{'cases': \[9999\]\}"),
        (list(np.cumsum(np.arange(24) % 5)), "cumulative"),
    ],
)
def test_doubtful_counts_are_flagged(read, counts, message):
    with pytest.warns(js.ModelWarning, match=message):
        np.testing.assert_array_equal(read(table("date,cases", days("2021", len(counts)), counts)), counts)


@pytest.mark.parametrize("code", ["-1", "<5", "s/d", "***"])
def test_the_offered_code_for_a_missing_count_works(read, code):
    content = table("week_start,cases", MONDAYS, [5, code, 7, 30])
    assert_counts(read(content, **offered(refusal(read, content))), ENDS, [5, np.nan, 7, 30])


def test_the_notes_state_a_code_and_a_multiple(read):
    assert_counts(
        read(table("9999 = not reported\nweek_start,cases", MONDAYS, [5, 9999, 7, 30])),
        ENDS,
        [5, np.nan, 7, 30],
    )
    assert_counts(
        read(table("Cases in thousands\nweek_start,cases", MONDAYS, COUNTS)), ENDS, [5e3, 12e3, 7e3, 30e3]
    )


def test_a_code_is_not_applied_to_the_dates(read):
    cases = read(table("year,month,cases", "2021", [8, 9, 10], [1, 9, 3]), missing=9)
    assert_counts(cases, days("2021-09", 3, "MS"), [1, np.nan, 3])


PLACES = table(
    "Distrito,code,week_start,cases",
    ["Edo"] * 4 + ["São Tomé"] * 4,
    [7] * 4 + ["08"] * 4,
    MONDAYS * 2,
    [1] * 4 + COUNTS,
)


@pytest.mark.parametrize("where", [dict(Distrito="São Tomé"), dict(distrito="sao  tome"), dict(code=8)])
def test_one_place_is_chosen(read, where):
    assert_counts(read(PLACES, where=where), ENDS)


@pytest.mark.parametrize(
    "content",
    [
        PLACES,
        table(
            "district,week_start,cases",
            ["Edo", "", "", "", "Ondo", "", "", ""],
            MONDAYS * 2,
            [1] * 4 + COUNTS,
        ),
        table(
            "state,virus,week_start,cases",
            ["Edo"] * 8 + ["Ondo"] * 4,
            [*"aaaabbbbaaaa"],
            MONDAYS * 3,
            [1] * 4 + COUNTS * 2,
        ),
        table(
            "state,year," + ",".join(days("2021", 12, "MS", "%b")), ["Edo", "Ondo"], "2021", *[[1, 2]] * 12
        ),
    ],
    ids=["every row", "first row", "two columns", "months across"],
)
def test_the_offered_choice_of_a_place_works(read, content):
    message = refusal(read, content)
    assert "holds 'Edo', '" in message
    assert set(read(content, **offered(message))) == {1}


def test_places_may_be_numbered_under_any_name(read):
    content = table("geo,week_start,cases", [1] * 4 + [2] * 4, MONDAYS * 2, COUNTS * 2)
    assert offered(refusal(read, content)) == dict(where=dict(geo="1"))


def test_a_month_with_a_number_that_may_be_a_day_is_flagged(read):
    with pytest.warns(js.ModelWarning, match="taken as a month of 2015"):
        read(table("date,cases", ["Jan 15", "Feb 15", "Mar 15", "Apr 15"], COUNTS))


def test_another_spelling_of_the_chosen_place_is_flagged(read):
    with pytest.warns(js.ModelWarning, match="also holds 'Sao Tome"):
        read(PLACES.replace("São Tomé", "Sao Tome.", 1), where=dict(Distrito="São Tomé"))


def test_mistyped_last_days_do_not_count_where_the_first_days_run_on(read):
    lasts = days("2021-01-10", 3, "7D") + days("2021-05-02", 2, "7D")
    assert_counts(
        read(table("from,to,cases", days("2021-01-04", 5, "7D"), lasts, "1")), days("2021-01-11", 5, "7D"), 1
    )


def test_a_multiple_of_something_else_is_not_applied(read):
    assert_counts(read(table("Cases, and population in thousands\nweek_start,cases", MONDAYS, COUNTS)), ENDS)


def test_places_that_share_no_date_are_flagged(read):
    with pytest.warns(js.ModelWarning, match="'Edo', 'Ondo', whose rows are read as one"):
        read(table("state,week_start,cases", ["Edo", "Edo", "Ondo", "Ondo"], MONDAYS, COUNTS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(where=dict(Distrito="Kano")), "has no 'Kano'. It holds 'Edo', 'São Tomé'"),
        (dict(where=dict(distrit="Edo")), "Did you mean 'Distrito'"),
        (dict(where="Edo"), "Give each column one value"),
        (dict(where=dict(Distrito=["Edo"])), "Give each column one value"),
        (dict(missing=[None]), "is not a code"),
        (dict(day_first="yes"), "True or False"),
    ],
)
def test_bad_options(read, options, message):
    assert message in refusal(read, PLACES, **options)


@pytest.mark.parametrize("years", [["2018", "2019"], ["2020"], ["2011", "2012", "2013", "2014", "2015"]])
def test_yearly_totals_do_not_become_january(read, years):
    firsts = [f"{year}-01-01" for year in years] + days("2020", 4, "MS")
    lasts = [f"{year}-12-31" for year in years] + days("2020", 4, "ME")
    content = table(
        "start,end,cases,kind", firsts, lasts, [400] * len(years) + COUNTS, ["A"] * len(years) + ["B"] * 4
    )
    message = refusal(read, content)
    assert "line 2: the row spans a year" in message
    assert_counts(read(content, **offered(message)), days("2020-02", 4, "MS"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            table("date,cases", days("2017", 3, "YS") + days("2020", 9, "MS"), "4"),
            "line 2: from here the rows are a year",
        ),
        (table("date,cases", days("2019", 1) + days("2020", 9, "MS"), "4"), "a year apart"),
        (table("date,cases", days("2020", 4, "MS") + days("2020-05", 9), "4"), "a month apart"),
        (table("date,cases", days("2020", 9) + days("2020-01-10", 6, "7D"), "4"), "a week apart"),
        (
            table("date,cases,res", days("2020", 3, "MS"), "4", ["Year", "Month", "Month"]),
            "line 2.*'res': 'Month'",
        ),
        (table("date,cases", ["2020-12", *days("2021", 9)], "4"), "line 2.*a whole month"),
        (table("from,to,cases", days("2021", 9), days("2021-01-07", 9), "4"), "overlap"),
        (table("from,to,cases", MONDAYS, [*SUNDAYS[:3], "2021-01-24"], "4"), "line 5: the row spans 14 days"),
        (table("year,cases", [2019, 2020, 2021], "4"), "yearly, and seasons need months or finer"),
        (table("date,cases", days("2021", 40, "D", "%b %d"), "4"), "has no year"),
        (table("date,cases", days("2021", 365, "D", "%b-%d"), "4"), "has no year"),
        (table("date,cases", days("2021", 52, "7D", "%b %d"), "4"), "has no year"),
        (table("month,day,cases", "1", [1, 2, 3], "4"), "but no year"),
        (
            table("year,month,cases", [2020, "", "", ""], ["Oct", "Nov", "Dec", "Jan"], "4"),
            "line 5.*turn back",
        ),
        (table("date,cases", days("2021", 12, "MS", "%y-%m-%d"), "4"), "day_first="),
    ],
)
def test_rows_of_mixed_or_unknown_time_are_refused(read, content, message):
    with pytest.raises(js.ModelError, match=message):
        read(content)


def test_empty_rows_show_that_a_gap_is_no_longer_interval(read):
    counts = [4, *[""] * 11, 5, *[""] * 11, 6, 7]
    assert read(table("date,cases", days("2018", 26, "MS"), counts)).dropna().tolist() == [4, 5, 6, 7]


def test_ecuador_in_the_reports_of_paho(data_folder):
    cases = js.read_cases(data_folder / "zika_south_america_weekly_paho.csv", column="Ecuador")
    assert (cases.sum(), len(cases), cases.index[0]) == (6797, 88, pd.Timestamp("2016-01-10"))


@pytest.mark.parametrize("year", [1500, 2300])
def test_a_far_year_is_read_or_else_the_remedy_is_named(read, year):
    content = table("date,cases", [f"{year}-01-0{day}" for day in range(1, 5)], COUNTS)
    if pd.__version__.startswith("2."):
        with pytest.raises(js.ModelError, match=r"line 2.*pandas 3"):
            read(content)
    else:
        cases = read(content)
        assert cases.to_numpy().tolist() == COUNTS and set(cases.index.year) == {year}
