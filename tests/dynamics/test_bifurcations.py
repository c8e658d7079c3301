import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from command_line import refusal, run
from dynamics_models import SEIRS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxseason as js

BOUNDS = (1e6, 2e7)


def rainfall(preset):
    return js.catalogue.load("malaria_rainfall", preset)


def at(result, event):
    return result.isel(point=list(result.event.values).index(event))


@pytest.fixture(scope="module")
def asendabo():
    return js.branch(rainfall("asendabo"), "emergence_scale", BOUNDS)


@pytest.mark.slow
def test_the_fold_in_a_constant_climate():
    result = js.branch(rainfall("constant_climate"), "emergence_scale", BOUNDS)
    fold = at(result, "fold")
    assert result.attrs["bifurcation"] == "backward"
    assert result.attrs["fold_r0"] == pytest.approx(0.681058, abs=1e-6)
    assert fold.emergence_scale == pytest.approx(5_161_852, abs=1)
    assert fold.I_h == pytest.approx(647.46, abs=0.005)
    assert at(result, "backward").r0 == pytest.approx(1, abs=1e-6)
    assert (result.stable == (result.I_h > fold.I_h) | (result.R_h > fold.R_h)).all()


@pytest.mark.slow
def test_long_simulations_confirm_the_seasonal_branch(asendabo):
    assert asendabo.attrs["bifurcation"] == "backward" and asendabo.attrs["fold_r0"] < 0.7
    stable = asendabo.isel(point=asendabo.stable & (asendabo.multiplier < 0.96))
    assert stable.r0[0] < 1 < stable.r0[-1]
    for point in (stable.isel(point=index) for index in (0, -1)):
        params, times = dict(emergence_scale=point.emergence_scale.item()), np.arange(366) + 400 * 365
        year = js.simulate(rainfall("asendabo"), [0, *times], params, state=dict(S_h=100.0)).sel(time=times)
        assert_allclose([year.I_h[0], year.I_h[1:].mean()], [point.I_h, point.mean_I_h], rtol=1e-6)
        assert_allclose([year.I_h.min(), year.I_h.max()], [point.min_I_h, point.max_I_h], rtol=1e-4)


def test_the_unstable_orbit_divides_two_outcomes(asendabo):
    point = asendabo.isel(point=np.flatnonzero(~asendabo.stable & (asendabo.r0 < 0.85))[0])
    params = dict(emergence_scale=point.emergence_scale.item())

    def last(nudge):
        state = point.assign(S_h=point.S_h * nudge)
        return js.simulate(rainfall("asendabo"), [0, 600 * 365], params, state=state).I_h[-1]

    assert last(1.01) < 1e-6 and last(0.99) > 500


def test_the_two_outcomes_of_the_bistable_preset():
    model, times = js.catalogue.load("malaria_thermal", "bistable"), [0, 21_900]
    assert js.simulate(model, times).I_h[-1] < 1e-9
    assert js.simulate(model, times, state=dict(S_h=8, I_h=2)).I_h[-1] == pytest.approx(4.8715, abs=5e-5)


@pytest.fixture
def known_r0(monkeypatch):
    """SEIR's R0 without seasons, which spares a compilation. A branch only takes its start from R0."""

    def sweep(model, grid, params):
        p = model.params | params | grid
        return xr.Dataset(dict(r0=p["beta"] * p["sigma"] / (p["sigma"] + p["mu"]) / (p["gamma"] + p["mu"])))

    monkeypatch.setattr("jaxseason._dynamics.branch.sweep", sweep)


@pytest.mark.parametrize("low", [0.05, 0.12504 * 0.10004 / 0.125], ids=["inside", "on the bound"])
def test_plain_seir_bifurcates_forward(low, known_r0):
    result = js.branch(SEIRS, "beta", (low, 0.2), dict(eps=0.0))
    r0 = result.beta * 0.125 / (0.125 + 4e-5) / (0.1 + 4e-5)
    assert result.attrs["bifurcation"] == "forward" and list(result.event[result.event != ""]) == ["forward"]
    assert (result.stable == (result.event == "")).all() and result.beta.max() == 0.2
    assert_allclose(r0[result.event == "forward"], 1, rtol=1e-6)
    assert_allclose(result.mean_I, 4e-5 * (r0 - 1) / result.beta, rtol=1e-5, atol=1e-11)


def test_measles_loses_stability_by_period_doubling(known_r0):
    params = dict(eps=0.2, sigma=1 / 8, gamma=1 / 5, mu=0.02 / 365)
    result = js.branch(SEIRS, "beta", (1.5, 3.4), params)
    doubling = at(result, "period doubling")
    assert doubling.multiplier == pytest.approx(1, abs=1e-5) and result.attrs["bifurcation"] == "none"
    for point in (result.isel(point=0), result.isel(point=-1)):
        times, here = 365 * np.array([0, 400, 401]), params | dict(beta=point.beta.item())
        infected = js.simulate(SEIRS, times, here, state=point.assign(I=1.001 * point.I)).I.values
        assert (abs(infected[2] / infected[1] - 1) < 1e-3) == point.stable


def measles(t, y, p):
    new = 1250 * (1 + p.eps * jnp.cos(2 * jnp.pi * t)) * y.S * y.I / (y.S + y.E + y.I + y.R)
    rates = dict(
        S=0.02 * (y.E + y.I + y.R) - new,
        E=new - (365 / 8 + 0.02) * y.E,
        I=365 / 8 * y.E - 73.02 * y.I,
        R=73 * y.I - 0.02 * y.R,
    )
    return rates, dict(E=new)


@pytest.fixture
def high_r0(monkeypatch):
    """An R0 that never crosses 1, which spares a compilation."""
    monkeypatch.setattr(
        "jaxseason._dynamics.branch.sweep", lambda _, grid, __: xr.Dataset(dict(r0=0 * grid["eps"] + 17.1))
    )


def test_over_two_years_the_doubling_of_the_yearly_cycle_is_one_event(high_r0):
    model = js.Model(measles, dict(S=3e5, E=500, I=500, R=4.699e6), ["E", "I"], dict(eps=0.1), 2.0)
    result = js.branch(model, "eps", (0, 0.1))
    events = result.isel(point=result.event != "")
    assert list(events.event) == ["period doubling"] and "fold_r0" not in result.attrs
    assert events.eps.item() == pytest.approx(0.04544, abs=5e-6)
    assert result.stable[result.eps == 0.1].values.tolist().count(True) == 2


def test_a_pitchfork_that_doubles_no_period_is_a_branch_point(high_r0):
    """Two like patches, whose difference u = ln(A / B) obeys u' / 20 = (eps − 0.05) u − u³."""

    def field(t, y, p):
        total, u = jnp.log(y.A * y.B), jnp.log(y.A / y.B)
        drift = 20 * ((p.eps - 0.05) * u - u**3)
        return dict(A=y.A * (drift - total) / 2, B=y.B * (-drift - total) / 2), {}

    result = js.branch(js.Model(field, dict(A=1.2, B=1.0), ["A", "B"], dict(eps=0.0), 2.0), "eps", (0, 0.1))
    events = result.isel(point=result.event != "")
    assert list(events.event) == ["branch point"] and events.eps.item() == pytest.approx(0.05, abs=1e-5)
    assert result.piece.max() == 1


@pytest.mark.parametrize("sigma", [0.125, 10.0])
def test_the_multipliers_of_an_equilibrium_are_exponentials_of_its_eigenvalues(sigma):
    beta, gamma, mu = 0.2, 0.1, 4e-5
    s = (sigma + mu) * (gamma + mu) / (beta * sigma)
    i = mu * (1 / s - 1) / beta
    jacobian = [[-beta * i - mu, 0, -beta * s], [beta * i, -sigma - mu, beta * s], [0, sigma, -gamma - mu]]
    orbit = js.endemic_orbit(SEIRS, dict(eps=0.0, sigma=sigma))
    assert orbit.stable
    assert_allclose(orbit.I, i, rtol=1e-6)
    expected = np.exp(365 * np.linalg.eigvals(jacobian))
    assert_allclose(np.sort_complex(orbit.multipliers), np.sort_complex(expected), atol=1e-6)


def test_a_seasonal_orbit_closes_and_keeps_its_population(tmp_path):
    orbit = js.endemic_orbit(SEIRS, dict(waning=0.003, factor=0.5), state=dict(S=500, I=1))
    assert_allclose(orbit.S + orbit.E + orbit.I + orbit.R, 501, rtol=1e-8)
    assert orbit.I[-1] == pytest.approx(orbit.I[0].item(), rel=1e-6) and orbit.I.max() > 3 * orbit.I.min()
    for name in ("orbit.nc", "orbit.csv"):
        js.save(orbit, tmp_path / name)
        assert_allclose(js.load(tmp_path / name).multipliers, orbit.multipliers)


@pytest.mark.parametrize("params", [dict(beta=0.05), dict(mu=0.0)], ids=["below threshold", "burns out"])
def test_the_disease_free_orbit_is_never_passed_off_as_endemic(params):
    with pytest.raises(js.ModelError, match="No endemic orbit"):
        js.endemic_orbit(SEIRS, params)


def test_bad_input_is_named(known_r0):
    with pytest.raises(js.ModelError, match="does not repeat"):
        js.branch(rainfall("asendabo").replace(period=360.0), "emergence_scale", BOUNDS)
    with pytest.raises(js.ModelError, match="lower first"):
        js.branch(SEIRS, "beta", (1, 0))
    with pytest.raises(js.ModelError, match="one number"):
        js.branch(rainfall("asendabo"), "temperature", (0, 1))
    with pytest.raises(js.ModelError, match=r"R0 runs from 0\.1\d* to 0\.2"):
        js.branch(SEIRS, "beta", (0.011, 0.021), dict(eps=0.0))
    assert "LOW:HIGH" in refusal("branch zika --vary beta=0.1")


def test_the_diagram_draws_stable_parts_solid(asendabo):
    ax = js.plot.branch(asendabo, ax=Figure().add_subplot(), variable="I_h")
    drawn = {line.get_linestyle(): line.get_ydata() for line in ax.lines if len(line.get_ydata()) > 2}
    assert set(asendabo.mean_I_h.values[asendabo.stable]) < set(drawn["-"])
    assert set(asendabo.mean_I_h.values[~asendabo.stable]) == set(drawn["--"])


def test_the_branch_command_with_bounds_that_cut_the_fold_off(tmp_path):
    line = "branch malaria_rainfall:constant_climate --vary emergence_scale=1.1e7:1.2e7 --json --variable I_h"
    status, out, _ = run(line, "-o", tmp_path / "branch.csv", "--plot", tmp_path / "branch.png")
    assert status == 0 and json.loads(out)["events"][0]["value"] == pytest.approx(5e7 / 2.119661192**2)
    saved = js.load(tmp_path / "branch.csv")
    assert saved.stable.groupby("piece").mean().values.tolist() == [0, 1] and "fold_r0" not in saved.attrs
    assert run("plot", tmp_path / "branch.csv", "-o", tmp_path / "again.png").status == 0


def test_the_endemic_command(tmp_path):
    (tmp_path / "model.py").write_text("from dynamics_models import SEIRS")
    status, out, _ = run(
        "endemic --set eps=0 --json", tmp_path / "model.py", "--plot", tmp_path / "orbit.png"
    )
    assert status == 0 and json.loads(out)["state"]["S"] == pytest.approx(0.12504 * 0.10004 / 0.025, rel=1e-6)
