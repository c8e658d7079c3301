"""`r0` under the user's own `jit`, `vmap`, `grad` and `jacfwd`, and gradients against differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import HOST_VECTOR, SEIR
from pulsed_models import SPRAYED
from question_models import STRAINS
from user_jit import jit

import jaxseason as js


def breeding(t, y, p):
    """Seasonal logistic vectors, sprayed for a while, beside a closed population of hosts."""
    death = p.death * jnp.where((t - p.start) % p.period < p.length, 2.0, 1.0)
    births = p.births * (1 + p.eps * jnp.cos(2 * jnp.pi * t / p.period)) * y.N * (1 - y.N)
    new = (p.beta * jnp.array([1.0, 0.5])).sum() * y.N * y.S * y.I
    rates = dict(N=births - death * y.N, S=-new, E=new - p.sigma * y.E, I=p.sigma * y.E - death * y.I)
    return rates, dict(E=new)


BREEDING = js.Model(
    breeding,
    lambda p: dict(N=0.1, S=p.hosts, E=0.0, I=0.0),
    ["E", "I"],
    dict(death=0.3, births=1.0, eps=0.6, start=2.0, length=3.0, period=12.0, sigma=0.7, hosts=2.0)
    | dict(beta=np.array([0.4, 0.2])),
    "period",
)


def differences(function, model, params):
    for name, value in {**model.params, **params}.items():
        for step in 1e-4 * np.diag(np.atleast_1d(value)):
            step = step.reshape(np.shape(value))
            up, down = (function(model, params | {name: value + s}, rtol=1e-11) for s in (step, -step))
            yield (up - down) / (2 * step.sum())


@pytest.mark.parametrize("sigma", [0.7, pytest.param(3e4, marks=pytest.mark.slow)], ids=["mild", "stiff"])
def test_gradients_through_the_orbit_the_jumps_the_period_and_the_state(sigma):
    found = js.sweep(BREEDING, {}, dict(sigma=sigma), gradients="all")
    assert found.wrt.values.tolist()[-2:] == ["beta[0]", "beta[1]"]
    wanted = list(differences(js.r0, BREEDING, dict(sigma=sigma)))
    np.testing.assert_allclose(found.gradient, wanted, rtol=1e-4, atol=1e-10)


def test_jit_vmap_and_both_modes_on_mild_stiff_and_failing_points():
    sigmas = np.array([0.125, 1440.0, np.nan])
    up, down = (
        np.array([js.r0(SEIR, dict(sigma=s * f), rtol=1e-11) for s in sigmas[:2]]) for f in (1.001, 0.999)
    )

    def r0(sigma):
        return js.r0(SEIR, dict(sigma=sigma))

    @jax.jit
    def in_both_modes(sigmas):
        values, push = jax.linearize(jax.vmap(r0), sigmas)
        return values, push(jnp.ones(3)), jax.linear_transpose(push, sigmas)(jnp.ones(3))[0]

    with jax.enable_x64(True):
        values, forward, reverse = map(np.asarray, in_both_modes(sigmas))
    np.testing.assert_allclose(values, [1.933877375, 1.999182905, np.nan], rtol=1e-6)
    np.testing.assert_allclose(forward[:2], (up - down) / (0.002 * sigmas[:2]), rtol=1e-3)
    np.testing.assert_allclose(reverse, forward, rtol=1e-12)


def test_float32_under_a_transformation_warns_and_all_three_have_gradients():
    model = HOST_VECTOR.replace()
    for function in (js.r0, js.r0_averaged, js.growth_rate):
        with pytest.warns(js.ModelWarning, match="jax_enable_x64"):
            value, slope = jax.value_and_grad(lambda s, f=function: f(model.replace(), dict(scale=s)))(1.0)
        assert value.dtype == np.float32
        assert value == pytest.approx(function(model), rel=1e-4, abs=1e-5)
        assert slope == pytest.approx(*differences(function, model, {}), rel=1e-3)


@pytest.mark.parametrize(
    "verb",
    [
        lambda model, params: js.sweep(model, {}, params),
        lambda model, params: js.sweep_outcomes(model.replace(params=params), dict(scale=[1]), horizon=1),
        lambda model, params: js.simulate(model, [0, 1], params, grid=dict(scale=[1])),
        lambda model, params: js.frozen_r0(model, [0], params),
        lambda model, params: js.expected_cases(model, [0], params),
        lambda model, params: js.branch(model, "scale", (0, params["scale"])),
        js.check,
        js.routes,
        js.symbolic,
        js.elasticities,
        js.endemic_orbit,
    ],
)
@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_verb_that_cannot_be_traced_says_so(verb, transformation):
    with pytest.raises(js.ModelError, match="cannot run under jit, vmap, grad or jacfwd"):
        transformation(lambda scale: verb(HOST_VECTOR, dict(scale=scale)))(1.0)


def test_a_constant_rounded_to_float32_is_reported_where_it_defeats_rtol():
    with pytest.warns(js.ModelWarning, match="rounded to float32"):
        js.r0(SEIR.replace(params=dict(beta=jnp.array(0.2))), rtol=1e-9)


def test_an_array_that_the_field_captures_keeps_its_digits_after_a_trace_in_float32():
    rates = np.array([0.1, 0.3])
    model = js.Model(
        lambda t, y, p: (dict(I=(rates - 1) * y.I), dict(I=rates * y.I)), dict(I=np.ones(2)), "I", {}, 1
    )
    in_float32 = jax.make_jaxpr(lambda: js.r0(model, rtol=1e-3))()
    assert in_float32.out_avals[0].dtype == np.float32
    assert js.r0(model, rtol=1e-10) == pytest.approx(0.3, rel=1e-10)


def test_an_array_that_the_user_s_own_trace_holds_in_float32_is_refused():
    rates = np.array([0.1, 0.3])
    held = jax.make_jaxpr(lambda x: rates * x)(1.0)
    model = js.Model(lambda t, y, p: (dict(I=-y.I), dict(I=rates * y.I)), dict(I=np.ones(2)), "I", {}, 1)
    with pytest.raises(js.ModelError, match="Make the array a parameter"):
        js.r0(model)
    assert held.out_avals[0].dtype == np.float32


@pytest.mark.parametrize(
    ("model", "name", "solver"),
    [
        pytest.param(SPRAYED, "kill", None, marks=pytest.mark.slow),
        pytest.param(js.invading(STRAINS, "I2"), "beta2", None, marks=pytest.mark.slow),
        (HOST_VECTOR, "scale", diffrax.Tsit5()),
    ],
    ids=["pulses", "invasion", "solver"],
)
def test_jit_gives_what_a_plain_call_does(model, name, solver):
    with jax.enable_x64(True):
        found = jit(lambda x: js.r0(model, {name: x}, solver=solver))(model.params[name])
    assert float(found) == pytest.approx(js.r0(model), rel=2e-6)
