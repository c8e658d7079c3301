"""A model under every day of a record. One model is computed, against a closed form."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from command_line import refusal, run

import jaxseason as js
from jaxseason._tracing.binding import bind
from jaxseason.forcing import Interpolant, Window

WEEKS = 52.0


def field(t, y, p):
    season = jnp.where(t % p.year < 13, 2.0, 1.0)
    new = p.beta * season * p.temperature(t) ** 2 * y.S * y.I
    return dict(S=0.7 * y.I - new, I=new - 0.7 * y.I), dict(I=new)


def treated(y, p):
    return dict(I=y.I * jnp.exp(-p.rainfall(p.week)))


def first_quarter(p):
    return [0.0, p.year / 4]


MODEL = js.Model(
    field,
    dict(S=1.0, I=0.0),
    "I",
    dict(beta=1e-3, year=WEEKS, week=20.0, temperature=None, rainfall=None),
    "year",
    jumps=first_quarter,
    time_unit="week",
    pulses=[js.Pulse("week", treated)],
)
PLAIN = js.catalogue.load("malaria_rainfall")


def weather(first="2019", last="2020-12-31", freq="D"):
    dates = pd.date_range(first, last, freq=freq, name="date")
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        dict(temperature=rng.uniform(15, 30, len(dates)), rainfall=rng.uniform(0, 9, len(dates))), dates
    )


def exact_r0(record, beta=1e-3):
    days = record.drop(pd.Timestamp("2020-02-29"))
    in_season = np.clip(365 / 4 - np.arange(730) % 365, 0, 1)
    infections = beta * ((1 + in_season) * days.temperature**2).sum() * WEEKS / 365
    return infections / (0.7 * 2 * WEEKS + days.rainfall.iloc[[140, 365 + 140]].sum())


def days_of(record, name="temperature"):
    model = js.whole_record(record, PLAIN)
    return model.params[name](np.arange(model.period) + 0.5)


def test_r0_counts_every_day_and_the_seasons_and_pulses_of_every_year(tmp_path):
    model = pickle.loads(pickle.dumps(js.whole_record(weather(), MODEL)))
    assert (model.period, model.name) == (2 * WEEKS, "field, 2019 to 2020") and "year" not in model.params
    result = js.sweep(model, {}, store=tmp_path / "a.zarr")
    assert result.r0.item() == pytest.approx(exact_r0(weather()), 1e-6)
    js.save(result, tmp_path / "a.nc")
    assert len(json.loads(js.load(tmp_path / "a.nc").attrs["parameters"])["rainfall"]["values"]) == 730
    with pytest.raises(js.ModelError, match=r"another|differ"):
        js.sweep(js.whole_record(weather() + 1, MODEL), {}, store=tmp_path / "a.zarr")


def test_the_flag_gives_that_r0_with_what_is_set(tmp_path):
    columns = dict(temperature="temperature (C)", rainfall="rainfall (mm)")
    weather().rename(columns=columns).to_csv(tmp_path / "a.csv")
    line = "r0 --json --whole-record --set beta=2e-3 --set year=52 --climate"
    found = json.loads(run(line, tmp_path / "a.csv", f"{__file__}:MODEL").out)
    assert found["r0"] == pytest.approx(exact_r0(weather(), 2e-3), 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("r0 malaria_thermal", "Add --climate"),
        ("r0 zika --climate a.csv", "has neither"),
        ("r0 malaria_thermal --climate a.csv --set temperature=20", "both give temperature"),
        ("sweep malaria_thermal --climate a.csv --vary temperature=1,2", "fixed by --climate"),
        ("best-start malaria_thermal --climate a.csv --parameter alpha --length 9 --factor 0", "once a year"),
        ("simulate malaria_thermal --climate a.csv", "No such option"),
    ],
)
def test_the_flag_is_refused_where_it_cannot_serve(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weather(last="2019-12-31").temperature.rename("temperature (C)").to_csv("a.csv")
    assert message in refusal(f"{line} --whole-record")


def test_declared_jumps_come_back_each_year_and_the_days_declare_none():
    forcings = dict(nets=Window(360, 10), spraying=Interpolant(np.ones(12)))
    model = js.Model(lambda t, y, p: (dict(I=-y.I), {}), dict(I=0.0), "I", PLAIN.params | forcings, 365.0)
    with jax.enable_x64(True):
        system, inputs = bind(js.whole_record(weather(), model.replace(jumps=[-5.5])))
        jumps = set(np.asarray(system.jumps(inputs)).tolist())
    assert jumps - set(forcings["spraying"].jumps) == {5, 359.5, 360, 370, 724.5, 725}


def test_a_field_that_would_see_only_the_first_year_is_refused():
    def wrapped(t, y, p):
        return jax.jit(lambda day: field(day, y, p))(t % WEEKS)

    with pytest.raises(js.ModelError, match=r"p.temperature\(t % 52\).*Write p.temperature\(t\)"):
        js.whole_record(weather(), MODEL.replace(field=wrapped))


def test_each_value_holds_for_its_day_and_the_record_repeats():
    record = weather("2020")
    temperature = js.whole_record(record, PLAIN).params["temperature"]
    dates = ["2020-01-01", "2020-01-01", "2020-02-28", "2020-03-01", "2020-12-31", "2020-01-01"]
    assert list(temperature(np.array([0, 0.999, 58.5, 59, -0.001, 365]))) == list(record.temperature[dates])


def test_hours_are_averaged_and_weeks_and_months_are_held():
    hours, weeks, months = (weather(last="2019-12-31 23:00", freq=freq) for freq in ("h", "7D", "MS"))
    np.testing.assert_allclose(days_of(hours), hours.temperature.to_numpy().reshape(365, 24).mean(1))
    np.testing.assert_allclose(days_of(weeks), np.repeat(weeks.temperature, 7)[:365])
    np.testing.assert_allclose(days_of(months), np.repeat(months.temperature, months.index.days_in_month))


def test_only_the_years_that_both_variables_cover_are_used():
    record = weather("2017-12-01", "2020-03-01")
    record.loc[:"2018-06-01", "rainfall"] = np.nan
    with pytest.warns(js.ModelWarning, match="Only whole years are used, 2019. That leaves out 457 days"):
        assert list(days_of(record)) == list(record.temperature["2019"])


def test_short_gaps_are_filled_with_a_warning():
    record = weather("2019", "2019-12-29").assign(rainfall=2.0)
    record.loc["2019-05-31", "rainfall"], record.loc["2019-06-01":"2019-07-01", "rainfall"] = 90.0, np.nan
    with pytest.warns(js.ModelWarning) as caught:
        forcings = js.whole_record(record, PLAIN).params
    first, second = (str(warning.message) for warning in caught)
    assert "temperature of 2 of its 365 days" in first and "from 2019-06-01 to 2019-07-01" in second
    across_the_seam = forcings["temperature"](np.arange(362, 366))
    np.testing.assert_allclose(across_the_seam, np.linspace(*record.temperature.iloc[[-1, 0]], 4))
    assert forcings["rainfall"](170) == 2 and forcings["rainfall"](151) == pytest.approx(2 + 88 / 16)


def centuries():
    return pd.DataFrame(dict(temperature=20.0, rainfall=1.0), np.arange("2000", "3370", dtype="M8[D]"))


@pytest.mark.parametrize(
    ("record", "model", "message"),
    [
        (lambda: weather("2019-02", "2020-11"), PLAIN, "no whole year.*from 2019-02-01 to 2020-11-01"),
        (lambda: weather().drop(pd.date_range("2019-06", "2019-07-02")), PLAIN, "2019-06-01 to 2019-07-02"),
        (lambda: weather().assign(rainfall=np.nan), PLAIN, "no whole day of rainfall"),
        (centuries, PLAIN, "1,370 whole years.*at most 500,000 jumps"),
        (weather, PLAIN.replace(period=100.0), "Set its period to 365"),
        (weather, js.invading(PLAIN, "I_h").replace(period=1095.0), "3 years, which does not divide"),
        (weather, None, r"whole_record\(record, model\)"),
        (lambda: "a.csv", PLAIN, "Use js.read_climate"),
    ],
)
def test_what_has_no_whole_record_is_refused(record, model, message):
    with pytest.raises(js.ModelError, match=message):
        js.whole_record(record(), model)
