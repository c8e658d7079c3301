import json

import births_model
import jax
import numpy as np
import pytest
from births_model import PARAMS, exact, model
from command_line import refusal, run

import jaxseason as js
from jaxseason._sensitivity.brackets import Bracket, close_in

MODEL = births_model.__file__
EDGE = np.sqrt(1 - 1 / exact(x=0.0))  # R0 = 1 at x = ±EDGE


def test_the_threshold_is_the_closed_form():
    found = js.threshold(model, "x", (0, 0.9))
    assert isinstance(found, np.float64) and found == pytest.approx(EDGE, rel=3e-6)
    assert js.threshold(model, "x", (-1, 0), dict(beta=0.5)) == pytest.approx(
        -np.sqrt(1 - 1 / exact(x=0.0, beta=0.5)), rel=1e-6
    )


def test_a_threshold_may_lie_on_a_bound_or_among_many_decades():
    assert js.threshold(model, "x", (EDGE, 0.9)) == pytest.approx(EDGE, rel=1e-5)
    assert js.threshold(model, "x", (0, EDGE)) == pytest.approx(EDGE, rel=1e-5)
    beta = 0.15 / exact(x=1e-3)
    assert exact(x=js.threshold(model, "x", (1e-9, 0.9), dict(beta=beta)), beta=beta) == pytest.approx(
        1, 1e-6
    )


@pytest.mark.parametrize(
    "bounds, params, message",
    [
        ((0.6, 0.9), {}, "does not cross 1 .* stays below.* nearest at x = 0.6"),
        ((-0.9, 0.9), {}, "passes 1 at 2 values of x: between -0.*; between 0"),
        ((0, 0.9), dict(cliff=0.25), "jumps over 1, from 1.* to 0.1.* at x = 0.25\\. "),
        ((2, 3), {}, "There is no R0 .* new infection is negative"),
        ((1, 0), {}, "two finite numbers"),
        ((0, np.inf), {}, "two finite numbers"),
        (0.5, {}, "two finite numbers"),
        ((), {}, "two finite numbers"),
        ((0, 1), dict(x=[0.1, 0.2]), "an array"),
    ],
)
def test_it_says_why_there_is_no_threshold(bounds, params, message):
    with pytest.raises(js.ModelError, match=message):
        js.threshold(model, "x", bounds, params)


def test_values_without_r0_are_reported():
    with pytest.warns(js.ModelWarning, match="negative_infection.*would go unseen"):
        assert js.threshold(model, "x", (0, 1.5)) == pytest.approx(EDGE, rel=3e-6)


def test_brackets_tell_steep_from_broken():
    shapes = [
        lambda x: np.tanh(1e4 * (x - 0.3)),
        lambda x: 30 * np.sqrt(np.maximum(x - 0.3, 0)) - 1,
        lambda x: np.where(x < 0.3, -0.01, 0.01),
        lambda x: np.where(abs(x - 0.3) < 0.01, np.nan, x - 0.3),
    ]
    ends = np.array([[0, 1, shape(0.0), shape(1.0)] for shape in shapes]).T
    found = close_in(
        lambda rows, x: np.array([*map(lambda k, v: shapes[k](v), rows, x)]), Bracket(*ends), 9, 1e-6
    )
    assert found.is_settled(1e-6).tolist() == [True, True, False, False]
    np.testing.assert_allclose(found.root[:3], [0.3, 0.3 + 1 / 900, 0.3], rtol=1e-8)
    assert found.low[3] <= 0.29 and found.high[3] >= 0.31


@pytest.mark.slow
def test_the_threshold_is_differentiable_and_nan_where_it_fails():
    @jax.value_and_grad
    def solve(beta, low, cliff):
        return js.threshold(model, "x", (low, 0.9), dict(beta=beta, cliff=cliff))

    with jax.enable_x64(True):
        value, slope = solve(0.15, 0.0, 2.0)
        failures = [
            float(solve(*given)[0]) for given in [(0.01, 0.0, 2.0), (0.15, -0.9, 2.0), (0.15, 0.0, 0.25)]
        ]
    assert float(value) == pytest.approx(EDGE, rel=3e-6)
    assert float(slope) == pytest.approx((1 - EDGE**2) / (2 * EDGE * PARAMS["beta"]), rel=1e-5)
    assert np.isnan(failures).all()


def test_every_point_of_the_curve_has_r0_one_even_on_a_coarse_lattice():
    curve = js.threshold_curve(model, dict(beta=(0.05, 0.3), x=(-0.9, 0.9)), lines=7)
    np.testing.assert_allclose(exact(beta=curve.beta, x=curve.x), 1, rtol=1e-6)
    steps = np.diff(curve.x)
    assert curve.sizes["point"] > 10 and not curve.piece.any() and not curve.jump.any()
    assert (steps > 0).all() or (steps < 0).all()


def test_a_curve_in_two_pieces_and_with_a_jump(tmp_path):
    with pytest.warns(js.ModelWarning, match="jumps over 1"):
        curve = js.threshold_curve(model, dict(beta=(0.2, 0.3), x=(-0.9, 0.9)), dict(cliff=0.25), lines=9)
    broken, whole = curve.isel(point=curve.jump), curve.isel(point=~curve.jump)
    np.testing.assert_allclose(broken.x, np.full(9, 0.25), rtol=1e-10)
    np.testing.assert_allclose(exact(beta=whole.beta, x=whole.x), 1, rtol=1e-6)
    assert {broken.piece.values[0], whole.piece.values[0]} == {0, 1}
    js.save(curve, tmp_path / "curve.csv")
    ax = js.plot.threshold_curve(js.load(tmp_path / "curve.csv"))
    assert [line.get_linestyle() for line in ax.lines] == ["-", ":"] and ax.get_xlim() == (0.2, 0.3)


def test_a_plane_without_a_curve_or_with_flags_says_so():
    with pytest.raises(js.ModelError, match="does not cross 1"):
        js.threshold_curve(model, dict(beta=(0.01, 0.02), x=(0, 0.9)), lines=3)
    with pytest.warns(js.ModelWarning, match="negative_infection"):
        js.threshold_curve(model, dict(beta=(0.1, 0.3), x=(0, 1.3)), lines=9)


def test_the_command_gives_a_value_or_a_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one = json.loads(run("threshold --vary x=0:0.9 --json --plot one.png", MODEL).out)
    assert one["threshold"] == pytest.approx(EDGE, rel=3e-6) and (tmp_path / "one.png").exists()
    status, out, _ = run("threshold --vary beta=0.05:0.3 --vary x=0:0.9 --lines 5 -o curve.nc", MODEL)
    assert status == 0 and len(out.splitlines()) == 1 + js.load("curve.nc").sizes["point"]
    assert run("plot curve.nc").status == 0
    assert "2 values" in refusal("threshold --vary x=-0.9:0.9", MODEL)
    assert "also fixed" in refusal("threshold --vary x=0:1 --set x=0.1", MODEL)
