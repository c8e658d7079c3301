"""Seeded random models whose difficulty lies in the orbit, against plain integration from `state`.

In one family a jump, a kink or a bump reaches the field through a compartment, for as little as a thousandth
of the period. In the other, several orbits attract. Each model has one infected compartment, so its R0 is the
mean of F over that of V. `python -m benchmarks.random_models --orbits` runs them.
"""

import itertools
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.integrate import solve_ivp

import jaxseason as js
from benchmarks.references import relative_error

PERIOD, RECOVERY = 365.0, 0.05
OMEGA = 2 * np.pi / PERIOD
OK_SHARE_NEEDED = 0.97
GRID_SIDE, _CHECKED_ON_A_GRID = 46, 12  # the first is just enough to use neighbours
_MOST_PERIODS = 5000

Params = SimpleNamespace


class Kind(NamedTuple):
    """Models that share one compilation. The functions take `xp`, which is NumPy or jax.numpy."""

    name: str
    uninfected: Callable[[ModuleType, ArrayLike, ArrayLike, ArrayLike, Params], tuple]  # of (xp, t, A, B, p)
    contact: Callable[[ModuleType, ArrayLike, ArrayLike, Params], ArrayLike]  # of (xp, A, B, p)
    draw: Callable[[np.random.Generator], dict[str, float]]
    axes: dict[str, tuple[float, float]]  # of a grid around one model
    stops: Callable[[Params], list[float]] = lambda _: []  # times that plain integration must not step over
    pulsed: bool = False  # B is halved at t = 0
    settled: float = 1e-10  # the relative change in a period at which plain integration stops


def _wave(xp: ModuleType, t: ArrayLike, p: Params) -> ArrayLike:
    return xp.cos(OMEGA * (t - p.peak))


def _level(xp: ModuleType, p: Params) -> ArrayLike:
    """The water A settles on a cosine, and is above this level for `days`."""
    return 1 + p.swing * p.drain / xp.hypot(p.drain, OMEGA) * xp.cos(OMEGA * p.days / 2)


def _flooded(name: str, shape: Callable[[ModuleType, ArrayLike], ArrayLike], pulsed: bool = False) -> Kind:
    """`shape` takes the water's height over the level, as a share of its greatest. B is the susceptible."""

    def flood(xp: ModuleType, water: ArrayLike, p: Params) -> ArrayLike:
        level = _level(xp, p)
        return shape(xp, (water - level) / (1 + p.swing * p.drain / xp.hypot(p.drain, OMEGA) - level))

    def uninfected(xp: ModuleType, t: ArrayLike, A: ArrayLike, B: ArrayLike, p: Params) -> tuple:
        return p.drain * (1 + p.swing * _wave(xp, t, p) - A), 0.02 * (1 - B) - p.flight * flood(xp, A, p) * B

    def draw(rng: np.random.Generator) -> dict[str, float]:
        water = dict(drain=10 ** rng.uniform(-2.3, 0), swing=rng.uniform(0.1, 1), peak=rng.uniform(0, PERIOD))
        effects = dict(height=10 ** rng.uniform(-1, 1.5), flight=rng.choice([0, 0.05]))
        return water | effects | dict(days=PERIOD * 10 ** rng.uniform(-2.9, -0.7), a=rng.uniform(0, 2), b=1.0)

    def stops(p: Params) -> list[float]:
        crest = p.peak + np.arctan2(OMEGA, p.drain) / OMEGA
        return [(crest + share * p.days) % PERIOD for share in (-2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2)]

    def contact(xp: ModuleType, A: ArrayLike, B: ArrayLike, p: Params) -> ArrayLike:
        return (1 + p.height * flood(xp, A, p)) * B

    # These settle within a few periods, but the length of a brief flood magnifies SciPy's own error.
    return Kind(name, uninfected, contact, draw, dict(height=(0, 9), days=(0.4, 12)), stops, pulsed, 1e-8)


def _rivals(name: str, rates: Callable[..., tuple], seasonal: bool = True) -> Kind:
    """`rates` takes (xp, A, B, season, p), and is in units of `pace`: from years to days."""

    def uninfected(xp: ModuleType, t: ArrayLike, A: ArrayLike, B: ArrayLike, p: Params) -> tuple:
        season = 1 + p.swing * _wave(xp, t, p) if seasonal else 1.0
        return tuple(p.pace * rate for rate in rates(xp, A, B, season, p))

    def draw(rng: np.random.Generator) -> dict[str, float]:
        seasons = dict(
            swing=rng.uniform(0, 0.3), peak=rng.uniform(0, PERIOD), pace=10 ** rng.uniform(-3.3, -0.3)
        )
        return seasons | dict(
            zip("ab", 10 ** rng.uniform(-0.5, 0.8, 2), strict=True), bias=rng.uniform(0.8, 1.2)
        )

    return Kind(name, uninfected, lambda _, A, B, p: 0.1 + A, draw, dict(a=(0.3, 6), swing=(0, 0.3)))


def _competing(_: ModuleType, A: ArrayLike, B: ArrayLike, season: ArrayLike, p: Params) -> tuple:
    return A * (season - A - 1.6 * p.bias * B) + 0.01, 2 * B * (1 - B - 1.5 * A) + 0.01


THROUGH_A_COMPARTMENT = (
    _flooded("jump", lambda xp, x: xp.where(x > 0, 1.0, 0.0)),
    _flooded("jump and pulse", lambda xp, x: xp.where(x > 0, 1.0, 0.0), pulsed=True),
    _flooded("kink", lambda xp, x: xp.clip(x, 0, 2)),
    _flooded("bump", lambda xp, x: xp.exp(-0.7 * (x - 1) ** 2)),
    _flooded("ramp", lambda xp, x: (1 + xp.tanh(x)) / 2),
)
RIVAL_ATTRACTORS = (
    _rivals("cubic", lambda _, A, B, s, p: (-(A - 1) * (A - 2 * s * p.bias) * (A - 3) / (1 + A) ** 2, 1 - B)),
    _rivals(
        "staircase",
        lambda xp, A, B, s, p: (0.2 * xp.sin(5 * p.bias * A) + 0.3 * (s - 1) * A / (1 + A), 1 - B),
    ),
    _rivals("trap", lambda xp, A, B, s, p: (s - A + 3 * xp.exp(-4 * (A - 3 * p.bias) ** 2), 1 - B)),
    _rivals("competitors", _competing),
    _rivals("competitors at rest", _competing, seasonal=False),
)
KINDS = THROUGH_A_COMPARTMENT + RIVAL_ATTRACTORS


def draw(kind: Kind, seed: int) -> dict[str, float]:
    return kind.draw(np.random.default_rng([zlib.crc32(kind.name.encode()), seed]))


def model_of(kind: Kind) -> js.Model:
    def field(t: ArrayLike, y: Params, p: Params) -> tuple[dict, dict]:
        new, (dA, dB) = RECOVERY * kind.contact(jnp, y.A, y.B, p) * y.I, kind.uninfected(jnp, t, y.A, y.B, p)
        return dict(A=dA, B=dB, I=new - RECOVERY * y.I), dict(I=new)

    pulses = [js.Pulse(0.0, lambda y, p: dict(B=0.5 * y.B))] * kind.pulsed
    return js.Model(field, lambda p: dict(A=p.a, B=p.b, I=0.0), "I", draw(kind, 0), PERIOD, pulses=pulses)


def exact_r0(kind: Kind, params: dict[str, float]) -> float:
    """By SciPy, period after period from the initial state until the mean of F stands still."""
    p = Params(**params)

    def rates(t: float, z: np.ndarray) -> list[float]:
        return [*kind.uninfected(np, t, z[0], z[1], p), kind.contact(np, z[0], z[1], p) / PERIOD]

    state, last = [p.a, p.b], np.full(3, np.nan)
    for _ in range(_MOST_PERIODS):
        z = np.array([state[0], state[1] * (0.5 if kind.pulsed else 1), 0.0])
        for piece in itertools.pairwise(sorted({0.0, *kind.stops(p), PERIOD})):
            z = solve_ivp(rates, piece, z, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        if np.allclose(z, last, kind.settled, 0):
            return z[2]
        state, last = z[:2], z
    raise ArithmeticError("The orbit did not settle.")


def _row(kind: Kind, params: dict[str, float], r0: float, status: int, rtol: float) -> dict:
    exact = exact_r0(kind, params)
    error = relative_error(r0, exact) / rtol if status == js.Status.OK else 0.0
    return dict(kind=kind.name, r0=r0, exact=exact, status=js.Status(status).name.lower(), error=error)


def single_points(kind: Kind, seeds: Iterable[int], rtol: float = 1e-6) -> pd.DataFrame:
    """A row for each seed, as `random_models.compare` gives."""

    def rows() -> Iterator[dict]:
        for seed in seeds:
            found = js.sweep(model, {}, params := draw(kind, seed), rtol=rtol)
            yield dict(seed=seed) | _row(kind, params, found.r0.item(), found.status.item(), rtol)

    model = model_of(kind)
    return pd.DataFrame(rows())


def on_a_grid(kind: Kind, seed: int, rtol: float = 1e-6) -> pd.DataFrame:
    """Every point against the same in a shuffled table, without neighbours, and some against SciPy."""
    model, params = model_of(kind), draw(kind, seed)
    axes = {name: np.linspace(*ends, GRID_SIDE) for name, ends in kind.axes.items()}
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):
        points = js.sweep(model, axes, params, rtol=rtol).to_dataframe().reset_index()
        points = points.sample(frac=1, random_state=seed)
        alone = js.sweep(model, points[list(axes)], params, rtol=rtol).r0.values
    checked = [
        _row(kind, params | {name: point[name] for name in axes}, point["r0"], point["status"], rtol)
        for point in points[:_CHECKED_ON_A_GRID].to_dict("records")
    ]
    statuses = [js.Status(code).name.lower() for code in points.status]
    every = pd.DataFrame(dict(kind=kind.name, r0=points.r0.values, exact=alone, status=statuses))
    every["error"] = np.nan_to_num(abs(every.r0 / every.exact - 1)) / rtol
    return pd.concat([every, pd.DataFrame(checked)]).assign(seed=seed)
