"""A virus in hosts (h) and in temperate mosquitoes (v), whose larvae (L) compete for room.

Neither stage survives the cold, so the two fall together by tens to hundreds of decades each winter. In
summer crowding kills a larva within the hour, so the orbit is stiff. The values were chosen for timing alone.
"""

from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

import jaxseason as js
from benchmarks.own_model import hump
from jaxseason.forcing import briere


def larvae(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict[str, Array], dict[str, Array]]:
    T = p.T_mean + p.T_amp * jnp.cos(2 * jnp.pi * (t - 200) / 365)
    laying, emergence = briere(T, p.eggs, 12.0, 34.5), briere(T, 1e-4, 10.0, 39.0)
    larval_death = 1 / jnp.maximum(hump(T, 0.1, 8.0, 37.0), 0.5)
    death = 1 / jnp.maximum(hump(T, 0.12, 9.0, 36.0), 0.4)
    bites, incubation = briere(T, p.biting, 11.0, 40.0), briere(T, 7e-5, 13.0, 44.0)
    new_vectors, new_hosts = 0.5 * bites * y.Ih * y.Sv, 0.6 * bites * y.Iv * (1 - y.Ih)
    rates = dict(
        L=laying * (y.Sv + y.Ev + y.Iv) - (emergence + larval_death + y.L / p.room) * y.L,
        Sv=emergence * y.L - new_vectors - death * y.Sv,
        Ev=new_vectors - (incubation + death) * y.Ev,
        Iv=incubation * y.Ev - death * y.Iv,
        Ih=new_hosts - p.recovery * y.Ih,
    )
    return rates, dict(Ev=new_vectors, Ih=new_hosts)


MODEL = js.Model(
    larvae,
    state=dict(L=1.0, Sv=1.0, Ev=0.0, Iv=0.0, Ih=0.0),
    infected=("Ev", "Iv", "Ih"),
    params=dict(T_mean=17.0, T_amp=14.0, eggs=0.02, room=0.05, biting=2e-4, recovery=0.15),
    period=365.0,
)
