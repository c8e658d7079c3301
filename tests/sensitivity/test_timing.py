import json

import births_model
import numpy as np
import pytest
from births_model import PARAMS, W, exact, model, susceptible
from command_line import refusal, run
from reference import REFERENCE
from scipy.integrate import quad

import jaxseason as js

MODEL = births_model.__file__
NAMES = ["beta", "birth", "mu"]


def transmission(t):
    """F(t) over the mean of V, whose mean is R0."""
    return (
        PARAMS["beta"] * (1 - PARAMS["x"] ** 2) * (1 + PARAMS["eps"] * np.cos(W * t)) * susceptible(t) / 0.1
    )


def owed_to_births(t):
    """R0 as a mean over the time at which the susceptible were born."""
    mu, born = PARAMS["mu"], PARAMS["birth"] * (1 + PARAMS["pulse"] * np.sin(W * t))
    exposure = 1 / mu + PARAMS["eps"] * (mu * np.cos(W * t) - W * np.sin(W * t)) / (mu**2 + W**2)
    return PARAMS["beta"] * (1 - PARAMS["x"] ** 2) * born * exposure / PARAMS["gamma"]


@pytest.fixture(scope="module")
def curves():
    return js.timing(model, NAMES)


def test_the_curve_is_the_closed_form_in_each_week(curves):
    weekly = [quad(transmission, t - 365 / 104, t + 365 / 104)[0] * 52 / 365 for t in curves.time.values]
    np.testing.assert_allclose(curves.elasticity.sel(wrt="beta"), np.array(weekly) / exact() / 365, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_curve_integrates_to_the_gradient(curves, name):
    step = 1e-20j
    gradient = exact(**{name: PARAMS[name] + step}).imag / step.imag
    assert curves.sensitivity.sel(wrt=name).mean().item() * 365 == pytest.approx(gradient, rel=1e-6)


def test_the_effect_through_the_orbit_is_that_of_a_narrow_window(curves):
    """Births reach R0 only through the susceptible. R0 is linear in them, so the window may be strong."""
    week = 365 / 52
    window = js.best_start(model, "birth", length=week, factor=2.0)
    rise = (window.r0 - window.attrs["r0_without"]) / (PARAMS["birth"] * week)
    expected = np.interp(curves.time - week / 2, window.start, rise)
    np.testing.assert_allclose(curves.sensitivity.sel(wrt="birth"), expected, rtol=3e-4)


def test_the_best_start_is_that_of_the_closed_form():
    best = js.best_start(model, "birth", length=100, value=0.0)
    starts = np.arange(0, 365, 0.1)
    left = [exact() - quad(owed_to_births, start, start + 100)[0] / 365 for start in starts]
    assert best.attrs["best_start"] == pytest.approx(starts[np.argmin(left)], abs=0.2)
    assert best.attrs["best_r0"] == pytest.approx(min(left), rel=1e-6)
    assert best.attrs["r0_without"] == pytest.approx(exact(), rel=1e-6)
    np.testing.assert_allclose(best.r0, left[::10], rtol=1e-6)
    with pytest.warns(js.ModelWarning, match="Every start gives the same R0"):
        js.best_start(model, "birth", length=100, value=PARAMS["birth"])


def test_the_best_start_of_spraying_is_that_of_a_sweep():
    zika = js.catalogue.load("zika:ecuador_spraying")
    best = js.best_start(zika, "kill_start")
    swept = js.sweep(zika, dict(kill_start=np.arange(0, 365, 0.25))).r0
    assert best.attrs["best_start"] == pytest.approx(swept.idxmin().item(), abs=0.25)
    assert best.attrs["best_r0"] == pytest.approx(swept.min().item(), rel=2e-6)
    assert best.r0.sel(start=30) == pytest.approx(REFERENCE["zika"]["ecuador_spraying"]["r0"], rel=1e-6)


def test_arrays_forcings_and_a_closed_population():
    def groups(t, y, p):
        infection = p.contact(t) * p.weight * y.S * y.I.sum() / p.size
        return dict(S=0.1 * y.I - infection, I=infection - 0.1 * y.I), dict(I=infection)

    params = dict(contact=lambda t: 0.1 + 0 * t, weight=[1.0, 3.0], size=50.0)
    closed = js.Model(groups, lambda p: dict(S=p.size * np.full(2, 0.5), I=np.zeros(2)), ["I"], params, 365.0)
    with pytest.warns(js.ModelWarning, match="size also acts through the initial state"):
        found = js.timing(closed, list(params), bins=4)
    assert found.wrt.values.tolist() == ["contact", "weight[0]", "weight[1]", "size"]
    np.testing.assert_allclose(found.elasticity * 365, [[1, 0.25, 0.75, -1]] * 4, rtol=1e-5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda zika: js.timing(zika, "period"), "is the period"),
        (lambda zika: js.timing(zika, "kill_length"), "time of a jump"),
        (lambda zika: js.timing(zika, "betta"), "Did you mean 'beta'"),
        (lambda zika: js.timing(zika, []), "at least one"),
        (lambda zika: js.timing(zika, "all"), "no 'all'"),
        (lambda zika: js.timing(zika, "beta", bins=0), "bins must be"),
        (lambda zika: js.best_start(zika, "d_v", length=30), "a factor or a value"),
        (lambda zika: js.best_start(zika, "d_v", length=400, factor=2), "between 0 and the period"),
        (lambda zika: js.best_start(zika, "d_v", length=30, factor=np.nan), "finite number"),
        (lambda _: js.best_start(model, "x"), "not the start of an intervention"),
    ],
)
def test_what_has_no_timing_is_refused(call, message):
    with pytest.raises(js.ModelError, match=message):
        call(js.catalogue.load("zika"))


def test_the_commands_print_save_and_draw(curves, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = json.loads(run("timing --wrt beta,birth,mu --json -o timing.csv", MODEL).out)
    np.testing.assert_allclose(printed["sensitivity"]["mu"], curves.sensitivity.sel(wrt="mu"))
    assert len(run("timing --wrt beta,birth,mu", MODEL).out.splitlines()) == 53
    np.testing.assert_allclose(
        js.plot.timing(js.load("timing.csv")).lines[0].get_ydata(), curves.elasticity[:, 0]
    )
    status, out, _ = run(
        "best-start --parameter birth --length 100 --value 0 -o start.nc --plot start.png", MODEL
    )
    assert status == 0 and [line.split()[0] for line in out.splitlines()[1:]] == ["best", "worst", "without"]
    assert f"{js.load('start.nc').attrs['best_r0']:.7g}" in out and run("plot start.nc").status == 0
    assert "a length" in refusal("best-start --parameter birth --factor 1/2", MODEL)
