import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxseason as js

YEAR = np.linspace(0, 365, 7300, endpoint=False)


def cosine(t):
    return 22 + 5 * np.cos(2 * np.pi * (t - 20) / 365)


def monsoon(t):
    return 30 * np.exp(-(((t - 195) / 30) ** 2))


def record(step="D", start="2021", end="2024", **curves):
    """Exact means of the curves over each interval, in years without a leap day."""
    edges = pd.date_range(start, end, freq=step)
    days = ((edges - edges[0]) / pd.Timedelta(days=1)).to_numpy()
    t = (days[:-1, None] + np.diff(days)[:, None] * (np.arange(40) + 0.5) / 40) % 365
    return pd.DataFrame({name: curve(t).mean(1) for name, curve in curves.items()}, edges[:-1].rename("time"))


def model(period=365.0, time_unit="day", **params):
    return js.Model(lambda t, y, p: ({}, {}), dict(I=0.0), "I", params, period, time_unit=time_unit)


@pytest.mark.parametrize(("step", "tolerance"), [("3h", 1e-6), ("D", 1e-6), ("7D", 0.03), ("MS", 1e-4)])
def test_a_cosine_comes_back_with_its_phase(step, tolerance):
    forcings = js.mean_year(record(step, temperature=cosine).to_xarray())
    assert list(forcings) == ["temperature"]
    np.testing.assert_allclose(forcings["temperature"](YEAR), cosine(YEAR), atol=tolerance)


@pytest.mark.parametrize(("step", "tolerance"), [("D", 0.1), ("MS", 1.5)])
def test_a_monsoon_is_followed_is_never_negative_and_keeps_its_total(step, tolerance):
    rain = js.mean_year(record(step, rainfall=monsoon))["rainfall"](YEAR)
    np.testing.assert_allclose(rain, monsoon(YEAR), atol=tolerance)
    assert rain.min() >= 0
    assert rain.mean() == pytest.approx(monsoon(YEAR).mean(), rel=1e-6)


def test_leap_years_keep_the_calendar():
    days = pd.date_range("2020", "2020-12-31")
    common = days.day_of_year - 0.5 - (days >= "2020-02-29")
    forcing = js.mean_year(pd.DataFrame(dict(temperature=cosine(common)), days))["temperature"]
    np.testing.assert_allclose(forcing(YEAR), cosine(YEAR), atol=1e-3)


def test_gaps_and_a_season_that_is_seen_more_often_do_not_bias_the_mean():
    full = record(end="2022-07", temperature=cosine)
    kept = full[
        (np.random.default_rng(0).random(len(full)) < 0.6) & ~full.index.day_of_year.isin(range(90, 110))
    ]
    assert abs(kept.temperature.mean() - 22) > 0.1
    forcing = js.mean_year(kept)["temperature"]
    assert forcing.mean == pytest.approx(22, abs=0.02)
    np.testing.assert_allclose(forcing(YEAR), cosine(YEAR), atol=0.15)


def test_a_day_with_only_its_nights_is_left_out():
    hours = record("3h", end="2022", temperature=lambda t: 20 - 8 * np.cos(2 * np.pi * t))
    kept = hours[(hours.index.day % 5 > 0) | (hours.index.hour < 6)]
    assert js.mean_year(kept)["temperature"].mean == pytest.approx(20)


@pytest.mark.parametrize("step", ["D", "MS"])
def test_a_season_without_data_is_refused(step):
    full = record(step, temperature=cosine)
    with pytest.raises(js.ModelError, match="no temperature from 1 February to 28 February"):
        js.mean_year(full[full.index.month != 2])
    with pytest.raises(js.ModelError, match="from 1 January to 31 December"):
        js.mean_year(full * np.nan)


def test_the_model_sets_the_unit_of_time_and_the_variables():
    both = record(temperature=cosine, rainfall=monsoon)
    forcings = js.mean_year(both, model("P", "month", P=1.0, temperature=None), dict(P=12.0))
    assert list(forcings) == ["temperature"]
    np.testing.assert_allclose(forcings["temperature"](YEAR * 12 / 365), cosine(YEAR), atol=1e-6)
    assert js.mean_year(both, time_unit="year")["rainfall"](195 / 365) == pytest.approx(30, abs=0.1)
    with pytest.warns(js.ModelWarning, match="no rainfall"):
        js.mean_year(both[["temperature"]], model(temperature=None, rainfall=None))


@pytest.mark.parametrize(
    ("change", "forced", "message"),
    [
        (lambda r: r, model(beta=1.0), "has neither"),
        (lambda r: r, model(12.0, temperature=None), "period .* is 12.0 days"),
        (lambda r: r, model(rainfall=None), "takes rainfall, but the record has only temperature"),
        (lambda r: r + 273.15, None, "in °C"),
        (lambda r: r.reset_index(drop=True), None, "along dates"),
        (lambda r: r.to_xarray().expand_dims(site=2), None, "for one place"),
        (lambda r: "station.csv", None, "read_climate"),
    ],
)
def test_refusals(change, forced, message):
    with pytest.raises(js.ModelError, match=message):
        js.mean_year(change(record(temperature=cosine)), forced)


@pytest.mark.parametrize(("step", "points"), [("D", 365), ("MS", 12)])
def test_the_plot_draws_the_forcing_over_the_means(step, points):
    axes = js.plot.mean_year(record(step, temperature=cosine, rainfall=monsoon), ax=Figure().subplots(2))
    means, curve = axes[0].lines
    assert len(means.get_xdata()) == points
    np.testing.assert_allclose(means.get_ydata(), cosine(means.get_xdata()), atol=0.06)
    np.testing.assert_allclose(curve.get_ydata(), cosine(curve.get_xdata()), atol=1e-3)
    assert axes[1].get_ylabel() == "rainfall (mm/day)"


def test_mumbai_keeps_the_mean_of_each_month(data_folder):
    mumbai = js.read_climate(data_folder / "ghcnd_mumbai_santacruz.csv")
    days = pd.date_range("2021", "2021-12-31")
    for name, tolerance in dict(temperature=0.1, rainfall=1.0).items():
        fitted = pd.Series(js.mean_year(mumbai)[name](np.arange(365) + 0.5)).groupby(days.month).mean()
        np.testing.assert_allclose(fitted, mumbai[name].groupby("time.month").mean(), atol=tolerance)


def test_a_file_of_the_preset_s_own_cosine_gives_its_r0(tmp_path):
    thermal = js.catalogue.load("malaria_thermal")
    p, days = thermal.params, pd.date_range("2019", "2021-12-31", name="date")
    temperature = p["T_mean"] + p["T_amp"] * np.cos(2 * np.pi * (days.day_of_year - 1 - p["T_peak"]) / 365)
    pd.DataFrame(dict(temperature=temperature), days).round(2).to_csv(tmp_path / "station.csv")
    params = js.mean_year(js.read_climate(tmp_path / "station.csv"), thermal)
    # Were the forcing ignored, this mean would give 0.
    assert js.r0(thermal, params | dict(T_mean=0.0)) == pytest.approx(0.918052023, rel=1e-3)
