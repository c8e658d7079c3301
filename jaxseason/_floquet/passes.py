"""The two passes over a block of points: a fast one for most, and a careful one for the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxseason._floquet import adaptive, explicit, implicit, lanes, linearised, strains
from jaxseason._floquet.adjoint import gradient
from jaxseason._floquet.batch import Batch, Layout
from jaxseason._floquet.mesh import EvenMesh, Mesh, even_mesh
from jaxseason._floquet.quantities import Quantity
from jaxseason._floquet.refinement import Plan, Progress, Solved, refine
from jaxseason._floquet.screening import Screening, screen, survey_of
from jaxseason._floquet.survey import SAMPLES, Survey
from jaxseason._model.status import Status

_FEWEST_STEPS = 6
_MOST_FIRST_STEPS = 2048
_MOST_STEPS = 12000
_MOST_LEVELS = 14
_STUCK = 1e-2  # a change this large after three fitted meshes has the strains taken apart
# What an explicit method can have got wrong by its own instability is left to the second pass.
_FINAL_IN_FIRST_PASS = (
    *(Status.OK, Status.MISSING_INPUT, Status.BAD_SETUP, Status.NOT_PERIODIC, Status.IMPORTED_INFECTION),
    *(Status.NEGATIVE_INFECTION, Status.NEGATIVE_TRANSFER, Status.NO_WAY_OUT),
)


class Options(NamedTuple):
    quantity: Any
    rtol: Any
    patient: Any = True  # if not, the first pass defers the few lanes that would hold up the rest
    boost: Any = 0.0  # see `starting_state`


class Result(NamedTuple):
    value: Array  # NaN unless the status is OK
    error: Array
    status: Array
    steps: Array  # of the last mesh; where NOT_DONE, those that it will take, and inf for the second pass
    closed: Array  # the orbit depends on the initial state
    gradient: tuple[Array, ...]


def first_pass(layout: Layout, leaves: tuple[Array, ...], wanted: Array, options: Options) -> Result:
    """Explicit steps on meshes that the lanes share. What it cannot finish is NOT_DONE."""
    batch = Batch(layout, leaves, wanted.size)
    found = survey_of(batch, roomy=False)
    screening = screen(batch, found, options.rtol, options.boost)
    needed = _steps_needed(found, screening)
    able = wanted & (screening.status == Status.NOT_DONE) & (needed <= _MOST_FIRST_STEPS)
    typical = jnp.exp(jnp.where(able, jnp.log(needed), 0.0).sum() / able.sum())
    joining = able & (options.patient | (needed <= 3 * typical))
    plan = _explicit_plan(even_mesh(found, jnp.where(joining, needed, 0.0).max(), joining), joining, options)
    solved = _solve(batch, plan, found, screening, joining, options)
    # Gradients gain nothing from extrapolation, so they are taken on the next mesh.
    result, progress = _result(solved, solved.mesh.refined()), solved.progress
    status = jnp.where(joining, result.status, screening.status)
    final = jnp.isin(status, jnp.array(_FINAL_IN_FIRST_PASS)) & ~progress.estimate.means.kinked
    final &= ~((status == Status.NO_WAY_OUT) & (progress.estimate.sensitivity > 0))  # seen by integrating
    if not linearised.is_seasonal(batch):
        final |= joining & (progress.orbit.status != Status.OK)
    deferred = able & (status == Status.NOT_DONE) & ~jnp.asarray(options.patient)
    later = jnp.where(deferred, jnp.where(joining, result.steps, needed), jnp.inf)
    return result._replace(
        value=jnp.where(final, result.value, jnp.nan),
        status=jnp.where(final, status, Status.NOT_DONE).astype(jnp.int8),
        steps=jnp.where(final, result.steps, later),
    )


def second_pass(layout: Layout, leaves: tuple[Array, ...], wanted: Array, options: Options) -> Result:
    """Implicit steps on a mesh fitted to each lane. Every wanted lane gets its final status."""
    batch = Batch(layout, leaves, wanted.size)
    found = survey_of(batch, roomy=True)
    screening = screen(batch, found, options.rtol, options.boost)
    plan = _implicit_plan(batch, options.quantity, found, screening.start)
    solved = _solve(batch, plan, found, screening, wanted, options)
    result = _result(solved, solved.mesh)
    status = jnp.where(result.status == Status.NOT_DONE, Status.TOLERANCE_NOT_MET, result.status)
    # The gradient needs the flows between strains.
    slopes = tuple(jnp.where(lanes.everywhere(solved.mesh.reach > 0), x, jnp.nan) for x in result.gradient)
    return result._replace(status=status.astype(jnp.int8), gradient=slopes)


def _steps_needed(found: Survey, screening: Screening) -> Array:
    period = found.edges[-1]
    stable = period * screening.fastest_rate / explicit.LONGEST_STABLE_STEP
    # A feature as narrow as the survey's samples is a jump that it could not locate.
    resolved = jnp.where(found.longest_step > 8 * period / SAMPLES, period / found.longest_step, jnp.inf)
    return jnp.maximum(jnp.maximum(stable, resolved), _FEWEST_STEPS)


def _explicit_plan(first: EvenMesh, joining: Array, options: Options) -> Plan:
    def next_mesh(mesh: EvenMesh, last: Progress, _: Array) -> tuple[EvenMesh, Array]:
        return mesh._replace(
            counts=jnp.where(last.level.max() > 0, mesh.refined().counts, mesh.counts)
        ), joining

    def goes_on(mesh: EvenMesh, last: Progress) -> Array:
        crowded = 8 * (last.status == Status.NOT_DONE).sum() > joining.sum()
        return (mesh.steps < _MOST_STEPS) & (options.patient | crowded)

    return Plan(
        explicit,
        first,
        next_mesh,
        goes_on,
        most_failures=3,
        trusted_steps=40,
        most_moves=30,
        most_evaluations=12,
    )


def _implicit_plan(batch: Batch, quantity: Array, found: Survey, start: Array) -> Plan:
    def next_mesh(mesh: Any, last: Progress, y: Array) -> tuple[adaptive.FittedMesh, Array]:
        # A finished lane gets its last mesh again, for the gradient.
        finished, known = last.status == Status.OK, last.estimate
        followed = (known.status == Status.OK) & (known.sensitivity > 0)
        infection = jnp.where(quantity == Quantity.R0, jnp.where(followed, 1 / known.value, 0.0), 1.0)
        dynamics = linearised.dynamics_of(batch, infection, jnp.ones(1))
        links = (known.means.infection != 0) | (known.means.transfer != 0)
        stuck = (last.level >= 3) & (last.change > _STUCK) & (known.means.status == Status.OK)
        reach = jnp.where(stuck, strains.reach_of(links), mesh.reach)
        x = jnp.where(followed, jnp.where(lanes.everywhere(reach > 0), known.spectrum.right, 1.0), 0.0)
        wanted = (last.status == Status.NOT_DONE) | finished
        level = (last.level - finished).astype(y.dtype)
        return adaptive.fitted_mesh(dynamics, found, reach, level, adaptive.inoculated(y, start), x, wanted)

    def goes_on(_: Any, last: Progress) -> Array:
        return last.level.max() < _MOST_LEVELS

    size = batch.system.size(batch.system.infected)
    blank = adaptive.blank_mesh(found, jnp.ones((size, size, batch.lanes)))
    return Plan(
        implicit,
        blank,
        next_mesh,
        goes_on,
        most_failures=3,
        trusted_steps=0,
        most_moves=100,
        most_evaluations=60,
    )


def _solve(
    batch: Batch,
    plan: Plan,
    found: Survey,
    screening: Screening,
    wanted: Array,
    options: Options,
) -> Solved:
    period, start = found.edges[-1], screening.start
    status = jnp.where(wanted, screening.status, Status.MISSING_INPUT)
    return refine(batch, options.quantity, plan, period, start, status, options.rtol)


def _result(solved: Solved, gradient_mesh: Mesh) -> Result:
    progress = solved.progress
    ok = progress.status == Status.OK
    slopes = gradient(solved._replace(mesh=gradient_mesh)) if solved.batch.layout.wrt else ()
    return Result(
        value=jnp.where(ok, progress.estimate.value + progress.tail, jnp.nan),
        error=jnp.where(jnp.isfinite(progress.error), progress.error, jnp.nan),
        status=progress.status,
        steps=jnp.zeros_like(progress.error) + solved.mesh.steps,
        closed=lanes.largest(jnp.abs(progress.orbit.memory)) > 0,
        gradient=tuple(jnp.where(ok, slope, jnp.nan) for slope in slopes),
    )
