"""The chance of an outbreak."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from command_line import refusal, run
from hard_models import MASS_ACTION, SEIR
from question_models import TWO_ROUTES
from scipy.integrate import quad, solve_ivp

import jaxseason as js
from jaxseason import Status

DAYS = [0, 120, 240]
OF_SEIR = dict(beta=0.2, eps=0.6, births=1e-4, mu=1e-4)
FROM_E, FROM_I = [0.67307508139, 0.10469567791, 0.44143912663], [0.68124789181, 0.11405294735, 0.40358715199]


def patches(t, y, p):
    """Two places that do not meet. In each, transmission stops for part of the year."""
    new = p.beta * p.temperature(t) / 20 * jnp.where(t % 365 < p.until, p.size, 0.0) * y.I
    return dict(E=new - p.sigma * y.E, I=p.offspring * p.sigma * y.E - p.gamma * y.I), dict(E=new)


PATCHES = js.Model(
    patches,
    dict(E=np.zeros(2), I=np.zeros(2)),
    ["E", "I"],
    dict(
        beta=0.3,
        size=np.array([1.0, 0.2]),
        until=250.0,
        sigma=0.5,
        gamma=0.1,
        offspring=1.0,
        temperature=js.forcing.Harmonics(20.0, 0.0, 0.0),
    ),
    365.0,
)


@pytest.mark.parametrize(
    ("model", "params", "chances"),
    [
        (
            MASS_ACTION,
            dict(beta=0.15e-3, eps=0.6, gamma=0.1001),
            dict(I=[0.57903886836, 0.0066876020051, 0.23333211464]),
        ),
        (SEIR, OF_SEIR, dict(E=FROM_E, I=FROM_I)),
        (
            TWO_ROUTES,
            dict(c=0.0),
            dict(
                Ih=[0.08766411525, 0.57955454842, 0.68673657652],
                Ev=[0.053901041526, 0.21181260122, 0.22160055171],
                Iv=[0.10194232307, 0.41781546845, 0.44783127583],
            ),
        ),
    ],
)
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_known_values(model, params, chances, rtol):
    found = js.outbreak_probability(model, DAYS, params, rtol=rtol)
    assert list(found) == list(chances)
    np.testing.assert_allclose(found.to_dataarray(), list(chances.values()), rtol=rtol)


def test_the_closed_forms_of_constant_models():
    found = js.outbreak_probability(SEIR, [-400, 17.5], OF_SEIR | dict(eps=0.0))
    survives = 0.125 / 0.1251
    from_i = 1 - 0.1001 / (0.2 * survives)
    np.testing.assert_allclose(found.to_dataarray(), [[survives * from_i] * 2, [from_i] * 2], rtol=1e-6)
    # A host infects 6 vectors, of which half become infectious and then infect 1.2 hosts.
    found = js.outbreak_probability(TWO_ROUTES, 0, dict(c=0.0, seasons=0.0))
    assert found.Ih.item() == pytest.approx((3.6 - 1) / (3.6 + 1.2), rel=1e-6)


def closed_form(r0, t):
    """For one compartment, with its integral over all years summed."""

    def growth(s):
        wave = 365 / (2 * np.pi) * (np.sin(2 * np.pi * s / 365) - np.sin(2 * np.pi * t / 365))
        return 0.1 * ((r0 - 1) * (s - t) + r0 * 0.8 * wave)

    year = quad(lambda s: 0.1 * np.exp(-growth(s)), t, t + 365, epsabs=0, epsrel=1e-11)[0]
    return 1 / (1 + year / -np.expm1(-36.5 * (r0 - 1)))


@pytest.mark.parametrize("r0", [1 + 1e-9, 1 + 1e-6, 1 + 1e-4, 1.01, 8.0])
def test_it_is_right_however_close_r0_is_to_1(r0):
    found = js.outbreak_probability(MASS_ACTION, DAYS, dict(beta=1e-4 * r0))
    np.testing.assert_allclose(found.I, [closed_form(r0, t) for t in DAYS], rtol=max(1e-6, 1e-12 / (r0 - 1)))


@pytest.mark.parametrize("r0", [0.0, 0.5, 1 - 1e-9, 1.0])
def test_it_is_exactly_0_unless_r0_exceeds_1(r0):
    found = js.outbreak_probability(MASS_ACTION, DAYS, dict(beta=1e-4 * r0)).I
    assert found.values.tolist() == [0, 0, 0] and found.attrs["mean"] == found.attrs["max"] == 0


def test_a_trough_beyond_the_range_of_a_float_is_flagged():
    with pytest.raises(js.ModelError, match="1e-277"):
        js.outbreak_probability(PATCHES, DAYS, dict(gamma=8.0, beta=30.0, sigma=1e4), rtol=0.01)


@pytest.mark.parametrize("sigma", [0.5, 1e4], ids=["mild", "stiff"])
def test_arrays_and_jumps_against_scipy(sigma):
    times = np.array([365, 300, 250, 249.9999, 249.9, 200, 0])

    def slope(t, p, beta):
        return sigma * (p[0] - p[1]), 0.1 * p[1] - (1 - p[1]) * beta * p[0]

    p = np.ones(2)
    for _ in range(3):
        options = dict(method="LSODA", rtol=1e-11, atol=1e-18)
        pause = solve_ivp(slope, (365, 250), p, t_eval=times[:3], args=(0.0,), **options).y
        season = solve_ivp(slope, (250, 0), pause[:, -1], t_eval=times[3:], args=(0.3,), **options).y
        p = season[:, -1]
    found = js.outbreak_probability(PATCHES, times, dict(sigma=sigma))
    assert found.I.dims == ("time", "group")
    np.testing.assert_allclose(found.to_dataarray()[..., 0], np.hstack([pause, season]), rtol=1e-6)
    assert not found.to_dataarray()[..., 1].any()  # where R0 is 0.41


def test_a_seeded_stochastic_simulation_agrees():
    """Exact, by thinning, among a million people. A line that reaches 150 cases counts as an outbreak."""
    rng, runs = np.random.default_rng(1), 12_000
    moves = np.array([[-1, 1, 0], [0, -1, 1], [0, -1, 0], [0, 0, -1], [0, 0, 0]])  # of S, E and I
    for day, exact in zip(DAYS[1:], js.outbreak_probability(SEIR, DAYS[1:], OF_SEIR).I.values, strict=True):
        t, y, outbreaks = np.full(runs, float(day)), np.tile([10**6, 0, 1], (runs, 1)), 0
        while len(y):
            S, E, I = y.T
            bound = 0.1251 * E + (0.1001 + 0.32) * I
            t += rng.exponential(1 / bound)
            infection = 0.2 * (1 + 0.6 * np.cos(2 * np.pi * t / 365)) * S / 10**6 * I
            edges = np.cumsum([infection, 0.125 * E, 1e-4 * E, 0.1001 * I], 0)
            y += moves[(edges < rng.uniform(0, bound)).sum(0)]
            cases = y[:, 1] + y[:, 2]
            outbreaks += (cases >= 150).sum()
            t, y = t[(cases > 0) & (cases < 150)], y[(cases > 0) & (cases < 150)]
        assert abs(outbreaks / runs - exact) < 3 * np.sqrt(exact * (1 - exact) / runs)


@pytest.mark.parametrize("beta", [0.3, 0.001], ids=["R0 > 1", "R0 < 1"])
def test_a_flow_that_makes_individuals_is_refused(beta):
    with pytest.raises(js.ModelError, match="out of nothing"):
        js.outbreak_probability(PATCHES, DAYS, dict(offspring=1.01, beta=beta))


def test_a_map_has_the_mean_and_the_largest_chance():
    months = xr.DataArray([[20.0, 2.0], [np.nan, 30.0]], dict(lat=[0.0, 1.0], lon=[0.0, 1.0]))
    climate = xr.Dataset(dict(temperature=months.expand_dims(month=np.arange(1, 13))))
    found = js.r0_map(PATCHES, climate, outbreak="I[0]")
    assert found.status.values.tolist() == [[Status.OK] * 2, [Status.MISSING_INPUT, Status.OK]]
    curve = js.outbreak_probability(PATCHES, np.arange(500) * 0.73).I[:, 0]
    assert found.outbreak_mean[0, 0] == pytest.approx(curve.mean().item(), rel=1e-4)
    assert found.outbreak_max[0, 0] == pytest.approx(curve.max().item(), rel=1e-5)
    assert found.outbreak_max[0, 1] == 0 and found.outbreak_mean[1, 0].isnull()
    bar = js.plot.r0_map(found, variable="outbreak_max").figure.axes[-1]
    assert bar.get_ylabel() == "largest chance of an outbreak\nfrom a case in $I$[0]"
    refused = js.r0_map(PATCHES, climate, dict(offspring=2.0), outbreak="I[0]")
    assert refused.status[0, 0] == Status.NEGATIVE_TRANSFER and refused.r0.isnull().all()


def test_the_commands(tmp_path):
    line = "tests/hard_models.py:SEIR " + " ".join(f"--set {name}={x}" for name, x in OF_SEIR.items())
    record = json.loads(run(f"outbreak {line} --times 0,120,240 --json").out)
    np.testing.assert_allclose(record["first_case"]["E"]["chance"], FROM_E, rtol=1e-6)
    assert "1 − 1/R0 = 0.47391" in run(f"outbreak {line} -o", tmp_path / "year.csv").out
    year = js.load(tmp_path / "year.csv")
    assert year.I.attrs["mean"] == pytest.approx(year.I[:-1].mean().item(), rel=1e-6)
    assert js.plot.outbreak_probability(year).lines[-1].get_ydata()[0] == 1 - 1 / year.attrs["r0"]
    assert run("plot", tmp_path / "year.csv").status == 0
    assert "--times 1:2" in refusal(f"outbreak {line} --times 1:2")
    assert "Choose from: E, I" in refusal(f"sweep {line} --vary gamma=1,2 --outbreak S")


@pytest.mark.parametrize(
    ("model", "times", "params", "words"),
    [
        (SEIR, [], {}, "finite numbers"),
        (SEIR, [0, np.nan], {}, "finite numbers"),
        (SEIR, ["2020-01-01"], {}, "finite numbers"),
        (SEIR, np.arange(20_000), {}, "limit is 10,000"),
        (SEIR, DAYS, dict(eps=1.5), "new infection is negative"),
        (js.by_type(TWO_ROUTES, "Ev"), DAYS, {}, "Use the whole model"),
    ],
)
def test_what_cannot_be_used_is_refused(model, times, params, words):
    with pytest.raises(js.ModelError, match=words):
        js.outbreak_probability(model, times, params)
