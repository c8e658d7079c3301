"""What must hold of R0 whatever its value, on seeded random parameters."""

import numpy as np
import pandas as pd
import pytest
from hard_models import SEIR

import jaxseason as js

RATES = ["beta", "sigma", "gamma", "births", "mu"]


def drawn(seed):
    draw = np.random.default_rng(seed).uniform
    rates = dict(zip(RATES, 10 ** draw([-2, -2, -2, -5, -5], [0, 0.5, -0.5, -4, -4]), strict=True))
    return rates | dict(eps=draw(0, 1), peak=draw(0, 365))


@pytest.fixture(params=range(8))
def params(request):
    return drawn(request.param)


def test_r0_scales_with_new_infections(params):
    tripled = params | dict(beta=3 * params["beta"])
    assert js.r0(SEIR, tripled) == pytest.approx(3 * js.r0(SEIR, params), rel=2e-6)


def test_r0_ignores_a_shift_of_phase(params):
    assert js.r0(SEIR, params | dict(peak=0.0)) == pytest.approx(js.r0(SEIR, params), rel=2e-6)


def test_r0_ignores_the_units_of_time_and_of_people(params):
    yearly = {name: 365 * params[name] for name in RATES} | dict(year=1.0, peak=params["peak"] / 365)
    counted = dict(beta=params["beta"] / 1e6, births=params["births"] * 1e6)
    crowd = SEIR.replace(state={name: 1e6 * y for name, y in SEIR.state.items()})
    r0 = pytest.approx(js.r0(SEIR, params), rel=2e-6)
    assert js.r0(SEIR.replace(period=1.0), params | yearly) == r0
    assert js.r0(crowd, params | counted) == r0


def test_the_growth_rate_changes_sign_where_r0_is_1(params):
    critical = params["beta"] / js.r0(SEIR, params)
    below, above = (js.growth_rate(SEIR, params | dict(beta=critical * f)) for f in (0.9999, 1.0001))
    assert below < 0 < above


def test_without_seasons_all_three_have_closed_forms(params):
    beta, sigma, gamma, births, mu = (params[name] for name in RATES)
    steady, force = params | dict(eps=0.0), beta * births / mu
    r0 = force * sigma / (sigma + mu) / (gamma + mu)
    growth = np.linalg.eigvals([[-sigma - mu, force], [sigma, -gamma - mu]]).max()
    assert js.r0(SEIR, steady) == pytest.approx(r0, rel=1e-6)
    assert js.r0_averaged(SEIR, params) == pytest.approx(r0, rel=1e-6)
    assert js.growth_rate(SEIR, steady) == pytest.approx(growth, rel=1e-6, abs=1e-9)


def test_sweeps_meet_rtol_and_agree_with_single_points():
    points = pd.DataFrame(map(drawn, range(300)))
    tight = js.sweep(SEIR, points, rtol=1e-10)
    for rtol, count in [(1e-3, 300), (1e-6, 41), (1e-8, 1)]:
        found = js.sweep(SEIR.replace(params=dict(year=365.0)), points[:count], rtol=rtol)
        assert (found.error <= rtol).all()
        np.testing.assert_allclose(found.r0, tight.r0[:count], rtol=rtol)
    assert js.r0(SEIR, drawn(0)) == pytest.approx(tight.r0[0].item(), rel=1e-6)
