"""Random models whose vectors follow the temperature, which is too high or too low for a season.

Beyond their traits' limits the vectors fall by up to 4 a day, and so by up to hundreds of decades. In some
climates they die out. They are adults alone, or larvae and adults. The infected are Ev, Iv and the hosts.
"""

import dataclasses
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxseason as js
from benchmarks.crash_equations import Real, floor_limits, matrix, positive
from benchmarks.crash_oracle import Equations, turns
from benchmarks.random_systems import PERIOD, Params, Spelling

PARTS = "positive", "root"  # what is spelt at random, beside that which every model has

_CURVES = "births", "emergence", "bites", "incubation"  # Brière's
_LIVES = "larva", "adult"  # quadratic, with a floor
_PLAIN = Spelling(positive=positive, root=lambda x: positive(x) ** 0.5)


@dataclasses.dataclass(frozen=True)
class Thermal:
    larvae: bool

    wrt = "mean", "swing", "fertility", "harshness", "tolerance", "loss"

    def draw(self, seed: int) -> dict[str, ArrayLike]:
        """By turns, the climate has a cold winter, a hot summer, or both."""
        rng = np.random.default_rng([zlib.crc32(repr(self).encode()), seed])
        coldest, hottest = (
            rng.uniform(*ends)
            for ends in [((-8, 8), (24, 33)), ((18, 28), (37, 46)), ((0, 9), (37, 42))][seed % 3]
        )
        half_range = (hottest - coldest) / 2
        climate = dict(mean=coldest + half_range, amplitude=half_range * np.array([1, rng.uniform(0, 0.15)]))
        curves = dict(low=rng.uniform(9, 15, 4), high=rng.uniform([32, 36, 36, 38], [36, 40, 41, 46]))
        curves["height"] = 10 ** rng.uniform(
            [1.1 if self.larvae else 0.0, -1, -0.8, -1.2], [2.0 if self.larvae else 1.5, -0.5, -0.3, -0.6]
        )
        lives = dict(cold=rng.uniform(6, 11, 2), hot=rng.uniform(35, 39, 2), longest=rng.uniform(10, 40, 2))
        lives["shortest"] = 10 ** rng.uniform(-0.6, 0.3, 2)
        scales = dict(
            capacity=10 ** rng.uniform(0, 6),
            density=10 ** rng.uniform(-1, 1),
            recovery=10 ** rng.uniform(-2, -0.5),
        )
        factors = dict.fromkeys(self.wrt[1:], 1.0)
        return climate | dict(phase=rng.uniform(0, 2 * np.pi, 2)) | curves | lives | scales | factors


class _Traits(NamedTuple):
    births: ArrayLike
    emergence: ArrayLike
    bites: ArrayLike
    incubation: ArrayLike
    larval_death: ArrayLike
    death: ArrayLike


def _temperature(spell: Spelling, t: ArrayLike, p: Params) -> ArrayLike:
    waves = sum(p.amplitude[k] * spell.cosine(t, k + 1.0, p.phase[k]) for k in range(2))
    return p.mean + spell.unchanged(p.swing) * waves


def _life(p: Params, k: int) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
    """A lifespan's scale, its two roots and its floor."""
    return 4 * p.longest[k] / (p.hot[k] - p.cold[k]) ** 2, p.cold[k], p.hot[k], p.shortest[k] / p.harshness


def _traits(spell: Spelling, T: ArrayLike, p: Params) -> _Traits:
    def briere(k: int) -> ArrayLike:
        """At 28 °C it is near its `height`."""
        return p.height[k] * T * spell.positive(T - p.low[k]) * spell.root(p.tolerance * p.high[k] - T) / 1400

    def death(k: int) -> ArrayLike:
        scale, cold, hot, shortest = _life(p, k)
        return 1 / (shortest + spell.positive(scale * (T - cold) * (hot - T) - shortest))

    births, *others = map(briere, range(len(_CURVES)))
    return _Traits(p.fertility * births, *others, *map(death, range(len(_LIVES))))


def model(
    structure: Thermal,
    spell: Spelling,
    guard: Callable[[Array], Array],
    outer_guard: Callable[[Array], Array],
) -> js.Model:
    def field(t: Array, y: Params, p: Params) -> tuple[dict, dict]:
        x = _traits(spell, _temperature(spell, t, p), p)
        adults = y.Sv + y.Ev + y.Iv
        to_vectors = outer_guard(x.bites * guard(y.Ih) * y.Sv)
        to_hosts = outer_guard(x.bites * p.density * y.Iv / p.capacity * (1 - y.Ih))
        if structure.larvae:
            young = dict(L=x.births * adults - (x.emergence + x.larval_death + y.L / p.capacity) * y.L)
            recruits = x.emergence * y.L
        else:
            young, recruits = {}, x.births * adults * (1 - adults / p.capacity)
        rates = dict(
            Sv=recruits - to_vectors - x.death * y.Sv,
            Ev=to_vectors - (x.incubation + x.death) * y.Ev,
            Iv=x.incubation * y.Ev - x.death * y.Iv,
            Ih=to_hosts - p.loss * p.recovery * y.Ih,
        )
        return young | rates, dict(Ev=to_vectors, Ih=to_hosts)

    def state(p: Params) -> dict:
        return (dict(L=0.0) if structure.larvae else {}) | dict(Sv=0.3 * p.capacity, Ev=0.0, Iv=0.0, Ih=0.0)

    return js.Model(field, state, ("Ev", "Iv", "Ih"), structure.draw(0), PERIOD, name="random")


def equations(structure: Thermal, params: Mapping[str, ArrayLike]) -> Equations:
    """The model linearised by hand, with the vectors as shares of the capacity."""
    p = Params(**{name: np.asarray(value).tolist() for name, value in params.items()})

    def temperature(t: Real) -> Real:
        return _temperature(_PLAIN, t, p)

    def stages(t: float) -> tuple[list[list[float]], list[float]]:
        x = _traits(_PLAIN, float(temperature(t)), p)
        if structure.larvae:
            return [[-x.emergence - x.larval_death, x.births], [x.emergence, -x.death]], [1.0, 0.0]
        return [[x.births - x.death]], [x.births]

    def matrices(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = _traits(_PLAIN, temperature(t), p)
        F = [[0, 0, x.bites * y[..., -1]], [0, 0, 0], [0, x.bites * p.density, 0]]
        V = [[x.incubation + x.death, 0, 0], [-x.incubation, x.death, 0], [0, 0, p.loss * p.recovery]]
        return matrix(t, F), matrix(t, V)

    floors = [level for k in range(len(_LIVES)) for level in floor_limits(*_life(p, k))]
    levels = *p.low, *(p.tolerance * high for high in p.high), *floors
    return Equations(PERIOD, turns(temperature, PERIOD, levels), stages, matrices)
