import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refusal, run
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxseason as js


def field(t, y, p):
    """With one infected compartment, the periodic R0 is the mean of β over that of γ."""
    warmth = 1.0 if p.temperature is None else p.temperature(t) / 20
    new = p.beta * warmth * (1 + 0.5 * jnp.cos(2 * jnp.pi * t / 365)) * y.I
    return dict(I=new - p.gamma * y.I), dict(I=new)


MODEL = js.Model(field, dict(I=1.0), ["I"], dict(beta=0.1, gamma=0.1, temperature=None), 365.0)


def test_frozen_r0_follows_the_coefficients():
    times = np.linspace(0, 2000, 7)
    result = js.frozen_r0(MODEL, times, dict(gamma=pd.Series([0.1, 0.2], [0, 2000])))
    assert_allclose(result.r0, (1 + 0.5 * np.cos(2 * np.pi * times / 365)) / (1 + times / 2000), rtol=1e-6)


DATES = pd.date_range("2018-11-01", "2022-02-01")
TEMPERATURE = 20 + 0.004 * np.arange(len(DATES)) + np.random.default_rng(0).normal(size=len(DATES))


def record():
    gappy = np.where((DATES.year == 2020) & DATES.month.isin([5, 6]), np.nan, TEMPERATURE)
    return xr.Dataset(dict(temperature=("time", gappy)), dict(time=DATES))


def test_each_year_of_a_record_has_its_own_r0_and_a_gap_spoils_only_its_year():
    result = js.yearly_r0(MODEL, climate=record())
    assert list(result.date.dt.strftime("%F")) == ["2019-01-01", "2020-01-01", "2021-01-01"]
    assert list(result.status) == [0, js.Status.MISSING_INPUT, 0]
    for year in (0, 2):
        t = result.time[year].item() + (np.arange(73_000) + 0.5) / 200
        warmth = np.interp(t, 304.5 + np.arange(len(DATES)), TEMPERATURE) / 20
        assert result.r0[year] == pytest.approx(
            np.mean(warmth * (1 + 0.5 * np.cos(2 * np.pi * t / 365))), rel=1e-6
        )
    (line, _) = js.plot.trend(result, ax=Figure().add_subplot()).lines
    assert_allclose(line.get_ydata()[::2], result.r0)


def test_the_trend_command(tmp_path):
    record().to_dataframe().rename_axis("date").to_csv(tmp_path / "station.csv")
    files = (
        "--climate",
        tmp_path / "station.csv",
        "-o",
        tmp_path / "years.nc",
        "--plot",
        tmp_path / "years.png",
    )
    status, out, _ = run(f"trend {__file__} --set gamma=0.11", *files)
    assert status == 0 and "above 1 in 1 of 2" in out and "No value in 1 of 3" in out
    assert_allclose(
        js.load(tmp_path / "years.nc").r0, js.yearly_r0(MODEL, climate=record()).r0 / 1.1, rtol=2e-6
    )
    assert "--years" in refusal(f"trend {__file__} --trend beta=2e-5")
    assert "go with --frozen" in refusal(f"trend {__file__} --until 5")


def test_a_trend_on_the_command_line_is_a_straight_line(tmp_path):
    line = f"simulate {__file__} --set beta=0 --set gamma=0.2 --trend gamma=-0.01 --until 10"
    assert run(line, "-o", tmp_path / "run.nc").status == 0
    assert js.load(tmp_path / "run.nc").I[-1] == pytest.approx(np.exp(-1.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(years=2.5), "whole number"),
        (dict(params=dict(beta=pd.Series([1, 2], [0, 300]))), "no whole year"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.yearly_r0(MODEL, **arguments)


def test_a_store_holds_the_trend_with_its_dates(tmp_path):
    arguments = MODEL, np.linspace(0, 2000, 7), dict(gamma=pd.Series([0.1, 0.2], [0, 2000]))
    plain = js.frozen_r0(*arguments, start="2020-01-01")
    js.frozen_r0(*arguments, start="2020-01-01", store=tmp_path / "a.zarr")
    stored = js.load(tmp_path / "a.zarr")
    assert stored.equals(plain) and plain.attrs.items() <= stored.attrs.items()
    assert (stored.kind, stored.meaning) == ("trend", "frozen") and stored.date.dt.year[-1] == 2025


def test_float32_is_refused_where_it_would_shift_the_seasons():
    with pytest.raises(js.ModelError, match="beyond 32 periods from t = 0, and these reach 36500"):
        js.frozen_r0(MODEL, [0, 36500], precision="float32")
