"""`simulate` under the user's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delayed_models import LATENCY
from user_jit import jit

import jaxseason as js
from jaxseason._dynamics.kernels.reversible_loop import reversible_loop
from manual.examples import DOCS, run


def sprayed(t, y, p):
    new = p.beta * jnp.where((t - p.start) % 10 < 3, 0.5, 1.0) * y.S * y.I
    return dict(S=-new, I=new - p.gamma * y.I), dict(I=new)


MODEL = js.Model(
    sprayed,
    dict(S=0.99, I=0.01),
    ["I"],
    dict(beta=0.9, start=2.5, gamma=0.3, day=6.2, cover=0.2),
    10.0,
    jumps=lambda p: (p.start, p.start + 3),
    pulses=[js.Pulse("day", lambda y, p: dict(S=(1 - p.cover) * y.S))],
)
TIMES, X = np.arange(0.0, 21, 4), np.array([*MODEL.params.values(), 0.02])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def simulated(x, times=TIMES, model=MODEL, **options):
    return js.simulate(model, times, dict(zip(MODEL.params, x, strict=False)), state=dict(I=x[-1]), **options)


def cases(x):
    return simulated(x)["cumulative_I"][-1]


def differences(function, x):
    steps = 1e-5 * np.diag(x)
    return np.array([float(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def test_jit_and_vmap_give_the_plain_run_and_nan_where_it_fails():
    stiff, missing = X * [1, 1, 1e6, 1, 1, 1], X * [1, 1, 1, 1, 1, np.nan]
    found = jit(jax.vmap(simulated))(np.array([X, stiff, missing, X]), np.array([*[TIMES] * 3, TIMES[::-1]]))
    for k, x in enumerate([X, stiff]):
        plain = simulated(x)
        assert set(found) == set(plain.data_vars)
        for name, values in found.items():
            np.testing.assert_allclose(values[k], plain[name], rtol=1e-7, atol=1e-30)
    assert all(np.isnan(values[2:]).all() for values in found.values())


def test_both_modes_agree_with_differences_by_rates_times_and_the_start():
    wanted = differences(cases, X)
    forward, reverse = jit(lambda x: (jax.jacfwd(cases)(x), jax.grad(cases)(x)))(X)
    np.testing.assert_allclose(forward, wanted, rtol=1e-6)
    np.testing.assert_allclose(reverse, forward, rtol=1e-9)


@pytest.mark.parametrize("room", [1, 4, 5, 64])
def test_a_loop_is_taken_backward_whether_or_not_its_record_holds_it(room):
    def power(x, turns):
        return reversible_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, c[1] * x), (0, x), room)[1]

    turns = np.array([0, 3, 10])
    found = jax.vmap(jax.grad(power), (None, 0))(1.1, turns)
    np.testing.assert_allclose(found, (turns + 1) * 1.1**turns)


@pytest.mark.slow
def test_the_gradient_of_stiff_and_mild_runs_side_by_side():
    points = np.array([X, X * [1e6, 1, 2e6, 1, 1, 1]])
    found = jit(jax.grad(lambda points: jax.vmap(cases)(points).sum()))(points)
    for x, gradient in zip(points, found, strict=True):
        np.testing.assert_allclose(gradient * x, differences(cases, x) * x, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_the_time_of_a_jump_that_is_not_declared_has_no_derivative():
    undeclared = MODEL.replace(jumps=())
    found = jit(jax.grad(lambda x: simulated(x, model=undeclared)["cumulative_I"][-1]))(X)
    assert np.isnan(found[1])
    np.testing.assert_allclose(np.delete(found, 1), np.delete(differences(cases, X), 1), rtol=1e-4)


@pytest.mark.slow
def test_a_parameter_that_varies_in_time_may_hold_traced_values():
    def late(x):
        window = js.forcing.Window(x[0], 2.0, 0.6, 0.3, period=10.0)
        return js.simulate(MODEL, TIMES, dict(gamma=window, beta=lambda t: 0.9 + x[1] * t))["I"][-1]

    x = np.array([0.7, 0.01])
    np.testing.assert_allclose(jax.jacfwd(late)(x), differences(late, x), rtol=1e-5)


@pytest.mark.slow
def test_float32_warns_and_is_close():
    with jax.enable_x64(False), pytest.warns(js.ModelWarning, match="jax_enable_x64"):
        found = jit(lambda x: simulated(x, model=MODEL.replace())["cumulative_I"][-1])(X.astype("f4"))
    assert found.dtype == np.float32 and float(found) == pytest.approx(float(cases(X)), rel=1e-3)


def test_what_cannot_be_differentiated_is_refused():
    name = next(iter(LATENCY.params))
    with pytest.raises(js.ModelError, match="cannot be differentiated"):
        jax.grad(lambda x: js.simulate(LATENCY, TIMES, {name: x})["I"][-1])(0.2)
    with pytest.raises(js.ModelError, match="first derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(cases)), X)


@pytest.mark.slow
def test_nuts_recovers_the_parameters_of_the_manual_s_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = "".join(text for _, text in run(DOCS / "inference.md", with_pictures=True))
    rows = {name: row for name, *row in map(str.split, printed.splitlines())}
    for name in ("beta", "eps", "reporting"):
        truth, low, median, high = map(float, rows[name])
        assert abs(median - truth) < 0.75 * (high - low) < 0.1 * truth  # three standard deviations
