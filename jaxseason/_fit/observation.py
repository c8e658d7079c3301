"""The cases that a model expects in each reporting interval, and their derivatives."""

import functools
from typing import Any, NamedTuple

import jax

from jaxseason._dynamics.kernels.simulation import Task, solve
from jaxseason._tracing.system import System


class Expectation(NamedTuple):
    cases: Any
    status: Any
    time: Any
    entry: Any


def _expect(system: System, task: Task, values: dict[str, Any], stiff: bool) -> Expectation:
    rate = task.rate
    assert rate is not None
    task = task._replace(inputs=task.inputs._replace(params=task.inputs.params | values))
    solution = solve(
        system, task, integrand=lambda t, y, params, new: rate(t, y, params), stiff=stiff, strict=True
    )
    return Expectation(solution.integrals, solution.status, solution.time, solution.entry)


@functools.partial(jax.jit, static_argnames=("system", "stiff"))
def expect_block(system: System, task: Task, values: dict[str, Any], stiff: bool) -> Expectation:
    """`values` holds parameters, with the points along their first axis."""
    return jax.vmap(lambda point: _expect(system, task, point, stiff))(values)


@functools.partial(jax.jit, static_argnames=("system", "stiff"))
def expect_with_slopes(
    system: System, task: Task, values: dict[str, Any], stiff: bool
) -> tuple[dict[str, Any], Expectation]:
    """The derivatives of the cases by each of `values`, and the expectation itself."""

    def cases(point: dict[str, Any]) -> tuple[jax.Array, Expectation]:
        expectation = _expect(system, task, point, stiff)
        return expectation.cases, expectation

    return jax.jacfwd(cases, has_aux=True)(values)
