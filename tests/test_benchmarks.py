"""The oracle and the peers, on which the benchmarks' verdicts rest."""

import shutil

import numpy as np
import pandas as pd
import pytest
from reference import REFERENCE

from benchmarks import (
    crash_equations,
    crash_oracle,
    jobs,
    oracle,
    random_models,
    report,
    revisions,
    worker,
    workloads,
)
from benchmarks.cases import CASES, TIMED_CASES
from benchmarks.peers import (
    c_kernel,
    collocation,
    differentiated_collocation,
    fourier_arnoldi,
    reduced_collocation,
    scipy_loop,
)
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


def test_the_crash_oracle_follows_mosquitoes_through_a_deadly_summer():
    params = dict(warming=4.0, swing=8.0, K=2.0, biting=2.02e-4)
    equations = crash_equations.aedes_under_harmonics(26.0, np.zeros(1), np.zeros(1), params)
    assert crash_oracle.r0(equations) == pytest.approx(0.702484, abs=5e-7)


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


@pytest.mark.slow
def test_the_peer_of_gradients_gives_a_known_elasticity():
    case = CASES["immunity_12"]
    points = case.points(2)
    r0, gradient = differentiated_collocation.with_gradients(case, 9)(points)
    np.testing.assert_allclose(r0, reduced_collocation.solver(case, 9)(points), rtol=1e-10)
    np.testing.assert_allclose(gradient["alpha_v"] * points["alpha_v"] / r0, 0.5)


def test_the_two_peers_of_the_towns_agree():
    case = jobs.Towns("towns", TIMED_CASES["towns"].axes, bracket=(0.5, 4.0))
    point = case.points(1)
    assert fourier_arnoldi.solver(case, 65)(point) == pytest.approx(
        scipy_loop.solver(case, 1e-7)(point), 1e-6
    )


@pytest.mark.parametrize(
    ("flagged", "error", "verdict"), [(1, 3.0, True), (2, 0.1, False), (0, 3.1, False), (0, np.nan, False)]
)
def test_the_verdict_on_random_models(flagged, error, verdict):
    table = pd.DataFrame(
        dict(status=["flag"] * flagged + ["ok"] * (100 - flagged), error=[0.0] * 99 + [error])
    )
    assert random_models.passes(table) is verdict


def test_a_worker_runs_on_the_tree_that_it_is_given(tmp_path):
    (tmp_path / "jaxseason").mkdir()
    (tmp_path / "jaxseason" / "__init__.py").write_text("raise SystemExit('the other tree')")
    assert worker.run("measurements.machine", 1, tree=tmp_path) == dict(failed="the other tree")


def test_only_large_warm_work_is_thinned_and_a_grid_keeps_its_ends():
    for work in workloads.WORKLOADS:
        stride = work.thinned(65).stride
        assert (stride == 1) == (work.row in ("first_calls", "demo", "small", "point", "climates", "large"))
        if work.row in ("grids", "gradients"):
            assert (work.side - 1) / stride == 64


@pytest.mark.parametrize("shape", [(5, 5), (36,)], ids=["grid", "table"])
def test_revisions_are_compared_at_the_points_that_they_share(shape):
    new = np.arange(np.prod(shape), dtype=float).reshape(shape)
    old = (new[::2, ::2] if len(shape) == 2 else new[::4]).copy()
    old.flat[1:3] *= [0.999, np.nan]
    found = revisions.gaps(dict(r0=new), dict(r0=old), stride=2)
    assert found == dict(gap=pytest.approx(1e-3), flagged_by_one=1)


def test_a_target_belongs_to_one_release():
    [[work]] = workloads.batches(["map"], ["thermal"])
    assert [work.target(commit) for commit in ("6a0265d12", "c6faed712", "2f44d4012", "")] == [
        2.5,
        5,
        None,
        None,
    ]
    timing = dict(seconds=2.0, points=4, flagged=0)
    result = dict(target=None, new=timing, old=timing, ratio=1.0, gap=0.0, flagged_by_one=0)
    assert report.rows("revision", "x", result) == "| x | 4 | 2 s (2/s) | 2 s (2/s) | 1 |  | 0.0e+00 | 0, 0 |"


def test_a_refusal_is_timed_but_has_no_ratio():
    new, old = dict(seconds=2.0, points=1, flagged=0), dict(seconds=1.0, points=1, flagged=1)
    result = dict(target=None, new=new, old=old) | revisions._contrast(new, old, 1)
    assert report.rows("revision", "x", result) == "| x | 1 | 2 s (0.5/s) | 1 s (1/s) |  |  |  | 0, 1 |"


def test_a_row_says_that_it_was_thinned_and_that_it_missed_its_target():
    new, old = dict(seconds=2.0, points=400, flagged=0), dict(seconds=3.0, points=100, flagged=1)
    result = dict(target=7, new=new, old=old, ratio=6.0, gap=1e-8, flagged_by_one=1)
    assert report.rows("revision", "x", result) == (
        "| x | 400 | 2 s (200/s) | 3 s (33.3/s), thinned to 100 points | 6 | 7, missed | 1.0e-08 "
        "| 0, 1; 1 by one alone |"
    )
