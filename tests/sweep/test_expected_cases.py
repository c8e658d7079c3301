"""The cases that one case leads to, and each route's share of R0."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from command_line import run
from delayed_models import LATENCY
from question_models import TWO_ROUTES, season
from scipy.integrate import solve_ivp

import jaxseason as js

DAYS = [0, 120, 240]


def seir(t, y, p):
    """The new infections go straight to I, or to E."""
    new = p.beta * season(t, p.eps, 0) * y.S * y.I
    rates = dict(
        S=1e-4 - new - 1e-4 * y.S,
        E=p.latent * new - (p.sigma + 1e-4) * y.E,
        I=(1 - p.latent) * new + p.sigma * y.E - 0.1001 * y.I,
    )
    return rates, dict(E=p.latent * new, I=(1 - p.latent) * new)


SEIR = js.Model(
    seir, dict(S=1.0, E=0.0, I=0.0), ["E", "I"], dict(beta=0.2, eps=0.6, sigma=0.125, latent=1.0), 365
)


def test_one_case_below_the_threshold_can_lead_to_hundreds():
    found = js.expected_cases(SEIR, np.add(DAYS, [0, 365, -730]), dict(beta=0.09, latent=0.0))
    assert found.attrs["r0"] == pytest.approx(0.8991009, rel=1e-6) and "comment" not in found.attrs
    found = found.sel(first_case="I")
    np.testing.assert_allclose(found.secondary, [1.4230658495, 0.57094853935, 0.68684857879], rtol=1e-6)
    np.testing.assert_allclose(found.total, [83.815855292, 1.5767377199, 341.53602062], rtol=1e-6)


def test_above_the_threshold_the_total_is_infinite_and_says_why(tmp_path):
    found = js.expected_cases(SEIR, DAYS)
    wanted = [[3.111201109, 1.1558679224, 1.6800364918], [3.1623685545, 1.2687745319, 1.5263301751]]
    np.testing.assert_allclose(found.secondary.T, wanted, rtol=1e-6)
    assert np.isposinf(found.total).all() and "R0 = 1.900828 is not below 1" in found.total.attrs["comment"]
    js.save(found, tmp_path / "cases.csv")
    assert js.load(tmp_path / "cases.csv").equals(found)
    assert "infinite" in js.plot.expected_cases(found)[1].texts[0].get_text()


def test_hosts_and_vectors():
    found = js.expected_cases(TWO_ROUTES, DAYS, dict(to_hosts=0.4, to_vectors=0.4))
    np.testing.assert_allclose(found.secondary[:, 0], [0.97048699747, 2.9813223363, 3.9852901834], rtol=1e-6)
    totals = [
        [3.5969078329, 47.855793948, 19.403952797],
        [1.402903315, 12.330534479, 3.9115087152],
        [2.5649308491, 24.376898684, 8.4504841422],
    ]
    np.testing.assert_allclose(found.total.T, totals, rtol=1e-6)
    upper, lower = js.plot.expected_cases(found, variable="Iv")
    np.testing.assert_array_equal(lower.lines[0].get_ydata(), found.total[:, 2])
    assert len(upper.lines) == 2


@pytest.mark.parametrize("r0", [0.0, 0.5, 1 - 1e-7])
def test_without_seasons_the_generations_are_a_geometric_series(r0):
    found = js.expected_cases(SEIR, [3.0], dict(beta=0.1001 * r0, eps=0.0, latent=0.0)).sel(first_case="I")
    assert found.secondary.item() == pytest.approx(r0, rel=1e-6)
    assert found.total.item() == pytest.approx(r0 / (1 - r0), rel=1e-6)


@pytest.mark.slow
def test_a_stiff_stage_changes_nothing():
    stiff = js.expected_cases(SEIR, DAYS, dict(beta=0.09, sigma=1e9))
    np.testing.assert_allclose(stiff.total.T, [[83.815855292, 1.5767377199, 341.53602062]] * 2, rtol=3e-6)


def test_a_pulse_against_a_forward_integration():
    def field(t, y, p):
        new = 0.08 * season(t, 0.6, 0) * y.I
        return dict(I=new - 0.1 * y.I), dict(I=new)

    model = js.Model(
        field, dict(I=0.0), ["I"], {}, 365, pulses=[js.Pulse(130.0, lambda y, p: dict(I=y.I / 4))]
    )

    def rates(t, z):
        new = 0.08 * (1 + 0.6 * np.cos(2 * np.pi * t / 365)) * z[0]
        return [new - 0.1 * z[0], new]

    z, ends = [1.0, 0.0], [120, *range(130, 3000, 365)]
    for span in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        z = solve_ivp(rates, span, z, "DOP853", rtol=1e-11, atol=1e-20).y[:, -1] * [0.25, 1]
    assert js.expected_cases(model, [120]).total.item() == pytest.approx(z[1], rel=1e-6)


@pytest.mark.slow
def test_only_the_lines_that_can_reach_a_strain_above_its_threshold_are_endless():
    def field(t, y, p):
        new = p.beta * y.I
        return dict(I=new - y.I, Q=y.I.sum() - y.Q), dict(I=new)

    model = js.Model(field, dict(I=np.zeros(3), Q=0.0), ["I", "Q"], dict(beta=np.array([2, 0.5, 1.5])), 1)
    found = js.expected_cases(model, [0.0])
    np.testing.assert_allclose(found.total[0], [np.inf, 1, np.inf, 0], rtol=1e-6)


def test_refusals():
    with pytest.raises(js.ModelError, match="expected number of cases is not available with the delays"):
        js.expected_cases(LATENCY, DAYS)
    with pytest.raises(js.ModelError, match="finite numbers"):
        js.expected_cases(SEIR, [np.nan])
    with pytest.raises(js.ModelError, match="Give it a number"):
        js.expected_cases(SEIR, DAYS, dict(beta=np.nan))
    assert "js.expected_cases" in js.Status.IMPORTED_INFECTION.message


def test_the_shares_of_two_routes(tmp_path):
    found = js.routes(TWO_ROUTES)
    assert found.share.dims == ("into", "source") and found.into.values.tolist() == ["Ih", "Ev", "Iv"]
    wanted = [[0.1787895, 0, 0.4106052], [0.4106052, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(found.share, wanted, atol=1e-6)
    labels = [label.get_text() for label in js.plot.routes(found).get_yticklabels()]
    assert len(labels) == 3 and labels[-1] == "Ih → Ih"
    with pytest.raises(js.ModelError, match="R0 is 0"):
        js.routes(TWO_ROUTES, dict(to_hosts=0.0))


@pytest.mark.slow
def test_the_shares_of_a_constant_matrix_are_its_perron_vectors_and_entries():
    contacts = np.array([[2.0, 0.5, 0.0], [0.3, 1.0, 0.7], [0.9, 0.2, 0.4]])

    def field(t, y, p):
        new = p.contacts @ jnp.maximum(y.I, 0)
        return dict(I=new - y.I), dict(I=new)

    labels = dict(dims=dict(I="age"), coords=dict(age=["a", "b", "c"]))
    found = js.routes(js.Model(field, dict(I=np.zeros(3)), ["I"], dict(contacts=contacts), 1, **labels))
    right, left = (
        vectors[:, values.real.argmax()].real
        for values, vectors in map(np.linalg.eig, (contacts, contacts.T))
    )
    np.testing.assert_allclose(
        found.share, left[:, None] * contacts * right / (left @ contacts @ right), atol=1e-6
    )
    assert found.source.values.tolist() == ["I[a]", "I[b]", "I[c]"]


@pytest.mark.slow
def test_a_route_through_a_delay_has_its_share():
    assert js.routes(LATENCY).share.sum().item() == pytest.approx(1, abs=1e-5)


def test_the_commands(tmp_path):
    (tmp_path / "two.py").write_text("from question_models import TWO_ROUTES as model")
    status, out, _ = run("routes --json", tmp_path / "two.py", "--plot", tmp_path / "routes.png")
    assert status == 0 and json.loads(out)["routes"][-1] == dict(
        source="Ih", into="Ih", share=pytest.approx(0.17879, abs=1e-5)
    )
    below = "expected-cases --set to_hosts=0.4 --set to_vectors=0.4"
    assert "47.8557" in run(below, tmp_path / "two.py", "--times", "0,120").out
    assert "least total" in run(below, tmp_path / "two.py", "-o", tmp_path / "cases.nc").out
    assert run("plot", tmp_path / "cases.nc").status == 0 and (tmp_path / "cases.png").exists()
