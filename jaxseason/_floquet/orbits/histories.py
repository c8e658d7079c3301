"""The disease-free orbit of uninfected that read their own past, so that their state is a history."""

import functools

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import take
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Table, Vector, host
from jaxseason._floquet.methods.collocation import Grid, constant_history, steps_within
from jaxseason._floquet.methods.delayed import (
    LONGEST_DELAYED_STEP,
    MOST_FIRST_DELAYED_STEPS,
    Collocation,
    DelayedCourse,
    goes_negative,
    lags_of,
)
from jaxseason._floquet.methods.delayed_kernels import (
    DelayedFlow,
    coefficients,
    linear_period_map,
    orbit_period_map,
)
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.orbits.newton_picard import FIRST_RADIUS, KrylovSearch, KrylovSolver, NewtonPicard
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.orbits.resident import Period, followed, lacks_resident
from jaxseason._floquet.orbits.solver import OrbitTrack, nudged_start
from jaxseason._floquet.problem import delayed_field, linearised
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.krylov import Operator, relative, sizes
from jaxseason._model.status import Status


class PeriodicHistory(KrylovSolver[Grid, DelayedCourse]):
    method: Collocation

    def on_mesh(
        self, problem: Problem, mesh: Grid, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[Grid]]:
        _, chosen, copies = problem.batch.distinct(self.method.orbit_leaves(problem.batch, mesh))
        orbit, table = _periodic_history(*take((problem, mesh, last), chosen), self.rtol)
        orbit = take(orbit, copies)
        now = last._replace(
            orbit=orbit,
            meshes=last.meshes + 1,
            steady=~orbit.weaker_than(last.orbit),
            excused=orbit.needs_finer_mesh,
        )
        return now, self.method.along_table(problem.batch, mesh, table, copies)


def history_steps(problem: Problem, grid: Grid) -> int:
    """The length of the uninfected's history."""
    delayed = delayed_field.is_orbit_delayed(problem.batch.code)
    return steps_within(grid, lags_of(problem).orbit_memory) if delayed else 1


def rounds_of(grid: Grid, history: Table) -> int:
    """The period maps that renew a history. Only a map over so many has few slow modes."""
    return max(round(len(history) / grid.step_count), 1)


def repeated(operator: Operator, rounds: int) -> Operator:
    return lambda history: functools.reduce(lambda x, _: operator(x), range(rounds), history)


def _first_search(problem: Problem, grid: Grid, last: OrbitTrack) -> KrylovSearch[Table]:
    unique = linearised.is_affine(problem.undelayed.batch)
    history = constant_history(
        problem.start if unique else nudged_start(problem, last), history_steps(problem, grid)
    )
    # A closed population may depend on its path. Then meshes that take different ones disagree.
    radius = FIRST_RADIUS / (1 + last.meshes * last.orbit.closed)
    if unique:  # the linearisation is exact, which the first mesh has shown to lead to an orbit
        radius = host.where(
            (last.meshes > 0) & (last.orbit.status == Status.OK) & ~last.orbit.closed, host.inf, radius
        )
    return KrylovSearch.begin(history, host.zeros((grid.room, *history.shape[1:])), radius)


def _one_period(ground: tuple[Batch, Grid], history: Table, _: Mask) -> Period:
    later, table = orbit_period_map(*ground, history)
    expected = linear_period_map(DelayedFlow(*ground, table), later - history).history
    return Period(later, later - history, expected, goes_negative(ground[1], table))


def _periodic_history(problem: Problem, grid: Grid, last: OrbitTrack, rtol: float) -> tuple[Orbit, Table]:
    batch, start, first = problem.batch, problem.start, _first_search(problem, grid, last)
    rounds, resident = rounds_of(grid, first.history), batch.system.question.resident
    wanted = resolved = _resolves(batch, grid, constant_history(start, grid.room))
    if resident:
        path = followed(_one_period, (batch, grid), first.history, wanted)
        wanted = path.status == Status.OK
        first = first._replace(history=path.y, status=host.where(wanted, first.status, path.status))
    rules, ground = NewtonPicard(_advanced, _tangent_map, rtol), (batch, grid)
    end = rules.search(ground, first, wanted)
    stability = rules.stability(ground, end, start, lanes.epsilon() ** 0.5)
    of_path = host.where(goes_negative(grid, end.path), Status.NEGATIVE_ORBIT, Status.OK)
    found = rules.orbit(end, stability, start, of_path, rounds)
    needs_finer_mesh = ~(resolved & _resolves(batch, grid, end.path))
    faults: list[tuple[Mask, int | Integers]] = [(needs_finer_mesh, Status.TOLERANCE_NOT_MET)]
    if resident:
        ended = (end.status == Status.OK) | lacks_resident(batch.system, start)
        faults.append((ended & lacks_resident(batch.system, found.y), Status.NO_RESIDENT))
    faults.append((found.status != Status.OK, found.status))
    if rounds > 1:
        change = orbit_period_map(batch, grid, end.history)[0] - end.history
        faults.append((relative(change, sizes(end.history)) > rtol, Status.NO_ORBIT))
    return found._replace(
        status=lanes.first_of(faults, Status.OK), needs_finer_mesh=needs_finer_mesh
    ), end.path


def _resolves(batch: Batch, grid: Grid, table: Table) -> Mask:
    overall, delayed = _paces(batch, grid, table)
    # Fast rates without a delay are mostly decay, which long steps take well.
    return ~(delayed > LONGEST_DELAYED_STEP) & (
        ~(overall > LONGEST_DELAYED_STEP) | (grid.step_count >= MOST_FIRST_DELAYED_STEPS)
    )


@kernel
def _paces(batch: Batch, grid: Grid, table: Table) -> Vector:
    """The most that a step is, times the speed of all the rates, and of the delayed ones.

    A longer step would damp the cycles that a delay sets off.
    """

    def faster(k: Index, paces: Vector) -> Vector:
        nodes, blocks = coefficients(DelayedFlow(batch, grid, table), k)
        now, *pasts = (abs(block[-1]) for block in blocks)
        speeds = lanes.speed(now + lanes.add_up(pasts)), lanes.speed(lanes.add_up(pasts))
        return jnp.maximum(paces, nodes.length * jnp.stack(speeds))

    return lax.fori_loop(0, grid.steps.value, faster, jnp.zeros((2, batch.lanes)))


def _advanced(ground: tuple[Batch, Grid], history: Table) -> tuple[Table, Table]:
    for _ in range(rounds_of(ground[1], history)):
        history, table = orbit_period_map(*ground, history)
    return history, table


def _tangent_map(ground: tuple[Batch, Grid], table: Table, history: Table) -> Operator:
    flow = DelayedFlow(*ground, table)
    return repeated(lambda x: linear_period_map(flow, x).history, rounds_of(flow.grid, history))
