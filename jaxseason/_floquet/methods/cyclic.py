"""The collocation equations of a delayed flow's periodic solution, as one sparse matrix L.

Its unknowns are the values at every node of the period, and each lag reads them modulo the period. So the
cost does not depend on how many slow modes the period map has, and a lag just under the period gives it many.
The lanes are the blocks of its diagonal.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.shapes import Array, Index, Table, host
from jaxseason._floquet.methods.collocation import NODES, SLOPES, Grid
from jaxseason._floquet.methods.delayed_kernels import DelayedFlow, Infected, TabledOrbit, coefficients

if TYPE_CHECKING:
    from scipy.sparse import csc_array


@kernel
def _steps(batch: Batch, grid: Grid, orbit: TabledOrbit, infected: Infected) -> tuple[Array, Array, Array]:
    """For each step: its length times the matrices, the steps that its lags reach, and their weights."""

    def one_step(k: Index) -> tuple[Array, Array, Array]:
        nodes, blocks = coefficients(
            DelayedFlow(batch, grid, orbit, infected), jnp.minimum(k, grid.steps.value - 1)
        )
        weights = jnp.stack([1 - lanes.add_up(nodes.weights), *nodes.weights], 2)
        return (
            nodes.length * jnp.stack(blocks),
            nodes.place.step + 0 * batch.points,
            weights + 0 * batch.points,
        )

    return lax.map(one_step, jnp.arange(grid.room))


def unknowns(flow: DelayedFlow) -> int:
    """Of each lane."""
    system = flow.batch.system
    return flow.grid.step_count * NODES * system.size(system.infected)


def cyclic_matrix(flow: DelayedFlow) -> "csc_array":
    """Its rows are the negatives of the steps' defects. An entry that takes no part is held at 0."""
    from scipy.sparse import csc_array  # late, since it would slow every first answer

    assert flow.infected is not None
    count, (size, width) = flow.grid.step_count, flow.infected.members.shape
    blocks, reached, weights = (x[:count] for x in _steps(flow.batch, flow.grid, flow.orbit, flow.infected))
    usable = host.isfinite(blocks).all((0, 1, 2, 3, 4))  # one bad lane must not spoil the others
    members, blocks = flow.infected.members * usable, host.where(usable, blocks, 0.0)
    node = host.moveaxis(host.arange(width * count * NODES * size).reshape(width, count, NODES, size), 0, -1)
    # A step starts where the one before has ended, and the first where the last has.
    point = host.concatenate([host.roll(node[:, -1:], 1, 0), node], 1)
    slopes = host.column_stack([-host.sum(SLOPES, 1), SLOPES])
    # As [steps, lags, nodes, 1 + nodes, rows, lanes].
    past = host.moveaxis(point[reached, :, :, host.arange(width)], 3, -1)
    terms = [
        (node[:, :, None], point[:, None], slopes[:, :, None, None] * members),
        (node, node, 1.0 - members),
        (node[:, :, :, None], node[:, :, None], -blocks[:, 0]),
        (
            node[:, None, :, None, :, None],
            past[:, :, :, :, None],
            -blocks[:, 1:, :, None] * host.nan_to_num(weights)[:, :, :, :, None, None],
        ),
    ]
    parts = [[x[term[2] != 0] for x in term] for term in (host.broadcast_arrays(*term) for term in terms)]
    rows, columns, entries = map(host.concatenate, zip(*parts, strict=True))
    return csc_array((entries, (rows, columns)), shape=(node.size, node.size))


def as_table(flow: DelayedFlow, values: Array, with_starts: bool) -> Table:
    """From the order of L's unknowns."""
    nodes = host.moveaxis(values.reshape(flow.batch.lanes, flow.grid.step_count, NODES, -1), 0, -1)
    table = host.concatenate([host.roll(nodes[:, -1:], 1, 0), nodes], 1) if with_starts else nodes
    return host.pad(table, [(0, flow.grid.room - len(table)), (0, 0), (0, 0), (0, 0)])
