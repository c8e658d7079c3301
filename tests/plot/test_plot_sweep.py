import contextvars
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from sweep_results import made_up_sweep, with_failures

import jaxseason as js
from jaxseason.plot._figure import colour_scale, label, offscreen

SWEEP = made_up_sweep()
BETA, MU = SWEEP.beta.values, SWEEP.mu.values


@pytest.fixture(autouse=True)
def without_pyplot():
    with offscreen():
        yield


def lines_at_one(ax):
    return [each for each in ax.collections if isinstance(each, ContourSet) and not each.filled]


def legend(ax):
    return [text.get_text() for each in ax.figure.legends for text in each.get_texts()]


def colours_at(ax, *points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1].astype(int)
    return [pixels[int(y), int(x), :3] for x, y in ax.transData.transform(points)]


def test_the_threshold_lines_lie_where_r0_is_one():
    shuffled = made_up_sweep(beta=BETA[[3, 0, 8, 1, 7, 2, 2, 6, 4, 5]], mu=MU[::-1])
    ax = js.plot.sweep(shuffled, averaged=True)
    for line, slope in zip(lines_at_one(ax), [1, 0.8], strict=True):
        beta, mu = np.concatenate(line.allsegs[0]).T
        np.testing.assert_allclose(slope * beta, mu, atol=0.011)  # the grid is coarse
    assert not ax.texts  # the dashed line would cross a label
    assert [text.get_text() for text in js.plot.sweep(shuffled).texts] == ["$R_0$ = 1"]
    assert legend(ax) == ["$R_0$ = 1", "averaged $R_0$ = 1"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"contact rate, $\beta$ (1/day)", r"$\mu$")


def test_the_picture_is_blue_below_one_red_above_and_grey_where_points_failed():
    ax = js.plot.sweep(made_up_sweep(with_failures))
    below, above, failed, beside = colours_at(ax, (0.2, 0.5), (0.8, 0.25), (0.78, 0.48), (0.73, 0.55))
    assert below[2] > below[0] + 10 and above[0] > above[2] + 10 and beside[0] > beside[2] + 10
    assert np.ptp(failed) == 0 and failed[0] < 220
    assert legend(ax) == ["no result"]


@pytest.mark.parametrize("centre", [1.0, 0.0])
def test_no_band_of_colour_straddles_the_centre(centre):
    rng = np.random.default_rng(0)
    samples = [[0, 0], [1, 1], [0, 1], [1, 3], [3, 3 + 1e-12], [0, 1e6], [1e-300, 1e300], [0, 1e-320]]
    samples += [np.exp(rng.normal(rng.normal(0, 3), 10 ** rng.uniform(-7, 1), 30)) for _ in range(150)]
    for sample in samples:
        values = np.array(sample, float) - (1 - centre)
        scale = colour_scale([*values, np.nan, np.inf], centre)
        assert scale.levels[0] <= values.min() and values.max() <= scale.levels[-1]
        assert np.all(np.diff(scale.levels) > 0) and len(scale.levels) <= 32
        red, _, blue, _ = scale.cmap(scale.norm(values[values != centre])).T
        np.testing.assert_array_equal(red > blue, values[values != centre] > centre)


def test_values_that_span_decades_fill_many_bands():
    values = np.geomspace(1e-4, 1e5, 200)
    assert np.bincount(colour_scale(values).norm(values)).max() < 30


@pytest.mark.parametrize("r0", [lambda b, m: 0 * b, lambda b, m: 3 + b, lambda b, m: b * np.nan])
def test_a_sweep_that_never_crosses_one_has_no_line(r0):
    assert not lines_at_one(js.plot.sweep(made_up_sweep(r0)))


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.geomspace(0.1, 0.9, 7), "log"),
        ([0.01, 0.02, 0.05, 0.1, 1], "log"),
        (np.linspace(0.001, 1, 7), "linear"),
        ([0, 0.1, 1, 10], "linear"),
        ([0.1, 0.2, 0.5, 0.6], "linear"),
    ],
)
def test_a_logarithmic_axis_is_recognised(values, scale):
    ax = js.plot.sweep(made_up_sweep(beta=np.array(values), mu=MU))
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, "linear")


def test_one_axis_gives_a_curve_with_its_failures_marked():
    ax = js.plot.sweep(made_up_sweep(with_failures, beta=BETA[::-1], mu=np.array([0.5])))
    curve, threshold, crosses = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), with_failures(BETA, 0.5))
    assert list(threshold.get_ydata()) == [1, 1]
    np.testing.assert_allclose(crosses.get_xdata(), [0.8, 0.9])
    assert ax.get_title() == r"made up, $\mu$ = 0.5"


def test_three_axes_give_panels_with_one_colour_scale():
    result = made_up_sweep(lambda k, beta, mu: k * beta / mu, k=np.array([2, 1]), beta=BETA, mu=MU)
    panels = js.plot.sweep(result)
    assert [panel.get_title() for panel in panels] == ["(a) $k$ = 1", "(b) $k$ = 2"]
    np.testing.assert_array_equal(*(panel.collections[0].levels for panel in panels))
    own = Figure().subplots(1, 2)
    assert list(js.plot.sweep(result, ax=own)) == list(own)


def test_an_axis_of_names_gives_a_curve_each():
    result = SWEEP.isel(mu=[0, 3]).assign_coords(mu=["_low", "high"]).transpose("mu", ...)
    ax = js.plot.sweep(result)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), BETA / 0.5)
    assert legend(ax) == ["_low", "high"]


def scenarios(count, columns):
    rng = np.random.default_rng(1)
    coords = {name: ("scenario", rng.random(count)) for name in columns}
    return xr.Dataset(dict(r0=("scenario", 2 * rng.random(count))), coords)


def test_scenarios_are_rows_when_few_and_a_cloud_or_a_ranking_when_many():
    few, cloud, many = scenarios(3, "ab"), scenarios(60, "ab"), scenarios(60, "abc")
    ax = js.plot.sweep(few.assign_coords(scenario=["x", "y", "z"]))
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x", "y", "z"]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), few.r0)
    np.testing.assert_array_equal(js.plot.sweep(cloud).collections[0].get_offsets().T, [cloud.a, cloud.b])
    np.testing.assert_array_equal(js.plot.sweep(many).lines[0].get_ydata(), np.sort(many.r0))


def test_a_derivative_is_centred_on_zero():
    ax = js.plot.sweep(SWEEP, variable="gradient", wrt="beta")  # beta / mu − 0.5
    negative, positive = colours_at(ax, (0.15, 0.55), (0.35, 0.55))
    assert negative[2] > negative[0] and positive[0] > positive[2]
    assert js.plot.sweep(SWEEP, wrt="mu").figure.axes[1].get_ylabel() == r"elasticity of $R_0$ to $\mu$"


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (SWEEP, dict(variable="r00"), "Did you mean 'r0'"),
        (SWEEP, dict(variable="gradient"), "Choose from: beta, mu"),
        (SWEEP, dict(wrt="nu"), "Unknown wrt 'nu'"),
        (SWEEP, dict(variable="r0", wrt="mu"), "not a derivative"),
        (SWEEP[["r0"]], dict(wrt="mu"), "--gradients"),
        (SWEEP[["r0"]], dict(averaged=True), "--averaged"),
        (SWEEP.expand_dims(a=[1, 2], b=[1, 2]), {}, "at most three axes"),
        (SWEEP.isel(mu=[]), {}, "no points"),
        (SWEEP.r0, {}, "Expected the Dataset"),
        (SWEEP, dict(ax="left"), "ax must be"),
    ],
)
def test_what_cannot_be_drawn_is_refused(result, options, message):
    with pytest.raises(js.ModelError, match=message):
        js.plot.sweep(result, **options)


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("mu", dict(units="1"), r"$\mu$"),
        ("warming", dict(long_name="uniform warming", units="°C"), "uniform warming (°C)"),
        ("a", dict(long_name="bites a day"), "bites a day, $a$"),
        ("T_mean", dict(long_name="T_mean"), r"$T_{\mathrm{mean}}$"),
        ("peak_I_h", dict(long_name="highest I_h"), "highest $I_{h}$"),
    ],
)
def test_a_label_says_the_name_once(name, attrs, expected):
    assert label(xr.DataArray(0, name=name, attrs=attrs)) == expected


def test_users_text_stays_text_and_no_setting_changes(tmp_path):
    text = r"$\oops{$ costs \$5"
    before = dict(matplotlib.rcParams)
    ax = js.plot.sweep(SWEEP.rename(mu=text).assign_attrs(model=text))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        js.plot.save(ax, tmp_path / "plot.svg")
    assert list(ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()).count(text) == 2
    assert dict(matplotlib.rcParams) == before


def test_a_new_figure_is_one_that_pyplot_can_show():
    import matplotlib.pyplot as plt

    ax = contextvars.Context().run(js.plot.sweep, SWEEP.isel(mu=0))
    assert plt.gcf() is ax.figure
    plt.close(ax.figure)


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".PDF", b"%PDF"), (".svg", b"<?xml")])
def test_saving_takes_axes_panels_and_figures(suffix, start, tmp_path):
    figure = Figure((1, 1))
    inner = figure.subfigures().add_subplot(xticks=[], yticks=[])
    for drawn in (figure, inner, np.array([inner])):
        js.plot.save(drawn, tmp_path / f"plot{suffix}")
        assert (tmp_path / f"plot{suffix}").read_bytes().startswith(start)


def test_a_failed_drawing_keeps_the_old_file(tmp_path):
    path, figure = tmp_path / "plot.svg", Figure()
    path.write_text("old")
    figure.text(0, 0, r"$\oops$")
    with pytest.raises(ValueError, match="oops"):
        js.plot.save(figure, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(js.ModelError, match="Expected axes or a figure"):
        js.plot.save(SWEEP, path)
