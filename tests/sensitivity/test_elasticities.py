import json

import numpy as np
import pytest
from command_line import refusal, run

import jaxseason as js
from jaxseason._results import pieces
from jaxseason.plot._symbols import symbol


def ross(t, y, p):
    to_hosts, to_vectors = p.bite * p.b * p.m * y.V * (1 - y.H), p.bite * p.c * y.H * (1 - y.V)
    return dict(H=to_hosts - (p.r + p.mu) * y.H, V=to_vectors - p.g * y.V), dict(H=to_hosts, V=to_vectors)


PARAMS = dict(bite=0.3, b=0.2, c=0.5, m=2.0, r=0.03, mu=0.01, g=0.1)
model = js.Model(ross, dict(H=0.01, V=0.0), ("H", "V"), PARAMS, 365.0)
# Of R0 = bite √(b c m / (g (r + mu))).
KNOWN = dict(bite=1, b=0.5, c=0.5, m=0.5, g=-0.5, r=-0.375, mu=-0.125)


def test_elasticities_are_the_closed_forms_in_falling_order():
    found = js.elasticities(model).elasticity.to_series()
    assert found.to_dict() == pytest.approx(KNOWN, rel=1e-6)
    assert (found.index[0], *found.index[-2:]) == ("bite", "r", "mu")
    assert found[["b", "c"]].sum() == pytest.approx(1, rel=1e-6)  # together they scale F


def test_a_point_without_elasticities_is_refused():
    with pytest.raises(js.ModelError, match="R0 is 0"):
        js.elasticities(model, dict(bite=0.0))
    with pytest.raises(js.ModelError, match="new infection is negative"):
        js.elasticities(model, dict(b=-1.0))


def test_the_tornado_has_the_largest_on_top():
    ax = js.plot.elasticities(js.elasticities(model))
    bars = {
        name.get_text(): bar.get_width() for name, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    }
    known = {symbol(name): value for name, value in KNOWN.items()}
    assert bars == pytest.approx(known, rel=1e-6) and next(iter(bars)) == "bite" and ax.yaxis_inverted()


def test_a_store_is_ranked_a_piece_at_a_time(tmp_path, monkeypatch):
    grid = dict(r=np.linspace(0.001, 0.1, 5), mu=np.linspace(0.02, 0.03, 4))  # mu leads in the first piece
    plain = js.elasticities(model, grid=grid)
    monkeypatch.setattr(pieces, "_POINTS_AT_ONCE", 8)
    stored = js.elasticities(model, grid=grid, store=tmp_path / "a.zarr")
    assert list(stored.wrt[-2:]) == ["r", "mu"] and stored.sel(wrt=plain.wrt).equals(plain)
    assert js.load(tmp_path / "a.zarr").kind == "elasticities"


def test_over_a_grid_they_are_maps_curves_or_ranges():
    found = js.elasticities(model, grid=dict(r=np.linspace(0.02, 0.1, 5), mu=np.linspace(0.001, 0.02, 4)))
    np.testing.assert_allclose(
        found.elasticity.sel(wrt="r"), -0.5 * found.r / (found.r + found.mu), rtol=1e-6
    )
    assert [ax.get_title() for ax in js.plot.elasticities(found, wrt=["mu", "r"])] == [
        r"(a) $\mu$",
        "(b) $r$",
    ]
    assert len(js.plot.elasticities(found)) == 6
    curve = js.plot.elasticities(found.isel(mu=0).sel(wrt="r")).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), found.elasticity.sel(wrt="r")[:, 0])
    assert "mean and range" in js.plot.elasticities(found.rename(r="scenario")).get_xlabel()


def test_the_command_prints_saves_and_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = json.loads(run("elasticities --json -o point.csv", __file__).out)
    assert printed["elasticity"] == pytest.approx(KNOWN, rel=1e-6) and run("plot point.csv").status == 0
    status, out, _ = run("elasticities --vary r=0.01,0.03 --vary mu=0.01,0.03 --plot maps.png", __file__)
    assert status == 0 and out.splitlines()[1].split()[0] == "bite" and out.endswith("0 flagged\n")
    assert "Did you mean 'bite'" in refusal("elasticities --wrt bit", __file__)
