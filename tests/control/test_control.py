import json

import jax.numpy as jnp
import numpy as np
import pytest
from command_line import refusal, run
from numpy.testing import assert_allclose

import jaxseason as js
from jaxseason._control.economics import ratios


def linear(t, y, p):
    pulse = jnp.where(abs(t - 1.234) < 0.003, p.pulse, 0.0)
    return dict(x=(p.a + pulse) * y.x + p.u), dict(x=p.a * y.x)


LINEAR = js.Model(linear, dict(x=1.0), ["x"], dict(a=0.5, u=0.0, pulse=0.0, reward=0.0), 5.0)


def quadratic(t, y, p):
    return y.x**2 + p.u**2 - p.reward


def sir(t, y, p):
    new = p.beta * (1 - p.masks) * y.S * y.I
    return dict(S=-new - p.vaccine * y.S, I=new - p.gamma * y.I), dict(I=new)


SIR = js.Model(sir, dict(S=0.99, I=0.01), ["I"], dict(beta=0.5, gamma=0.2, masks=0, vaccine=0, idle=0), 365.0)
CONTROLS = dict(vaccine=(0, 0.1), masks=(0, 0.5))


def burden(t, y, p):
    return y.I + 2 * p.vaccine**2 + 0.3 * p.masks**2


def riccati(times, a=0.5):
    """The least cost, and the control, of x' = a x + u from x = 1."""
    root, left = np.hypot(a, 1), times[-1] - times
    below = root * np.cosh(root * left) - a * np.sinh(root * left)
    return np.sinh(root * left[0]) / below[0], -np.sinh(root * left) / below[0]


@pytest.mark.parametrize(("bound", "reward"), [(5, 0), (1e4, 0), (5, 0.7807), (5, 10)])
def test_a_linear_quadratic_problem_has_its_closed_form(bound, reward):
    problem = dict(controls=dict(u=(-bound, bound)), horizon=2)
    result = js.optimal_control(LINEAR, quadratic, dict(reward=reward), **problem)
    cost, control = riccati(result.schedules.time.values)
    assert result.converged and isinstance(result.cost, float)
    assert result.cost == pytest.approx(cost - 2 * reward, abs=1e-7)
    assert_allclose(result.schedules.u, control, atol=5e-4)


def test_a_pulse_that_long_steps_miss_is_found():
    problem = dict(controls=dict(u=(-5, 5)), horizon=2, intervals=5)
    blind = js.optimal_control(LINEAR, quadratic, **problem)
    result = js.optimal_control(LINEAR, quadratic, dict(pulse=100.0), **problem)
    assert result.converged and result.cost > 1.05 * blind.cost
    assert result.schedules.u[0] < 1.05 * blind.schedules.u[0]


def test_a_stiff_model_is_steered():
    result = js.optimal_control(LINEAR, quadratic, dict(a=-1e6), controls=dict(u=(1, 5)), horizon=2)
    assert result.converged and result.cost == pytest.approx(2 + 0.5e-6, abs=1e-9)


def forward_backward_sweep(steps=600, end=60.0, beta=0.5, gamma=0.2):
    """Pontryagin's conditions for SIR, by Runge-Kutta steps with the controls at whole and half steps."""
    h, controls = end / steps, np.zeros((2 * steps + 1, 2))

    def march(rates, first, rows, h):
        path = [np.array(first)]
        for a, b, c in zip(rows[:-1:2], rows[1::2], rows[2::2], strict=True):
            y = path[-1]
            k1 = rates(*y, *a)
            k2 = rates(*(y + h / 2 * k1), *b)
            k3 = rates(*(y + h / 2 * k2), *b)
            k4 = rates(*(y + h * k3), *c)
            path += [y + h * (5 * k1 + 4 * k2 + 4 * k3 - k4) / 24, y + h * (k1 + 2 * k2 + 2 * k3 + k4) / 6]
        return np.array(path)

    def forward(S, I, _, v, m):
        new = beta * (1 - m) * S * I
        return np.array([-new - v * S, new - gamma * I, I + 2 * v**2 + 0.3 * m**2])

    def backward(a, b, S, I, v, m):
        gain = (a - b) * beta * (1 - m)
        return np.array([gain * I + a * v, gain * S + b * gamma - 1])

    for _ in range(200):
        S, I, cost = march(forward, [0.99, 0.01, 0], controls, h).T
        a, b = march(backward, [0.0, 0.0], np.column_stack([S, I, controls])[::-1], -h)[::-1].T
        best = np.column_stack([a * S / 4, (b - a) * beta * S * I / 0.6]).clip(0, [0.1, 0.5])
        if abs(best - controls).max() < 1e-6:
            return cost[-1], controls[:: steps // 100]
        controls += 0.3 * (best - controls)
    raise AssertionError("the sweep has not converged")


@pytest.fixture(scope="module")
def best():
    return js.optimal_control(SIR, burden, controls=CONTROLS, horizon=60)


def test_sir_agrees_with_a_forward_backward_sweep(best):
    cost, controls = forward_backward_sweep()
    assert best.converged and best.cost == pytest.approx(cost, rel=2e-6)
    assert_allclose(best.schedules.to_dataframe(), controls, atol=1e-3)
    assert best.schedules.vaccine[0] == 0.1


def test_the_schedules_reproduce_the_trajectory(best):
    again = js.simulate(SIR, best.trajectory.time, dict(best.schedules))
    for name in again:
        assert_allclose(best.trajectory[name], again[name], rtol=1e-7)
    assert best.trajectory.cumulative_cost[-1] == pytest.approx(best.cost)
    panels = js.plot.control(best)
    assert [ax.get_ylabel() for ax in panels] == ["vaccine", "masks", "$I$"]
    assert_allclose(panels[1].lines[0].get_ydata(), best.schedules.masks)


def test_a_search_cut_short_says_so():
    with pytest.warns(js.ModelWarning, match="not converged"):
        assert not js.optimal_control(SIR, burden, controls=CONTROLS, horizon=60, evaluations=1).converged


def test_a_control_without_effect_is_named_and_left_unused():
    with pytest.warns(js.ModelWarning, match=r"does not respond to reward\."):
        controls = dict(u=(-5, 5), reward=(0, 1))
        result = js.optimal_control(LINEAR, lambda t, y, p: y.x**2 + p.u**2, controls=controls, horizon=2)
    assert not result.schedules.reward.any()


def test_an_optimum_that_drains_a_compartment_is_flagged():
    with pytest.warns(js.ModelWarning, match="x goes negative"):
        js.optimal_control(LINEAR, quadratic, controls=dict(u=(-5, -4)), horizon=2)


def test_each_entry_of_an_array_has_its_schedule():
    def field(t, y, p):
        return dict(x=p.a * y.x + p.u), dict(x=p.a * y.x)

    model = js.Model(field, dict(x=np.ones(2)), ["x"], dict(a=[0.5, -1.0], u=np.zeros(2), reward=0.0), 5.0)
    result = js.optimal_control(model, quadratic, controls=dict(u=(-5, 5)), horizon=2)
    costs, controls = zip(*(riccati(result.schedules.time.values, a) for a in (0.5, -1.0)), strict=True)
    assert result.cost == pytest.approx(sum(costs), rel=1e-7)
    assert_allclose(result.schedules.u.T, controls, atol=5e-4)


def test_strategies_are_compared_by_their_own_runs(best):
    calls = []
    result = js.compare_strategies(
        SIR, burden, controls=CONTROLS, horizon=60, progress=lambda *call: calls.append(call)
    )
    table = result.table
    assert list(table.index) == ["none", "vaccine", "masks", "vaccine + masks"] and table.converged.all()
    assert table.cost.iloc[-1] == pytest.approx(best.cost, rel=1e-7) and table.cost.idxmax() == "none"
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]
    assert not result.results["masks"].schedules.vaccine.any()
    times = np.linspace(0, 60, 2001)
    for name, row in table.iterrows():
        u = result.results[name].schedules
        assert_allclose(row.infections, js.simulate(SIR, u.time, dict(u)).cumulative_I[-1], rtol=1e-6)
        u = u.interp(time=times)
        assert_allclose(
            row.spending, np.trapezoid(2 * u.vaccine**2 + 0.3 * u.masks**2, times), rtol=1e-4, atol=1e-12
        )
    assert_allclose(table.averted, table.infections["none"] - table.infections)
    marks = js.plot.strategies(result).lines[1:]
    assert [mark.get_markerfacecolor() == "none" for mark in marks] == list(table.dominated)


def test_dominance_and_ratios():
    strategies = dict(
        none=(0, 100), cheap=(10, 60), beaten=(20, 70), mixed=(40, 55), dear=(50, 40), twin=(50.001, 39.999)
    )
    icer, dominated = ratios(*np.array(list(strategies.values())).T)
    assert list(dominated) == [False, False, True, True, False, True]
    assert_allclose(icer, [np.nan, 10 / 40, np.nan, np.nan, 40 / 20, np.nan])
    icer, dominated = ratios(np.array([0.0, -5.0]), np.array([100.0, 50.0]))
    assert list(dominated) == [True, False] and np.isnan(icer).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(controls=dict(mask=(0, 1))), "Did you mean 'masks'"),
        (dict(controls=["masks"]), "dict of name"),
        (dict(controls=dict(masks=(1, 0))), "lower first"),
        (dict(controls=dict(masks=(0, np.inf))), "finite"),
        (dict(horizon=-1), "positive time"),
        (dict(horizon=1e12), "Shorten it"),
        (dict(intervals=10**6), "20,000"),
        (dict(cost=3.0), "must be a function"),
        (dict(cost=lambda t, y, p: y.J), "Unknown compartment 'J'"),
        (dict(cost=lambda t, y, p: None), "must return a rate"),
        (dict(params=dict(masks=lambda t: 0.1)), "also varies in time"),
        (dict(params=dict(beta=np.nan)), "'beta' is NaN"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.optimal_control(SIR, **dict(cost=burden, controls=CONTROLS, horizon=60) | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(strategies=[["masks", "nets"]]), "Unknown control 'nets'"),
        (dict(strategies=[]), "list of 1 to"),
        (dict(infections="S"), "Choose from: I"),
        (dict(controls=dict(masks=(0.1, 0.5))), "outside its bounds"),
    ],
)
def test_bad_strategies_are_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.compare_strategies(SIR, burden, **dict(controls=CONTROLS, horizon=60) | arguments)


def test_mosquitoes_are_not_counted_as_people_by_default():
    with pytest.raises(js.ModelError, match="I_v, I_h"):
        model = js.catalogue.load("malaria_rainfall")
        js.compare_strategies(model, lambda t, y, p: y.I_h, controls=dict(nets=(0, 1)), horizon=60)


PROBLEM = f"{__file__}:SIR --cost {__file__}:burden --control vaccine=0:0.1 --control masks=0:0.5 --until 60"


def test_the_control_command(best, tmp_path):
    status, out, _ = run(f"control {PROBLEM} --json -o", tmp_path / "u.csv", "--plot", tmp_path / "u.png")
    assert status == 0 and json.loads(out)["cost"] == pytest.approx(best.cost)
    assert_allclose(js.load(tmp_path / "u.csv").masks, best.schedules.masks)
    assert run("plot", tmp_path / "u.csv", "-o", tmp_path / "again.png").status == 0
    assert f"Cost {best.cost:.7g}, converged" in run(f"control {PROBLEM}").out
    assert "LOW:HIGH" in refusal(f"control {PROBLEM} --control idle=1")


def test_the_strategies_command(tmp_path):
    line = f"strategies {PROBLEM} --strategy masks,vaccine --strategy masks"
    status, out, _ = run(line, "-o", tmp_path / "s.csv", "--plot", tmp_path / "s.png")
    assert status == 0 and "vaccine + masks" in out and "nan" not in out
    saved = js.load(tmp_path / "s.csv")
    assert list(saved.index) == ["none", "masks", "vaccine + masks"]
    assert json.loads(run(line, "--json").out)["masks"]["cost"] == pytest.approx(saved.cost["masks"])
    assert run("plot", tmp_path / "s.csv", "-o", tmp_path / "again.png").status == 0
