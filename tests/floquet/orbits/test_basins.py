"""Where several orbits attract, R0 is that of the one that attracts the initial state."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxseason as js
from benchmarks import random_models, random_orbits


def bistable(t, M, pace, xp=jnp):
    """1 and 3 attract."""
    return -pace * (M - 1) * (M - 2 * (1 + 0.3 * xp.cos(2 * np.pi * t / 365))) * (M - 3) / (1 + M) ** 2


def field(t, y, p):
    new = 0.06 * y.M * y.I
    return dict(M=bistable(t, y.M, p.pace), I=new - 0.1 * y.I), dict(I=new)


MODEL = js.Model(field, lambda p: dict(M=p.start, I=0.0), ["I"], dict(start=2.0, pace=0.2), 365.0)


def boundary(pace):
    """Backward in time it attracts."""
    span = 365 * np.ceil(1 / pace), 0
    return solve_ivp(bistable, span, [2.0], "DOP853", args=(pace, np), rtol=1e-13, atol=1e-14).y[0, -1]


def test_a_coarse_mesh_does_not_carry_the_search_into_the_other_basin():
    assert js.r0(MODEL) == pytest.approx(0.6, rel=1e-6)
    np.testing.assert_allclose(js.disease_free(MODEL).M, 1, rtol=1e-6)


@pytest.mark.parametrize("pace", [0.003, 0.2])
def test_every_start_ends_on_its_own_side_and_one_at_the_boundary_is_flagged(pace):
    edge, gaps = boundary(pace), np.geomspace(0.3, 1e-6, 12)
    starts = np.concatenate([np.linspace(0.1, 5, 2100), edge - gaps, edge + gaps])
    found = js.sweep(MODEL, dict(start=np.sort(starts)), dict(pace=pace))
    np.testing.assert_allclose(found.r0, np.where(found.start < edge, 0.6, 1.8), rtol=1e-6)


def test_a_start_on_the_boundary_is_refused():
    with pytest.raises(js.ModelError, match="too near the boundary"):
        js.r0(MODEL, dict(start=boundary(0.2)))


def test_a_model_with_a_delay_ends_on_its_own_side_too():
    def delayed(t, y, p):
        new = 0.06 * y.M * js.past(y, 5.0).I
        return dict(M=bistable(t, y.M, p.pace), I=new - 0.1 * y.I), dict(I=new)

    model = MODEL.replace(field=delayed)
    for gap, r0 in [(-0.3, 0.6), (-1e-4, 0.6), (1e-4, 1.8)]:
        assert js.r0(model, dict(start=boundary(0.2) + gap)) == pytest.approx(r0, rel=1e-6)


@pytest.mark.parametrize("kind", random_orbits.RIVAL_ATTRACTORS[1:], ids=lambda kind: kind.name)
def test_random_rivals_agree_with_plain_integration(kind):
    table = random_orbits.single_points(kind, range(8))
    assert random_models.passes(table), table.to_string()


def test_a_compartment_that_only_fades_away_leaves_no_doubt():
    """Rumour R spreads too slowly to last, so all of a closed population ends up in S."""

    def fading(t, y, p):
        told, new = p.talk * y.S * y.R, 0.3 * y.S * y.I
        return dict(S=0.1 * y.R - told, R=told - 0.1 * y.R, I=new - 0.1 * y.I), dict(I=new)

    model = js.Model(fading, dict(S=0.9, R=0.1, I=0.0), ["I"], dict(talk=0.05), 365.0)
    found = js.sweep(model, dict(talk=np.linspace(0.01, 0.09, 9)))
    np.testing.assert_allclose(found.r0, 3.0, rtol=1e-6)


@pytest.mark.parametrize(("kind", "seeds"), [(3, [170]), (4, [29, 42, 243])], ids=["seasonal", "at rest"])
def test_competitors_that_fall_from_far_above_their_capacity_keep_their_winner(kind, seeds):
    """In these the path passes a weak saddle, which a long step crosses without being amplified."""
    table = random_orbits.single_points(random_orbits.RIVAL_ATTRACTORS[kind], seeds)
    assert (table.status == "ok").all() and table.error.max() <= 3, table.to_string()
