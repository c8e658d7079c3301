"""A slice of `python -m benchmarks.random_models`."""

import pytest

from benchmarks import random_models
from benchmarks.random_systems import STRUCTURES


# With seed 17 of structure 1, the first meshes are too coarse to be stable.
@pytest.mark.parametrize(("index", "seeds"), [(1, range(14, 20)), (3, range(4))])
def test_random_models_agree_with_scipy(index, seeds):
    table = random_models.compare(STRUCTURES[index], seeds)
    assert (table.status == "ok").all() and (table.error <= 3).all()
