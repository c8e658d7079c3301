import datetime

import numpy as np
import pandas as pd
import pytest

import jaxseason as js


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cases.csv").write_text(content, encoding="utf-8")
        return js.read_cases(tmp_path / "cases.csv", **options)

    return read


@pytest.mark.parametrize(
    ("header", "dates", "options"),
    [
        ("week_start", ["2020-12-21", "2020-12-28", "2021-01-11"], {}),
        ("Week ending", ["27/12/2020", "03/01/2021", "17/01/2021"], {}),
        ("DateMin,DateMax", ["2020-12-21,2021-04-04", "2020-12-28,2021-01-03", "2021-01-11,2021-01-17"], {}),
        ("date", ["2020-12-27", "2021-01-03", "2021-01-17"], dict(date_marks="end")),
        ("week", ["44186", "44193", "44207"], dict(date_marks="start")),
        ("year,EW", ["2020,52", "2020,53", "2021,2"], dict(weeks="iso")),
        ("year,iso_week", ["2020,W52", "2020,W53", "2021,W02"], {}),
        ("period", ["2020-W52", "2020-W53", "2021-W02"], dict(weeks="iso")),
        ("epiweek", ["202052", "202053", "202102"], dict(weeks="iso")),
    ],
)
def test_weeks_are_indexed_by_their_end_and_a_missing_one_is_nan(read, header, dates, options):
    rows = "".join(f"{date},{count},1\n" for date, count in zip(dates, [3, '"1,200"', 0], strict=True))
    cases = read(f"{header},cases,deaths\n{rows}", **options)
    np.testing.assert_array_equal(cases.index, pd.date_range("2020-12-28", periods=4, freq="7D"))
    np.testing.assert_array_equal(cases, [3, 1200, np.nan, 0])


@pytest.mark.parametrize(
    "content",
    [
        "Month,YYYY,n\nJun,1965,4\nJly,1965,NA\nSept.,1965,7\n",
        "month,n\n1965-06,4\n1965-07,-999\n1965-09,7\n",
        "date,n\n1965-06-30,4\n1965-07-31,\n1965-09-30,7\n",
        "end,n\n1965-07-01,4\n1965-08-01,\n1965-10-01,7\n",
        "año;mes;casos\n1965;septiembre;7\n1965;junio;4\n1965;julio;\n",
    ],
)
def test_a_month_ends_as_the_next_begins(read, content):
    cases = read(content)
    np.testing.assert_array_equal(cases.index, pd.date_range("1965-07", periods=4, freq="MS"))
    np.testing.assert_array_equal(cases, [4, np.nan, np.nan, 7])


def test_days_end_at_the_next_midnight(read):
    cases = read("year,month,day,week,cases\n2020,1,1,1,5\n2020,1,2,1,6\n")
    assert cases.to_dict() == {pd.Timestamp("2020-01-02"): 5, pd.Timestamp("2020-01-03"): 6}


def test_iso_weeks_agree_with_the_standard_library(read):
    mondays = [datetime.date(1999, 1, 4) + datetime.timedelta(weeks=week) for week in range(1500)]
    rows = "".join("{},{},1\n".format(*monday.isocalendar()[:2]) for monday in mondays)
    assert list((read("year,week,cases\n" + rows).index - pd.Timedelta(days=7)).date) == mondays


def test_a_year_of_52_weeks_tells_cdc_weeks(read):
    # CDC's week 1 of 2016 ended on Saturday 9 January, and its 2015 had no week 53.
    assert read("year,week,cases\n2015,52,1\n2016,1,2\n").index[-1] == pd.Timestamp("2016-01-10")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,week,cases\n2015,10,1\n2015,11,2\n", "--weeks"),
        ("date,cases\n2020-01-05,1\n2020-01-12,2\n", "--date-marks"),
        ("date,cumulative_cases\n2020-01-05,1\n2020-01-06,2\n", "cumulative"),
    ],
)
def test_an_assumption_is_said(read, content, message):
    with pytest.warns(js.ModelWarning, match=message):
        assert read(content).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,suspected,confirmed\n2020-01-01,1,2\n", {}, r"'suspected', 'confirmed'.*column="),
        ("date,cases\n2020-01-01,1\n", dict(column="case"), "Did you mean 'cases'"),
        ("date,cases\n2020-01-01,1\n2020-01-02,-3\n", {}, "line 3.*negative"),
        ("date,state,cases\n2020-01-01,Edo,1\n2020-01-01,Ondo,1\n", {}, "second value"),
        ("year,week,cases\n2018,52,1\n2018,53,1\n", {}, "line 3.*no CDC week"),
        ("year,month,cases\n2018,1,1\n2018,2,1\n", dict(date_column="month"), "not a date"),
        ("week,cases\n1,1\n2,1\n", {}, "year and week"),
        ("start,cases\n2020-01-01,1\n2020-01-08,1\n2020-01-15,1\n2020-01-23,1\n", {}, "2020-01-23 follows"),
        ("date,cases\n2020-01-01,1\n", dict(weeks="who"), "cdc, iso"),
    ],
)
def test_refusals_name_the_choices(read, content, options, message):
    with pytest.raises(js.ModelError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "column", "first", "last", "absent_rows"),
    [
        ("lassa_nigeria_weekly_2015_2023_fbranda", "ConfCases", "2015-01-05", "2023-12-18", 10),
        ("lassa_nigeria_weekly_2020_2025_niyi", "confirmed_cases", "2020-01-06", "2025-11-17", 0),
        ("zika_colombia_weekly_2015_2017_hay", "inc", "2015-07-12", "2017-07-30", 0),
        ("malaria_kericho_monthly_1965_2002", "BBK", "1965-02-01", "2002-12-01", 0),
    ],
)
def test_real_files(data_folder, name, column, first, last, absent_rows):
    file = data_folder / f"{name}.csv"
    cases, raw = js.read_cases(file, column=column), pd.read_csv(file)[column]
    assert list(cases.index[[0, -1]]) == [pd.Timestamp(first), pd.Timestamp(last)]
    assert len(cases) == len(raw) + absent_rows
    np.testing.assert_array_equal(cases.dropna(), raw.dropna())
