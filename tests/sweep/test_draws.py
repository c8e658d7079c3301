"""Draws as a dimension, their summary, and a study of them. R0 is beta / gamma."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refusal, run
from matplotlib.collections import PolyCollection

import jaxseason as js
from jaxseason._grid.interpolation import coordinates_of
from jaxseason._results import summary as summary_module


def field(t, y, p):
    return dict(I=(p.beta - p.gamma) * y.I), dict(I=p.beta * y.I)


MODEL = js.Model(field, dict(I=0.0), ["I"], dict(beta=1.0, gamma=1.0), 1.0)
BETA = np.random.default_rng(0).lognormal(0, 0.3, (2, 20))
POSTERIOR = xr.Dataset(dict(beta=(("chain", "draw"), BETA), noise=(("chain", "draw"), BETA)))
TABLE = pd.DataFrame(dict(chain=np.repeat([0, 1], 20), lp__=0.0, beta=BETA.ravel()))
GAMMA = np.array([0.5, 1.0, 1.5])


@pytest.fixture(scope="module")
def swept():
    return js.sweep(MODEL, dict(gamma=GAMMA, draw=POSTERIOR))


def test_a_posterior_a_tree_and_a_table_beside_an_axis(swept):
    assert swept.r0.dims == ("gamma", "chain", "draw") and "noise" not in swept.coords
    np.testing.assert_allclose(swept.r0, BETA / GAMMA[:, None, None], rtol=1e-6)
    tree = xr.DataTree.from_dict(dict(posterior=POSTERIOR))
    assert js.sweep(MODEL, dict(gamma=GAMMA, draw=tree)).equals(swept)
    table = js.sweep(MODEL, dict(gamma=GAMMA, draw=TABLE))
    xr.testing.assert_allclose(js.summarise(table, "draw"), js.summarise(swept))


def test_the_summary_is_numpy_s_also_in_pieces_from_a_store(swept, tmp_path, monkeypatch):
    monkeypatch.setattr(summary_module, "_VALUES_AT_ONCE", 50)
    found = js.summarise(js.sweep(MODEL, dict(gamma=GAMMA, draw=POSTERIOR), store=tmp_path / "a.zarr"))
    values = swept.r0.values.reshape(3, -1)
    np.testing.assert_allclose(
        [found.low, found["median"], found.high], np.quantile(values, [0.025, 0.5, 0.975], 1)
    )
    np.testing.assert_array_equal(found.probability, (values > 1).mean(1))
    assert found["median"].dims == ("gamma",) and not found.flagged.any() and not found.status.any()
    assert js.summarise(swept, ["gamma", "chain", "draw"])["median"] == np.median(values)
    js.save(found, tmp_path / "summary.csv")
    assert js.load(tmp_path / "summary.csv").equals(found)


def test_flagged_draws_are_counted_and_bound_the_probability():
    draws = pd.DataFrame(dict(beta=[0.5, 2.0, 3.0, np.nan]))
    with pytest.warns(js.ModelWarning, match="At 1 of 2 points, up to 1 of the 4 draws"):
        found = js.summarise(js.sweep(MODEL, dict(gamma=[1.0, np.nan], draw=draws)))
    some, none = (found.isel(gamma=k) for k in (0, 1))
    assert (some.flagged, some.probability, some.probability_low, some.probability_high) == (
        1,
        2 / 3,
        0.5,
        0.75,
    )
    assert some["median"] == pytest.approx(2.0) and some.status == js.Status.OK
    assert none.flagged == 4 and none.status == js.Status.MISSING_INPUT and np.isnan(none.probability_high)


def test_draws_of_an_array_are_matched_by_their_labels():
    def ages(t, y, p):
        return dict(I=-y.I + p.beta[0] * y.I), dict(I=p.beta[0] * y.I)

    labels = dict(dims=dict(beta="age"), coords=dict(age=["young", "old"]))
    model = js.Model(ages, dict(I=0.0), ["I"], dict(beta=np.ones(2)), 1.0, **labels)
    draws = xr.Dataset(dict(beta=(("age", "draw"), BETA)), dict(age=["old", "young"]))
    np.testing.assert_allclose(js.sweep(model, draws).r0, BETA[1], rtol=1e-6)


def test_slips_and_clashes(swept):
    with pytest.warns(js.ModelWarning, match="'Gamma' are left out.*Did you mean 'gamma'"):
        js.sweep(MODEL, dict(draw=TABLE.assign(Gamma=1.0), gamma=[1.0]))
    with pytest.raises(js.ModelError, match="'beta' twice"):
        js.sweep(MODEL, dict(beta=[1.0], draw=TABLE))
    with pytest.raises(js.ModelError, match="hold no parameter"):
        js.sweep(MODEL, POSTERIOR[["noise"]])
    with pytest.raises(js.ModelError, match="'beta' is one number in the model, but params gives it 40"):
        js.r0(MODEL, dict(beta=BETA.ravel()))
    with pytest.raises(js.ModelError, match="Say which dimension"):
        js.summarise(swept.isel(chain=0, draw=0))


def test_draws_are_drawn_as_a_ribbon_or_as_the_chance_of_exceeding_1(swept):
    summary = js.summarise(swept)
    for ax in (js.plot.sweep(swept), js.plot.summary(summary)):
        [ribbon] = [x for x in ax.collections if isinstance(x, PolyCollection)]
        heights = ribbon.get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (summary.low.min(), summary.high.max())
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), summary["median"])
    plane = js.summarise(swept.assign(r0=swept.r0 * xr.DataArray([1.0, 2.0], dict(dose=[1, 2]))))
    bar = js.plot.summary(plane).figure.axes[-1]
    assert bar.get_ylabel() == "chance that $R_0$ exceeds 1" and bar.get_ylim() == (0, 1)


def test_a_study_of_correlated_draws_has_only_the_measures_that_hold():
    gamma = BETA * np.random.default_rng(1).lognormal(0, 0.05, BETA.shape)
    draws = POSTERIOR.assign(gamma=(("chain", "draw"), gamma))
    found = js.study(MODEL, samples=draws, gradients=True)
    assert {name for name in found if "_" not in name} == {"r0", "status", "gradient", "prcc", "dgsm"}
    assert "total_bound" not in found and found.prcc.sel(wrt="beta") > 0.5 > -0.5 > found.prcc.sel(
        wrt="gamma"
    )
    assert found.dgsm.sel(wrt="beta") == pytest.approx(np.mean(gamma**-2), rel=1e-5)
    assert found.attrs["probability"] == np.mean(gamma < BETA) and len(js.plot.study(found)) == 2
    for options, cause in [(dict(design="sobol"), "independent"), (dict(ranges=["beta"]), "either ranges")]:
        with pytest.raises(js.ModelError, match=cause):
            js.study(MODEL, samples=draws, **options)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("from test_draws import MODEL as model")
    TABLE.assign(gamma=1 + TABLE.index / 1e3).to_csv("both.csv", index=False)
    POSTERIOR.to_netcdf("posterior.nc", group="posterior", engine="h5netcdf")
    assert run("sweep m.py --vary gamma=0.5,1 --draws posterior.nc -o r.nc --plot r.png").status == 0
    status, out, _ = run("summarise r.nc -o s.nc")
    assert status == 0 and f"{np.median(BETA):.7f}"[:-1] in out and run("plot s.nc").status == 0
    assert json.loads(run("study m.py --draws both.csv --json").out)["samples"] == 40
    assert "also fixed" in refusal("sweep m.py --draws both.csv --set beta=1")
    assert "no file" in refusal("sweep m.py --draws absent.nc")


def test_an_axis_of_one_missing_value_is_not_interpolated():
    values = [np.full(5, np.nan), np.arange(1.0, 6)]
    assert list(coordinates_of(values[:1], (1, 5))) == []
    assert list(coordinates_of(values[1:], (1, 5))) == [1]


def test_a_summary_outlives_its_store(tmp_path):
    places = xr.DataArray(GAMMA, dict(area=("place", [3.0, 1.0, 2.0])), "place")
    found = js.summarise(js.sweep(MODEL, dict(gamma=places, draw=POSTERIOR), store=tmp_path / "a.zarr"))
    shutil.rmtree(tmp_path / "a.zarr")
    assert found["area"].values.tolist() == [3, 1, 2]
