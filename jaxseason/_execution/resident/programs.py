"""What the device runs on a span of points. Each is the host's own algebra, traced.

Two kinds of program take turns. Those that read tables know no model, and compile in a moment for each size
of table. Those that solve know no table, so they serve a job of any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import (
    Array,
    Batch,
    Index,
    Integers,
    Partition,
    Prediction,
    Problem,
    Reals,
    Request,
    Results,
    Scalar,
    Shared,
    Static,
    choose,
    coarse_orbit,
    correct,
    first_pass,
    is_served,
    lanes,
    packed,
    passes,
    solve,
    take,
)
from jaxseason._grid.cold_start import wished_factors
from jaxseason._grid.grading import Cuts
from jaxseason._grid.predictor import Known, OwnNodes, predicted
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised


class Axes(NamedTuple):
    """A `PointBox` on the device."""

    shape: Array
    strides: Array
    values: tuple[Array, ...]  # each swept leaf, with its own points along one axis,
    own_strides: tuple[Array, ...]  # and what a step along each axis of the box is there

    def indices(self, points: Integers) -> Array:
        return lax.rem(lax.div(points[None], self.strides[:, None]), self.shape[:, None])

    def at(self, indices: Array) -> tuple[Array, ...]:
        pairs = zip(self.values, self.own_strides, strict=True)
        return tuple(
            take(x, lanes.add_up(step * row for step, row in zip(steps, indices, strict=True)))
            for x, steps in pairs
        )


class Refinement(NamedTuple):
    """A `Stage` on the device."""

    place: Index  # of the axis along which it fills in
    along: OwnNodes  # for each index along that axis. Its places leave out what the other axes add


class Setting(NamedTuple):
    """What a family's points share."""

    sample: Partition  # see `partition_like`
    first: Cuts
    coarse: Cuts | None
    share: Scalar  # as for the corrector


def points_at(_: Batch, axes: Shared[Axes], points: Integers) -> tuple[Array, ...]:
    return axes.value.at(axes.value.indices(points))


def _places(slots: Array, indices: Array) -> list[Array]:
    """What each axis adds to a point's place in the table of nodes."""
    return [take(row, index) for row, index in zip(slots, indices, strict=True)]


def predictions(
    _: Batch, tables: Shared[tuple[Known, Axes, Array]], stage: Shared[Refinement], points: Integers
) -> tuple[tuple[Array, ...], Prediction]:
    (known, axes, slots), (place, along) = tables.value, stage.value
    indices = axes.indices(points)
    line = sum(jnp.where(k == place, 0, part) for k, part in enumerate(_places(slots, indices)))
    own = take(along, indices[place])
    own = own._replace(places=own.places + line, sides=own.sides + line, nearby=own.nearby + line)
    return axes.at(indices), predicted(known, materialised(own))


def no_nodes(batch: Batch, like: Shared[Prediction]) -> Known:
    return Known.of(
        jax.tree.map(lambda x: jnp.full((*x.shape[:-1], batch.lanes), jnp.nan, x.dtype), like.value)
    )


def with_nodes(
    batch: Batch,
    tables: Shared[tuple[Known, Axes, Array]],
    count: Shared[Index],
    points: Integers,
    found: Prediction,
) -> Known:
    """The table, with the first `count` of these points in it."""
    known, axes, slots = tables.value
    beyond = known.log_y.shape[-1]
    places = jnp.where(batch.points < count.value, sum(_places(slots, axes.indices(points))), beyond)
    return jax.tree.map(lambda old, new: old.at[..., places].set(new, mode="drop"), known, Known.of(found))


def corrected(
    batch: Batch, request: Static[Request], setting: Shared[Setting], prediction: Prediction, wanted: Array
) -> tuple[Results, Prediction]:
    """The checks, the orbit and the corrector. A point that is not confirmed predicts nothing."""
    plan, (sample, first, coarse, share) = (
        first_pass(request.value, batch, for_neighbours=True),
        setting.value,
    )
    problem = plan.posed(batch, like=sample)
    wanted &= is_served(plan, prediction, problem.period) & (coarse or first).suits(problem)
    orbit = (
        coarse_orbit(plan, problem, coarse.mesh(problem), prediction.coarse_orbit, wanted) if coarse else None
    )
    results, better = correct(plan, problem, first.mesh(problem), prediction, orbit, share, wanted)
    return _compact(results), jax.tree.map(
        lambda x: jnp.where(results[0].status == Status.OK, x, jnp.nan), better
    )


def from_cold(
    batch: Batch,
    request: Static[Request],
    together: Static[int],
    sample: Shared[Partition | None],
    factor: Shared[Scalar],
    wanted: Array,
) -> tuple[Results, Reals]:
    """One pass, and its `wished_factors`: the first, or without a `sample` the second.

    The points are sorted by their needs, and so many are solved `together`, as a group is on the host.
    """
    is_first = sample.value is not None
    plan = first_pass(request.value, batch, many=True) if is_first else passes(request.value, batch)[1]
    problem = plan.posed(batch, like=sample.value)
    needed = plan.method.steps_needed(problem)
    wanted &= jnp.isfinite(needed) & ~plan.method.is_cheaper_later(problem)
    effort = needed + problem.partition.pieces if is_first else jnp.nan_to_num(problem.pace)

    def solved(part: tuple[Problem, Reals]) -> tuple[Results, Reals]:
        problem, needed = part
        found = solve(plan, problem, course=plan.method.first_course(problem, factor.value * needed))
        return found.results, wished_factors(plan, found, needed)

    order = jnp.argsort(jnp.where(wanted, effort, jnp.inf))
    found = packed(wanted, together.value, solved, (problem, needed), order)
    results, wishes = choose(wanted, found, (plan.blank(problem), needed + jnp.nan))
    return _compact(results), wishes


def _compact(results: Results) -> Results:
    """In as few bytes as they need."""
    return tuple(
        x._replace(
            status=x.status.astype("int8"), steps=x.steps.astype("int32"), remarks=x.remarks.astype("int32")
        )
        for x in results
    )
