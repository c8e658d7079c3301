"""Rain as a running total. The reference is the rain from which each total was summed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from table_files import refusal, table, written

import jaxseason as js


def showers(step, count, chance, start="2021-03-01 01:00"):
    """In mm a row."""
    random = np.random.default_rng(count)
    amounts = random.gamma(0.7, 2, count) * (random.random(count) < chance)
    return pd.Series(amounts.round(2), pd.date_range(start, periods=count, freq=step))


def running(rain, cycle, late="0h"):
    return rain.groupby((rain.index - pd.Timedelta(late)).to_period(cycle)).cumsum()


@pytest.fixture
def read(tmp_path):
    def read(rain):
        content = table("time,rain (mm)", rain.index.strftime("%Y-%m-%d %H:%M"), rain.round(4))
        return js.read_climate(written(tmp_path, content)).rainfall.to_numpy()

    return read


HOURS, DRY_HOURS, DAYS = showers("h", 480, 0.3), showers("h", 960, 0.01), showers("D", 800, 0.3, "2020-10-01")
TOTALS = {
    "since midnight": (HOURS, running(HOURS, "D", "1h"), 24),
    "mostly dry": (DRY_HOURS, running(DRY_HOURS, "D", "1h"), 24),
    "since 9 o'clock": (HOURS[8:], running(HOURS[8:], "D", "9h"), 24),
    "every six hours": (HOURS, HOURS.groupby(np.arange(480) // 6).cumsum(), 24),
    "days of a month": (DAYS, running(DAYS, "M"), 1),
    "days since October": (DAYS, running(DAYS, "Y-SEP"), 1),
}


@pytest.mark.parametrize("cycle", TOTALS)
def test_a_running_total_becomes_amounts(read, cycle):
    rain, totals, rows_a_day = TOTALS[cycle]
    np.testing.assert_allclose(read(totals) / rows_a_day, rain, atol=1e-9)


def test_the_rain_before_a_first_row_or_in_a_gap_is_unknown(read):
    np.testing.assert_allclose(read(100 + DAYS.cumsum()), [np.nan, *DAYS[1:]], atol=1e-9)
    totals = running(HOURS, "D", "1h").mask(np.arange(480) == 30, -999)
    np.testing.assert_allclose(read(totals) / 24, HOURS.mask(np.isin(range(480), [30, 31])), atol=1e-9)


def test_a_day_on_which_the_total_falls_is_left_out(read):
    rain = showers("h", 960, 0.3)
    with pytest.warns(js.ModelWarning, match="first in that of 2021-03-02"):
        amounts = read(running(rain, "D", "1h").mask(np.arange(960) == 30, 8888)) / 24
    np.testing.assert_allclose(amounts, rain.mask(np.arange(960) // 24 == 1), atol=1e-9)


def test_a_grid_that_adds_up_through_the_year_is_refused():
    rain = 30 * showers("MS", 36, 1, "2001").rename_axis("time")
    totals, amounts = (
        xr.DataArray(each, name="pr", attrs=dict(units="mm")).expand_dims(lat=[0.0], lon=[0.0])
        for each in (running(rain, "Y"), rain)
    )
    assert "Give its differences" in refusal(js.read_climatology, totals)
    assert js.read_climatology(amounts).rainfall[0].item() == pytest.approx(rain[::12].mean() / 31)


def test_the_dips_of_packing_change_no_days_total(read):
    totals = running(DRY_HOURS, "D", "1h") + np.random.default_rng(0).choice([-0.004, 0, 0.004], 960)
    rain = read(totals).reshape(-1, 24)
    assert rain.min() == 0
    np.testing.assert_allclose(rain.mean(1), DRY_HOURS.to_numpy().reshape(-1, 24).sum(1), atol=0.0041)


@pytest.mark.parametrize("hours", [1, 3])
def test_metres_in_netcdf_by_any_step_and_across_files(hours):
    totals = running(DRY_HOURS, "D", "1h")[hours - 1 :: hours].rename_axis("valid_time") / 1000
    whole = xr.DataArray(totals, name="precip", attrs=dict(units="m"))
    record = js.read_climate([whole[30:], whole[:30]] if hours == 1 else whole)
    np.testing.assert_allclose(
        record.rainfall, 24 * DRY_HOURS.to_numpy().reshape(-1, hours).mean(1), atol=1e-9
    )


AMOUNTS = {
    "showers": HOURS,
    "rare showers": DRY_HOURS,
    "long storms": showers("h", 2000, 0.02).rolling(12, 1, center=True).mean().rolling(6, 1).mean(),
    "days spread over their hours": DAYS[:60].resample("h").ffill(),
    "weeks spread over their days": showers("7D", 80, 1, "2021").resample("D").ffill(),
    "a day's total in one hour": HOURS.where(HOURS.index.hour == 9, 0),
    "a season that sets in": pd.Series(20 - 20 * np.cos(np.arange(150) / 58), DAYS.index[:150]),
}


@pytest.mark.parametrize("kind", AMOUNTS)
def test_amounts_stay_as_they_are(read, kind):
    rain = AMOUNTS[kind]
    days = (rain.index[1] - rain.index[0]) / pd.Timedelta(days=1)
    np.testing.assert_allclose(read(rain) * days, rain.round(4), atol=1e-9)


@pytest.mark.parametrize(
    "totals",
    [
        HOURS.groupby(np.arange(480) // 53).cumsum(),
        pd.Series([0] * 9 + [2] * 15 + [0] * 24, HOURS.index[:48]),
    ],
    ids=["emptied at odd hours", "one shower"],
)
def test_what_may_be_a_running_total_is_flagged(read, totals):
    with pytest.warns(js.ModelWarning, match="may be a running total"):
        read(totals)
