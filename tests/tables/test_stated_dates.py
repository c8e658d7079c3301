"""Dates beside numbered weeks, the order of rows, and decimal years."""

import numpy as np
import pandas as pd
import pytest
from table_files import days, refusal, table, written

import jaxseason as js

COUNTS = [5, 12, 7, 30]


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: js.read_cases(written(tmp_path, content), **options)


def weekly(first, spelling="%Y-%m-%d", count=4):
    return days(first, count, "7D", spelling)


@pytest.mark.parametrize(
    ("header", "columns", "first"),
    [
        ("SDATE,EDATE", [weekly("2018-01-01"), weekly("2018-01-07")], "2018-01-01"),
        ("b,a", [weekly("2018-01-05", "%d/%m/%Y"), weekly("2017-12-30", "%d/%m/%Y")], "2017-12-30"),
        ("monday", [weekly("2018-01-01")], "2018-01-01"),
        ("EDATE", [weekly("2018-01-07", "%Y%m%d")], "2018-01-01"),
        ("saturday", [weekly("2018-01-06")], "2017-12-31"),
        ("SDATE", [["", *weekly("2018-01-08", count=3)]], "2018-01-01"),
        ("SDATE,published", [weekly("2018-01-01"), weekly("2018-01-18")], "2018-01-01"),
    ],
)
def test_dates_under_any_name_count_for_more_than_numbers(read, header, columns, first):
    cases = read(table(f"year,week,{header},cases", "2018", [1, 2, 3, 4], *columns, COUNTS))
    assert cases.to_dict() == dict(zip(pd.date_range(first, periods=5, freq="7D")[1:], COUNTS, strict=True))


def test_dates_tell_the_year_of_a_week(read):
    cases = read(
        table("year,week,monday,cases", [2019] * 3 + [2020], [51, 52, 1, 2], weekly("2019-12-16"), COUNTS)
    )
    assert cases.to_dict() == dict(
        zip(pd.date_range("2019-12-23", periods=4, freq="7D"), COUNTS, strict=True)
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("weeks", [None, "iso", "jan1"])
@pytest.mark.parametrize(
    ("years", "numbers"),
    [
        ([2020] * 3 + [2021] * 4, [50, 51, 52, 53, 1, 2, 3]),
        ([2019] * 4 + [2020] * 3, [50, 51, 52, 1, 2, 3, 4]),
        ([2019] * 7, [50, 51, 52, 1, 2, 3, 4]),
    ],
    ids=["week 53 opens a year", "week 1 closes one", "a season under one year"],
)
def test_a_week_in_the_wrong_year_is_refused(read, years, numbers, weeks, order):
    content = table("year,week,cases", years[::order], numbers[::order], "3")
    assert "is out of order" in refusal(read, content, weeks=weeks)


def test_a_second_place_is_no_wrong_year(read):
    content = table("state,year,week,cases", ["a"] * 52 + ["b"] * 52, "2019", [*range(1, 53)] * 2, "3")
    assert "where=" in refusal(read, content)


@pytest.mark.parametrize("reader", [js.read_cases, js.read_climate])
def test_a_row_out_of_order_is_named_but_newest_first_is_an_order(tmp_path, reader):
    dates, name = np.array(days("2021", 4)), "cases" if reader is js.read_cases else "temp (C)"

    def read(order):
        return reader(written(tmp_path, table(f"date,{name}", dates[order], np.array(COUNTS)[order])))

    with pytest.warns(js.ModelWarning, match="line 4: 2021-01-02 follows 2021-01-03"):
        assert read([0, 2, 1, 3]).equals(read([0, 1, 2, 3]))
    assert read([3, 2, 1, 0]).equals(read([0, 1, 2, 3]))


@pytest.mark.parametrize("name", ["time", "year", "decimal date"])
@pytest.mark.parametrize(("shift", "digits"), [(0, 3), (0.5, 3), (1, 12), (1, 2)])
def test_decimal_years_begin_centre_or_end_their_months(read, name, shift, digits):
    counts = np.arange(24) % 5
    cases = read(table(f"{name},cases", (1960 + (np.arange(24) + shift) / 12).round(digits), counts))
    assert cases.to_dict() == dict(zip(pd.date_range("1960-02", periods=24, freq="MS"), counts, strict=True))


def test_decimal_years_in_a_workbook(tmp_path):
    pd.DataFrame(dict(time=1960 + np.arange(1, 13) / 12, cases=3)).to_excel(tmp_path / "a.xlsx", index=False)
    assert js.read_cases(tmp_path / "a.xlsx").index[0] == pd.Timestamp("1960-02-01")


@pytest.mark.parametrize(("rows", "longest"), [(26, 15), (52, 8)])
def test_decimal_years_may_step_by_weeks(read, rows, longest):
    cases = read(table("time,cases", (1960 + np.arange(1, 4 * rows + 1) / rows).round(3), "2"))
    assert list(cases.index[rows - 1 :: rows]) == list(pd.date_range("1961", "1964", freq="YS"))
    assert set(np.diff(cases.index) / pd.Timedelta(days=1)) == {longest - 1, longest}


@pytest.mark.parametrize("hour", [0, 12])
def test_decimal_years_date_the_days_of_a_climate(tmp_path, hour):
    dates = pd.date_range("1999", "2001-12-31")
    times = dates.year + (dates.day_of_year - 1 + hour / 24) / (365 + dates.is_leap_year)
    record = js.read_climate(written(tmp_path, table("time,temp", np.round(times, 4), "20")))
    np.testing.assert_array_equal(record.time, dates)


def test_a_year_and_a_month_with_a_point_between_are_no_decimal(read):
    assert read(table("date,cases", days("1960", 4, "MS", "%Y.%m"), COUNTS)).index[-1] == pd.Timestamp(
        "1960-05"
    )
