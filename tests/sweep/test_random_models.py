"""A slice of `python -m benchmarks.random_models`, and one of its models in several spellings."""

import pytest

from benchmarks import random_models, random_spellings
from benchmarks.random_models import Family
from benchmarks.random_systems import Structure


def test_random_models_with_a_nonlinear_orbit_agree_with_the_oracle():
    family = Family(Structure(2, "logistic"), "sweep", 12)
    plain = dict(cosine="cos", unchanged="itself", guard="itself", outer_guard="maximum")
    table = random_models.compare(family, {part: (way, "plain") for part, way in plain.items()}, range(12))
    assert (table.status == "ok").all() and random_models.passes(table)


ONE_MODEL = Structure(1, "constant", ("windows", "root"))


@pytest.mark.parametrize("choice", random_spellings.choices([ONE_MODEL] * 2, seed=1))
def test_a_model_has_one_r0_and_one_gradient_however_it_is_spelt(choice):
    table = random_models.compare(Family(ONE_MODEL, "single", 1), choice, [0])
    assert random_models.passes(table), table.to_string()
