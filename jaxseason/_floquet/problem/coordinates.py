"""The unknowns z in which a method follows the uninfected through a period, and the way to and from them.

At t = 0 a population may lie deeper in its trough than a float can hold. So between periods, whatever lies
below `_log_depth` is compressed: each factor of e there stands for `_COMPRESSION` of them. The period map is
conjugated by that, which leaves its fixed points and their stability as they are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared, take
from jaxseason._floquet.batching.shapes import Array, Matrix, Reals, StageVectors, Vector, host
from jaxseason._floquet.problem.linearised import parted, stacked
from jaxseason._floquet.problem.mesh import Nodes, Step
from jaxseason._floquet.problem.populations import (
    Frame,
    Population,
    ScaledSystem,
    entries_of,
    populations_of,
    scaled_entries,
)
from jaxseason._tracing.system import Inputs, State

_COMPRESSION = 256


def _log_depth() -> float:
    return math.log(lanes.least_size()) / 2


class Coordinates(NamedTuple):
    """z is y itself, unless some `populations` have scales."""

    batch: Batch
    scaled: Batch  # whose uninfected are z
    origin: Vector  # z at t = 0
    initial_scales: Vector  # each s at which a population is as large as in the model's initial state

    @classmethod
    def plain(cls, batch: Batch, y: Vector) -> "Coordinates":
        return cls(batch, batch, y, y[:0])

    @classmethod
    def with_scales(cls, batch: Batch, y: Vector, log_floor: Reals) -> "Coordinates":
        """`log_floor` is as for a `Frame`."""
        if not (populations := populations_of(batch.code)):
            return cls.plain(batch, y)
        system = ScaledSystem.of(batch.system, populations)
        parts = parted(batch.system, batch.system.uninfected, y)
        z, offsets = batch.map(lambda _, y: _entered(populations, y), parts)
        scaled = _with_frame(batch, system, lax.stop_gradient(Frame(offsets, log_floor)))
        initial = scaled.map(functools.partial(_initial_scales, system))
        return cls(
            batch,
            scaled,
            stacked(system, system.uninfected, z, batch.lanes),
            stacked(system, tuple(x.scale for x in populations), initial, batch.lanes),
        )

    @property
    def size(self) -> int:
        """Of y. In z the scales come after so many rows."""
        return self.batch.system.size(self.batch.system.uninfected)

    @property
    def has_scales(self) -> bool:
        return self.scaled is not self.batch

    @property
    def is_scale(self) -> Array:
        """For each row of z."""
        return host.arange(len(self.origin))[:, None] >= self.size

    @property
    def is_stage(self) -> np.ndarray:
        """For each row of z, whether it is the w of some population."""
        stages = scaled_entries(self.batch.code) if self.has_scales else np.zeros(self.size, bool)
        return np.pad(stages, (0, len(self.origin) - self.size))

    @property
    def has_siblings(self) -> np.ndarray:
        """For each row of z, whether it is a stage that shares its scale."""
        code = self.batch.code
        shared = [x for x in populations_of(code) if self.has_scales and not x.is_single(code.system)]
        return np.pad(entries_of(code.system, shared), (0, len(self.origin) - self.size))

    @property
    def least_stage(self) -> Reals:
        """The floor of a w that is above 0, which keeps its y from underflowing."""
        return jnp.exp(self.scaled.map(lambda inputs: inputs.captured[-1].log_floor) / 2)

    @property
    def is_alive(self) -> Array:
        """For each row of z, false if it is the scale of a population that has died out."""
        return jnp.pad(self.initial_scales < jnp.inf, ((self.size, 0), (0, 0)), constant_values=True)

    def uninfected(self, z: Vector) -> Vector:
        """y, as the field sees it."""
        if not self.has_scales:
            return z
        return self._rows(self.scaled.map(functools.partial(_unscaled, self._system), self._parts(z)))

    def at_nodes(self, nodes: Nodes) -> StageVectors:
        return jax.vmap(self.uninfected)(nodes.states)

    def by_entry(self, rows: Vector) -> Vector:
        """From rows like those of z to rows like those of y: each stage takes the row of its scale."""
        parts = self._parts(rows)
        for population in self._system.populations:
            scale = parts[population.scale]
            parts |= {name: jnp.broadcast_to(scale, parts[name].shape) for name in population.names}
        return self._rows(parts)

    def entry_derivative(self, y: Vector) -> Matrix:
        """Of z by the y from which these coordinates were made."""

        def origin(y: Vector) -> Vector:
            return self.with_scales(self.batch, y, y[0]).origin

        unit = jnp.broadcast_to(lanes.identity(y), (len(y), *y.shape))
        return jax.vmap(lambda column: jax.jvp(origin, (y,), (column,))[1], 1, 1)(unit)

    def closed(self, z: Vector, peak: Vector) -> Vector:
        """The y from which the next period starts. `peak` is the highest that z has been in this one."""
        function = functools.partial(_closed, self._system.populations)
        return self._rows(self.scaled.map(function, self._parts(z), self._parts(peak)))

    def closing_cotangent(self, of_y: Vector) -> Vector:
        """That of z at the period's end, which on a periodic orbit is the origin again."""
        return jax.vjp(lambda z: self.closed(z, jnp.full_like(z, jnp.inf)), self.origin)[1](of_y)[0]

    @property
    def _system(self) -> ScaledSystem:
        assert isinstance(self.scaled.system, ScaledSystem)
        return self.scaled.system

    def _parts(self, z: Vector) -> State:
        return parted(self._system, self._system.uninfected, z)

    def _rows(self, y: State) -> Vector:
        return stacked(self.batch.system, self.batch.system.uninfected, y, self.batch.lanes)


Follow = Callable[[Coordinates, Step, Vector], Nodes]  # one step of a method, from some z


def _with_frame(batch: Batch, system: ScaledSystem, frame: Frame) -> Batch:
    """Its leaves come last, so all the others keep their numbers."""
    inputs, one = batch.code.inputs(batch.first.value), take(frame, jnp.zeros((), int))
    first, structure = jax.tree.flatten(inputs._replace(captured=(*inputs.captured, one)))
    forms = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in first)
    return dataclasses.replace(
        batch,
        code=dataclasses.replace(batch.code, system=system, structure=structure, leaves=forms),
        swept=(*batch.swept, *range(len(batch.code.leaves), len(first))),
        first=Shared(tuple(first)),
        values=(*batch.values, *jax.tree.leaves(frame)),
    )


def _unscaled(system: ScaledSystem, inputs: Inputs, z: State) -> State:
    return system.unscaled(z, inputs.captured[-1].factor)


def _initial_scales(system: ScaledSystem, inputs: Inputs) -> State:
    state, offsets = system.state(inputs), inputs.captured[-1].offsets
    return {
        x.scale: jnp.log(x.total(state) + lanes.least_size()) - offsets[x.scale] for x in system.populations
    }


def _entered(populations: tuple[Population, ...], y: State) -> tuple[State, State]:
    """z, and the offsets of its `Frame`. Each population's w sum to 1, and its s is 0."""
    z, offsets = dict(y), dict[str, Array]()
    for population in populations:
        extinct = population.total(y) == 0
        stages = {name: y[name] + extinct for name in population.names}
        total = population.total(stages)
        log_size = jnp.log(total) + (_COMPRESSION - 1) * jnp.minimum(jnp.log(total) - _log_depth(), 0)
        z |= {name: stages[name] / total for name in stages}
        z[population.scale] = log_size - lax.stop_gradient(log_size)
        offsets[population.scale] = jnp.where(extinct, -jnp.inf, log_size)
    return z, offsets


def _closed(populations: tuple[Population, ...], inputs: Inputs, z: State, peak: State) -> State:
    """The w are made to sum to 1 again. A logged step lets that drift, as a closed population must not."""
    y, depth = dict(z), _log_depth()
    for population in populations:
        offset, s = inputs.captured[-1].offsets[population.scale], y.pop(population.scale)
        extinct, total = offset == -jnp.inf, population.total(z)
        shallower = (1 / _COMPRESSION - 1) * jnp.minimum(jnp.where(extinct, 0.0, offset + s - depth), 0)
        log_few = jnp.log(population.total(jax.tree.map(jnp.ones_like, z)))
        log_size = jnp.where(extinct, log_few + jnp.clip(s, depth, -depth / 2), offset + s + shallower)
        factor = jnp.exp(log_size) / jnp.where(total > 0, total, 1.0)
        # One that shrinks, and is never large enough to feel its own density, has only 0 to go to.
        faded = ~extinct & (s < 0) & (offset + peak[population.scale] < depth / 2)
        for name in population.names:
            value = jnp.where(faded, 0.0, factor * z[name])
            # Of the very few who stand in for an extinct one, only the derivative is kept.
            y[name] = value - jnp.where(extinct, lax.stop_gradient(value), 0.0)
    return y
