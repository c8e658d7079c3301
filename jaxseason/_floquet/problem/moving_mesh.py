"""A mesh whose breakpoints follow the jumps, kinks and pulses as the parameters move them.

On a fixed mesh, a second derivative would miss the impulse that a moving kink adds. Here each smooth piece is
stretched between its ends, so the discrete solution is as smooth in the parameters as the pieces are. An end
b solves gap(b, θ) = 0, and two chord steps from the known root give it to second order in θ.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Index, Integers, Reals, Scalar
from jaxseason._floquet.problem.breakpoints import margin, ordinary_state
from jaxseason._floquet.problem.mesh import Mesh, Step, row_of, rows_reached
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.switches import gaps_of, roughness
from jaxseason._tracing.system import Inputs, System


class MovingMesh(NamedTuple):
    fixed: Mesh
    breakpoints: Breakpoints
    shifts: Breakpoints  # 0, with the derivatives of each breakpoint

    @property
    def lane_steps(self) -> Integers:
        return self.fixed.lane_steps

    @property
    def steps(self) -> Index:
        return self.fixed.steps

    @property
    def room(self) -> int:
        return self.fixed.room

    def step(self, k: Index) -> Step:
        step = self.fixed.step(k)
        piece = rows_reached(self.breakpoints[1:], step.opening)
        of_opening, of_closing = row_of(self.shifts, piece), row_of(self.shifts, piece + 1)
        stretch = (of_closing - of_opening) / (step.closing - step.opening)
        return step._replace(
            start=step.start + of_opening + stretch * (step.start - step.opening),
            length=step.length * (1 + stretch),
            opening=step.opening + of_opening,
            closing=step.closing + of_closing,
        )


def moving(batch: Batch, wrt: Collection[int], mesh: Mesh, breakpoints: Breakpoints) -> tuple[Mesh, Reals]:
    """Also gives a time that is 0, but has derivatives if two switches at one breakpoint move apart."""
    if _gap_leaves(batch.code).isdisjoint(wrt):
        return mesh, jnp.zeros(batch.lanes)
    breakpoints = jnp.broadcast_to(breakpoints, (len(breakpoints), batch.lanes))
    shifts, parting = batch.map(functools.partial(_shifts, batch.system), breakpoints)
    return MovingMesh(mesh, breakpoints, shifts), lanes.total(lanes.uneven(parting) * parting)


@functools.lru_cache(maxsize=256)
def _gap_leaves(code: Code) -> frozenset[int]:
    def read(*leaves: Array) -> object:
        period = code.system.period(code.inputs(leaves))
        return period, _gaps(code.system, code.inputs(leaves), period)

    return arguments_used(read, *code.leaves)


@jax.jit(static_argnums=0)
def _gaps(system: System, inputs: Inputs, t: Scalar) -> Array:
    def read(inputs: Inputs, t: Scalar) -> Array:
        switches = roughness(system, inputs, t, ordinary_state(system, inputs)).timed
        return jnp.concatenate([gaps_of(switches), t - system.pulse_times(inputs)])

    return pruned(read, inputs, t)


def _shifts(system: System, inputs: Inputs, breakpoints: Array) -> tuple[Array, Array]:
    """The period's end moves with the period, and with a breakpoint at t = 0."""
    period, is_end = system.period(inputs), breakpoints == breakpoints[-1]

    def one_more(k: Index, found: Array) -> Array:
        return found.at[k].set(jnp.stack(_shift(system, inputs, breakpoints[k])))

    # Under `jit`, copies of the end fill all but a few of a thousand rows.
    found = lax.fori_loop(0, jnp.sum(~is_end), one_more, jnp.zeros((len(breakpoints), 2)))
    shifts, parting = jnp.where(is_end[:, None], found[0], found).T
    return shifts + is_end * (period - lax.stop_gradient(period)), parting


def _shift(system: System, inputs: Inputs, time: Scalar) -> tuple[Scalar, Scalar]:
    fixed = lax.stop_gradient(inputs)
    near = margin(system.period(fixed))

    def gaps(inputs: Inputs, shift: Scalar) -> Array:
        """On both sides, since one that is made from a root shows on only one."""
        return jax.vmap(functools.partial(_gaps, system, inputs))(time + shift + jnp.stack([near, -near]))

    gap, pace = jax.jvp(functools.partial(gaps, fixed), (0 * time,), (jnp.ones_like(time),))
    here = (abs(gap) <= 3 * near * abs(pace)) & (pace != 0) & jnp.isfinite(pace)
    shift = 0 * time
    for _ in range(2):
        now = gaps(inputs, shift)
        each = jnp.where(here, (lax.stop_gradient(now) - now) / pace, 0.0).reshape(-1, 1)
        common = each.sum() / jnp.maximum(here.sum(), 1)
        shift += common
    return shift, (lanes.uneven(each) * here.reshape(-1, 1) * (each - common)).sum()
