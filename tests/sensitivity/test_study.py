import json

import births_model
import numpy as np
import pandas as pd
import pytest
from births_model import exact, model
from command_line import refusal, run
from scipy import stats
from scipy.integrate import quad

import jaxseason as js
from jaxseason._sensitivity import indices
from jaxseason._sensitivity.ranges import read_ranges

MODEL = births_model.__file__
CUBE = dict.fromkeys("abc", (-np.pi, np.pi))
ISHIGAMI = dict(first_order=[0.3139, 0.4424, 0.0], total=[0.5576, 0.4424, 0.2437])


def ishigami(x):
    return np.sin(x.a) + 7 * np.sin(x.b) ** 2 + 0.1 * x.c**4 * np.sin(x.a)


@pytest.mark.parametrize("name", ISHIGAMI)
def test_sobol_indices_are_ishigamis(name):
    found = js.study(ishigami, CUBE, design="sobol", samples=16000)
    assert found.sizes["sample"] == 2**14 * 5
    np.testing.assert_allclose(found[name], ISHIGAMI[name], atol=3e-3)
    assert ((found[f"{name}_low"] <= ISHIGAMI[name]) & (ISHIGAMI[name] <= found[f"{name}_high"])).all()


def test_the_intervals_of_sobol_indices_cover_95_percent_of_random_designs():
    draw, covered = np.random.default_rng(0), []
    for _ in range(200):
        a, b = (pd.DataFrame(draw.uniform(-np.pi, np.pi, (512, 3)), columns=list(CUBE)) for _ in "ab")
        found = indices.sobol(np.array([*map(ishigami, [a, b, *(a.assign(**{k: b[k]}) for k in CUBE)])]))
        covered += [(found[f"{k}_low"] <= x) & (x <= found[f"{k}_high"]) for k, x in ISHIGAMI.items()]
    assert 0.92 < np.mean(covered) < 0.98


def test_prcc_is_the_correlation_of_the_ranks_residuals():
    found = js.study(lambda x: np.maximum(np.exp(x.a) - x.b**3 + np.sin(9 * x.c), 0), CUBE, samples=300)
    ranks = found[["value"]].to_dataframe().rank()
    for name in CUBE:
        others = np.c_[ranks.drop(columns=[name, "value"]), np.ones(300)]
        left = [ranks[k] - others @ np.linalg.lstsq(others, ranks[k])[0] for k in (name, "value")]
        expected, row = stats.pearsonr(*left), found.sel(wrt=name)
        assert row.prcc == pytest.approx(expected.statistic, abs=1e-10)
        assert (row.prcc_low, row.prcc_high) == pytest.approx(expected.confidence_interval(), abs=1e-3)


def test_a_latin_hypercube_fills_every_stratum_of_each_distribution_and_is_seeded():
    laws = dict(a=stats.norm(3, 2), b=stats.loguniform(1e-3, 1), c=stats.Uniform(a=1, b=2))
    first, again, other = (js.study(ishigami, laws, samples=50, seed=seed) for seed in (1, 1, 2))
    for name, law in laws.items():
        assert sorted(np.floor(50 * law.cdf(first[name].values))) == list(range(50))
    assert first.identical(again) and not np.array_equal(first.a, other.a)


def test_a_study_of_r0_over_the_models_own_ranges():
    found = js.study(model, design="sobol", samples=1024, gradients=True)
    np.testing.assert_allclose(found.r0, exact(beta=found.beta, x=found.x), rtol=1e-6)
    share = quad(lambda x: (0.2 - 1 / exact(beta=1.0, x=x)) / 0.15, -0.5, 0.5)[0]
    assert found.attrs["probability"] == pytest.approx(share, abs=5e-3)
    assert found.attrs["probability_low"] < share < found.attrs["probability_high"]
    squared = [quad(lambda x: (1 - x**2) ** 2, -0.5, 0.5)[0], (0.125**2 + 0.15**2 / 12) / 3]
    np.testing.assert_allclose(found.dgsm, np.array(squared) * exact(beta=1.0, x=0.0) ** 2, rtol=5e-3)
    np.testing.assert_allclose(
        found.total_bound, found.dgsm * [0.15**2, 1] / (np.pi * found.attrs["std"]) ** 2, 2e-3
    )
    assert (found.total < found.total_bound).all()


def test_the_bound_is_the_total_index_for_a_linear_effect_of_a_normal_parameter():
    found = js.study(model, dict(beta=stats.norm(0.15, 0.01), x=(0, 1e-3)), gradients=True)
    assert found.total_bound.sel(wrt="beta") == pytest.approx(1, rel=0.01)


def test_flagged_samples_are_counted_and_widen_the_probability():
    with pytest.warns(js.ModelWarning, match=r"25 of 100 samples have no value \(25 negative_infection\)"):
        found = js.study(model, dict(beta=(-0.1, 0.3), x=(0, 0.5)), samples=100, gradients=True)
    assert found.attrs["flagged"] == 25 and found.sizes["sample"] == 100 and found.prcc.notnull().all()
    assert found.attrs["probability_high"] - found.attrs["probability_low"] > 0.25


def test_a_function_that_fails_in_places_or_is_constant_is_reported():
    with pytest.warns(js.ModelWarning, match="not_finite"):
        found = js.study(lambda x: ishigami(x).where(x.a < 3.1), CUBE, design="sobol")
    np.testing.assert_allclose(found.total, ISHIGAMI["total"], atol=0.04)
    with pytest.warns(js.ModelWarning, match="in every sample"):
        assert js.study(lambda x: 0 * x.a, CUBE, design="sobol", samples=8).prcc.isnull().all()


def test_a_simulated_outcome_is_studied_like_r0():
    found = js.study(model, samples=40, outcome="cumulative_I", horizon=100)
    direct = js.study(
        lambda table: js.sweep_outcomes(model, table, horizon=100).cumulative_I,
        dict(beta=(0.05, 0.2), x=(-0.5, 0.5)),
        samples=40,
    )
    np.testing.assert_allclose(found.cumulative_I, direct.value)
    assert found.prcc.sel(wrt="beta") > 0.9 and "probability" not in found.attrs
    with pytest.raises(js.ModelError, match="Did you mean 'peak_I'"):
        js.study(model, outcome="peak", horizon=100)


@pytest.mark.parametrize(
    "subject, ranges, options, message",
    [
        (model, ["gamma"], {}, "No range is known"),
        (model, dict(beta=(0.2, 0.1)), {}, "two finite numbers"),
        (model, dict(beta=stats.norm(0, -1)), {}, "no median"),
        (model, dict(beta=stats.gamma), {}, "no median"),
        (model, ["beta"], dict(params=dict(beta=0.1)), "also fixed"),
        (model, None, dict(design="latin"), "Unknown design"),
        (model, None, dict(samples=3), "samples must be"),
        (model, None, dict(samples=2**30, design="sobol"), "memory"),
        (model, None, dict(outcome="peak_I"), "a horizon"),
        (model, None, dict(outcome="peak_I", horizon=9, precision="float32"), "Leave out precision"),
        (model, None, dict(outcome="peak_I", horizon=9, store="a.zarr"), "kept in memory"),
        (model, None, dict(precision="half"), "Unknown precision"),
        (ishigami, CUBE, dict(device="cpu", store="a.zarr"), "no use for device or store"),
        (ishigami, None, {}, "no range"),
        (ishigami, dict(total=(0, 1)), {}, "part of the result"),
        (ishigami, CUBE, dict(gradients=True), "need a Model"),
        (lambda x: 1.0, CUBE, {}, "one number for each"),
        (lambda x: x.a * np.nan, CUBE, {}, "too few"),
    ],
)
def test_bad_studies_are_refused(subject, ranges, options, message):
    with pytest.raises(js.ModelError, match=message):
        js.study(subject, ranges, **options)


def test_a_table_of_ranges_is_read_as_people_save_it(tmp_path):
    file = tmp_path / "ranges.csv"
    file.write_text("\ufeffMy ranges\r\nName;Min;Max;Scale\r\nbeta;0,05;0,2;Log\r\nx;-0,5;0,5;\r\n")
    found = read_ranges(file)
    assert found["x"] == (-0.5, 0.5) and found["beta"].median() == pytest.approx(0.1)
    for rows, message in [("x,1,0", "line 2"), ("x,0,1\nx,0,2", "twice"), ("x,0,1\ny,,1", "both ends")]:
        file.write_text(f"parameter,low,high\n{rows}\n")
        with pytest.raises(js.ModelError, match=message):
            read_ranges(file)


def test_the_command_prints_saves_and_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ranges.csv").write_text("parameter,low,high\nbeta,0.05,0.2\n")
    line = "study --design sobol --samples 64 --gradients"
    printed = json.loads(run(f"{line} --ranges ranges.csv --range x --json -o study.csv", MODEL).out)
    expected = js.study(model, design="sobol", samples=64, gradients=True)
    assert printed["total"] == pytest.approx(expected.total.to_series().to_dict())
    panels = js.plot.study(js.load("study.csv"))
    assert [bar.get_width() for bar in panels[1].patches] == pytest.approx(expected.prcc.values)
    status, out, _ = run(f"{line} --range beta=0.05:0.2:log --range x=0:0.5 --plot study.png", MODEL)
    assert status == 0 and out.splitlines()[1].startswith("beta") and "P(R0 > 1) = 0." in out
    assert "above 0" in refusal("study --range x=0:1:log", MODEL)
    assert "would replace" in refusal("study --ranges ranges.csv -o ranges.csv", MODEL)
