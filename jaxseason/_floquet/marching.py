"""Carrying a state through one period with diffrax.

Lanes take their steps together though their times differ, so diffrax's own time counts the mesh's steps.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import diffrax
import jax

from jaxseason._floquet.mesh import Mesh, Step

Carry = TypeVar("Carry")


class _AlongMesh(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, *_: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1 = args(t0.astype(int), y0)
        return y1, None, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class _Counting(diffrax.AbstractStepSizeController):
    """Unit steps. `ConstantStepSize` checks its step in a callback, which would stop caching and export."""

    def wrap(self, direction: Any) -> "_Counting":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:
        return t0 + 1, None

    def adapt_step_size(self, t0: Any, t1: Any, *_: Any) -> Any:
        return True, t1, t1 + 1, False, None, diffrax.RESULTS.successful


def march(mesh: Mesh, advance: Callable[[Step, Carry], Carry], carry: Carry) -> Carry:
    """The carry, whose arrays are all real, after the last step."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),
        _AlongMesh(),
        t0=0.0,
        t1=mesh.steps.astype(float),
        dt0=None,
        y0=carry,
        args=lambda k, carry: advance(mesh.step(k), carry),
        stepsize_controller=_Counting(),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return jax.tree.map(lambda saved: saved[0], solution.ys)
