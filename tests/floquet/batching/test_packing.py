"""Under a trace, lanes that go on are packed into few blocks, and equal lanes are found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxseason._floquet.batching.equals import first_equals
from jaxseason._floquet.batching.loops import packed, where_needed


@pytest.mark.parametrize(
    ("lanes", "share", "blocks"), [(64, 1.0, 8), (64, 0.3, 3), (61, 1.0, 8), (5, 0.0, 0)]
)
def test_packed_lanes_get_their_own_results_from_the_fewest_blocks(lanes, share, blocks):
    def doubled(x):
        jax.debug.callback(lambda: calls.append(True))
        return 2 * x

    calls, x = [], np.arange(2.0 * lanes).reshape(2, lanes)
    mask = np.random.default_rng(0).permutation(lanes) < share * lanes
    found = jax.jit(lambda mask, x: packed(mask, 8, doubled, x))(mask, x)
    jax.effects_barrier()
    np.testing.assert_array_equal(np.asarray(found)[:, mask], 2 * x[:, mask])
    assert len(calls) == blocks


def test_work_that_no_lane_needs_is_a_branch_which_xla_cannot_lift_out():
    traced = jax.make_jaxpr(lambda mask, x: where_needed(mask, lambda x, _: jnp.sin(x), x, x))
    assert {"cond", "while"} & {eqn.primitive.name for eqn in traced(np.ones(3, bool), np.ones(3)).eqns} == {
        "cond"
    }


def test_each_wanted_lane_is_led_by_an_equal_wanted_one_and_few_lead():
    random = np.random.default_rng(0)
    rows, wanted = random.integers(0, 4, (2, 500)).astype("float32"), random.random(500) < 0.8
    firsts = np.asarray(jax.jit(first_equals)(rows, wanted))
    assert wanted[firsts].all() and (rows[:, firsts] == rows)[:, wanted].all()
    assert len(set(firsts)) == 16
