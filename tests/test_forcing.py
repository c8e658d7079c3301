import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, make_interp_spline

import jaxseason as js
from jaxseason._tracing.binding import bind
from jaxseason.forcing import Harmonics, Interpolant, Window, briere, quadratic

MONSOON = np.array([0.0, 0.0, 0.01, 0.0, 0.4, 18.0, 27.0, 19.0, 11.0, 2.5, 0.3, 0.0])
TIMES = np.linspace(-400, 800, 2401)


def interval_means(curve, n):
    nodes, weights = np.polynomial.legendre.leggauss(3)
    return curve((np.arange(n)[:, None] + (nodes + 1) / 2) * 365 / n) @ weights / 2


def test_harmonics_follow_their_formula():
    expected = 20 + 4 * np.cos(2 * np.pi * (TIMES - 15) / 360) + np.cos(4 * np.pi * (TIMES - 100) / 360)
    np.testing.assert_allclose(Harmonics(20, [4, 1], [15, 100], period=360)(TIMES), expected, rtol=1e-14)


def test_a_window_wraps_and_holds_its_start_but_not_its_end():
    window = Window(350, 30, inside=2, outside=1)
    assert window([349.9, 350, 0, 14.9, 15, -10, 730]).tolist() == [1, 2, 2, 2, 1, 2, 2]
    assert window.jumps.tolist() == [350, 15]


def test_a_window_may_be_empty_or_cover_the_period():
    assert not Window(10, 0)(TIMES).any()
    assert Window(10, 365)(TIMES).all()


@pytest.mark.parametrize("n", [3, 12, 365])
def test_point_values_give_scipys_periodic_cubic_spline(n):
    values = np.random.default_rng(n).normal(size=n)
    spline = CubicSpline(np.linspace(0, 365, n + 1), np.append(values, values[0]), bc_type="periodic")
    np.testing.assert_allclose(Interpolant(values, means=False)(TIMES), spline(TIMES), atol=1e-11)


def test_means_give_the_derivative_of_scipys_quintic_spline_through_the_running_sum():
    running = np.append(0, np.cumsum(MONSOON - MONSOON.mean())) * 365 / 12
    running[-1] = 0
    spline = make_interp_spline(np.linspace(0, 365, 13), running, k=5, bc_type="periodic")
    np.testing.assert_allclose(Interpolant(MONSOON)(TIMES), MONSOON.mean() + spline(TIMES, 1), atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 12, 365])
@pytest.mark.parametrize("means", [True, False])
def test_a_nonnegative_curve_keeps_its_data_and_its_slope(n, means):
    rng = np.random.default_rng(n)
    values = rng.exponential(size=n) ** 3 * (rng.random(n) < 0.6)
    curve = Interpolant(values, means=means, nonnegative=True)
    kept = interval_means(curve, n) if means else curve(curve.jumps)
    np.testing.assert_allclose(kept, values, atol=1e-11)
    assert curve(np.linspace(0, 365, 50 * n)).min() >= 0
    step = 1e-6 * 365 / n
    bend = curve(curve.jumps + step) - 2 * curve(curve.jumps) + curve(curve.jumps - step)
    assert abs(bend).max() <= 1e-9 * values.max()  # a kink would give about 1e-6


def test_the_limit_acts_only_where_it_is_needed():
    assert Interpolant(MONSOON)(TIMES).min() < -0.1
    wet = MONSOON + 30
    np.testing.assert_array_equal(Interpolant(wet, nonnegative=True)(TIMES), Interpolant(wet)(TIMES))


def test_a_batch_is_what_vmap_builds_and_nan_stays_in_its_cell():
    cells = np.stack([MONSOON, np.where(MONSOON > 20, np.nan, MONSOON), MONSOON[::-1]])
    batch = Interpolant(cells, nonnegative=True)
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(lambda values: Interpolant(values, nonnegative=True)))(cells)
        traced = jax.jit(jax.vmap(lambda curve: curve(200.0)))(batch)
    for ours, theirs in zip(jax.tree.leaves(batch), jax.tree.leaves(mapped), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12, strict=True)
    singly = [Interpolant(values, nonnegative=True)(200.0) for values in cells]
    assert np.isnan(singly).tolist() == [False, True, False]
    np.testing.assert_allclose(batch(200.0), singly)
    np.testing.assert_allclose(traced, singly)


def test_masked_values_count_as_nan():
    assert np.isnan(Interpolant(np.ma.masked_greater(MONSOON, 20))(0.0))


@pytest.mark.parametrize("forcing", [Harmonics(1, 0.1), Window(1, 2), Interpolant(MONSOON)], ids=type)
def test_plain_calls_keep_float64_and_traced_calls_agree(forcing):
    assert {leaf.dtype for leaf in jax.tree.leaves(forcing)} == {np.dtype(np.float64)}
    assert forcing(TIMES).dtype == np.float64
    assert np.isnan(forcing(np.nan))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(lambda f, t: f(t))(forcing, TIMES), forcing(TIMES), atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: Harmonics(x, [x, 2 * x], [10 * x, 3], period=300 + x)(50.0),
        lambda x: Window(10 * x, 340 * x, inside=x**2).jumps[1] + Window(0, 9, inside=x**2)(1.0),
        lambda x: Interpolant(MONSOON**x, nonnegative=True, period=360 + x)(130.0),
        lambda x: Interpolant(x * MONSOON, means=False)(100 * x),
        lambda x: briere(20 * x, 1e-4 * x, 10 * x, 30 * x) + quadratic(x, -x, 9, x),
    ],
)
def test_gradients_match_finite_differences(function):
    with jax.enable_x64(True):
        gradient = float(jax.jit(jax.grad(function))(1.3))
    assert gradient == pytest.approx((function(1.3 + 1e-6) - function(1.3 - 1e-6)) / 2e-6, rel=1e-6)


def test_trait_curves_are_cut_off_with_finite_gradients():
    T = np.array([-5.0, 10.0, 26.0, 30.0, 45.0])
    assert briere(T, 0.5, 10, 30).tolist() == [0, 0, 0.5 * 26 * 16 * 2, 0, 0]
    assert quadratic(T, -1, 40, -300).tolist() == [0, 0, 64, 0, 0]
    assert briere(-1.0, 1, -3, 30) == 0
    assert np.isnan([briere(np.nan, 1, 10, 30), quadratic(np.nan, -1, 40, -300)]).all()
    slopes = jax.jit(jax.grad(lambda *args: briere(*args).sum(), (0, 1, 2, 3)))(T, 0.5, 10.0, 30.0)
    assert all(jnp.isfinite(slope).all() for slope in slopes)


def test_a_model_takes_the_jumps_of_its_forcings():
    forcings = dict(temperature=Window(350, 30, 25, 20), rainfall=Interpolant([1.0, 2.0]))
    system, inputs = bind(js.catalogue.load("malaria_rainfall"), forcings)
    assert sorted(system.jumps(inputs).tolist()) == [0, 15, 182.5, 350]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Interpolant([]), "needs a list"),
        (lambda: Interpolant(3.0), "needs a list"),
        (lambda: Interpolant(["wet", "dry"]), "real number"),
        (lambda: Interpolant([1, np.inf]), "infinite"),
        (lambda: Interpolant([1, -999], nonnegative=True), "negative, as -999"),
        (lambda: Window(0, -1), "length cannot be negative"),
        (lambda: Window(0, 1, period=0), "one positive number"),
        (lambda: Harmonics(0, [1, 2], [1, 2, 3]), "as many as amplitudes"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(js.ModelError, match=message):
        build()
