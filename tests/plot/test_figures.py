"""Coastlines, shared colour scales and typeset symbols."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

import jaxseason as js
from jaxseason.plot import _coast
from jaxseason.plot._symbols import symbol


def uniform(value, **coords):
    r0 = xr.DataArray(np.full([len(axis) for axis in coords.values()], value), coords)
    return xr.Dataset(dict(r0=r0, status=xr.zeros_like(r0, int)))


def colour_at(ax, x, y):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3] / 255


def is_sea(ax, longitude, latitude):
    return np.allclose(colour_at(ax, longitude, latitude), to_rgb(_coast.SEA), atol=0.01)


def test_the_sea_and_lakes_are_masked_and_the_land_is_not():
    africa = uniform(2.0, lat=np.arange(-35, 38, 5), lon=np.arange(-20, 55, 5) % 360)
    ax = js.plot.r0_map(africa, mask_sea=True)
    guinea_gulf, victoria, sahara, madagascar = (0, -5), (33, -1.2), (10, 23), (46.5, -20)
    assert [is_sea(ax, *place) for place in (guinea_gulf, victoria, sahara, madagascar)] == [1, 1, 0, 0]
    assert not is_sea(js.plot.r0_map(africa), *guinea_gulf)


def test_land_is_found_across_the_date_line_and_open_sea_has_none():
    ax = js.plot.r0_map(uniform(2.0, lat=[55, 65], lon=[170, 190, 210]), mask_sea=True)
    alaska, bering_sea = (207, 65), (182, 57)
    assert not is_sea(ax, *alaska) and is_sea(ax, *bering_sea)
    assert is_sea(js.plot.r0_map(uniform(2.0, lat=[-55, -45], lon=[220, 240]), mask_sea=True), -130, -50)


def test_without_the_extra_a_map_has_no_coast_and_a_mask_is_refused(monkeypatch):
    monkeypatch.setattr("jaxseason._climate.land.COAST_PACKAGE", "not_installed")
    result = uniform(2.0, lat=[0, 10], lon=[0, 10])
    assert not js.plot.r0_map(result).patches
    with pytest.raises(js.ModelError, match="extra `maps`"):
        js.plot.r0_map(result, mask_sea=True)


@pytest.mark.parametrize("draw", [js.plot.sweep, js.plot.r0_map])
def test_compared_results_share_one_colour_scale(draw):
    low = uniform(1.0, lat=[20.0, 24], lon=[4.0, 8])
    low["r0"] += low["lon"] / 40
    panels = draw({"low": low, "high": low.assign(r0=3 * low["r0"]), "again": low})
    pale, dark, again = (colour_at(ax, *np.mean([ax.get_xlim(), ax.get_ylim()], 1) + 0.5) for ax in panels)
    assert pale.tolist() == again.tolist() and dark.sum() < pale.sum() - 1
    assert len(panels[0].figure.axes) == 4
    with pytest.raises(js.ModelError, match="different quantities"):
        draw({"a": low, "b": low.assign_attrs(number="invasion number")})
    with pytest.raises(js.ModelError, match="from 1 to 12"):
        draw({})


def test_symbols_are_typeset_and_words_are_not():
    names = ["alpha_n", "I2", "T_mean", "beta[0]", "Lambda", "spray_start", "hatch", "a$b"]
    typeset = [r"$\alpha_{n}$", "$I_{2}$", r"$T_{\mathrm{mean}}$", r"$\beta$[0]", r"$\Lambda$"]
    assert list(map(symbol, names)) == [*typeset, "spray_start", "hatch", r"a\$b"]


def test_a_flagged_cell_is_grey_and_a_masked_one_is_blank():
    result = uniform(2.0, lat=[-50, -45], lon=[220, 225, 230])
    result["r0"][0, :2], result["status"][0, :2] = np.nan, [js.Status.NO_ORBIT, js.Status.MISSING_INPUT]
    ax = js.plot.r0_map(result)
    flagged, masked, computed = (colour_at(ax, longitude, -50) for longitude in (-140, -135, -130))
    assert np.ptp(flagged) < 0.01 and flagged.max() < 0.7 and masked.min() == 1 and np.ptp(computed) > 0.05
