"""Malaria in humans (h), and mosquitoes (v) whose traits follow the temperature.

The trait curves are those of Mordecai et al. 2013 (Ecology Letters). The form of b_v was chosen here, as were
all values but Lambda_h, gamma_h, rho_h, r and alpha. N_v_max was chosen to match the printed R0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxseason._model.model import Model, Parameter, Rates
from jaxseason.forcing import briere, quadratic

TITLE = "Malaria with mosquito traits that follow the temperature"
SOURCE = (
    "Djidjou-Demasse, Abiodun, Adeola & Botai 2020, Development and analysis of a malaria transmission "
    "mathematical model with seasonal mosquito life-history traits, Studies in Applied Mathematics 144:389"
)


def temperature(t: Any, p: Any) -> Any:
    if p.temperature is not None:
        return p.warming + p.temperature(t)
    return p.warming + p.T_mean + p.T_amp * jnp.cos(2 * jnp.pi * (t - p.T_peak) / 365)


def traits(T: ArrayLike, birth_scale: float) -> tuple[Array, Array, Array, Array]:
    """The biting rate, the chance that a bite infects the mosquito, and its death and birth rates."""
    theta = briere(T, 0.000203, 11.7, 42.3)
    beta_2 = quadratic(T, -0.54, 25.2, -206.0) / 100
    mu_v = -jnp.log(jnp.maximum(0.01, quadratic(T, -0.000828, 0.0367, 0.522)))
    eggs = quadratic(T, -0.153, 8.61, -97.7)
    egg_survival = quadratic(T, -0.00924, 0.453, -4.77)
    return theta, beta_2, mu_v, birth_scale * eggs * egg_survival * briere(T, 0.000111, 14.7, 34.0) / mu_v


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    theta, beta_2, mu_v, b_v = traits(temperature(t, p), p.birth_scale)
    N_h = y.S_h + y.E_h + y.I_h + y.R_h
    N_v = y.S_v + y.E_v + y.I_v
    d = mu_v + (p.balanced * (b_v - mu_v) + (1 - p.balanced) * p.crowding) * N_v / p.N_v_max
    new_h = p.alpha * p.beta_1 * theta * y.I_v * y.S_h / N_h
    new_v = p.alpha * beta_2 * theta * y.I_h * y.S_v / N_h
    rates = dict(
        S_h=p.Lambda_h - new_h + p.k_h * y.R_h + (1 - p.r) * p.gamma_h * y.I_h - p.mu_h * y.S_h,
        E_h=new_h - (p.sigma_h + p.mu_h) * y.E_h,
        I_h=p.sigma_h * y.E_h - (p.gamma_h + p.rho_h + p.mu_h) * y.I_h,
        R_h=p.r * p.gamma_h * y.I_h - (p.k_h + p.mu_h) * y.R_h,
        S_v=b_v * N_v - new_v - d * y.S_v,
        E_v=new_v - (p.sigma_v + d) * y.E_v,
        I_v=p.sigma_v * y.E_v - d * y.I_v,
    )
    return rates, dict(E_h=new_h, E_v=new_v)


# fmt: off
PARAMS = dict(
    Lambda_h=0.05, mu_h=5e-05, alpha=0.1, beta_1=0.5, sigma_h=0.06, sigma_v=0.1, gamma_h=0.01, rho_h=0.01,
    r=0.9, k_h=0.01, N_v_max=80000.0, birth_scale=0.02, T_mean=22.0, T_amp=4.5, T_peak=15.0, warming=0.0,
    balanced=0.0, crowding=0.1, temperature=None,
)
PRESETS: dict[str, dict[str, float]] = dict(
    logistic=dict(),
    persistence=dict(balanced=1.0),
    extinction=dict(alpha=0.06, balanced=1.0),
    bistable=dict(alpha=0.068, balanced=1.0),
)
# fmt: on
PRINTED_R0: dict[str, float] = dict()

ABOUT = dict(
    Lambda_h=Parameter("human births", "humans/day"),
    mu_h=Parameter("human death rate", "1/day"),
    alpha=Parameter("share of bites that make contact with humans"),
    beta_1=Parameter("chance that a bite infects a human"),
    sigma_h=Parameter("incubation rate in humans", "1/day"),
    sigma_v=Parameter("incubation rate in mosquitoes", "1/day"),
    gamma_h=Parameter("recovery rate", "1/day"),
    rho_h=Parameter("malaria death rate", "1/day"),
    r=Parameter("share of recoveries that give immunity"),
    k_h=Parameter("rate at which the recovered lose immunity", "1/day"),
    N_v_max=Parameter("scale of mosquito crowding", "mosquitoes"),
    birth_scale=Parameter("factor on mosquito births"),
    T_mean=Parameter("mean temperature", "°C"),
    T_amp=Parameter("amplitude of the temperature", "°C"),
    T_peak=Parameter("warmest time of the year", "day"),
    warming=Parameter("uniform warming", "°C"),
    balanced=Parameter("1 holds mosquitoes at N_v_max, 0 lets them follow the seasons"),
    crowding=Parameter("death rate from crowding at N_v_max", "1/day"),
    temperature=Parameter("temperature forcing, in place of the cosine", "°C"),
)

MODEL = Model(
    field,
    state=dict(S_h=999.0, E_h=0.0, I_h=1.0, R_h=0.0, S_v=2000.0, E_v=0.0, I_v=0.0),
    infected=("E_h", "I_h", "E_v", "I_v"),
    params=PARAMS,
    period=365.0,
    about=ABOUT,
)
