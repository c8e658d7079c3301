"""Invasion numbers."""

import numpy as np
import pandas as pd
import pytest
from command_line import refusal, run
from question_models import BIENNIAL, STRAINS, pair, strains
from scipy.integrate import solve_ivp

import jaxseason as js
from jaxseason import Status

INVADER = js.invading(STRAINS, "I2")
FILE = "tests/question_models.py:STRAINS"
FAST, SLOW = (0.4, 0.3, 0, 0.2), (0.18, 0.5, 60, 0.1)


@pytest.mark.parametrize(
    ("params", "period", "number", "growth"),
    [
        (pair(FAST, SLOW, 0.004, 0.2), 365, 1.042870696, 0.004289213132),
        (pair(SLOW, FAST, 0.004, 0.2), 365, 1.2912219332, 0.05825894774),
        (pair(FAST, (0.18, 0.3, 0, 0.1), 0.004, 0.0), 365, 0.89977511244, -0.0100275),
        (BIENNIAL, 730, 0.99560341709, -0.0004398781197),
    ],
)
def test_known_values(params, period, number, growth):
    assert js.r0(INVADER.replace(period=period), params) == pytest.approx(number, rel=1e-6)
    assert js.growth_rate(INVADER.replace(period=period), params) == pytest.approx(growth, rel=1e-6)


def test_without_seasons_it_is_the_ratio_of_the_two_r0():
    def constant(t, y, p):
        return strains(0.0, y, p)

    model, params = js.invading(STRAINS.replace(field=constant), "I2"), dict(eps1=0.0, eps2=0.0, x=0.0)
    exact = (0.18 / 0.10005) / (0.4 / 0.20005)
    assert js.r0(model, params) == pytest.approx(exact, rel=1e-6)
    assert js.r0(INVADER, params) == pytest.approx(exact, rel=1e-6)
    with pytest.raises(js.ModelError, match="cannot persist"):
        js.r0(model, params | dict(beta1=0.2))


def test_a_longer_cycle_is_named_with_what_to_do():
    with pytest.raises(js.ModelError, match=r"no orbit of the period 365.*replace\(period=730\)"):
        js.r0(INVADER, BIENNIAL)
    line = f"r0 {FILE} --invading I2 " + " ".join(f"--set {name}={x}" for name, x in BIENNIAL.items())
    assert "--period 730" in refusal(line)
    assert run(f"{line} --period 730").out.startswith("invasion number = 0.9956034 ")


def by_scipy(S, I):
    """The invader's transmission over its recovery, in the last three of 120 years."""

    def rates(t, z):
        S, log_I, _ = z
        force = 0.4 * (1 + 0.1 * np.cos(2 * np.pi * t / 365))
        invader = 0.2015 * (1 + 0.8 * np.cos(2 * np.pi * (t - 90) / 365)) * S / 0.10005
        I = np.exp(log_I)
        return 5e-5 * (1 - S) + 1e-4 * (1 - S - I) - force * I * S, force * S - 0.20005, invader / 1095

    years = 365 * np.array([117, 120])
    path = solve_ivp(rates, (0, years[1]), [S, np.log(I), 0], "DOP853", years, rtol=1e-9, atol=1e-11)
    return np.diff(path.y[2]).item()


def test_of_two_orbits_that_attract_it_is_the_one_that_attracts_the_start():
    params = BIENNIAL | dict(eps1=0.1, w=1e-4)
    yearly, triennial = (
        INVADER.replace(state=STRAINS.state | dict(S=S, I1=I, R1=1 - S - I))
        for S, I in [(0.5, 3e-4), (0.51, 7e-5)]
    )
    assert js.r0(yearly, params) == pytest.approx(by_scipy(0.5, 3e-4), rel=2e-5)
    assert js.r0(triennial.replace(period=1095), params) == pytest.approx(by_scipy(0.51, 7e-5), rel=2e-5)
    assert js.r0(yearly, params) - js.r0(triennial.replace(period=1095), params) > 1e-4
    with pytest.raises(js.ModelError, match="cycle of 1095 days"):
        js.r0(triennial, params)


def test_a_resident_that_is_not_there_is_no_reason_to_give_the_plain_r0():
    with pytest.raises(js.ModelError, match="resident strain cannot persist"):
        js.r0(INVADER, dict(beta1=0.19))
    with pytest.raises(js.ModelError, match="Start I1 above 0"):
        js.r0(INVADER.replace(state=STRAINS.state | dict(I1=0.0)))
    with pytest.raises(js.ModelError, match="left for the resident"):
        js.invading(STRAINS, ["I1", "I2"])


def test_a_sweep_says_which_points_have_no_number():
    found = js.sweep(INVADER, dict(beta1=[0.25, 0.1, 0.4]), BIENNIAL)
    assert found.status.values.tolist() == [Status.OK, Status.NO_RESIDENT, Status.NO_ORBIT]
    assert found.r0[0] == pytest.approx(js.r0(INVADER, BIENNIAL | dict(beta1=0.25)), rel=2e-6)
    assert found.attrs["number"] == "invasion number"


def test_the_report_follows_the_resident():
    found = js.check(INVADER)
    assert found.orbit.I1.min() > 0 and "invasion number           1.042871" in str(found)
    assert "FAILS    the resident strain persists" in str(js.check(INVADER, dict(beta1=0.1)))


def test_a_climate_repeats_within_a_cycle_of_several_years():
    record = pd.DataFrame(dict(temperature=np.arange(12.0)), pd.date_range("2001-01", periods=12, freq="MS"))
    model = js.Model(strains, STRAINS.state, STRAINS.infected, STRAINS.params | dict(temperature=None), 730)
    assert js.mean_year(record, js.invading(model, "I2"))["temperature"].period == 365
