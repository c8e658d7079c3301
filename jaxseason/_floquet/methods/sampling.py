"""The disease-free orbit at chosen times."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching.shapes import Index, StageVectors, Vector
from jaxseason._floquet.problem.coordinates import Coordinates, Follow
from jaxseason._floquet.problem.equations import DiseaseFree, at_opening
from jaxseason._floquet.problem.mesh import Mesh


def marched_samples(orbit: Coordinates, mesh: Mesh, times: Vector, follow: Follow) -> StageVectors:
    """For one lane. Each of the rising `times` is reached by part of a step, with the mesh's own accuracy.

    At the time of a pulse, the sample is that before it.
    """

    def onward(state: tuple[Index, Index, Vector, StageVectors]) -> tuple[Index, Index, Vector, StageVectors]:
        k, done, z, samples = state
        step, t = mesh.step(k), times[done]
        within = (t <= step.start + step.length + step.margin)[0] | (k >= mesh.steps)
        opened = at_opening(DiseaseFree(orbit.scaled), step, z)
        part = step._replace(length=jnp.where(within, t - step.start, step.length))
        moved = jnp.where(t == 0, z, opened + follow(orbit, part, opened).change)
        return k + ~within, done + within, jnp.where(within, z, moved), samples.at[done].set(moved)

    zero, blank = jnp.zeros((), int), jnp.zeros((len(times), *orbit.origin.shape))
    samples = lax.while_loop(lambda state: state[1] < len(times), onward, (zero, zero, orbit.origin, blank))[
        3
    ]
    return jax.vmap(orbit.uninfected)(samples)
