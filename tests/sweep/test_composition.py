"""The outputs of a sweep share one orbit, use neighbours and have one status. Delays work with invasion."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from delay_oracle import fourier_r0
from scipy.integrate import solve_ivp

import jaxseason as js
from jaxseason import Status
from jaxseason._floquet.methods import explicit_kernels
from jaxseason._grid.work import Work


def field(t, y, p):
    new = p.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return dict(S=p.turnover * (1 + 0.4 * jnp.sin(2 * jnp.pi * t) - y.S), I=new - 3 * y.I), dict(I=new)


MODEL = js.Model(field, dict(S=1.0, I=0.0), "I", dict(beta=4.0, turnover=2.0), 1.0)
GRID = dict(beta=np.linspace(1, 9, 70), turnover=np.linspace(2, 5, 70))
EVERYTHING = dict(averaged=True, growth_rate=True, outbreak="I")


def test_all_outputs_come_from_neighbours_and_agree_with_closed_forms(monkeypatch):
    def recording(work, way, points, found):
        ways[way] = ways.get(way, 0) + len(points)
        record(work, way, points, found)

    ways, record = {}, Work.record
    monkeypatch.setattr(Work, "record", recording)
    found = js.sweep(MODEL, GRID, **EVERYTHING)
    assert not found.status.any() and ways["from neighbours"] > 0.5 * found.r0.size
    k, omega = found.turnover, 2 * np.pi
    r0 = found.beta / 3 * (1 - 0.1 * k * omega / (k**2 + omega**2))
    np.testing.assert_allclose(found.r0, r0, rtol=1e-6)
    np.testing.assert_allclose(found.r0_averaged, r0, rtol=1e-6)
    np.testing.assert_allclose(found.growth_rate, 3 * (r0 - 1), rtol=1e-6, atol=1e-7)
    assert ((found.outbreak_mean > 0) == (r0 > 1)).all()
    point = found.isel(beta=61, turnover=33)
    assert point.outbreak_mean == pytest.approx(
        mean_chance(point.beta.item(), point.turnover.item()), rel=1e-6
    )


def test_a_growth_rate_near_0_takes_finer_meshes_alone(monkeypatch):
    def field(t, y, p):
        new = p.beta * (1 + p.eps * jnp.cos(2 * jnp.pi * t)) * y.I
        return dict(I=new - 30 * y.I), dict(I=new)

    def recording(work, way, points, found):
        if way == "from neighbours":
            steps.append([x.steps for x in found])
        record(work, way, points, found)

    steps, record = [], Work.record
    monkeypatch.setattr(Work, "record", recording)
    grid = dict(beta=np.linspace(22, 38, 201), eps=np.linspace(0.1, 0.5, 30))
    found = js.sweep(js.Model(field, dict(I=0.0), "I", dict(beta=30.0, eps=0.5), 1.0), grid, growth_rate=True)
    exact = found.beta - 30
    assert (abs(found.growth_rate - exact) <= 1e-6 * np.maximum(abs(exact), 0.1)).all()
    of_r0, of_growth = np.concatenate(steps, axis=1)
    assert len(of_r0) > 0.6 * found.r0.size and 0 < (of_growth > of_r0).mean() < 0.5


def mean_chance(beta, turnover):
    """Backward in time, the equation of the chance settles on its periodic solution."""
    response = 0.4 * turnover / (turnover + 2j * np.pi)

    def rates(t, z):
        infection = beta * (1 + 0.5 * np.cos(2 * np.pi * t)) * (1 + (response * np.exp(2j * np.pi * t)).imag)
        return [3 * z[0] - (1 - z[0]) * z[0] * infection, -z[0]]

    totals = solve_ivp(rates, (20, 0), [1, 0], "DOP853", [1, 0], rtol=1e-11, atol=1e-13).y[1]
    return totals[1] - totals[0]


def test_further_outputs_add_no_search_for_the_orbit(monkeypatch):
    def searches(**outputs):
        calls.clear()
        js.sweep(MODEL, dict(beta=[1.0, 2.0], turnover=[2.0, 3.0]), rtol=1e-3, **outputs)
        return len(calls)

    calls, period_map = [], explicit_kernels.period_map
    monkeypatch.setattr(explicit_kernels, "period_map", lambda *args: calls.append(0) or period_map(*args))
    assert searches(**EVERYTHING) == searches() > 0


def test_a_point_without_an_averaged_r0_says_so():
    def swapping(t, y, p):
        """A makes B for half the year, and B makes A for the rest. Only on average do both at once."""
        first, new = t % 1 < 0.5, 0.1 * y.A
        rates = dict(A=new + p.gain * ~first * y.B - 20 * y.A, B=p.gain * first * y.A - 20 * y.B)
        return rates, dict(A=new)

    model = js.Model(swapping, dict(A=0.0, B=0.0), ["A", "B"], dict(gain=1.0), 1.0)
    grid = dict(gain=[1.0, 100.0])
    assert not js.sweep(model, grid).status.any()
    found = js.sweep(model, grid, averaged=True)
    assert found.status.values.tolist() == [Status.OK, Status.NO_AVERAGED_R0]
    assert found.r0.isnull().values.tolist() == found.r0_averaged.isnull().values.tolist() == [False, True]


def test_a_solver_that_cannot_check_an_output_says_so():
    with pytest.warns(js.ModelWarning, match="built-in method gives the chance of an outbreak"):
        found = js.sweep(MODEL.replace(), {}, solver=diffrax.Tsit5(), outbreak="I")
    assert found.outbreak_mean == pytest.approx(mean_chance(4.0, 2.0), rel=1e-6)


def season(t, size, peak=0.0, xp=jnp):
    return 1 + size * xp.cos(2 * np.pi * (t - peak) / 365)


@pytest.mark.parametrize("late", ["invader", "both"])
def test_a_strain_with_a_latency_invades_a_resident(late):
    """The resident's rates are constant, so it leaves S at its own 1 / R0 whatever its latency is."""

    def strains(t, y, p):
        then = js.past(y, 20.0)
        first = p.beta * y.S * (then.I if late == "both" else y.I)
        second = 0.25 * season(t - 20, 0.8) * then.S * then.J
        rates = dict(S=0.1 * y.I - first + 0.1 * y.J - second, I=first - 0.1 * y.I, J=second - 0.1 * y.J)
        return rates, dict(I=first, J=second)

    model = js.invading(js.Model(strains, dict(S=0.9, I=0.1, J=0.0), ["I", "J"], dict(beta=0.2), 365.0), "J")
    wanted = fourier_r0(lambda t: 0.25 * season(t - 20, 0.8, xp=np) * 0.5, lambda t: 20.0, 0.1)
    assert js.r0(model) == pytest.approx(wanted, rel=1e-6)
    assert js.sweep(model, {}, dict(beta=0.05)).status == Status.NO_RESIDENT


def test_a_seasonal_resident_settles_alike_with_a_delay_of_0():
    def strains(lag):
        def field(t, y, p):
            then = y if lag is None else js.past(y, p.lag)
            first, second = 0.2 * season(t, 0.5) * y.S * y.I, 0.25 * season(t, 0.8, 100) * y.S * then.J
            rates = dict(S=0.1 * y.I - first + 0.1 * y.J - second, I=first - 0.1 * y.I, J=second - 0.1 * y.J)
            return rates, dict(I=first, J=second)

        return js.invading(js.Model(field, dict(S=0.9, I=0.1, J=0.0), ["I", "J"], dict(lag=0.0), 365.0), "J")

    assert js.r0(strains(0.0)) == pytest.approx(js.r0(strains(None)), rel=2e-6)
