"""Malaria in humans (h), and mosquitoes (v) that follow temperature and rain, with three controls.

Chosen here: daily rain in `emerge`, `emergence_scale`, and a period of exactly one year.
The thesis prints two values of mu_h: the presets have its text's 0.000024, and its table says 0.0000388.
"""

from typing import Any

import jax.numpy as jnp

from jaxseason._model.model import Model, Parameter, Rates

TITLE = "Malaria with temperature, rainfall, nets, spraying and treatment"
SOURCE = "Workalemahu 2018, thesis (Addis Ababa), on Asendabo, Ethiopia"


def temperature(t: Any, p: Any) -> Any:
    if p.temperature is not None:
        return p.warming + p.temperature(t)
    x = 2 * jnp.pi * t / 365
    seasons = 1.2697 * jnp.cos(x + 4.3391) - 0.6343 * jnp.cos(2 * x - 0.6963)
    return 19.5932 + p.warming + p.seasonality * seasons


def monthly_rain(t: Any, p: Any) -> Any:
    if p.rainfall is not None:
        return p.rainfall(t) * 365 / 12
    x = 2 * jnp.pi * t / 365
    slow = 89.8581 * jnp.cos(x + 15.45) + 19.1069 * jnp.sin(2 * x)
    fast = -8.5891 * jnp.cos(3 * x + 3.7723) + 6.466 * jnp.sin(5 * x)
    return 99.4876 + p.seasonality * (slow + fast)


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    T, R = temperature(t, p), monthly_rain(t, p)
    biting = 0.48 / (1 + jnp.exp(-0.28 * (T - 23))) - 0.48 / (1 + jnp.exp(-0.64 * (T - 40)))
    phi = (1 - p.nets) * jnp.maximum(0.0, biting)
    D = 12 * R / 365
    u = 0.00554 * T - 0.06737
    wetness = jnp.maximum(0.0, 4 * D * (50 - D) / 2500) ** 3
    emerge = p.emergence_scale * 0.8438 * wetness * jnp.exp(-u) * jnp.maximum(0.0, u) / (2 * u + 1)
    d = 0.0886 * jnp.exp(((-0.01 * R + 1.01 * T - 21.211) / 14.852) ** 2) + p.mu_max * p.nets + p.spraying
    N_h = y.S_h + y.I_h + y.R_h
    new_v = p.beta_hv * phi * y.I_h * y.S_v / N_h
    new_h = p.beta_vh * phi * y.I_v * y.S_h / N_h
    rates = dict(
        S_v=emerge - new_v - d * y.S_v,
        I_v=new_v - d * y.I_v,
        S_h=p.Lambda_h - new_h + p.sigma * y.R_h - p.mu_h * y.S_h,
        I_h=new_h - (p.mu_h + p.r_h + p.tau * p.treatment + p.mu_d) * y.I_h,
        R_h=(p.r_h + p.tau * p.treatment) * y.I_h - (p.mu_h + p.sigma) * y.R_h,
    )
    return rates, dict(I_v=new_v, I_h=new_h)


# fmt: off
PARAMS = dict(
    Lambda_h=0.415244, sigma=0.00137, mu_h=2.4e-05, mu_d=0.00047, beta_vh=0.24, beta_hv=0.022, r_h=0.0028,
    emergence_scale=50000000.0, seasonality=1.0, warming=0.0, nets=0.0, spraying=0.0, treatment=0.0,
    tau=0.6, mu_max=0.0951, temperature=None, rainfall=None,
)
PRESETS: dict[str, dict[str, float]] = dict(
    asendabo=dict(),
    constant_climate=dict(seasonality=0.0),
)
# fmt: on
PRINTED_R0: dict[str, float] = dict()

ABOUT = dict(
    Lambda_h=Parameter("human births", "humans/day"),
    sigma=Parameter("rate at which the recovered lose immunity", "1/day"),
    mu_h=Parameter("human death rate", "1/day"),
    mu_d=Parameter("malaria death rate", "1/day"),
    beta_vh=Parameter("chance that a bite infects a human"),
    beta_hv=Parameter("chance that a bite infects a mosquito"),
    r_h=Parameter("recovery rate without treatment", "1/day"),
    emergence_scale=Parameter("scale of mosquito emergence", "mosquitoes/day"),
    seasonality=Parameter("factor on the seasons of Asendabo's climate"),
    warming=Parameter("uniform warming", "°C"),
    nets=Parameter("share of humans under nets", "", (0.0, 0.8)),
    spraying=Parameter("mosquito death rate from spraying", "1/day", (0.0, 0.2)),
    treatment=Parameter("share of the infected who are treated", "", (0.0, 1.0)),
    tau=Parameter("added recovery rate under treatment", "1/day"),
    mu_max=Parameter("mosquito death rate from nets at full cover", "1/day"),
    temperature=Parameter("temperature forcing, in place of Asendabo's", "°C"),
    rainfall=Parameter("rainfall forcing, in place of Asendabo's", "mm/day"),
)

MODEL = Model(
    field,
    state=dict(S_v=800000.0, I_v=700.0, S_h=20000.0, I_h=190.0, R_h=5.0),
    infected=("I_v", "I_h"),
    params=PARAMS,
    period=365.0,
    about=ABOUT,
)
