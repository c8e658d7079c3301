"""A slice of `python -m benchmarks.random_models`."""

import pytest

from benchmarks import random_models
from benchmarks.random_systems import STRUCTURES


# Seed 17 of structure 1 is unstable on the first meshes. Seed 7 of structure 4 needs its strains apart.
@pytest.mark.parametrize(("index", "seeds"), [(1, range(14, 20)), (4, range(4, 8))])
def test_random_models_agree_with_scipy(index, seeds):
    table = random_models.compare(STRUCTURES[index], seeds)
    assert (table.status == "ok").all() and (table.error <= 3).all()
