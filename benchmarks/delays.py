"""The cost of a delay: a warm 100 × 100 sweep with one, over the same sweep with an exposed stage.

    python -m benchmarks.delays

Each time is the least of five, in CPU seconds. It fails if a ratio exceeds 10, or if a point is flagged.
"""

import sys
import time
from collections.abc import Callable
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxseason as js

Flows = tuple[dict[str, Array], dict[str, Array]]

LARGEST_RATIO = 10
SIDE, REPEATS = 100, 5


def season(t: Array, size: Array | float, peak: float) -> Array:
    return 1 + size * jnp.cos(2 * jnp.pi * (t - peak) / 365)


def incidence(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Array:
    return p.beta * season(t, p.eps, 0) * y.S * y.I


def susceptible(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Array:
    return 0.005 * (season(t, p.births, 30) - y.S) - incidence(t, y, p)


def latency(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    new = jnp.exp(-0.005 * p.tau) * incidence(t - p.tau, js.past(y, p.tau), p)
    return dict(S=susceptible(t, y, p), I=new - 0.105 * y.I), dict(I=new)


def latent_stage(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    new = incidence(t, y, p)
    rates = dict(S=susceptible(t, y, p), E=new - (0.005 + 1 / p.tau) * y.E, I=y.E / p.tau - 0.105 * y.I)
    return rates, dict(E=new)


def bites(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[Array, Array]:
    """Those that infect a human, and a mosquito."""
    rate = p.a * season(t, 0.4, 200)
    return 0.4 * rate * y.Iv, 0.5 * rate * y.Sv * y.Ih


def malaria(t: Array, y: SimpleNamespace, p: SimpleNamespace, infectious: Array) -> dict[str, Array]:
    new_h, new_v = bites(t, y, p)
    return dict(
        Ih=new_h - 0.1 * y.Ih, Iv=infectious - 0.1 * y.Iv, Sv=0.4 * season(t, 0.8, 170) - 0.1 * y.Sv - new_v
    )


def incubation(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    tau, slope = jax.value_and_grad(lambda t: p.tau * season(t, 0.6, 80))(t)
    new_v = (1 - slope) * jnp.exp(-0.1 * tau) * bites(t - tau, js.past(y, tau), p)[1]
    return malaria(t, y, p, new_v), dict(Ih=bites(t, y, p)[0], Iv=new_v)


def incubating_stage(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    (new_h, new_v), ready = bites(t, y, p), y.Ev / (p.tau * season(t, 0.6, 80))
    return malaria(t, y, p, ready) | dict(Ev=new_v - ready - 0.1 * y.Ev), dict(Ih=new_h, Ev=new_v)


def pair(
    delayed: Callable, staged: Callable, state: dict, infected: tuple, stage: str, params: dict
) -> list[js.Model]:
    return [
        js.Model(delayed, state, infected, params, 365.0),
        js.Model(staged, state | {stage: 0.0}, (*infected, stage), params, 365.0),
    ]


LATENCY = pair(
    latency, latent_stage, dict(S=1.0, I=0.0), ("I",), "E", dict(beta=0.25, eps=0.8, births=0.6, tau=20.0)
)
INCUBATION = pair(
    incubation, incubating_stage, dict(Ih=0.0, Iv=0.0, Sv=4.0), ("Ih", "Iv"), "Ev", dict(a=0.3, tau=14.0)
)
CASES = [
    (LATENCY, dict(beta=(0.1, 0.5), eps=(0.0, 0.9))),
    (LATENCY, dict(beta=(0.1, 0.5), tau=(5.0, 30.0))),
    (INCUBATION, dict(a=(0.1, 0.5), tau=(7.0, 21.0))),
]


def warm_seconds(model: js.Model, ranges: dict[str, tuple[float, float]]) -> float:
    grid, times = {name: np.linspace(*ends, SIDE) for name, ends in ranges.items()}, []
    for _ in range(1 + REPEATS):
        start = time.process_time()
        result = js.sweep(model, grid)
        times.append(time.process_time() - start)
    if result["status"].any():
        raise SystemExit(f"{model.name} has flagged points.")
    return min(times[1:])


def main() -> int:
    ratios = []
    for models, ranges in CASES:
        delayed, staged = (warm_seconds(model, ranges) for model in models)
        ratios.append(delayed / staged)
        title = f"{models[0].name} over {' and '.join(ranges)}"
        print(f"{title:<30} delay {delayed:.3f} s, stage {staged:.3f} s, ratio {ratios[-1]:.1f}", flush=True)
    return int(max(ratios) > LARGEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
