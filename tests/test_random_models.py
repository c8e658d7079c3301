"""A slice of `python -m benchmarks.random_models`."""

import pytest

from benchmarks import random_models
from benchmarks.random_systems import STRUCTURES


@pytest.mark.parametrize("index", [3, 8])
def test_random_models_agree_with_scipy(index):
    table = random_models.compare(STRUCTURES[index], range(4))
    assert (table.status == "ok").all() and (table.error <= 3).all()
