"""Simulations with delays, against the method of steps in SciPy."""

import numpy as np
import pytest
from delay_oracle import method_of_steps
from delayed_models import MATURATION, maturation_rates

import jaxseason as js

STATE = dict(Sh=1.0, Ih=1e-3, Sv=3.0, Iv=0.0)


@pytest.mark.parametrize(
    ("params", "end"),
    [({}, 500), (dict(tau=0.0), 200), (dict(tau=0.2), 40), (dict(youth=400.0, eggs=3e8), 500)],
)
def test_a_run_agrees_with_scipy(params, end):
    p, times = MATURATION.params | params, np.linspace(0, end, 41)
    run = js.simulate(MATURATION, times, params, state=STATE)
    rates, stops = maturation_rates(p)
    at = method_of_steps(rates, list(STATE.values()), end, p["tau"] or p["youth"], stops)
    np.testing.assert_allclose(run[list(STATE)].to_dataarray().T, [at(t) for t in times], rtol=1e-7)


def test_a_negative_lag_stops_a_run():
    with pytest.raises(js.ModelError, match="is negative or not finite at day"):
        js.simulate(MATURATION, [0, 10], dict(tau=-1.0), state=STATE)
