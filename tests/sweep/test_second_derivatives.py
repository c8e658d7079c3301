"""Hessians of R0 and of the growth rate, against references, closed forms and differences of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delayed_models import LATENCY
from question_models import TWO_ROUTES
from user_jit import jit

import jaxseason as js


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def by(names, model, verb=js.r0, params=None, **options):
    """The verb as a function of one vector, and that vector."""
    values = {**model.params, **(params or {})}

    def function(x):
        return verb(model, values | dict(zip(names, x, strict=True)), **options)

    return function, np.array([values[name] for name in names], float)


def assert_agrees_with_differences(names, model, verb=js.r0, params=None, step=1e-3):
    function, x = by(names, model, verb, params)
    gradient = jax.grad(by(names, model, verb, params, rtol=1e-9)[0])
    wanted = np.array([(gradient(x + h) - gradient(x - h)) / (2 * h.sum()) for h in step * np.diag(x)])
    scale = np.outer(x, x)
    found = jax.hessian(function)(x) * scale
    np.testing.assert_allclose(found, wanted * scale, rtol=1e-3, atol=1e-4 * abs(found).max())


def test_the_hessian_of_two_routes_in_every_order_of_the_modes():
    function, x = by(["c", "swing"], TWO_ROUTES)
    wanted = [[18.984634, 1.3815409], [1.3815409, -0.8350629]]
    for second in (jax.hessian(function), jax.jacfwd(jax.jacfwd(function)), jax.jacrev(jax.grad(function))):
        np.testing.assert_allclose(second(x), wanted, rtol=3e-5)
    mixed = jax.grad(lambda swing: jax.grad(lambda c: js.r0(TWO_ROUTES, dict(c=c, swing=swing)))(0.06))(0.8)
    assert mixed == pytest.approx(wanted[0][1], rel=3e-5)


def strains(t, y, p):
    """Each has its own season, which is a window for the first and a clipped cosine for the second."""
    first = p.beta * ((t - p.start) % 10 < p.length) * y.S * y.A
    second = p.rival * jnp.maximum(jnp.cos(jnp.pi * t / 5) + p.lift, 0) * y.S * y.B
    rates = dict(S=-first - second, A=first - p.gamma * y.A, B=second - p.gamma * y.B)
    return rates, dict(A=first, B=second)


STRAINS = js.Model(
    strains,
    lambda p: dict(S=p.hosts, A=0.0, B=0.0),
    ["A", "B"],
    dict(beta=3.0, start=1.0, length=3.0, rival=0.5, lift=0.3, gamma=0.5, hosts=1.5),
    10.0,
)
NAMES = ["beta", "length", "rival", "lift", "gamma", "hosts"]


def closed_form(x):
    beta, length, rival, lift, gamma, hosts = x
    clipped = (jnp.sqrt(1 - lift**2) + lift * jnp.arccos(-lift)) / jnp.pi
    return jnp.maximum(beta * length / 10, rival * clipped) * hosts / gamma


@pytest.mark.parametrize("params", [{}, dict(rival=4.0)], ids=["jump", "kink"])
def test_a_moving_jump_a_moving_kink_and_a_closed_population(params):
    function, x = by(NAMES, STRAINS, params=params)
    np.testing.assert_allclose(jax.hessian(function)(x), jax.hessian(closed_form)(x), rtol=3e-5, atol=1e-6)


@pytest.mark.parametrize(
    "params",
    [dict(rival=0.9 * np.pi, lift=0.0, start=0.5), dict(length=1.5, lift=0.0, beta=9.0)],
    ids=["tie", "a jump leaves a kink"],
)
def test_where_there_is_no_second_derivative_it_is_nan(params):
    function, x = by(NAMES, STRAINS, params=params)
    with pytest.warns(js.ModelWarning, match="second derivatives are NaN"):
        assert np.isnan(jax.hessian(function)(x)).all()


def test_what_has_no_further_derivative_is_refused():
    with pytest.raises(js.ModelError, match="averaged R0 has first derivatives only"):
        jax.hessian(lambda c: js.r0_averaged(TWO_ROUTES, dict(c=c)))(0.06)
    with pytest.raises(js.ModelError, match="Only first and second"):
        jax.grad(jax.hessian(lambda c: js.r0(TWO_ROUTES, dict(c=c))))(0.06)
    with pytest.raises(js.ModelError, match="A second derivative is not available with the delays"):
        jax.hessian(by([next(iter(LATENCY.params))], LATENCY)[0])(np.ones(1))


def vectors(t, y, p):
    """Logistic, with a root at the end of their season, and culled once a year."""
    season = jnp.cos(2 * jnp.pi * t / p.period) + p.lift
    births, new = p.births * jnp.sqrt(jnp.maximum(season, 0)) ** p.power, p.beta * y.N * y.I
    rates = dict(N=(births * (1 - y.N) - p.death) * y.N, E=new - p.sigma * y.E, I=p.sigma * y.E - 0.4 * y.I)
    return rates, dict(E=new)


VECTORS = js.Model(
    vectors,
    dict(N=0.5, E=0.0, I=0.0),
    ["E", "I"],
    dict(period=12.0, lift=0.4, births=2.0, power=2.0, death=0.3, beta=1.5, sigma=0.7, day=5.0, cull=0.5),
    "period",
    pulses=[js.Pulse("day", lambda y, p: dict(N=(1 - p.cull) * y.N, I=(1 - p.cull / 2) * y.I))],
)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [js.r0, js.growth_rate])
@pytest.mark.parametrize(
    "params",
    [{}, dict(sigma=3e4), dict(power=1.0), dict(births=60.0, death=12.0)],
    ids=["mild", "stiff", "root", "crash"],
)
def test_an_orbit_that_moves_with_pulses_and_a_period_that_varies(verb, params):
    assert_agrees_with_differences(["period", "lift", "death", "day", "cull"], VECTORS, verb, params)


@pytest.mark.slow
def test_under_jit_and_vmap():
    function, x = by(["c", "swing"], TWO_ROUTES)
    points = np.array([x, 1.1 * x, np.nan * x])
    plain = [jax.hessian(function)(point) for point in points]
    for mapped in (jax.vmap(jax.hessian(function)), jit(jax.vmap(jax.hessian(function)))):
        np.testing.assert_allclose(mapped(points), plain, rtol=1e-4)
