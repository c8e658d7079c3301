"""A model as its author would bring it: dengue in SEIR humans (h) and SEI mosquitoes (v).

The mosquitoes' traits follow the temperature, and are cut off where it is too cold. The values are plausible,
and were chosen for timing alone.
"""

from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

import jaxseason as js
from jaxseason.forcing import briere


def hump(T: Array, c: float, low: float, high: float) -> Array:
    return jnp.maximum(c * (T - low) * (high - T), 0.0)


def dengue(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict[str, Array], dict[str, Array]]:
    T = p.T_mean + p.T_amp * jnp.cos(2 * jnp.pi * (t - p.T_peak) / 365)
    biting = p.exposure * briere(T, 2.0e-4, 13.4, 40.1)
    to_human, to_mosquito = briere(T, 8.5e-4, 17.1, 35.8), briere(T, 4.9e-4, 12.2, 37.5)
    incubation = briere(T, 6.7e-5, 10.7, 45.9)
    emergence = briere(T, 8.6e-3, 14.6, 34.6) * hump(T, 6.0e-3, 13.6, 38.3) * briere(T, 7.9e-5, 11.4, 39.2)
    death = p.control + 1 / jnp.maximum(hump(T, 0.148, 9.2, 37.7), 1.0)
    N_h, N_v = y.S_h + y.E_h + y.I_h + y.R_h, y.S_v + y.E_v + y.I_v
    new_h = biting * to_human * y.I_v * y.S_h / N_h
    new_v = biting * to_mosquito * y.S_v * y.I_h / N_h
    rates = dict(
        S_h=p.mu * (p.population - y.S_h) - new_h + p.waning * y.R_h,
        E_h=new_h - (p.sigma + p.mu) * y.E_h,
        I_h=p.sigma * y.E_h - (p.gamma + p.mu) * y.I_h,
        R_h=p.gamma * y.I_h - (p.waning + p.mu) * y.R_h,
        S_v=emergence * N_v * (1 - N_v / (p.density * p.population)) - new_v - death * y.S_v,
        E_v=new_v - (incubation + death) * y.E_v,
        I_v=incubation * y.E_v - death * y.I_v,
    )
    return rates, dict(E_h=new_h, E_v=new_v)


MODEL = js.Model(
    dengue,
    state=dict(S_h=9999.0, E_h=0.0, I_h=1.0, R_h=0.0, S_v=15000.0, E_v=0.0, I_v=0.0),
    infected=("E_h", "I_h", "E_v", "I_v"),
    params=dict(T_mean=24.0, T_amp=6.0, T_peak=200.0, exposure=1.0, density=2.0, control=0.02)
    | dict(population=1e4, mu=4e-5, sigma=0.17, gamma=0.2, waning=1e-3),
    period=365.0,
)
