"""The populations that may crash and recover, and a model's equations with a logarithmic scale for each.

A population's compartments y are written as y = w exp(s), with

    s' = Σ f / Σ y,        w' = f exp(−s) − s' w.

So Σ w stays as it is, and s holds all the growth. A crash through hundreds of decades is then a plain
integral of the death rate, which long steps follow exactly.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Code
from jaxseason._floquet.batching.shapes import Array, Scalar, host
from jaxseason._floquet.problem import linearised
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.siphons import Flows, Names
from jaxseason._tracing.system import Inputs, State, System


class Population(NamedTuple):
    names: tuple[str, ...]
    shape: tuple[int, ...]  # of its scale: that of its compartments, if each place in them stands alone

    @property
    def scale(self) -> str:
        """The name of s."""
        return f"ln({' + '.join(self.names)})"

    def is_single(self, system: System) -> bool:
        """Whether each scale has just one entry, whose w then stays as it is."""
        return len(self.names) == 1 and system.shapes[self.names[0]] == self.shape

    def total(self, y: State) -> Array:
        return lanes.add_up(y[name] if self.shape else y[name].sum() for name in self.names)


class Frame(NamedTuple):
    """What s counts from at one point. A `ScaledSystem` takes it as its last captured input."""

    offsets: State  # for each scale, ln Σ y at t = 0, which is −∞ for a population that has died out
    log_floor: Scalar  # the least size at which the rest of the field sees a population that is alive

    def factor(self, population: Population, z: State) -> Array:
        """y / w."""
        offset = self.offsets[population.scale]
        factor = jnp.exp(jnp.maximum(offset + z[population.scale], self.log_floor))
        return jnp.where(offset > -jnp.inf, factor, 0.0)

    def own_factor(self, population: Population, z: State) -> Array:
        """y / w for the population's own rates, which are in proportion to it long before they underflow.

        One that has died out is followed as a very few would be, which tells whether they could grow.
        """
        return jnp.exp(jnp.maximum(self.offsets[population.scale] + z[population.scale], self.log_floor / 2))


@functools.lru_cache(maxsize=256)
def populations_of(code: Code) -> tuple[Population, ...]:
    """The smallest siphons that limit their own growth. Any other only fades, or grows without bound."""
    system = code.system
    if not (system.uninfected and linearised.orbit_moves(code)):
        return ()
    flows, slopes = _flows(code)
    sources, curved, siphons = flows.sources(), slopes.sources(), list(flows.smallest_siphons())
    unfed = flows.largest_siphon(Names(system.uninfected)).difference(*siphons)

    def upstream(names: Names) -> Names:
        more = names.union(*(sources[name] for name in names))
        return names if more == names else upstream(more)

    def may_share_a_total(siphon: Names) -> bool:
        """As a resident strain does with a closed population. Only plain unknowns conserve that exactly."""
        return any(siphon & upstream(Names([name])) for name in unfed & upstream(siphon))

    def population(siphon: Names) -> Population:
        shape, *others = {system.shapes[name] for name in siphon}
        apart = not others and flows.is_entry_by_entry(siphon)
        return Population(tuple(sorted(siphon)), shape if apart else ())

    limited = [siphon for siphon in siphons if any(curved[name] for name in siphon)]
    return tuple(population(siphon) for siphon in limited if not may_share_a_total(siphon))


def entries_of(system: System, populations: Sequence[Population]) -> np.ndarray:
    """For each entry of the uninfected, whether it belongs to one of these."""
    names = {name for population in populations for name in population.names}
    sizes = [system.size((name,)) for name in system.uninfected]
    return np.repeat(np.array([name in names for name in system.uninfected], bool), sizes)


def scaled_entries(code: Code) -> np.ndarray:
    return entries_of(code.system, populations_of(code))


def _flows(code: Code) -> tuple[Flows, Flows]:
    """The rates and the pulses without disease, and their derivative in some direction."""
    system = code.system

    def flows(y: State, t: Scalar, leaves: Sequence[Array]) -> list[State]:
        inputs = code.inputs(leaves)
        return [linearised.free_rates(system, inputs, t, y), *linearised.free_pulses(system, inputs, y)]

    def slopes(y: State, direction: State, t: Scalar, leaves: Sequence[Array]) -> list[State]:
        return jax.jvp(lambda y: flows(y, t, leaves), (y,), (direction,))[1]

    y = {name: jax.ShapeDtypeStruct(system.shapes[name], working_dtype()) for name in system.uninfected}
    rest = jax.ShapeDtypeStruct((), working_dtype()), code.leaves
    return (
        Flows(jax.make_jaxpr(flows)(y, *rest), sorted(y)),
        Flows(jax.make_jaxpr(slopes)(y, y, *rest), sorted(y)),
    )


@dataclasses.dataclass(frozen=True)
class ScaledSystem(System):
    """Its uninfected are w, under the names of y, and then each population's s."""

    populations: tuple[Population, ...] = ()

    @classmethod
    def of(cls, system: System, populations: tuple[Population, ...]) -> "ScaledSystem":
        fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
        fields["shapes"] = system.shapes | {x.scale: x.shape for x in populations}
        return cls(**fields, populations=populations)

    def state(self, inputs: Inputs) -> State:
        return super().state(inputs) | {x.scale: jnp.zeros(x.shape) for x in self.populations}

    def unscaled(self, z: State, factor: Callable[[Population, State], Array]) -> State:
        y = dict(z)
        for population in self.populations:
            y |= {name: factor(population, z) * z[name] for name in population.names}
            del y[population.scale]
        return y

    def rates(self, t: Scalar, y: State, inputs: Inputs, pasts: Sequence[State] = ()) -> tuple[State, State]:
        frame = inputs.captured[-1]
        rates, new = super().rates(t, self.unscaled(y, frame.factor), inputs)
        own = super().rates(t, self.unscaled(y, frame.own_factor), inputs)[0]
        for population in self.populations:
            flows = {name: own[name] / frame.own_factor(population, y) for name in population.names}
            rates = rates | self._split_off_growth(population, y, flows)
        return rates, new

    def pulsed(self, k: int, y: State, inputs: Inputs) -> State:
        frame = inputs.captured[-1]
        after = super().pulsed(k, self.unscaled(y, frame.factor), inputs)
        own = super().pulsed(k, self.unscaled(y, frame.own_factor), inputs)
        for population in self.populations:
            w = {name: own[name] / frame.own_factor(population, y) for name in population.names}
            total = population.total(w)
            share = jnp.where(total > 0, total, 1.0) / jnp.where(total > 0, population.total(y), 1.0)
            after |= {name: w[name] / share for name in w}
            after[population.scale] = y[population.scale] + jnp.log(share)
        return y | after

    def _split_off_growth(self, population: Population, w: State, flows: State) -> State:
        """s' and w', from f exp(−s). A pulse may have left nobody."""
        total = population.total(w)
        growth = population.total(flows) / jnp.where(total == 0, 1.0, total)
        if population.is_single(self):
            return {
                population.names[0]: host.zeros(population.shape, working_dtype()),
                population.scale: growth,
            }
        return {name: flows[name] - growth * w[name] for name in flows} | {population.scale: growth}
