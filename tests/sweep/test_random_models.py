"""A slice of `python -m benchmarks.random_models`: the same few models, in several spellings."""

import numpy as np
import pytest

import jaxseason as js
from benchmarks import random_models, random_spellings, random_systems
from benchmarks.random_models import Family
from benchmarks.random_systems import Structure

FAMILY = Family(Structure(1, "logistic", ("windows",)), "single", 3)
CHOICES = random_spellings.choices([FAMILY.structure] * 4, seed=46)


@pytest.mark.parametrize(
    "choice", [*CHOICES[:2], *(pytest.param(x, marks=pytest.mark.slow) for x in CHOICES[2:])]
)
def test_a_model_has_one_r0_and_one_gradient_however_it_is_spelt(choice):
    table = random_models.compare(FAMILY, choice, range(FAMILY.models))
    assert random_models.passes(table), table.to_string()


def test_the_gradient_is_0_where_a_seasonal_population_dies_out():
    structure, lean_season = FAMILY.structure, np.array([[1.0, 1.0, 1.0], [1.0, 1.0, -3.0]])
    changes = dict(height=lean_season, length=np.array([10.0, 250.0]), turnover=0.01)
    params = random_systems.draw(structure, 0) | changes
    with pytest.warns(js.ModelWarning, match="dies out"):
        found = js.sweep(random_spellings.model(structure, CHOICES[0]), {}, params, gradients=structure.wrt)
    assert found.r0 == 0 and (found.gradient == 0).all()
