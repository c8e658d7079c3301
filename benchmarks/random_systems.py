"""The mathematics of the random seasonal models. `random_spellings` has the ways to write it down.

JAX compiles once for a structure, so array parameters carry the randomness. Exit rates run from 0.003
to 0.5 a day, or to 30 in a stiff one. Each compartment has its own seasons of infection and of exit.
"""

import dataclasses
import zlib
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from benchmarks.quick_oracle import Equations

PERIOD, MONTHS = 365.0, 12

Feature = Literal["windows", "kink", "root", "steps", "ramps"]
Params = SimpleNamespace


class Spelling(NamedTuple):
    """What can be written in many ways. The defaults say in NumPy what each means."""

    cosine: Callable = lambda t, order, phase: np.cos(order * 2 * np.pi * t / PERIOD + phase)
    pulse: Callable = lambda t, start, length: 1.0 * ((t - start) % PERIOD < length)
    season: Callable = pulse
    positive: Callable = lambda x: np.maximum(x, 0)
    root: Callable = lambda x: np.sqrt(np.maximum(x, 0))
    steps: Callable = lambda t, table: table[(t % PERIOD * MONTHS / PERIOD).astype(int)]
    ramps: Callable = lambda t, table: np.interp(t, np.arange(MONTHS) * PERIOD / MONTHS, table, period=PERIOD)
    lesser: Callable = np.minimum
    share: Callable = lambda x: np.clip(x, 0, 1)
    unchanged: Callable = lambda x: x  # of a positive x


class Orbit(NamedTuple):
    """The uninfected, as shares of the capacity, and in units of the time of turnover. S comes first."""

    rates: Callable  # of (spelling, births, drought, effort, *state)
    state: dict[str, float]
    newton: tuple[float, ...]  # from here, the iterates are monotone. A closed population leaves out its last
    gap: Callable = lambda births, effort, *state: 1 + 0 * state[0]


def _vaccination(spell: Spelling, births: ArrayLike, _: ArrayLike, effort: float, *state: ArrayLike) -> list:
    S, V = state
    net = effort * births * S * (0.2 + V) - V  # people follow those who are vaccinated
    return [-net, net]


def _capped(spell: Spelling, births: ArrayLike, _: ArrayLike, effort: float, *state: ArrayLike) -> list:
    S, V = state
    doses = spell.lesser(effort * births / 4, 3 * S)
    return [1 - S - doses, doses - V]


ORBITS = dict(
    constant=Orbit(lambda _, b, d, e, S: [1 - S], dict(S=0.3), (1.0,)),
    births=Orbit(lambda _, b, d, e, S: [b - S], dict(S=0.3), (1.0,)),
    logistic=Orbit(lambda _, b, d, e, S: [(b - S) * S], dict(S=0.3), (10.0,)),
    crash=Orbit(lambda _, b, d, e, S: [(b - e * d - S) * S], dict(S=0.3), (10.0,)),
    larval=Orbit(
        lambda _, b, d, e, S, L: [L - S, 5 * (e * b * S - L - L**2)], dict(S=0.3, L=0.0), (40.0, 40.0)
    ),
    closed=Orbit(_vaccination, dict(S=1.0, V=0.0), (0.0,)),
    capped=Orbit(_capped, dict(S=1.0, V=0.0), (0.0, 0.0), lambda b, e, S, V: e * b / 4 - 3 * S),
    clipped=Orbit(
        lambda spell, b, d, e, S, nets: [1 - S - 2 * spell.share(nets) * S, e * b / 2 - nets],
        dict(S=1.0, nets=0.0),
        (1.0, 0.0),
        lambda b, e, S, nets: nets - 1,
    ),
)


@dataclasses.dataclass(frozen=True)
class Structure:
    infected: int
    orbit: str
    features: tuple[Feature, ...] = ()
    stiff: bool = False

    @property
    def wrt(self) -> tuple[str, ...]:
        """The parameters whose elasticities are checked."""
        used = dict(
            turnover=self.orbit != "constant",
            effort=self.orbit not in ("constant", "births", "logistic"),
            lag=self.features,
            stretch="windows" in self.features,
            level={"kink", "root"} & set(self.features),
        )
        return "pace", "loss", "swing", *(name for name in used if used[name])

    def draw(self, seed: int) -> dict[str, ArrayLike]:
        return draw(self, seed)


def draw(structure: Structure, seed: int) -> dict[str, ArrayLike]:
    """One model's parameters. For every fourth seed the matrices are reducible."""
    rng, n = np.random.default_rng([zlib.crc32(repr(structure).encode()), seed]), structure.infected
    exits = 10 ** rng.uniform(-2.5, 1.5 if structure.stiff else -0.3, n)
    allowed = np.ones((n, n), bool)
    if seed % 4 == 3:
        second_group = np.arange(n) >= rng.integers(1, max(n, 2))
        allowed = second_group[:, None] >= second_group
    shares = _sparse(rng, n, always=np.eye(n, k=-1)) * allowed * (1 - np.eye(n))
    transfer = shares / np.maximum(shares.sum(0), 1e-9) * rng.uniform(0.3, 1, n) * exits
    closing = np.eye(n, k=n - 1) if allowed.all() else np.eye(n)
    infection = _sparse(rng, n, always=closing) * allowed * exits
    constant_r0 = abs(np.linalg.eigvals(infection @ np.linalg.inv(np.diag(exits) - transfer))).max()
    infection *= 10 ** rng.uniform(-1, 1) / constant_r0
    population = dict(
        turnover=10 ** rng.uniform(*((-2, -0.5) if structure.orbit in ("crash", "larval") else (-3, 0))),
        capacity=10 ** rng.uniform(0, 6),
        effort=rng.uniform(1, 4),
    )
    flows = dict(infection=infection, transfer=transfer, exits=exits, pace=1.0, loss=1.0)
    return flows | population | _draw_seasons(rng, n)


def _sparse(rng: np.random.Generator, n: int, always: np.ndarray) -> np.ndarray:
    return 10 ** rng.uniform(-2, 0, (n, n)) * ((rng.random((n, n)) < 0.25) | (always > 0))


def _draw_seasons(rng: np.random.Generator, n: int) -> dict[str, ArrayLike]:
    """Entries for each compartment's infection, then for each one's exit, then for births."""
    size = 2 * n + 1
    waves = dict(depth=rng.uniform(0, 1, size), phase=rng.uniform(0, 2 * np.pi, size), swing=1.0)
    waves["order"] = rng.choice([1.0, 1.0, 2.0, 3.0], size)
    lengths = PERIOD * 10 ** rng.uniform([-3, -1], [-1, -0.1])  # a pulse and a season
    heights = 10 ** rng.uniform(-1, 1, (2, size))
    heights[1, :n] *= rng.random(n) > 0.15  # some infections stop for the season
    heights[:, -1] **= 0.3
    windows = dict(start=rng.uniform(0, PERIOD, 2), length=lengths, height=heights, stretch=1.0)
    weather = dict(level=rng.uniform(-0.9, 0.9), floor=rng.choice([0.0, 0.3]), lag=rng.uniform(1, 60))
    return waves | windows | weather | dict(table=rng.uniform(0.1, 2, MONTHS))


def seasons(structure: Structure, spell: Spelling, t: np.ndarray, p: Params) -> tuple[np.ndarray, ...]:
    """The factors on each infection, on each exit and on births, and the drought."""
    n, features = structure.infected, structure.features
    factors = 1 + spell.unchanged(p.swing) * p.depth * spell.cosine(t[..., None], p.order, p.phase)
    if "windows" in features:
        for k, window in enumerate([spell.pulse, spell.season]):
            inside = window(t, p.start[k] + p.lag, p.length[k] * p.stretch)
            factors = factors * (1 + (p.height[k] - 1) * inside[..., None])
    contact, births, warmth = 1 + 0 * t, factors[..., -1], spell.cosine(t - p.lag, 1, 0)
    if "kink" in features:
        contact = contact * (p.floor + 2 * spell.positive(warmth - p.level))
    if "root" in features:
        contact = contact * (p.floor + spell.root(warmth + p.level))
    if "steps" in features:
        contact = contact * spell.steps(t - p.lag, p.table)
    if "ramps" in features:
        births = births * spell.ramps(t + p.lag, p.table) ** 0.5
        contact = contact * spell.ramps(t + p.lag, p.table)
    drought = ((1 - spell.cosine(t, 1, 1)) / 2) ** 4
    return factors[..., :n] * contact[..., None], p.pace * factors[..., n:-1], births, drought


def edges(structure: Structure, p: Params) -> np.ndarray:
    months, both_sides = np.arange(MONTHS) * PERIOD / MONTHS, np.array([-1, 1]) * PERIOD / (2 * np.pi)
    times = dict(
        windows=p.lag + np.concatenate([p.start, p.start + p.length * p.stretch]),
        kink=p.lag + both_sides * np.arccos(p.level),
        root=p.lag + both_sides * np.arccos(-p.level),
        steps=months + p.lag,
        ramps=months - p.lag,
    )
    return np.concatenate([np.zeros(0), *(times[feature] for feature in structure.features)])


def exits(p: Params) -> np.ndarray:
    """`loss` multiplies the first compartment's, but not its transfers. It can change the leading strain."""
    return p.exits * (1 + (p.loss - 1) * (np.arange(len(p.exits)) == 0))


def equations(structure: Structure, params: Mapping[str, ArrayLike]) -> Equations:
    """The model linearised by hand, for the oracles."""
    p, orbit, plain, last = Params(**params), ORBITS[structure.orbit], Spelling(), {}

    def seasons_at(t: np.ndarray) -> tuple[np.ndarray, ...]:
        if last.get("t") is not t:
            last.update(t=t, seasons=seasons(structure, plain, t, p))
        return last["seasons"]

    def whole(y: np.ndarray) -> list[np.ndarray]:
        return [*np.moveaxis(y, -1, 0), 1 - y.sum(-1)][: len(orbit.state)]

    def rates(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        changes = orbit.rates(plain, *seasons_at(t)[2:], p.effort, *whole(y))
        return p.turnover * np.stack(changes[: y.shape[-1]], -1)

    def gap(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return orbit.gap(seasons_at(t)[2], p.effort, *whole(y))

    def matrices(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        contact, pace, *_ = seasons_at(t)
        transitions = np.diag(exits(p)) - p.transfer
        return (contact * y[..., :1])[..., None] * p.infection, transitions * pace[..., None, :]

    return Equations(PERIOD, edges(structure, p), np.array(orbit.newton), rates, gap, matrices)
