"""The disease-free orbit at chosen times."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Index, StageVectors, Vector
from jaxseason._floquet.problem.equations import DiseaseFree, at_opening
from jaxseason._floquet.problem.mesh import Mesh, Nodes, Step


def marched_samples(
    batch: Batch, mesh: Mesh, y: Vector, times: Vector, follow: Callable[[Batch, Step, Vector], Nodes]
) -> StageVectors:
    """For one lane. Each of the rising `times` is reached by part of a step, with the mesh's own accuracy.

    At the time of a pulse, the sample is that before it.
    """

    def onward(state: tuple[Index, Index, Vector, StageVectors]) -> tuple[Index, Index, Vector, StageVectors]:
        k, done, y, samples = state
        step, t = mesh.step(k), times[done]
        within = (t <= step.start + step.length + step.margin)[0] | (k >= mesh.steps)
        opened = at_opening(DiseaseFree(batch), step, y)
        part = step._replace(length=jnp.where(within, t - step.start, step.length))
        moved = jnp.where(t == 0, y, opened + follow(batch, part, opened).change)
        return k + ~within, done + within, jnp.where(within, y, moved), samples.at[done].set(moved)

    start = jnp.zeros((), int), jnp.zeros((), int), y, jnp.zeros((len(times), *y.shape))
    return lax.while_loop(lambda state: state[1] < len(times), onward, start)[3]
