"""The rule that accepts a value, on sequences whose limit is 1. No model takes part."""

import numpy as np
import pytest

from jaxseason import Status
from jaxseason._floquet.problem.mesh import ERROR_RATIO
from jaxseason._floquet.quantities.quantity import ErrorBudget
from jaxseason._floquet.solver.acceptance import Convergence, Evidence, Rule, judged

LEVELS, RTOL, PLAIN = np.arange(30), 1e-6, Rule()


def verdict(values, rule=PLAIN, resolved=True, rounding=0.0, excused=False, jumped=False):
    """The account once it has left NOT_DONE, and the value then. NaN stands for a mesh that fails."""
    account, zero = Convergence.begin(np.array([Status.NOT_DONE])), np.zeros(1)
    doubts = ErrorBudget(zero, zero + rounding, zero, zero, zero + RTOL, zero == 0, np.array([excused]))
    for before, value in zip([np.nan, *values], values, strict=False):
        status = np.array([Status.NO_ORBIT if np.isnan(value) else Status.OK])
        with np.errstate(all="ignore"):
            account = judged(
                account,
                Evidence(
                    status, zero + value - before, doubts, np.array([resolved]), *[zero + jumped > 0] * 2
                ),
                rule,
            )
        if account.status != Status.NOT_DONE:
            break
    return account, value + account.correction.item()


@pytest.mark.parametrize("size", [1e-7, -3e-5, 1e-2, 0.5])
def test_an_error_of_order_5_is_extrapolated_away(size):
    account, value = verdict(1 + size * ERROR_RATIO**-LEVELS)
    assert account.status == Status.OK and account.error <= RTOL and abs(value - 1) < 1e-14
    assert account.meshes <= max(3, 2.3 + np.log(abs(size) / RTOL) / np.log(ERROR_RATIO))


@pytest.mark.parametrize("ratio", [1.5, 2.25, -3.0, 60.0])
@pytest.mark.parametrize("regular", [True, False])
def test_at_any_other_order_the_error_still_holds(ratio, regular):
    account, value = verdict(1 + 1e-3 * ratio ** -LEVELS.astype(float), Rule(regular))
    assert account.status == Status.OK and not account.correction
    assert abs(value - 1) <= 1.001 * account.error <= 1.001 * RTOL


def test_across_a_jump_changes_that_look_orderly_are_not_extrapolated():
    values = 1 + np.array([1.7e-4, 3.7e-5, 1.28e-5, 1e-5, 8e-7, 2e-7, 3e-8, 2e-9, 1e-10])
    assert abs(verdict(values)[1] - 1) > 9 * RTOL
    account, value = verdict(values, jumped=True)
    assert account.status == Status.OK and abs(value - 1) <= RTOL


def test_an_exact_value_still_takes_three_meshes():
    assert verdict([1.0] * 9)[0].meshes == 3


def test_two_meshes_that_agree_by_chance_are_not_enough():
    account, value = verdict([1.1, 1.01, 1.01, 1.001, 1.0001, *(1 + 1e-5 * 0.1**LEVELS)])
    assert account.status == Status.OK and abs(value - 1) <= RTOL


def test_noise_is_flagged_before_it_can_agree_by_chance():
    noisy = 1 + 1e-4 * np.random.default_rng(0).standard_normal((200, 30))
    assert {verdict(values)[0].status.item() for values in noisy} == {Status.TOLERANCE_NOT_MET}


def test_nothing_is_accepted_on_a_mesh_that_misses_a_feature_or_beyond_the_rounding():
    assert verdict([1.0] * 9, resolved=False)[0].status == Status.NOT_DONE
    assert verdict([1.0] * 9, rounding=1e-5)[0].status == Status.TOLERANCE_NOT_MET


def test_three_failures_in_a_row_stand_unless_they_are_excused():
    assert verdict([np.nan] * 2 + [1.0] * 3)[0].status == Status.OK
    assert verdict([np.nan] * 3 + [1.0] * 3)[0].status == Status.NO_ORBIT
    assert verdict([np.nan] * 3 + [1.0] * 3, excused=True)[0].status == Status.OK


def test_a_margin_asks_for_one_more_mesh_and_no_more():
    values = 1 + 2e-5 * ERROR_RATIO**-LEVELS
    assert [verdict(values, Rule(margin=margin))[0].meshes for margin in (1.0, ERROR_RATIO, 1e9)] == [3, 4, 4]
