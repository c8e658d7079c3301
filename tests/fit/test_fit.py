import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from command_line import refusal, run
from dynamics_models import by_scipy
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxseason as js
from benchmarks import coverage


def field(t, y, p):
    """R0 is β c / γ, whatever the seasons."""
    new = p.beta * p.c * (1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)) * y.I
    return dict(I=new - p.gamma * y.I - p.drain), dict(I=new)


MODEL = js.Model(field, dict(I=50.0), ["I"], dict(beta=0.1, c=1.0, eps=0.1, gamma=0.1, drain=0.0), 365.0)
TRUTH, FREE = dict(beta=0.102, eps=0.15, I=200.0), dict(beta=(0.08, 0.12), eps=(0, 0.5), I=(1, 1e4))
ENDS = 7.0 * np.arange(1, 105)


def removals(t, y, p):
    return p.gamma * y.I


def expected(beta, eps, I, ends=ENDS, begin=0.0):
    """The integral of γ I over the week before each end, by Gauss's rule on the closed form of I."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    t, w = ends[:, None] + 3.5 * (nodes - 1), 2 * np.pi / 365
    growth = (beta - 0.1) * (t - begin) + beta * eps * (np.sin(w * t) - np.sin(w * begin)) / w
    return 0.1 * I * np.exp(growth) @ weights * 3.5


def noisy(size=20):
    mean = expected(**TRUTH)
    return pd.Series(np.random.default_rng(1).negative_binomial(size, size / (size + mean)), ENDS, float)


def fit(cases, params=None, **options):
    return js.fit(MODEL, cases, params, **dict(observe=removals, free=FREE, samples=32, starts=2) | options)


@pytest.mark.parametrize("likelihood", ["negative_binomial", "poisson", "least_squares"])
def test_exact_counts_give_back_the_truth(likelihood):
    result = fit(pd.Series(expected(**TRUTH), ENDS), likelihood=likelihood)
    assert result.converged and result.params | result.state == pytest.approx(TRUTH, rel=1e-6)
    assert list(result.params) == ["beta", "eps"]


@pytest.fixture(scope="module")
def fitted():
    return fit(noisy().mask(ENDS % 35 == 0))


def test_the_fit_and_its_intervals_are_those_of_scipy(fitted):
    counts = noisy().mask(ENDS % 35 == 0).dropna()

    def misfit(x):
        mean, size = expected(*x[:3], counts.index.values), 1 / x[3]
        return -stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    best = optimize.minimize(misfit, [*TRUTH.values(), 0.05], method="Nelder-Mead", tol=1e-9)
    assert_allclose([*fitted.estimates.estimate, fitted.dispersion], best.x, rtol=1e-3)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    # At each end of an interval, the profile likelihood has fallen by half of t squared.
    for eps in fitted.estimates.loc["eps", ["low", "high"]]:
        profile = optimize.minimize(
            lambda x, eps=eps: misfit([x[0], eps, x[1], best.x[3]]), best.x[[0, 2]], method="Nelder-Mead"
        )
        assert profile.fun - best.fun == pytest.approx(stats.t.ppf(0.975, len(counts) - 3) ** 2 / 2, rel=0.15)


def test_r0_and_its_interval_follow_beta(fitted):
    assert_allclose([fitted.r0, *fitted.r0_interval], fitted.estimates.loc["beta"] / 0.1, rtol=2e-6)
    assert fitted.r0_interval[0] < 1.02 < fitted.r0_interval[1]


def test_missing_weeks_are_predicted_and_the_fitted_model_runs(fitted):
    values = fitted.params | fitted.state
    assert fitted.series.cases.isnull().sum() == 20
    assert_allclose(fitted.series.expected, expected(**values), rtol=1e-7)
    assert 0.88 < ((fitted.series.cases_low <= noisy()) & (noisy() <= fitted.series.cases_high)).mean() < 1
    path = by_scipy(
        lambda t, y: (values["beta"] * (1 + values["eps"] * np.cos(2 * np.pi * t / 365)) - 0.1) * y,
        [values["I"]],
        [0, 100],
    )
    assert_allclose(js.simulate(fitted.model, [0, 100]).I, path[:, 0], rtol=1e-7)
    assert_allclose(js.plot.fit(fitted).lines[1].get_ydata(), fitted.series.expected)


@pytest.mark.parametrize(("options", "begin"), [({}, 100.0), (dict(begin="2021-02-10"), 40.0)])
def test_dates_line_up_with_the_seasons(options, begin):
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(100 + ENDS, "D")
    result = fit(pd.Series(expected(**TRUTH, ends=100 + ENDS, begin=begin), dates), **options)
    assert result.params | result.state == pytest.approx(TRUTH, rel=1e-6)
    assert (result.series.date == dates).all() and result.series.attrs["start"].startswith("2021-01-01")


def test_months_of_uneven_length_begin_at_zero():
    ends = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    total = by_scipy(
        lambda t, y: [(0.102 * (1 + 0.15 * np.cos(2 * np.pi * t / 365)) - 0.1) * y[0], 0.1 * y[0]],
        [200, 0],
        [0, *ends],
    )[:, 1]
    result = fit(pd.Series(np.diff(total), ends))
    assert result.params | result.state == pytest.approx(TRUTH, rel=1e-6)


def test_shares_are_not_passed_off_as_counts():
    with pytest.warns(js.ModelWarning) as caught:
        fit(noisy() / 1e6, free=FREE | dict(I=(1e-6, 1e-2)))
    assert "no counts" in str(caught[0].message)


def test_a_stiff_model_is_fitted():
    def fleeting(t, y, p):
        return dict(E=p.beta * y.I - 1e7 * y.E, I=1e7 * y.E - p.gamma * y.I), dict(E=p.beta * y.I)

    model = js.Model(fleeting, dict(E=0.0, I=200.0), ["E", "I"], dict(beta=0.1, gamma=0.1), 365.0)
    cases = pd.Series(expected(0.11, 0.0, 200.0), ENDS).iloc[:10]
    result = js.fit(model, cases, observe=removals, free=dict(beta=(0.05, 0.2)), samples=8, starts=1)
    assert result.params["beta"] == pytest.approx(0.11, rel=1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth_in_noisy_replicates():
    table = coverage.measure("negative_binomial", 20)
    assert table["covered"].mean() >= 85 and table["covered"].min() >= 75
    assert table.loc[["beta", "R0"], "largest error"].max() < 5


def test_confounded_unknowns_are_named_and_a_reporting_rate_may_be_new():
    free = dict(beta=FREE["beta"], I=(100, 1e4), share=(0.01, 1))
    with pytest.warns(js.ModelWarning) as caught:
        result = fit(noisy(), dict(eps=0.15), observe=lambda t, y, p: p.share * p.gamma * y.I, free=free)
    assert any("cannot tell apart I, share:" in str(warning.message) for warning in caught)
    assert result.params["share"] * result.state["I"] == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(free=FREE | dict(eps=(0, 0.14))), r"bound of eps \(upper\)"),
        (dict(likelihood="poisson"), "times as much as Poisson"),
        (dict(free=FREE | dict(eps=(0.4, 0.5))), "fit is poor"),
        (dict(free=FREE | dict(eps=(0, 0.05))), "long runs"),
    ],
)
def test_doubts_are_warnings(options, message):
    with pytest.warns(js.ModelWarning) as caught:
        result = fit(noisy(), **options)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert pd.Series(result.warnings).str.contains(message).any()


def test_runs_that_go_negative_are_never_accepted():
    with pytest.raises(js.ModelError, match=r"No sample .* I goes negative"):
        fit(noisy(), dict(drain=1e4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(cases=[1, 2, 3]), "pandas Series"),
        (dict(cases=-noisy()), "Give 0 or more"),
        (dict(cases=0 * noisy()), "no case"),
        (dict(cases=noisy().iloc[::-1]), "increasing"),
        (dict(cases=noisy().iloc[:3]), "3 counts cannot settle 3"),
        (dict(free=dict(bta=(0, 1))), "Did you mean 'beta'"),
        (dict(free=dict(beta=(1, 0))), "lower first"),
        (dict(free=dict(I=(-1, 1))), "below 0"),
        (dict(free={}), "at least one"),
        (dict(observe="I"), "must be a function"),
        (dict(observe=lambda t, y, p: p.rho * y.I), "Unknown parameter 'rho'"),
        (dict(likelihood="normal"), "least_squares"),
        (dict(likelihood=["poisson"]), "Unknown likelihood"),
        (dict(progress="yes"), "progress must be True or a function"),
        (dict(free=dict(beta="12")), "two finite numbers"),
        (dict(begin=50), "Begin sooner"),
        (dict(samples=0), "whole number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        fit(**dict(cases=noisy()) | arguments)


def test_the_fit_command(tmp_path):
    sundays = pd.Timestamp("2020-12-31") + pd.to_timedelta(ENDS, "D")
    table = pd.DataFrame(dict(when=sundays.strftime("%d/%m/%Y"), a=expected(**TRUTH), b=1))
    table.to_csv(tmp_path / "cases.csv", index=False)
    line = f"fit {__file__} {tmp_path / 'cases.csv'} --observe {__file__}:removals --samples 32 --starts 2"
    line += " --free beta=0.08:0.12 --free eps=0:0.5 --free I=1:1e4"
    assert "--column" in refusal(line)
    line += " --column a --date-column when --date-marks end --day-first"
    status, out, err = run(line, "--json", "-o", tmp_path / "fit.csv", "--plot", tmp_path / "fit.png")
    record, saved = json.loads(out), js.load(tmp_path / "fit.csv")
    assert (status, err) == (0, "") and record["params"] | record["state"] == pytest.approx(TRUTH, rel=1e-6)
    assert saved.r0 == pytest.approx(1.02) and saved.estimate.sel(name="eps") == pytest.approx(0.15)
    assert run("plot", tmp_path / "fit.csv", "-o", tmp_path / "again.png").status == 0
    assert "R0 1.02 " in run(line, "--from", "2021-03-01", "--until", "2022-06-01", "--begin", "0").out
    assert "leaves 0" in refusal(line, "--from", "2030-01-01")
    assert "would replace" in refusal(line, "-o", tmp_path / "cases.csv")
    assert "cdc, iso" in refusal(line, "--weeks", "who")
