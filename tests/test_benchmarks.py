"""The oracle and the peers, on which the benchmarks' verdicts rest."""

import shutil

import numpy as np
import pandas as pd
import pytest
from reference import REFERENCE

from benchmarks import oracle, random_models
from benchmarks.cases import CASES
from benchmarks.peers import c_kernel, collocation, reduced_collocation, scipy_loop
from benchmarks.references import thermal_r0


def wave(t, depth, period=365):
    return 1 + depth * np.cos(2 * np.pi * t / period)


@pytest.mark.parametrize(
    ("F", "V", "period", "jumps", "expected"),
    [
        (lambda t: [[0.0]], [[0.1]], 365, [], 0),
        (lambda t: [[1e5 * wave(t, 0.8)]], [[0.1]], 365, [], 1e6),
        (lambda t: [[40 * wave(t, 1)]], [[20]], 365, [], 2),
        (lambda t: [[20.0 * (100 <= t < 101)]], [[0.1]], 365, [100, 101], 20 / 36.5),
        (lambda t: [[40 * wave(t, 1), 0], [0, 0.1]], [[20, 0], [0, 0.1]], 365, [], 2),
        (
            lambda t: [[0, 0.65 * wave(t, 1, 1)], [0.3 * wave(t, 1, 1), 0]],
            [[2.1, 0], [0, 0.1]],
            1,
            [],
            0.9852096993,
        ),
        (
            lambda t: [[0, 0.2 * wave(t, 0.5)], [0, 0]],
            [[1440.00004, 0], [-1440, 0.10004]],
            365,
            [],
            1.999182905,
        ),
    ],
    ids=["silent", "huge", "overflow", "pulse", "reducible", "host-vector", "stiff"],
)
def test_the_oracle_on_hard_cases(F, V, period, jumps, expected):
    value = oracle.r0(lambda t: np.array(F(t)), lambda t: np.array(V), period, jumps)
    assert value == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_thermal_solver_follows_the_temperature_given():
    expected = REFERENCE["malaria_thermal"]["logistic"]["r0"]
    assert thermal_r0(lambda t: 21 + 4.5 * np.cos(2 * np.pi * (t - 15) / 365), warming=1) == pytest.approx(
        expected, 1e-8
    )
    assert thermal_r0(lambda t: -10 * wave(t, 2)) == 0


@pytest.mark.parametrize(
    ("peer", "setting"),
    [
        (scipy_loop, 1e-6),
        (collocation, 9),
        (reduced_collocation, 9),
        pytest.param(c_kernel, 24, marks=pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")),
    ],
)
def test_each_peer_gives_the_reference_r0(peer, setting):
    case = CASES["immunity_12"]
    params = case.model().params
    params["alpha_v"] *= np.array([1.0, 4.0])  # R0 goes with its square root
    expected = REFERENCE["malaria_immunity"]["persistence"]["r0"] * np.array([1, 2])
    np.testing.assert_allclose(peer.solver(case, setting)(params), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("flagged", "error", "verdict"), [(1, 3.0, True), (2, 0.1, False), (0, 3.1, False), (0, np.nan, False)]
)
def test_the_verdict_on_random_models(flagged, error, verdict):
    table = pd.DataFrame(
        dict(status=["flag"] * flagged + ["ok"] * (100 - flagged), error=[0.0] * 99 + [error])
    )
    assert random_models.passes(table) is verdict
