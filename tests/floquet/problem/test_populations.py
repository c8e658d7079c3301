"""Which compartments get a logarithmic scale. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from jaxseason._execution.engine import single_point
from jaxseason._floquet.problem.populations import populations_of
from jaxseason._tracing.binding import bind

TOWNS = np.ones(3)
CASES = dict(
    logistic=(lambda b, y: dict(N=b * y.N * (1 - y.N)), dict(N=1.0), {("N",): ()}),
    guarded=(
        lambda b, y: dict(N=jax.nn.relu(y.N) * (b - y.N) - jnp.clip(y.I * y.N, 0, 1)),
        dict(N=1.0),
        {("N",): ()},
    ),
    saturating=(lambda b, y: dict(N=-b * jnp.expm1(-y.N) - y.N), dict(N=1.0), {("N",): ()}),
    immigrants=(lambda b, y: dict(N=0.01 + b * y.N * (1 - y.N)), dict(N=1.0), {}),
    only_fading=(lambda b, y: dict(N=-b * y.N), dict(N=1.0), {}),
    stages_and_males=(
        lambda b, y: dict(L=b * y.A - y.L**2 - y.L, A=y.L - y.A, M=y.L - y.M),
        dict(L=1.0, A=1.0, M=1.0),
        {("A", "L"): ()},
    ),
    rivals=(
        lambda b, y: dict(A=y.A * (b - y.A - y.B), B=y.B * (1 - y.A - y.B)),
        dict(A=1.0, B=1.0),
        {("A",): (), ("B",): ()},
    ),
    towns_apart=(lambda b, y: dict(N=y.N * (b - y.N.sum())), dict(N=TOWNS), {("N",): (3,)}),
    towns_with_travel=(lambda b, y: dict(N=y.N * (b - y.N) + jnp.roll(y.N, 1)), dict(N=TOWNS), {("N",): ()}),
    closed_with_a_resident=(
        lambda b, y: dict(S=y.J - b * y.S * y.J, J=b * y.S * y.J - y.J),
        dict(S=1.0, J=1.0),
        {},
    ),
)


def found_in(rates, state, **options):
    def field(t, y, p):
        return rates(2 + jnp.cos(t), y) | dict(I=y.I), dict(I=2 * y.I)

    model = js.Model(field, state | dict(I=0.0), "I", {}, 2 * np.pi, **options)
    with jax.enable_x64(True):
        return dict(populations_of(single_point(*bind(model, None)).code))


@pytest.mark.parametrize("case", CASES)
def test_a_population_cannot_grow_from_0_and_limits_itself(case):
    rates, state, expected = CASES[case]
    assert found_in(rates, state) == expected


def test_a_release_can_refill_a_population_and_a_cull_cannot():
    rates, state, expected = CASES["logistic"]
    assert found_in(rates, state, pulses=[js.Pulse(1.0, lambda y, p: dict(N=y.N / 2))]) == expected
    assert found_in(rates, state, pulses=[js.Pulse(1.0, lambda y, p: dict(N=y.N + 1))]) == {}
