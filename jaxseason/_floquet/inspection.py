"""The disease-free orbit at chosen times, and the means of F and V along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import adaptive, implicit, linearised
from jaxseason._floquet.averages import Averages, averages
from jaxseason._floquet.batch import Batch, Layout
from jaxseason._floquet.linearised import Dynamics
from jaxseason._floquet.orbit import equilibrium_search, find_orbit, periodic_search
from jaxseason._floquet.screening import screen, survey_of
from jaxseason._model.status import Status

_MOST_MOVES = 100


class View(NamedTuple):
    status: Array  # of the orbit alone
    start: Array
    samples: Array  # [times, entries, 1]
    means: Averages


def view(
    layout: Layout, leaves: tuple[Array, ...], level: Array, guess: Array, times: Array, rtol: Array
) -> View:
    """One point on the second pass's mesh of this level. The search starts from `guess`, unless it is NaN."""
    batch = Batch(layout, leaves, 1)
    found = survey_of(batch, roomy=True)
    screening, period = screen(batch, found, rtol, jnp.zeros(())), found.edges[-1]
    usable, start = screening.status == Status.NOT_DONE, screening.start
    y = jnp.where(jnp.isnan(guess), start, guess)
    dynamics = linearised.dynamics_of(batch, jnp.zeros(1), jnp.ones(1))
    nobody = jnp.zeros((batch.system.size(batch.system.infected), 1))
    mesh, whole = adaptive.fitted_mesh(
        dynamics,
        found,
        jnp.ones((len(nobody), *nobody.shape)),
        level,
        adaptive.inoculated(y, start),
        nobody,
        usable,
    )
    status = jnp.full(1, Status.OK)
    if len(y):
        if dynamics.drift is None:
            search = equilibrium_search(batch, period)
        else:
            search = periodic_search(implicit, batch, mesh, _MOST_MOVES)
        y, status, *_ = find_orbit(search, y, start, rtol, usable & whole)
    samples = _sampled(dynamics, mesh, y, times)
    return View(
        jnp.where(usable, status, screening.status), y, samples, averages(batch, implicit, mesh, period, y)
    )


def _sampled(dynamics: Dynamics, mesh: adaptive.FittedMesh, y: Array, times: Array) -> Array:
    """Each of the rising `times` is reached by part of a step, so it has the mesh's own accuracy."""

    def whole_step(k: Array, y: Array) -> Array:
        return y + implicit.follow(dynamics, mesh.step(k), y).change

    def sample(state: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        k = (jnp.searchsorted(mesh.times[:, 0], t) - 1).clip(state[0], mesh.steps).astype(int)
        y, step = lax.fori_loop(state[0], k, whole_step, state[1]), mesh.step(k)
        return (k, y), y + implicit.follow(dynamics, step._replace(length=t - step.start), y).change

    return lax.scan(sample, (jnp.zeros((), int), y), times)[1]
