"""Random seasonal models, each written twice: as a nonlinear js.Model, and as F and V for the oracle.

JAX compiles once for a structure, so array parameters carry the randomness. Exit rates span four decades,
from 0.003 to 30 a day. Each compartment has its own seasons of infection and of exit.
"""

import dataclasses
from types import SimpleNamespace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

import jaxseason as js
from benchmarks import oracle

PERIOD = 365.0
_DECADES = (-2.5, 1.5)


@dataclasses.dataclass(frozen=True)
class Structure:
    infected: int
    forcing: Literal["smooth", "declared", "undeclared"]  # the last two add steps
    orbit: Literal["constant", "births", "logistic"]  # the susceptibles follow the seasons in the last two


STRUCTURES = (
    Structure(1, "smooth", "logistic"),
    Structure(1, "undeclared", "constant"),
    Structure(2, "smooth", "births"),
    Structure(2, "declared", "logistic"),
    Structure(2, "undeclared", "births"),
    Structure(3, "smooth", "constant"),
    Structure(3, "declared", "births"),
    Structure(4, "smooth", "logistic"),
    Structure(4, "undeclared", "constant"),
    Structure(5, "declared", "constant"),
    Structure(5, "smooth", "births"),
    Structure(6, "undeclared", "births"),
    Structure(6, "smooth", "constant"),
    Structure(7, "declared", "logistic"),
    Structure(8, "smooth", "births"),
    Structure(8, "declared", "constant"),
)


def draw(structure: Structure, seed: int) -> dict[str, Any]:
    """One model's parameters. For every fourth seed the matrices are reducible."""
    rng, n = np.random.default_rng([STRUCTURES.index(structure), seed]), structure.infected
    exits = 10 ** rng.uniform(*_DECADES, n)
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
    population = dict(turnover=10 ** rng.uniform(-3, 0), capacity=10 ** rng.uniform(0, 6))
    return dict(infection=infection, transfer=transfer, exits=exits, **population, **_draw_seasons(rng, n))


def _sparse(rng: np.random.Generator, n: int, always: np.ndarray) -> np.ndarray:
    return 10 ** rng.uniform(-2, 0, (n, n)) * ((rng.random((n, n)) < 0.25) | (always > 0))


def _draw_seasons(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Entries for each compartment's infection, then for each one's exit, then for births."""
    size = 2 * n + 1
    waves = dict(depth=rng.uniform(0, 1, size), phase=rng.uniform(0, 2 * np.pi, size))
    waves["order"] = rng.choice([1.0, 1.0, 2.0, 3.0], size)
    lengths = PERIOD * 10 ** rng.uniform([-3, -1], [-1, -0.1])  # a pulse and a season
    heights = 10 ** rng.uniform(-1, 1, (2, size))
    heights[1, :n] *= rng.random(n) > 0.15  # some infections stop for the season
    heights[:, -1] **= 0.3
    return waves | dict(start=rng.uniform(0, PERIOD, 2), length=lengths, height=heights)


def _seasons(structure: Structure, t: Any, p: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The factors on infections, on exits, and on births."""
    factor = 1 + p.depth * xp.cos(p.order * (2 * np.pi * t / PERIOD) + p.phase)
    if structure.forcing != "smooth":
        steps = xp.where(((t - p.start) % PERIOD < p.length)[:, None], p.height, 1.0)
        factor = factor * steps[0] * steps[1]
    return factor[: structure.infected], factor[structure.infected : -1], factor[-1]


def _jumps(p: Any) -> list[Any]:
    return [*p.start, *(p.start + p.length)]


def model(structure: Structure) -> js.Model:
    def field(t: Any, y: Any, p: Any) -> tuple[dict, dict]:
        contact, pace, births = _seasons(structure, t, p, jnp)
        new = contact * (p.infection @ y.I) * y.S / (p.capacity + y.I.sum())
        growth = dict(
            constant=p.capacity - y.S,
            births=p.capacity * births - y.S,
            logistic=(births - y.S / p.capacity) * y.S,
        )
        moves = p.transfer @ (pace * y.I) - p.exits * pace * y.I
        return dict(S=p.turnover * growth[structure.orbit] - new.sum(), I=new + moves), dict(I=new)

    def state(p: Any) -> dict:
        return dict(S=p.capacity / 3, I=np.zeros(structure.infected))

    jumps = _jumps if structure.forcing == "declared" else ()
    return js.Model(field, state, ("I",), draw(structure, 0), PERIOD, jumps=jumps, name="random")


def oracle_r0(structure: Structure, params: dict[str, Any]) -> float:
    p = SimpleNamespace(**params)
    jumps = [] if structure.forcing == "smooth" else _jumps(p)
    susceptible, transitions = _susceptible_share(structure, p, jumps), np.diag(p.exits) - p.transfer

    def matrices(t: float) -> tuple[np.ndarray, np.ndarray]:
        contact, pace, _ = _seasons(structure, t, p, np)
        return (contact * susceptible(t))[:, None] * p.infection, transitions * pace

    return oracle.r0_of_pair(matrices, PERIOD, jumps)


def _susceptible_share(structure: Structure, p: Any, jumps: list[float]) -> Any:
    """S / capacity without disease. Under logistic growth its inverse obeys a linear equation."""

    def births(t: float) -> float:
        return p.turnover * _seasons(structure, t, p, np)[2]

    if structure.orbit == "constant":
        return lambda t: 1.0
    if structure.orbit == "births":
        return oracle.periodic_solution(lambda t: (births(t), p.turnover), PERIOD, jumps)
    inverse = oracle.periodic_solution(lambda t: (p.turnover, births(t)), PERIOD, jumps)
    return lambda t: 1 / inverse(t)
