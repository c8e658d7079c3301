"""Seeded random models of many groups, against the whole monodromy matrix from SciPy.

The kinds are those in which one vector could mislead. It fails if a point with status ok is off by more than
3 × rtol, if a derivative along a random direction is off by more than 1e-4, or if under 95 % are ok.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseason as js
from jaxseason._floquet.solver import plans
from jaxseason._sweep.points import Points, SweptColumn

KINDS = ("mixed", "weak", "uncoupled", "one way", "hot spot", "near tie", "ring", "stiff")
PERIOD, PULSE_TIME = 365.0, 146.0
_SEGMENTS = 20  # each well conditioned, however deep a trough the whole period has. One ends at the pulse
_VARIED = ("beta", "gamma", "births", "mixing", "travel", "vaccinated", "isolated")
Values = dict[str, np.ndarray]


def field(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict[str, Array], dict[str, Array]]:
    angle = 2 * jnp.pi * t / PERIOD
    new = p.beta * (1 + p.swing * jnp.cos(p.waves * angle - p.phase)) * y.S * (p.mixing @ y.I)
    rates = dict(
        S=p.births * (1 + 0.5 * jnp.sin(angle)) - new - p.mu * y.S + p.travel @ y.S,
        E=new - p.sigma * y.E + p.travel @ y.E,
        I=p.sigma * y.E - p.gamma * y.I + p.travel @ y.I,
    )
    return rates, dict(E=new)


def campaign(y: SimpleNamespace, p: SimpleNamespace) -> dict[str, Array]:
    return dict(S=(1 - p.vaccinated) * y.S, I=(1 - p.isolated) * y.I)


def model(groups: int) -> js.Model:
    state = dict(S=np.ones(groups), E=np.zeros(groups), I=np.zeros(groups))
    pulses = [js.Pulse(PULSE_TIME, campaign)]
    return js.Model(field, state, ["E", "I"], drawn("mixed", 0, groups), PERIOD, pulses=pulses)


def drawn(kind: str, seed: int, groups: int) -> Values:
    rng, unit = np.random.default_rng([KINDS.index(kind), seed]), np.eye(groups)

    def between(low: float, high: float, *shape: int) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    gamma, mu = between(0.03, 0.3, groups), between(2e-4, 1e-2, groups)
    p = dict(gamma=gamma, sigma=between(0.1, 0.5, groups), mu=mu, births=mu * between(0.8, 1.25, groups))
    p |= dict(beta=gamma * between(0.5, 3) * between(0.8, 1.25, groups), swing=rng.uniform(0, 0.9, groups))
    p |= dict(waves=rng.choice([1.0, 1, 2], groups), phase=rng.uniform(0, 2 * np.pi, groups))
    p |= dict(vaccinated=rng.uniform(0, 0.1, groups), isolated=rng.uniform(0, 0.9, groups))
    links, journeys = rng.random((groups, groups)) / groups, 0 * unit
    coupling = dict(mixed=links, weak=between(1e-14, 1e-3) * links) | {
        "one way": between(1e-6, 1) * np.tril(links)
    }
    if kind in ("hot spot", "near tie"):
        coupling[kind] = rng.choice([0, between(1e-14, 1e-8)]) * links
    if kind == "hot spot":  # it barely leads a crowd that is all alike
        p = {name: np.full(groups, x[0]) for name, x in p.items()}
        p["beta"][rng.integers(groups)] *= 1 + between(1e-5, 1e-1)
        coupling[kind] += between(1e-3, 1) * (1 - unit) / groups * rng.integers(2)
    if kind == "near tie":  # of a slow group, which few steps resolve, and a fast one
        p["gamma"][:2], p["swing"][:2], p["waves"][:2] = (0.02, 0.3), (0.1, 0.9), (1, rng.integers(1, 9))
        p["beta"][:2] = p["gamma"][:2]
        p["beta"][:2] *= 3 * (p["beta"] / p["gamma"]).max() / [_alone(p, k) for k in (0, 1)]
        p["beta"][1] *= 1 + rng.choice([-1, 1]) * between(1e-7, 1e-3)
    if kind in ("ring", "stiff"):
        journeys = np.roll(unit, 1, 0) + (rng.random() if kind == "ring" else 1) * np.roll(unit, -1, 0)
        journeys *= between(1e-5, 0.1) if kind == "ring" else between(10, 40)
    return p | dict(mixing=unit + coupling.get(kind, 0), travel=journeys - np.diag(journeys.sum(0)))


def _alone(p: Values, group: int) -> float:
    own = {name: x[[group]] for name, x in p.items()} | dict(mixing=np.eye(1), travel=np.zeros((1, 1)))
    radius = log_radius_of(own)
    return float(np.exp(brentq(lambda u: radius(np.exp(u)), -3.5, 5, xtol=1e-12)))


def _integrated(
    matrix: Callable[[float], np.ndarray], span: np.ndarray, x: np.ndarray, stiff: bool
) -> object:
    """SciPy's solution of x' = matrix(t) x."""
    options = dict(method="LSODA", jac=lambda t, _: matrix(t)) if stiff else dict(method="DOP853")

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        return (matrix(t) @ flat.reshape(x.shape)).ravel()

    return solve_ivp(rates, span, x.ravel(), rtol=1e-11, atol=1e-14, dense_output=x.ndim == 1, **options)


def log_radius_of(p: Values) -> Callable[[float], float]:
    """ln ρ(W(λ)) as a function of λ, from F and V as they are written out here."""
    count, ends = len(p["mu"]), np.linspace(0, PERIOD, _SEGMENTS + 1)
    spans, stiff = np.column_stack([ends[:-1], ends[1:]]), abs(p["travel"]).max() > 1
    orbit = _orbit(p, spans)
    fixed = np.block(
        [
            [p["travel"] - np.diag(p["sigma"]), 0 * p["travel"]],
            [np.diag(p["sigma"]), p["travel"] - np.diag(p["gamma"])],
        ]
    )

    def one_period(divisor: float, x: np.ndarray) -> tuple[np.ndarray, float]:
        log_scale = 0.0
        for span, susceptible in zip(spans, orbit, strict=True):

            def matrix(t: float, susceptible: Callable = susceptible) -> np.ndarray:
                season, found = (
                    1 + p["swing"] * np.cos(p["waves"] * 2 * np.pi * t / PERIOD - p["phase"]),
                    fixed.copy(),
                )
                found[:count, count:] = (p["beta"] * season * susceptible(t) / divisor)[:, None] * p["mixing"]
                return found

            if np.isclose(span[0], PULSE_TIME):
                x = (np.append(np.ones(count), 1 - p["isolated"]) * x.T).T
            if stiff:
                x = _integrated(matrix, span, x, stiff).y[:, -1]
            else:
                x = _integrated(matrix, span, np.eye(len(x)), stiff).y[:, -1].reshape(x.shape) @ x
            x, log_scale = x / x.max(), log_scale + np.log(x.max())
        return x, log_scale

    @functools.cache
    def log_radius(divisor: float) -> float:
        if stiff:  # then the groups act as one, and a single period leaves only the Perron vector
            return one_period(divisor, one_period(divisor, np.ones(2 * count))[0])[1]
        matrix, log_scale = one_period(divisor, np.eye(2 * count))
        return np.log(abs(np.linalg.eigvals(matrix)).max()) + log_scale

    return log_radius


def _orbit(p: Values, spans: np.ndarray) -> list[Callable[[float], np.ndarray]]:
    """S in each span, in closed form: a periodic solution without the pulse, plus modes that decay."""
    matrix, frequency = p["travel"] - np.diag(p["mu"]), 2j * np.pi / PERIOD
    (rates, modes), unit = np.linalg.eig(matrix), np.eye(len(matrix))
    mean, wave = (
        -np.linalg.solve(matrix, p["births"]),
        np.linalg.solve(frequency * unit - matrix, 0.5 * p["births"]),
    )

    def smooth(t: float) -> np.ndarray:
        return mean + (wave * np.exp(frequency * t)).imag

    survivors = (1 - p["vaccinated"])[:, None] * modes * np.exp(rates * PERIOD)
    weights = np.linalg.solve(modes - survivors, -p["vaccinated"] * smooth(PULSE_TIME))

    def since(pulse: float) -> Callable[[float], np.ndarray]:
        return lambda t: smooth(t) + (modes @ (weights * np.exp(rates * (t - pulse)))).real

    return [since(PULSE_TIME - PERIOD * (span.mean() < PULSE_TIME)) for span in spans]


def compared(kind: str, seeds: range, groups: int, rtol: float = 1e-6) -> pd.DataFrame:
    """Each model's status, its error in units of rtol, and that of an elasticity in a random direction."""
    models = [drawn(kind, seed, groups) for seed in seeds]
    columns = {name: SweptColumn(("seed",), np.array([p[name] for p in models])) for name in models[0]}
    points = Points(dict(seed=len(models)), columns, {})
    plain = js.sweep(model(groups), points, rtol=rtol, block=1)
    sloped = js.sweep(model(groups), points, rtol=rtol, block=1, gradients=_VARIED)
    rows = [_errors(p, plain.isel(seed=k), sloped.isel(seed=k), kind, rtol) for k, p in enumerate(models)]
    return pd.DataFrame(rows).assign(kind=kind, seed=seeds)


def _errors(p: Values, plain: xr.Dataset, sloped: xr.Dataset, kind: str, rtol: float) -> dict[str, float]:
    if status := max(int(plain.status), int(sloped.status)):
        return dict(status=status, error=np.nan, elasticity=np.nan)
    radius, near, step = log_radius_of(p), float(plain.r0), 1e-5

    def error(exact: float) -> float:
        return max(abs(float(x.r0) / exact - 1) for x in (plain, sloped)) / rtol

    if kind in ("hot spot", "near tie"):  # where a difference could step over a corner
        ends = near * (1 - 3 * rtol), near * (1 + 3 * rtol)
        within = radius(ends[0]) > 0 > radius(ends[1])
        found = error(brentq(radius, *ends, rtol=0.02 * rtol)) if within else np.inf
        return dict(status=0, error=found, elasticity=np.nan)
    low, high = radius(near * np.exp(-step)), radius(near * np.exp(step))
    slope = (high - low) / (2 * step)
    exact = near * np.exp(-(low + high) / 2 / slope)
    rng = np.random.default_rng(0)
    # All the journeys change alike, or people would appear and vanish at the rate of travel.
    push = {
        name: rng.uniform(-1, 1, () if name == "travel" else p[name].shape) + 0 * p[name] for name in _VARIED
    }
    down, up = (
        log_radius_of(p | {name: p[name] * (1 + sign * step * x) for name, x in push.items()})(exact)
        for sign in (-1, 1)
    )
    ours = sloped.elasticity.values @ np.concatenate([x.ravel() for x in push.values()])
    return dict(
        status=0,
        error=error(exact),
        elasticity=np.nan_to_num(abs(ours + (up - down) / (2 * step) / slope), nan=np.inf),
    )


def passes(table: pd.DataFrame) -> bool:
    return bool(
        (table.status == 0).mean() >= 0.95 and table.error.max() <= 3 and not (table.elasticity > 1e-4).any()
    )


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.random_large", description=__doc__)
    parser.add_argument("--seeds", type=int, default=15, help="models of each kind")
    parser.add_argument("--groups", type=int, default=48)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options, tables = parser.parse_args(), []
    plans._LARGEST_MATRIX = 0  # as for the largest models, so that no matrix stands in for a failure
    for kind in options.kinds:
        tables.append(table := compared(kind, range(options.seeds), options.groups))
        worst = f"worst error {table.error.max():.2f} × rtol"
        worst += f", worst elasticity {table.elasticity.max():.1e}" * bool(table.elasticity.notna().any())
        print(f"{kind}: {(table.status == 0).sum()} of {len(table)} ok, {worst}", flush=True)
    return int(not passes(pd.concat(tables)))


if __name__ == "__main__":
    sys.exit(main())
