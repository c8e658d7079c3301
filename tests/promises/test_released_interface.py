"""A program written against a release keeps working."""

import json

import jax
import numpy as np
import pytest
from public_interface import breaches, describe, function
from released_results import MODEL, exact_r0
from releases import label, written

import jaxseason as js


@pytest.mark.parametrize("released", written("interface.json"), ids=label)
def test_names_arguments_members_options_and_statuses_stay(released):
    assert breaches(json.loads(released.read_text()), describe()) == []


@pytest.mark.parametrize(
    ("later", "breach"),
    [
        (lambda a, b=1, c=0, *, d=0, rtol=2: 0, None),
        (lambda a=0, b=1, *, rtol=2, **others: 0, None),
        (lambda a, *, rtol=2: 0, "f | b is gone"),
        (lambda a, c=0, b=1, *, rtol=2: 0, "f | b: position was 1, and is 2"),
        (lambda a, /, b=1, *, rtol=2: 0, "f | a: kind was positional_or_keyword, and is positional_only"),
        (lambda a, b=1, *, rtol=3: 0, "f | rtol: default was 2, and is 3"),
        (lambda a, b, *, rtol=2: 0, "f | b: default was 1, and is gone"),
        (lambda a, b=1, *, c, rtol=2: 0, "f | c is new, and has no default"),
    ],
)
def test_only_a_change_that_stops_a_caller_is_a_breach(later, breach):
    released = function("f", lambda a, b=1, *, rtol=2: 0)
    assert breaches(released, function("f", later)) == ([breach] if breach else [])


def r0(gamma):
    return js.r0(MODEL, dict(gamma=gamma))


def exported(gamma):
    return jax.export.export(jax.jit(jax.value_and_grad(r0)))(gamma).call(gamma)


# Each costs a compilation, so they are combined. The first two must work without a jit around them.
@pytest.mark.parametrize(
    ("transformed", "gamma"),
    [
        (jax.vmap(jax.value_and_grad(r0)), np.array([0.05, 0.2])),
        (lambda gamma: jax.jacfwd(lambda x: (r0(x),) * 2, has_aux=True)(gamma)[::-1], np.array(0.05)),
        (exported, np.array(0.2)),
    ],
    ids=["vmap of grad", "jacfwd", "export of jit"],
)
def test_r0_and_its_slope_under_a_transformation(transformed, gamma):
    with jax.enable_x64(True):
        value, slope = map(np.asarray, transformed(gamma))
    exact = exact_r0(MODEL.params["beta"], gamma)
    np.testing.assert_allclose(value, exact, rtol=1e-6)
    np.testing.assert_allclose(slope, -exact / (gamma + MODEL.params["mu"]), rtol=1e-5)
