"""The manual's pictures of a type reproduction number, an invasion number and the chance of an outbreak."""

from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

import jaxseason as js


def two_strains(t: float, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict, dict]:
    old = 0.4 * (1 + p.swing * jnp.cos(2 * jnp.pi * t / 365)) * y.S * y.I1
    new = p.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * (t - p.peak) / 365)) * y.S * y.I2
    rates = dict(S=p.waning * (1 - y.S - y.I1 - y.I2) - old - new, I1=old - 0.2 * y.I1, I2=new - 0.1 * y.I2)
    return rates, dict(I1=old, I2=new)


STRAINS = js.Model(
    two_strains,
    dict(S=0.5, I1=0.001, I2=0.0),
    ["I1", "I2"],
    dict(swing=0.2, beta=0.2, peak=0.0, waning=0.004),
    365,
    about=dict(
        beta=js.Parameter("the invader's transmission rate", "1/day"),
        peak=js.Parameter("the invader's best season", "day"),
    ),
)


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    size, zika = 4 if small else 120, js.catalogue.load("zika", "colombia_persistence")
    routes = dict(beta=np.linspace(0.01, 0.1, size), alpha_v=np.linspace(0.02, 0.4, size))
    js.plot.save(js.plot.sweep(js.sweep(js.by_type(zika, "E_v"), routes)), output / "zika_types.png")

    invaders = dict(peak=np.linspace(0, 365, size), beta=np.linspace(0.15, 0.25, size))
    js.plot.save(js.plot.sweep(js.sweep(js.invading(STRAINS, "I2"), invaders)), output / "invasion.png")

    chances = js.outbreak_probability(zika, np.arange(366), dict(alpha_v=0.3))
    ax = js.plot.outbreak_probability(chances, variable=["E_h", "I_s", "I_v"])
    js.plot.save(ax, output / "zika_outbreak.png")
