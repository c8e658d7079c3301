"""A slice of `python -m benchmarks.random_models`: the same few models, in several spellings."""

import pytest

from benchmarks import random_models, random_spellings
from benchmarks.random_models import Family
from benchmarks.random_systems import Structure

FAMILY = Family(Structure(1, "logistic", ("windows",)), "single", 3)


@pytest.mark.parametrize("choice", random_spellings.choices([FAMILY.structure] * 2, seed=46))
def test_a_model_has_one_r0_and_one_gradient_however_it_is_spelt(choice):
    table = random_models.compare(FAMILY, choice, range(FAMILY.models))
    assert random_models.passes(table), table.to_string()
