"""The manual's picture of the best day for a vaccination campaign."""

from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

import jaxseason as js


def sir(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict, dict]:
    new = p.beta * (1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)) * y.S * y.I
    rates = dict(S=p.mu * (1 - y.S) - new, I=new - (p.gamma + p.mu) * y.I, R=p.gamma * y.I - p.mu * y.R)
    return rates, dict(I=new)


def campaign(y: SimpleNamespace, p: SimpleNamespace) -> dict[str, Array]:
    return dict(S=(1 - p.coverage) * y.S, R=y.R + p.coverage * y.S)


MODEL = js.Model(
    sir,
    dict(S=1.0, I=0.0, R=0.0),
    ["I"],
    dict(beta=0.3, eps=0.6, mu=0.001, gamma=0.1, day=100.0, coverage=0.55),
    365,
    pulses=[js.Pulse("day", campaign)],
    name="a yearly campaign that reaches 55 %",
)


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    js.plot.save(js.plot.best_start(js.best_start(MODEL, "day")), output / "campaign.png")
