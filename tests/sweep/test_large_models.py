"""Models that are solved without a matrix of their size."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from benchmarks import large_models, random_large
from jaxseason._execution import executor
from jaxseason._floquet.solver import plans

COUNT = 53  # no other size in the engine


@pytest.fixture(autouse=True)
def no_matrices_to_fall_back_on(monkeypatch):
    monkeypatch.setattr(plans, "_LARGEST_MATRIX", 0)


def patches(t, y, p):
    """Each patch alone has R0 = beta S / gamma, where S is its mean, whatever its season."""
    season = 1 + p.eps * jnp.cos(2 * jnp.pi * p.waves * t / 365)
    new = p.beta * season * y.S * (y.I + p.link * jnp.roll(y.I, 1))
    travel = {
        name: p.travel * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) for name, x in dict(S=y.S, I=y.I).items()
    }
    growth = p.r * y.S * (1 - y.S / p.K) * (y.S - p.allee)
    return dict(S=growth - new + travel["S"], I=new - p.gamma * y.I + travel["I"]), dict(I=new)


def each(value, **others):
    values = np.full(COUNT, float(value))
    values[[int(key[1:]) for key in others]] = list(others.values())
    return values


PATCHES = js.Model(
    patches,
    lambda p: dict(S=p.start, I=0 * p.start),
    ["I"],
    dict(beta=each(0.1), gamma=each(0.1), eps=each(0.5), waves=each(1), link=each(0), travel=0.0)
    | dict(r=0.01, K=each(2), allee=0.5, start=each(1)),
    365.0,
)


def test_fifty_towns_have_the_reference_value():
    assert js.r0(large_models.towns(50)) == pytest.approx(1.5557459, abs=2e-7)


def test_no_kernel_holds_a_matrix_of_the_model_s_size(monkeypatch):
    texts, lower = [], executor.lower

    def lowered(*args):
        texts.append((found := lower(*args))[0].as_text())
        return found

    monkeypatch.setattr(executor, "lower", lowered)
    executor._compile.cache_clear()
    result = js.sweep(
        PATCHES, {}, dict(beta=each(0.1, k7=0.15)), gradients="all", averaged=True, growth_rate=True
    )
    assert len(texts) > 5 and not any(re.search(rf"[<x]{COUNT}x{COUNT}x", text) for text in texts)
    np.testing.assert_allclose([result.r0, result.r0_averaged, result.growth_rate], [3, 3, 0.2], 1e-6)
    own = result.elasticity.sel(wrt=["beta[7]", "gamma[7]", "K[7]"])
    np.testing.assert_allclose(
        [*own, abs(result.elasticity.drop_sel(wrt="waves[7]")).sum()], [1, -1, 1, 3], atol=1e-5
    )


@pytest.mark.parametrize("lead", [1e-1, 1e-3, 1e-5])
@pytest.mark.parametrize("link", [0.0, 1e-20])
def test_one_hot_patch_leads_however_slightly(lead, link):
    values = dict(beta=each(0.1, k31=0.1 * (1 + lead)), link=each(link))
    result = js.sweep(PATCHES, {}, values, gradients="all")
    assert result.r0.item() == pytest.approx(2 * (1 + lead), rel=1e-6)
    np.testing.assert_allclose(js.unstack(result, "beta").elasticity, each(0, k31=1), atol=1e-4)


@pytest.mark.parametrize("lead", [-3e-5, 1e-5, 3e-5, 1e-4])
def test_a_fast_patch_that_coarse_meshes_underrate_wins_a_near_tie(lead):
    values = dict(beta=each(0.01, k5=0.2 * (1 + lead)), gamma=each(0.01, k5=0.2), eps=each(0, k5=1))
    assert js.r0(PATCHES, values) == pytest.approx(2 * (1 + max(lead, 0)), rel=1e-6)


@pytest.mark.slow
def test_the_root_search_does_not_step_over_the_corner_of_a_tie():
    model = PATCHES.replace(
        params=dict(beta=each(0.01), gamma=each(0.01, k5=0.2), eps=each(0), start=each(2))
    )
    grid = {"beta[5]": 0.2 * (1 + np.linspace(-2e-5, 2e-5, 65)), "eps[5]": np.linspace(0.5, 1, 9)}
    exact = 10 * np.maximum(grid["beta[5]"], 0.2)[:, None] + 0 * grid["eps[5]"]
    np.testing.assert_allclose(js.sweep(model, grid).r0, exact, 1e-6)


def test_each_patch_settles_on_the_orbit_of_its_own_basin():
    values = dict(start=each(0.7, k3=0.4, k9=5), beta=each(0.1, k3=1), K=np.linspace(1, 2, COUNT))
    orbit = js.disease_free(PATCHES, values)["S"][0]
    np.testing.assert_allclose(orbit, values["K"] * (values["start"] > 0.5), 1e-6)
    assert js.r0(PATCHES, values) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (dict(link=each(0, k40=-1e-3)), js.Status.NEGATIVE_INFECTION),  # its row's sum is positive
        (dict(eps=each(0.5, k40=1.05)), js.Status.NEGATIVE_INFECTION),
        (dict(travel=-1e-5, r=0.1), js.Status.NEGATIVE_TRANSFER),
        (dict(gamma=each(0.1, k40=-1e-3), beta=each(0.1, k40=1e-3)), js.Status.NO_WAY_OUT),
        (dict(start=each(2, k40=0.5)), js.Status.UNSTABLE_ORBIT),
        (dict(travel=1e6), js.Status.TOLERANCE_NOT_MET),
    ],
)
def test_one_bad_entry_is_flagged(values, status):
    assert js.sweep(PATCHES, {}, values).status == status


def test_a_rate_past_the_limit_is_refused_with_the_limit():
    with pytest.raises(js.ModelError, match="exceeds 1e7 a period"):
        js.r0(PATCHES, dict(travel=1e6))


def test_without_infection_r0_is_zero():
    assert js.r0(PATCHES, dict(beta=each(0))) == 0


@pytest.mark.slow
def test_stiff_diffusion_has_the_eigenvalue_of_its_matrix_and_its_gradient():
    """Without seasons, R0 is the radius of the next-generation matrix."""
    beta, travel = 0.1 + 0.09 * np.cos(2 * np.pi * np.arange(COUNT) / COUNT), 10.0
    values = dict(beta=beta, eps=each(0), travel=travel, start=each(2))
    ring = np.roll(np.eye(COUNT), 1, 0) + np.roll(np.eye(COUNT), -1, 0) - 2 * np.eye(COUNT)

    def exact(travel):
        return np.linalg.eigvals(
            np.linalg.solve(0.1 * np.eye(COUNT) - travel * ring, np.diag(2 * beta))
        ).real.max()

    result = js.sweep(PATCHES, {}, values, gradients="travel")
    assert result.r0.item() == pytest.approx(exact(travel), rel=1e-6)
    assert result.gradient.item() == pytest.approx(
        (exact(travel + 1e-3) - exact(travel - 1e-3)) / 2e-3, rel=1e-4
    )


def test_the_averaged_r0_and_its_gradient_are_those_of_the_mean_matrices():
    model = large_models.towns(50)
    radius = abs(np.linalg.eigvals(model.params["mixing"])).max()
    exact = 0.3 * radius * 0.2 / (0.2 + 4e-5) ** 2
    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(lambda beta: js.r0_averaged(model, dict(beta=beta)))(0.3)
    np.testing.assert_allclose([value, slope], [exact, exact / 0.3], 1e-6)


def test_a_closed_population_keeps_its_sizes_and_has_their_gradient():
    """People move between S and V in each group, so S settles at the share waning / (waning + uptake)."""

    def field(t, y, p):
        new, flow = (
            0.3 * (1 + 0.5 * jnp.sin(2 * jnp.pi * t / 365)) * y.S * y.I,
            p.uptake * y.S - p.waning * y.V,
        )
        return dict(S=-new - flow, V=flow, I=new - 0.1 * y.I), dict(I=new)

    params = dict(uptake=0.003, waning=0.001, size=np.linspace(1, 2, COUNT))
    model = js.Model(field, lambda p: dict(S=p.size, V=0 * p.size, I=0 * p.size), ["I"], params, 365.0)
    result = js.sweep(model, {}, gradients="all")
    assert result.r0.item() == pytest.approx(3 * 2 / 4, rel=1e-6)
    own = result.elasticity.sel(wrt=["uptake", "waning", f"size[{COUNT - 1}]", "size[0]"])
    np.testing.assert_allclose(own, [-0.75, 0.75, 1, 0], atol=1e-5)


def test_a_long_chain_of_stages_beside_one_seasonal_population():
    """Many infected, and few uninfected. With no swing, R0 is beta S times the mean stay."""

    def field(t, y, p):
        new = p.beta * y.S * y.I.sum()
        onward = p.rate * COUNT * y.I
        births = 0.01 * (1 + p.swing * jnp.cos(2 * jnp.pi * t / 365))
        first = new * (jnp.arange(COUNT) == 0)
        return dict(S=births - 0.01 * y.S - new, I=first + jnp.pad(onward[:-1], (1, 0)) - onward), dict(
            I=first
        )

    model = js.Model(
        field, dict(S=0.5, I=np.zeros(COUNT)), ["I"], dict(beta=0.05, rate=0.02, swing=0.0), 365.0
    )
    result = js.sweep(model, {}, gradients=["beta", "rate"])
    np.testing.assert_allclose([result.r0, *result.elasticity], [2.5, 1, -1], 1e-5)


def test_a_grid_takes_its_neighbours_and_keeps_the_closed_form():
    model = PATCHES.replace(params=dict(beta=each(0.1, k7=0.15), start=each(2)))
    grid = {"beta[7]": np.linspace(0.05, 0.2, 33), "eps[7]": np.linspace(0, 1, 9)}
    result = js.sweep(model, grid)
    exact = 20 * np.maximum(grid["beta[7]"], 0.1)[:, None] + 0 * grid["eps[7]"]
    np.testing.assert_allclose(result.r0, exact, 2e-6)


@pytest.mark.slow
def test_a_random_model_with_pulses_and_a_moving_orbit_agrees_with_scipy():
    table = random_large.compared("weak", range(1), 48)
    assert random_large.passes(table), table.to_string()
