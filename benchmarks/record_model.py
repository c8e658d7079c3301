"""Hosts (h) and mosquitoes (v) under years of made-up weather, whose period is the whole record.

Each temperature holds for its day, and no jump is declared. Written without `js.whole_record`, so that a
release which lacks it can run the model too.
"""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxseason as js


def weather(years: int) -> np.ndarray:
    """Seasons, a slow swell and spells of a few weeks, which never repeat."""
    day = np.arange(365 * years)
    seasons = 24 + 4 * np.cos(2 * np.pi * (day - 200) / 365)
    return seasons + 1.5 * np.sin(day / 211) + 2 * np.sin(day / 3.7) * np.sin(day / 29)


def record(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict[str, Array], dict[str, Array]]:
    T = p.daily[jnp.floor(t).astype(int) % len(p.daily)]
    bites = 2e-4 * T * (T - 12) * jnp.sqrt(41 - T)
    death = 0.08 * (1 + ((T - 26) / 9) ** 2)
    new_hosts, new_vectors = 0.3 * bites * y.Iv * (1 - y.Ih), p.c * bites * y.Sv * y.Ih
    rates = dict(
        Ih=new_hosts - 0.1 * y.Ih, Iv=new_vectors - death * y.Iv, Sv=0.4 - new_vectors - death * y.Sv
    )
    return rates, dict(Ih=new_hosts, Iv=new_vectors)


def model(years: int) -> js.Model:
    params = dict(daily=weather(years), c=0.4)
    return js.Model(record, dict(Ih=0.0, Iv=0.0, Sv=4.0), ("Ih", "Iv"), params, 365.0 * years)
