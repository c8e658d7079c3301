"""Named axes, labels, and single entries of arrays. The model has no seasons, so R0 = ρ(contacts) / gamma."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refusal, run

import jaxseason as js
from jaxseason._results.arrays import entries_in

AGES = ["child", "[18, 65)", ">=65"]
CONTACTS = np.array([[0.2, 0.05, 0.01], [0.04, 0.1, 0.02], [0.01, 0.03, 0.06]])
SOURCE = f"""
import numpy as np
import jaxseason as js

def ages(t, y, p):
    new = y.S * (p.contacts @ y.I)
    return dict(S=p.gamma * y.I - new, I=new - p.gamma * y.I), dict(I=new)

model = js.Model(
    ages, dict(S=np.ones(3), I=np.zeros(3)), ["I"],
    dict(contacts=np.array({CONTACTS.tolist()}), gamma=0.1), 365,
    dims=dict(S="age", I="age", contacts=("age", "age")), coords=dict(age={AGES}),
)
"""
exec(SOURCE, _NAMES := {})
MODEL = _NAMES["model"]


def exact(place=(0, 0), value=0.2):
    changed = CONTACTS.copy()
    changed[place] = value
    return np.linalg.eigvals(changed).real.max() / 0.1


def slopes(place=(0, 0), value=0.2):
    changed = CONTACTS.copy()
    changed[place] = value
    values, right = np.linalg.eig(changed)
    k = values.real.argmax()
    return np.outer(np.linalg.inv(right)[k], right[:, k]).real / 0.1, changed


@pytest.mark.parametrize(
    "name", ["contacts[1,2]", "contacts[[18, 65),>=65]", "contacts[[18,65), 2]", "contacts [1, >=65]"]
)
def test_an_entry_is_set_by_its_places_or_its_labels(name):
    assert js.r0(MODEL, {name: 0.3}) == pytest.approx(exact((1, 2), 0.3), rel=1e-6)
    np.testing.assert_array_equal(MODEL.params["contacts"], CONTACTS)
    assert MODEL.replace(params={name: 0.3}).params["contacts"][1, 2] == 0.3


def test_labels_that_are_numbers_are_never_taken_for_places():
    model = MODEL.replace(coords=dict(age=np.array([2, 1, 5])))
    assert model.replace(params={"contacts[2,5.0]": 9}).params["contacts"][0, 2] == 9
    with pytest.raises(js.ModelError, match="Unknown label '0'"):
        js.r0(model, {"contacts[0,1]": 9})


def test_an_entry_is_swept_and_the_whole_array_keeps_its_gradient(tmp_path):
    values = [0.05, 0.4]
    result = js.sweep(MODEL, {"contacts[child,>=65]": values}, gradients="all")
    assert result.wrt.values.tolist()[:2] == ["contacts[child,child]", "contacts[child,[18, 65)]"]
    for ending in ("nc", "csv"):
        js.save(result, path := tmp_path / f"result.{ending}")
        np.testing.assert_allclose(js.load(path).r0, [exact((0, 2), x) for x in values], 1e-6)
    shaped = js.unstack(js.load(tmp_path / "result.nc"), "contacts")
    assert shaped.gradient.dims == ("contacts[child,>=65]", "age", "age_2") and list(shaped.age_2) == AGES
    for k, value in enumerate(values):
        slope, changed = slopes((0, 2), value)
        np.testing.assert_allclose(shaped.gradient[k], slope, 1e-5)
        np.testing.assert_allclose(shaped.elasticity[k], slope * changed / exact((0, 2), value), 1e-5)


def test_ranked_elasticities_and_single_entries_are_those_of_the_array():
    whole = js.unstack(js.elasticities(MODEL), "contacts").gradient
    np.testing.assert_allclose(whole, slopes()[0], 1e-5)
    with jax.enable_x64(True):
        traced = jax.grad(lambda x: js.r0(MODEL, {"contacts[1,0]": x}))(0.04)
    one = js.elasticities(MODEL, wrt="contacts[1,0]").gradient.item()
    np.testing.assert_allclose([one, traced], slopes()[0][1, 0], 1e-5)


def test_an_entry_is_targeted_and_varied_in_a_table_and_a_study():
    name, values = "contacts[child,child]", {"contacts[1,1]": 0.05}
    found = js.threshold(MODEL, name, (0.0, 0.2), values)
    assert js.r0(MODEL, values | {name: found}) == pytest.approx(1, abs=2e-6)
    table = js.sweep(MODEL, pd.DataFrame({name: [0.1, 0.3]}))
    np.testing.assert_allclose(table.r0, [exact(value=0.1), exact(value=0.3)], 1e-6)
    assert js.study(MODEL, {name: (0.1, 0.3)}, samples=16).prcc.item() == pytest.approx(1)


def test_results_and_plots_use_the_labels():
    run_ = js.simulate(MODEL, [0, 1, 2], {"contacts[0,0]": 0.0}, state=dict(I=[1e-3, 0, 0]))
    assert run_.I.sel(age="child", time=2) < 1e-3 and list(run_.cumulative_I.age) == AGES
    assert js.plot.trajectory(run_, variable="I").lines[0].get_label() == "age = child"
    findings = js.check(MODEL)
    assert "S[>=65]" in repr(findings) and findings.F.loc["I[child]", "I[>=65]"] == pytest.approx(0.01)


def test_an_observation_sees_the_swept_entry():
    seen = js.sweep_outcomes(
        MODEL, {"contacts[0,1]": [0.3, 0.5]}, horizon=2, observe=lambda t, y, p: p.contacts[0, 1]
    )
    np.testing.assert_allclose(seen.cumulative_cases, [0.6, 1.0])


def made_up(**arrays):
    wrt = ["gamma", *(entry for name, axes in arrays.items() for entry in entries_in(name, axes))]
    variables = dict(r0=2.0, status=np.int8(0), elasticity=("wrt", np.arange(len(wrt)) / 100))
    return xr.Dataset(variables, dict(wrt=wrt), dict(model="m", arrays=json.dumps(arrays)))


def test_a_large_array_is_one_bar_and_a_curve_or_a_heat_map():
    result = made_up(K=dict(town=list("ab$de"), age=4), peak=dict(peak_axis_0=30))
    bars = js.plot.elasticities(result)
    assert [x.get_text() for x in bars.get_yticklabels()] == ["all of peak", "all of K", r"$\gamma$"]
    np.testing.assert_allclose([x.get_width() for x in bars.patches], [10.65, 2.1, 0])
    _, curve, heat, *_ = bars.figure.axes
    np.testing.assert_allclose(curve.lines[0].get_ydata(), np.arange(21, 51) / 100)
    for ax in (heat, js.plot.elasticities(result, wrt="K")):
        np.testing.assert_allclose(ax.images[0].get_array(), np.arange(1, 21).reshape(5, 4) / 100)
        assert [x.get_text() for x in ax.get_yticklabels()] == ["a", "b", r"\$", "d", "e"]
    bars.figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.r0(MODEL, {"contacts[3,0]": 1}), "Unknown label '3'.*child"),
        (lambda: js.r0(MODEL, {"contacts[chld,0]": 1}), "Did you mean 'child'"),
        (lambda: js.r0(MODEL, {"contacts[0]": 1}), r"one place for each axis.*contacts\[child,child\]"),
        (lambda: js.r0(MODEL, {"gamma[0]": 1}), "is one number"),
        (lambda: js.r0(MODEL, {"contact[0,0]": 1}), "Unknown parameter"),
        (lambda: js.r0(MODEL, {"contacts[0,0]": [1, 2]}), "must be one number"),
        (lambda: js.sweep(MODEL, {"contacts[0,0]": [1], "contacts[child,0]": [2]}), "the same entry"),
        (lambda: js.r0(MODEL.replace(dims={}, coords={}), {"contacts[-1,0]": 1}), "Count from 0 to 2"),
        (
            lambda: js.r0(MODEL.replace(coords=dict(age=["a", "b"]))),
            "3 entries along 'age', but coords has 2",
        ),
        (lambda: js.r0(MODEL.replace(dims=dict(contacts="age"))), r"its shape is \(3, 3\)"),
        (lambda: js.r0(MODEL.replace(dims=dict(s="age"))), "Did you mean 'S'"),
        (lambda: MODEL.replace(coords=dict(age=["a", "a", "b"])), "twice"),
        (lambda: MODEL.replace(coords=dict(ages=AGES)), "which no array has"),
        (lambda: MODEL.replace(dims=dict(S="time"), coords={}), "Rename the dimension"),
        (lambda: js.unstack(made_up(K=dict(town=2)), "k"), "Did you mean 'K'"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(js.ModelError, match=message):
        call()


def test_the_command_line_sets_sweeps_and_targets_entries(tmp_path):
    (file := tmp_path / "ages_model.py").write_text(SOURCE)
    model, saved = f"{file}:model", tmp_path / "sweep.zarr"
    run(f"sweep {model} --vary contacts[child,>=65]=0.05,0.4 --set contacts[1,1]=0.1 -o {saved}")
    np.testing.assert_allclose(js.load(saved).r0, [exact((0, 2), x) for x in (0.05, 0.4)], 1e-6)
    assert (
        "= 1 at contacts[child,child]"
        in run(f"threshold {model} --vary contacts[child,child]=0:0.2 --set contacts[1,1]=0.05").out
    )
    assert "Unknown label 'old'" in refusal(f"r0 {model} --set contacts[old,old]=1")
