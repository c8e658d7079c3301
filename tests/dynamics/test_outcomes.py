import numpy as np
import pandas as pd
import pytest
from command_line import refusal, run
from dynamics_models import SEIRS
from loopback import local_cluster
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxseason as js


def sir(t, y, p):
    new = p.beta * y.S * y.I
    return dict(S=-new - p.drain, I=new - p.gamma * y.I), dict(I=new)


def incidence(t, y, p):
    return p.beta * y.S * y.I


SIR = js.Model(sir, dict(S=1.0, I=1e-6), ["I"], dict(beta=0.3, gamma=0.1, drain=0.0), 365.0)


def outcomes(grid, **options):
    return js.sweep_outcomes(SIR, grid, horizon=1500, observe=incidence, **options)


def exact(beta, gamma):
    """Kermack and McKendrick's epidemic, along which I + S − ln S / R0 stays the same."""

    def infected(log_s):
        return 1e-6 - np.expm1(log_s) + gamma / beta * log_s

    top = np.log(gamma / beta)
    steepest = brentq(lambda log_s: infected(log_s) - np.exp(log_s) + gamma / beta, top, 0)
    return dict(
        cumulative_I=-np.expm1(brentq(infected, -50, top, xtol=1e-14)),
        peak_I=infected(top),
        peak_time_I=quad(
            lambda u: np.exp(u) / (beta * infected(-np.exp(u))), -40, np.log(-top), epsrel=1e-11
        )[0],
        peak_cases=beta * np.exp(steepest) * infected(steepest),
    )


def test_outcomes_match_the_closed_forms_over_a_product_grid():
    done = []
    grid = dict(beta=np.linspace(0.2, 0.9, 12), gamma=[0.05, 0.1, 0.15])
    result = outcomes(grid, progress=lambda *counts: done.append(counts))
    assert result.peak_I.dims == ("beta", "gamma") and done[-1] == (36, 36) and not result.status.any()
    for i, j in [(0, 2), (5, 0), (11, 1)]:
        for name, value in exact(grid["beta"][i], grid["gamma"][j]).items():
            assert result[name][i, j] == pytest.approx(value, rel=1e-6), name
    assert_allclose(result.cumulative_cases, result.cumulative_I)


def test_a_cluster_gives_the_same_outcomes(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # which a worker would leave behind
    done, grid = [], dict(beta=np.linspace(0.2, 0.9, 24), gamma=[0.05, 0.1, 0.15])
    with local_cluster(1, processes=False) as cluster:
        client = cluster.scheduler_address
        result = outcomes(grid, client=client, progress=lambda *counts: done.append(counts))
        with pytest.raises(js.ModelError, match="finds no tpu"):
            js.simulate(SIR, [0, 1], grid=grid, client=client, device="tpu")
        with pytest.raises(js.ModelError, match="One simulation cannot be shared"):
            js.simulate(SIR, [0, 1], client=client)
    assert result.identical(outcomes(grid)) and len(done) == 3 and done[-1] == (72, 72)


def test_a_bad_sample_gets_a_status_and_spoils_no_other():
    samples = pd.DataFrame(dict(beta=[0.3, np.nan, 0.0, 0.3], gamma=[0.1, 0.1, -1.0, 1e7]))
    with pytest.warns(js.ModelWarning, match="2 of 4 simulations"):
        result = outcomes(samples)
    meanings = np.array(result.status.flag_meanings.split())
    assert list(meanings[result.status]) == ["ok", "bad_input", "blow_up", "ok"]
    assert result.peak_I[0] == pytest.approx(exact(0.3, 0.1)["peak_I"], rel=1e-7)
    assert result.peak_I[1:3].isnull().all()
    assert result.status_time[2] == pytest.approx(np.log(1e277) + np.log(1e6), rel=0.01)
    assert result.cumulative_I[3] == pytest.approx(0.3e-13, rel=1e-6)  # stiff


def test_observe_is_read_afresh_on_each_call():
    share = np.array([0.5])

    def reported(t, y, p):
        return share.copy() * incidence(t, y, p)

    def ratio():
        result = js.sweep_outcomes(SIR, dict(beta=[0.3]), horizon=100, observe=reported)
        return (result.cumulative_cases / result.cumulative_I).item()

    assert ratio() == pytest.approx(0.5)
    share[0] = 0.25
    assert ratio() == pytest.approx(0.25)


def test_a_grid_of_trajectories_agrees_with_single_ones():
    times = [0, 100, 200]
    with pytest.warns(js.ModelWarning, match="1 negative"):
        result = js.simulate(SEIRS, times, dict(beta=0.3), state=dict(R=9), grid=dict(drain=[0.0, 0.02]))
    assert_allclose(result.I[0], js.simulate(SEIRS, times, dict(beta=0.3), state=dict(R=9)).I, rtol=1e-10)
    assert result.I.dims == ("drain", "time") and list(result.status_compartment) == ["", "S"]
    *curves, zero = js.plot.trajectory(result, ax=new_axes(), variable="S").lines
    assert_allclose([curve.get_ydata() for curve in curves], result.S)
    assert list(zero.get_ydata()) == [0, 0]


def new_axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(horizon=-1), "horizon must be"),
        (dict(horizon=[0, 1, 2]), "horizon must be"),
        (dict(observe="I"), "observe must be a function"),
        (dict(observe=lambda t, y, p: y.J), "Unknown compartment 'J'"),
        (dict(params=dict(beta=lambda t: t)), "swept, and also varies"),
        (dict(grid={}), "varies no parameter"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.sweep_outcomes(SIR, **dict(grid=dict(beta=[0.2]), horizon=10) | arguments)


def test_the_outcomes_command_prints_and_draws(tmp_path):
    line = f"outcomes {__file__}:SIR --vary beta=0.2:0.4:3 --vary gamma=0.1,0.15 --until 1500"
    line += f" --observe {__file__}:incidence"
    status, out, _ = run(line)
    assert status == 0 and f"{exact(0.3, 0.1)['peak_I']:.6f}"[:7] in out and "6 simulations: 6 ok" in out
    assert run(line, "--variable", "peak_I", "--plot", tmp_path / "peak.png").status == 0
    assert (tmp_path / "peak.png").stat().st_size
    assert "--vary" in refusal("outcomes zika")


def test_the_simulate_command_saves_and_draws(tmp_path):
    files = "-o", tmp_path / "run.csv", "--plot", tmp_path / "run.png"
    line = (
        "simulate zika --start 2020-01-01 --from 2020-01-11 --until 40 --every 7 --state I_s=5 --variable I_s"
    )
    status, out, _ = run(line, *files)
    saved = js.load(tmp_path / "run.csv")
    assert status == 0 and "cumulative_E_h" in out and (tmp_path / "run.png").stat().st_size
    expected = js.simulate(js.catalogue.load("zika"), [10, 17, 24, 31, 38, 40], state=dict(I_s=5))
    assert_allclose(saved.I_s, expected.I_s, rtol=1e-12)
    assert "--start 2020-01-01" in refusal("simulate zika --until 2020-05-01")
    assert "--until after --from" in refusal("simulate zika --until -5")
    assert "--every" in refusal("simulate zika --every 1e-9")
