"""On a grid most points are predicted from their neighbours. Each must come out as it does by itself."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxseason as js
from jaxseason import Status
from jaxseason._grid import calibration, nodes
from jaxseason._sweep.bench import bench

AXIS = np.linspace(1.0, 2.0, 47)
GRID = dict(a=AXIS, b=AXIS)
ODD = 21, 25  # no node of the coarser grid


def field(t, y, p):
    """Hosts with an Allee effect, and two strains. `where` says where the `odd` values hold."""
    near = (abs(p.a - p.where[0]) < p.where[1]) & (abs(p.b - p.where[2]) < p.where[3])
    beta, eps, rival, threshold, pace, leak = jnp.where(near, p.odd, p.usual)
    season = 1 + eps * jnp.cos(2 * jnp.pi * t + 1)
    hosts = (2 + jnp.sin(2 * jnp.pi * t)) * y.N * (y.N - threshold) * (1 - y.N)
    first, second = pace * beta * p.a * season * y.N * y.I, pace * rival * y.N * y.J
    rates = dict(
        N=hosts, E=first - pace * 3 * y.E - leak * y.J, I=pace * (3 * y.E - p.b * y.I), J=second - pace * y.J
    )
    return rates, dict(E=first, J=second)


USUAL = dict(beta=2.0, eps=0.6, rival=0.5, threshold=0.2, pace=1.0, leak=0.0)
VALUES = np.array([*USUAL.values()])
MODEL = js.Model(
    field,
    dict(N=0.5, E=0.0, I=0.0, J=0.0),
    ["E", "I", "J"],
    dict(a=1.0, b=1.0, where=np.zeros(4), odd=VALUES, usual=VALUES),
    1.0,
)
PLACES = dict(
    speck=[AXIS[ODD[0]], 0.001, AXIS[ODD[1]], 0.001],
    ridge=[AXIS[ODD[0]], 0.001, 0.0, 9.0],
    step=[2.0, 0.44, 0.0, 9.0],
)


def one_by_one(params, **options):
    """The same points in a shuffled list, where none has a neighbour."""
    order = np.random.default_rng(0).permutation(AXIS.size**2)
    columns = zip(GRID, np.meshgrid(*GRID.values(), indexing="ij"), strict=True)
    points = {name: xr.DataArray(x.ravel()[order], dims="point") for name, x in columns}
    return js.sweep(MODEL, points, params, **options).isel(point=np.argsort(order))


def test_most_points_of_a_smooth_grid_take_one_period_map_and_meet_their_own_error():
    assert bench(MODEL, GRID).finished["from neighbours"] > 0.5 * AXIS.size**2
    found, exact = js.sweep(MODEL, GRID), one_by_one({}, rtol=1e-10)
    assert not found.status.any() and found.error.max() <= 1e-6
    assert (abs(found.r0.values.ravel() / exact.r0.values - 1) <= found.error.values.ravel()).all()


@pytest.mark.filterwarnings("ignore:R0 is 0")
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("odd", "outcome"),
    [
        (dict(beta=2.00002), Status.OK),
        (dict(beta=3.0), Status.OK),
        (dict(eps=0.9), Status.OK),
        (dict(rival=7.0), 7.0),
        (dict(threshold=0.7), 0.0),
        (dict(beta=2.002, pace=1e-5), Status.OK),
        (dict(eps=1.05), Status.NEGATIVE_INFECTION),
        (dict(leak=1e-3), Status.NEGATIVE_TRANSFER),
        (dict(pace=0.0), Status.NO_WAY_OUT),
    ],
    ids=["faint", "higher", "wilder", "strain", "orbit", "slow", "negative F", "negative V", "no way out"],
)
def test_an_odd_place_comes_out_as_it_does_point_by_point(place, odd, outcome):
    params = dict(where=np.array(PLACES[place]), odd=np.array([*(USUAL | odd).values()]))
    found, alone = js.sweep(MODEL, GRID, params), one_by_one(params, rtol=1e-8)
    np.testing.assert_array_equal(found.status.values.ravel(), alone.status)
    np.testing.assert_allclose(found.r0.values.ravel(), alone.r0, rtol=1e-6)
    point = found.isel(a=-1 if place == "step" else ODD[0], b=ODD[1])
    assert (
        point.status == outcome
        if isinstance(outcome, Status)
        else point.r0 == pytest.approx(outcome, rel=1e-6)
    )


def allee(t, y, p):
    new = p.beta * (1 + 0.6 * jnp.cos(2 * jnp.pi * t)) * y.N * y.I
    hosts = (2 + jnp.sin(2 * jnp.pi * t)) * y.N * (y.N - p.threshold) * (1 - y.N)
    return dict(N=hosts, I=new - y.I), dict(I=new)


@pytest.mark.filterwarnings("ignore:R0 is 0")
def test_points_that_share_an_orbit_search_once_and_still_end_on_their_own(monkeypatch):
    def counting(plan, problem, *rest):
        searched.append(problem.batch.lanes)
        return coarse_orbit(plan, problem, *rest)

    searched, coarse_orbit = [], nodes.coarse_orbit
    monkeypatch.setattr(nodes, "coarse_orbit", counting)
    model = js.Model(allee, dict(N=0.5, I=0.0), ["I"], dict(beta=2.0, threshold=0.2), 1.0)
    found = js.sweep(model, dict(beta=AXIS, threshold=np.linspace(0.1, 0.7, 47)))
    assert searched == [47] and not found.status.any()
    np.testing.assert_allclose(found.r0, found.beta * (found.threshold < 0.5), rtol=1e-6)


@pytest.mark.parametrize(
    "grid",
    [
        dict(a=np.geomspace(0.5, 20, 3000), b=[1.3]),
        dict(a=np.sort(np.random.default_rng(1).uniform(1, 2, 60))[::-1], b=AXIS),
    ],
    ids=["logarithmic", "uneven and falling"],
)
def test_any_axis_that_runs_in_order_gives_predictions(grid):
    params = dict(usual=np.array([*(USUAL | dict(eps=0.0)).values()]))
    found = js.sweep(MODEL, grid, params)
    np.testing.assert_allclose(found.r0, 2 * found.a / found.b, rtol=1e-6)
    assert bench(MODEL, grid, params).finished["from neighbours"] > 0.4 * found.r0.size


def test_three_axes_and_their_gradients_agree_with_single_points():
    model = js.catalogue.load("malaria_immunity", "persistence")
    grid = dict(alpha_n=np.linspace(0.4, 0.6, 33), d_v=np.linspace(0.04, 0.06, 33), a=[1.3, 1.5])
    assert bench(model, grid).finished["from neighbours"] > 900
    found = js.sweep(model, grid, gradients="all")
    some = found.isel(alpha_n=[7, 14, 16], d_v=[9, 13, 15])
    alone = js.sweep(model, {name: some[name].values for name in grid}, gradients="all", rtol=1e-9)
    np.testing.assert_allclose(some.r0, alone.r0, rtol=1e-6)
    np.testing.assert_allclose(some.elasticity, alone.elasticity, atol=1e-5)


def outbreak_season(t, y, p):
    """Transmission for a fifth of the year, from `start` on. R0 is its mean over the rate of recovery."""
    phase = (t - p.start) % 1.0
    new = jnp.where(phase < 0.2, 10 * p.beta * jnp.sin(5 * jnp.pi * phase) ** 2, 0.0) * y.I
    return dict(I=new - p.gamma * y.I), dict(I=new)


SEASON = js.Model(outbreak_season, dict(I=0.0), ["I"], dict(beta=20.0, gamma=20.0, start=0.3), 1.0)
RATES = np.linspace(15.0, 30.0, 47)


@pytest.mark.parametrize(
    "other", [dict(beta=RATES), dict(start=np.linspace(0.3, 0.5, 47))], ids=["shared times", "own times"]
)
def test_meshes_that_are_finer_in_one_season_take_fewer_steps_and_meet_their_error(other, monkeypatch):
    def steps_and_result():
        steps.clear()
        found = js.sweep(SEASON, other | dict(gamma=RATES))
        return max(steps), found

    def counting(plan, problem, first_mesh, *rest):
        steps.append(first_mesh.steps)
        return correct(plan, problem, first_mesh, *rest)

    steps, correct = [], nodes.correct
    monkeypatch.setattr(nodes, "correct", counting)
    graded_steps, found = steps_and_result()
    assert not found.status.any() and found.error.max() <= 1e-6
    assert (abs(found.r0 * found.gamma / found.get("beta", 20.0) - 1) <= found.error).all()
    monkeypatch.setattr(calibration, "_WORTH_GRADING", np.inf)
    assert graded_steps < 0.8 * steps_and_result()[0]


def test_a_gradient_from_neighbours_gains_what_their_finer_mesh_adds(monkeypatch):
    def worst_miss():
        found = js.sweep(SEASON, dict(beta=RATES, gamma=RATES), gradients="gamma")
        return abs(found.elasticity + 1).max()

    def uncorrected(*args):
        [r0] = (prediction := predicted(*args)).forecasts
        zeros = tuple(0 * x for x in r0.gradient_corrections)
        return prediction._replace(forecasts=(r0._replace(gradient_corrections=zeros),))

    corrected, predicted = worst_miss(), nodes.predicted
    monkeypatch.setattr(nodes, "predicted", uncorrected)
    assert corrected < 1e-6 and corrected < worst_miss() / 4


def test_what_finer_meshes_add_is_held_to_the_error_of_the_mesh(monkeypatch):
    right, predicted = js.sweep(MODEL, GRID), nodes.predicted

    def spoilt(*args):
        [r0] = (prediction := predicted(*args)).forecasts
        return prediction._replace(forecasts=(r0._replace(correction=r0.correction + 1e-3),))

    monkeypatch.setattr(nodes, "predicted", spoilt)
    found = js.sweep(MODEL, GRID)
    assert (found.r0 != right.r0).any()
    np.testing.assert_allclose(found.r0, right.r0, rtol=2e-6)


def test_a_store_that_is_resumed_has_the_digits_of_an_unbroken_one(tmp_path):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    grid = dict(a=np.linspace(1, 2, 40), b=np.linspace(1, 2, 900))
    with pytest.raises(KeyboardInterrupt):
        js.sweep(MODEL, grid, store=tmp_path / "broken.zarr", progress=interrupt)
    assert 0 < js.load(tmp_path / "broken.zarr").r0.count() < 40 * 900
    assert js.sweep(MODEL, grid, store=tmp_path / "broken.zarr").equals(
        js.sweep(MODEL, grid, store=tmp_path / "a.zarr")
    )
