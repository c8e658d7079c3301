"""`solver=`, the monodromy matrix, and growth rates in sweeps."""

import diffrax
import numpy as np
import pytest
from command_line import refusal, run
from hard_models import HOST_VECTOR, PULSE, SEIR, SIR
from scipy.integrate import solve_ivp

import jaxseason as js


def test_an_explicit_solver_gives_the_same_numbers():
    model = js.catalogue.load("malaria_immunity", "persistence")
    assert js.r0(model, solver=diffrax.Tsit5()) == pytest.approx(js.r0(model, rtol=1e-9), rel=1e-6)
    assert js.growth_rate(model, solver=diffrax.Tsit5()) == pytest.approx(js.growth_rate(model), rel=2e-6)


def test_an_implicit_solver_takes_a_stiff_sweep_with_a_bad_point():
    found = js.sweep(SEIR, dict(sigma=[0.125, 1440.0, np.nan]), solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(found.r0, [1.933877375, 1.999182905, np.nan], rtol=1e-6)
    assert found.status.values.tolist() == [0, 0, js.Status.MISSING_INPUT] and "Kvaerno5" in found.method


def test_the_given_solver_is_the_one_that_integrates_and_it_stops_at_jumps():
    class Broken(diffrax.Heun):
        def step(self, terms, t0, t1, *rest):
            return super().step(terms, t0, t0 + 2 * (t1 - t0), *rest)

    exact = 20 / 365 - 0.1
    assert js.growth_rate(PULSE, solver=Broken(), rtol=1e-3) == pytest.approx(2 * exact, rel=0.1)


@pytest.mark.parametrize(
    ("solver", "words"), [("Tsit5", "must be a diffrax solver"), (diffrax.KenCarp4(), "split")]
)
def test_what_is_no_solver_is_refused(solver, words):
    with pytest.raises(js.ModelError, match=words):
        js.r0(SEIR, solver=solver)


@pytest.mark.parametrize("sigma", [0.125, 1440.0], ids=["mild", "stiff"])
def test_the_monodromy_agrees_with_scipy_in_the_order_of_infected(sigma):
    def matrix(t, _=None):
        beta = 0.2 * (1 + 0.5 * np.cos(2 * np.pi * t / 365))
        return np.array([[-sigma - 4e-5, beta], [sigma, -0.10004]])

    def column(start):
        return solve_ivp(
            lambda t, x: matrix(t) @ x, (0, 365), start, "LSODA", jac=matrix, rtol=1e-11, atol=1e-14
        ).y[:, -1]

    found = js.monodromy(SEIR, dict(sigma=sigma))
    assert list(found.index) == list(found.columns) == ["E", "I"]
    np.testing.assert_allclose(np.asarray(found), np.transpose([column(x) for x in np.eye(2)]), rtol=2e-6)


def test_a_monodromy_that_no_float_holds_is_refused():
    with pytest.raises(js.ModelError, match="no float can hold"):
        js.monodromy(SIR.replace(state=dict(S=1.0, I=0.0, R=0.0)), dict(beta=3.0))


def test_a_sweep_gives_growth_rates_with_the_sign_of_r0_less_1(tmp_path):
    scales = np.array([0.5, 1.0, 1.1, 3.0, np.nan])
    found = js.sweep(HOST_VECTOR, dict(scale=scales), growth_rate=True, store=tmp_path / "a.zarr")
    alone = [js.growth_rate(HOST_VECTOR, dict(scale=scale), rtol=1e-9) for scale in scales[:-1]]
    np.testing.assert_allclose(found.growth_rate, [*alone, np.nan], rtol=1e-6, atol=1e-7)
    np.testing.assert_array_equal(np.sign(found.growth_rate), np.sign(found.r0 - 1))
    assert js.plot.sweep(found, variable="growth_rate").get_ylabel().startswith("growth rate")
    with pytest.raises(js.ModelError, match="another choice"):
        js.sweep(HOST_VECTOR, dict(scale=scales), store=tmp_path / "a.zarr")


def test_a_parameter_may_still_be_called_growth_rate():
    def field(t, y, p):
        return dict(I=(p.growth_rate - 1) * y.I), dict(I=p.growth_rate * y.I)

    model = js.Model(field, dict(I=0.0), "I", dict(growth_rate=2.0), 1.0)
    np.testing.assert_allclose(js.sweep(model, dict(growth_rate=[2.0, 3.0])).r0, [2, 3], rtol=1e-6)
    with pytest.raises(js.ModelError, match="Rename the parameter"):
        js.sweep(model, dict(growth_rate=[2.0, 3.0]), growth_rate=True)


def test_the_command_saves_and_draws_growth_rates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "sweep malaria_immunity:persistence --vary alpha_n=0.1:0.9:5 --vary d_v=0.03:0.12:4"
    assert run(line, "--growth-rate", "-o", "a.csv", "--plot", "a.svg").status == 0
    assert js.load("a.csv").growth_rate.notnull().all() and "growth rate" in (tmp_path / "a.svg").read_text()
    assert run(line, "-o", "b.nc").status == 0
    assert "--growth-rate" in refusal("plot b.nc --variable growth_rate")
