"""Dengue in Aedes aegypti, with the trait curves of Mordecai et al. 2017 (PLoS Negl Trop Dis 11:e0005568).

Outside its thermal range an adult lives for half a day. So the mosquitoes (v) fall by hundreds of decades in
a season that is too hot or too cold, while in a good one they regain their capacity within an hour.
"""

from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

import jaxseason as js
from benchmarks.own_model import hump
from jaxseason.forcing import Harmonics, briere


def aedes(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict[str, Array], dict[str, Array]]:
    T = p.temperature(t) + p.warming + p.swing * jnp.cos(2 * jnp.pi * (t - 200) / 365)
    death = 1 / jnp.maximum(hump(T, 0.148, 9.16, 37.73), 0.5)
    eggs, survival = briere(T, 8.56e-3, 14.58, 34.61), hump(T, 5.99e-3, 13.56, 38.29)
    births = eggs * survival * briere(T, 7.86e-5, 11.36, 39.17) / death
    bites, incubation = briere(T, p.biting, 13.35, 40.08), briere(T, 6.65e-5, 10.68, 45.9)
    new_vectors = bites * briere(T, 4.91e-4, 12.22, 37.46) * y.I * y.Sv
    new_hosts = bites * briere(T, 8.49e-4, 17.05, 35.83) * y.Iv * y.S
    mosquitoes = y.Sv + y.Ev + y.Iv
    rates = dict(
        Sv=births * mosquitoes * (1 - mosquitoes / p.K) - new_vectors - death * y.Sv,
        Ev=new_vectors - (incubation + death) * y.Ev,
        Iv=incubation * y.Ev - death * y.Iv,
        S=-new_hosts,
        E=new_hosts - y.E / 5.9,
        I=y.E / 5.9 - y.I / 5,
    )
    return rates, dict(Ev=new_vectors, E=new_hosts)


MODEL = js.Model(
    aedes,
    state=dict(Sv=1.0, Ev=0.0, Iv=0.0, S=1.0, E=0.0, I=0.0),
    infected=("Ev", "Iv", "E", "I"),
    params=dict(temperature=Harmonics(26.0, 0.0), warming=0.0, swing=0.0, K=2.0, biting=2.02e-4),
    period=365.0,
)
