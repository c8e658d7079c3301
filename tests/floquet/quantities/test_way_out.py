"""Whether V is stable is judged on the periodic system, on which its mean can err either way."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseason as js
from jaxseason import Status


def relay(t, y, p):
    """A and B multiply each other, by way of a short stage, and none of that counts as new infection."""
    wave, new = p.depth * jnp.cos(2 * np.pi * t), p.beta * y.A
    to_b, to_a = p.gain * (1 + wave) * y.A, p.gain * (1 + p.phase * wave) * y.B
    lost_a, lost_b = (8 + p.swing * wave) * y.A, (8 - p.swing * wave) * y.B
    return dict(A=new + to_a - lost_a, E=to_b - p.pace * y.E, B=p.pace * y.E - lost_b), dict(A=new)


RELAY = js.Model(
    relay,
    dict(A=0.0, E=0.0, B=0.0),
    ["A", "E", "B"],
    dict(beta=2.0, gain=8.5, phase=-1.0, swing=0.0, depth=1.0, pace=60.0),
    1.0,
)
# The mean of V is stable if and only if gain < 8.
MEAN_UNSTABLE, MEAN_STABLE = dict(gain=8.5, phase=-1.0), dict(gain=7.9, phase=1.0, swing=7.0)


def log_radius(params, scale):
    p = SimpleNamespace(**RELAY.params | params)

    def matrix(t, _=None):
        wave = np.cos(2 * np.pi * t)
        rows = [
            [scale * p.beta - 8 - p.swing * wave, 0, p.gain * (1 + p.phase * wave)],
            [p.gain * (1 + wave), -p.pace, 0],
            [0, p.pace, p.swing * wave - 8],
        ]
        return np.kron(rows, np.eye(3))

    run = solve_ivp(
        lambda t, x: matrix(t) @ x, (0, 1), np.eye(3).ravel(), "LSODA", jac=matrix, rtol=1e-11, atol=1e-13
    )
    return np.log(max(abs(np.linalg.eigvals(run.y[:, -1].reshape(3, 3)))))


def by_scipy(params):
    return 1 / brentq(lambda scale: log_radius(params, scale), 0, 10, xtol=1e-11)


@pytest.mark.parametrize("pace", [60.0, 1e5], ids=["first pass", "second pass"])
def test_r0_exists_where_only_the_mean_is_unstable(pace):
    params = MEAN_UNSTABLE | dict(pace=pace)
    assert js.r0(RELAY, params) == pytest.approx(by_scipy(params), rel=1e-6)
    assert js.r0(RELAY, params | dict(beta=0.0)) == 0


def test_so_does_its_gradient():
    found = js.sweep(RELAY, {}, MEAN_UNSTABLE, gradients=["beta", "gain"])
    up, down = (js.r0(RELAY, dict(gain=8.5 + step), rtol=1e-9) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(found.gradient, [found.r0 / 2, (up - down) / 2e-3], rtol=1e-4)


@pytest.mark.parametrize("pace", [60.0, 1e5], ids=["first pass", "second pass"])
@pytest.mark.parametrize("params", [MEAN_STABLE, MEAN_STABLE | dict(beta=0.0), dict(gain=12.0)])
def test_there_is_no_way_out_where_the_periodic_system_has_none(params, pace):
    assert log_radius(params | dict(pace=pace), 0) > 0
    with pytest.raises(js.ModelError, match="no way out"):
        js.r0(RELAY, params | dict(pace=pace))


def test_the_edge_is_where_scipy_puts_it():
    edge = brentq(lambda gain: log_radius(dict(gain=gain), 0), 8, 12, xtol=1e-10)
    gains = edge * np.array([0.999, 0.99999, 1.00001, 1.001])
    found = [js.sweep(RELAY, {}, dict(gain=gain)) for gain in gains]
    assert [x.status for x in found] == [Status.OK] * 2 + [Status.NO_WAY_OUT] * 2
    assert found[0].r0 == pytest.approx(by_scipy(dict(gain=gains[0])), rel=1e-6)


def test_an_exchange_that_loses_nobody_is_no_way_out():
    with pytest.raises(js.ModelError, match="no way out"):
        js.r0(RELAY, dict(gain=8.0, depth=0.0))


def test_the_averaged_r0_and_the_report_say_nothing_false():
    with pytest.raises(js.ModelError, match="averaged system has no R0"):
        js.r0_averaged(RELAY)
    found = js.check(RELAY)
    assert found.ok and np.isnan(found.r0_averaged)
    assert "averaged R0  none" in str(found) and "FAILS" not in str(found) and "Warning" not in str(found)
