"""Lassa fever in humans (h), mildly (m) or severely (s) ill or in treatment (T), and rodents (r).

As published, `birth` is negative for part of the year if a < 1, and drains S_r alone, so S_r goes negative
once many rodents are infected. R0 is not affected.
"""

from typing import Any

import jax.numpy as jnp

from jaxseason._model.model import Model, Parameter, Rates

TITLE = "Lassa fever with seasonal rodent births"
SOURCE = "M. A. Ibrahim 2022, PhD thesis, chapter 6"


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    angle = 2 * jnp.pi * (t + p.b) / p.period
    birth = p.Pi_r * (p.a + jnp.sin(angle))
    K = p.K_r * (1 - p.Lambda * jnp.cos(angle))
    N_h = y.S_h + y.E_h + y.I_m + y.I_s + y.I_T + y.R
    N_r = y.S_r + y.E_r + y.I_r
    new_h = (p.beta_m * y.I_m + p.beta_s * y.I_s + p.beta_T * y.I_T + p.beta_rh * y.I_r) * y.S_h / N_h
    new_r = (p.beta_hr * (p.eta_s * y.I_s + p.eta_T * y.I_T) / N_h + p.beta_r * y.I_r / N_r) * y.S_r
    rates = dict(
        S_h=p.Pi_h - new_h - p.d * y.S_h + p.xi * y.R,
        E_h=new_h - (p.nu_h + p.d) * y.E_h,
        I_m=p.theta * p.nu_h * y.E_h - (p.gamma_m + p.d) * y.I_m,
        I_s=(1 - p.theta) * p.nu_h * y.E_h - (p.gamma_s + p.d + p.delta_s) * y.I_s,
        I_T=p.gamma_s * y.I_s - (p.gamma_T + p.d + p.delta_T) * y.I_T,
        R=p.gamma_m * y.I_m + p.gamma_T * y.I_T - (p.xi + p.d) * y.R,
        S_r=birth * (1 - N_r / K) * N_r - new_r - p.mu * y.S_r,
        E_r=new_r - (p.nu_r + p.mu) * y.E_r,
        I_r=p.nu_r * y.E_r - p.mu * y.I_r,
    )
    return rates, dict(E_h=new_h, E_r=new_r)


def state(p: Any) -> Rates:
    """The printed humans. The printed rodents far exceed their capacity, so they are scaled to half of it."""
    humans = dict(S_h=2e8, E_h=40.0, I_m=49.0, I_s=2.0, I_T=20.0, R=14e3)
    scale = p.K_r / 2 / 5e8
    return humans | dict(S_r=5e8 * scale, E_r=1e6 * scale, I_r=1e3 * scale)


# fmt: off
PARAMS = dict(
    Pi_h=10000.0, d=5e-05, delta_s=0.485, delta_T=0.269, beta_m=0.0637, beta_s=0.221, beta_T=0.206,
    beta_hr=0.259, beta_rh=0.0296, beta_r=0.052, eta_s=0.238, eta_T=0.319, theta=0.815, gamma_m=0.108,
    gamma_s=0.024, gamma_T=0.446, nu_h=0.528, nu_r=0.32, xi=0.00578, Pi_r=0.172, mu=0.003, K_r=20000.0,
    a=0.31, Lambda=0.31, b=134.8, period=365.0,
)
PRESETS: dict[str, dict[str, float]] = dict(
    nigeria=dict(),
    extinction=dict(
        delta_s=0.201, delta_T=0.224, beta_m=0.181, beta_s=0.275, beta_T=0.259, beta_hr=0.242,
        beta_rh=0.216, beta_r=0.007, eta_s=0.392, eta_T=0.344, theta=0.802, gamma_m=0.433, gamma_s=0.0123,
        gamma_T=0.256, nu_h=0.515, nu_r=0.299, Pi_r=0.2, mu=0.005, K_r=198000.0, b=249.0,
    ),
    persistence=dict(
        delta_s=0.201, delta_T=0.224, beta_m=0.181, beta_s=0.367, beta_T=0.259, beta_hr=0.242,
        beta_rh=0.373, beta_r=0.02, eta_s=0.392, eta_T=0.344, theta=0.802, gamma_m=0.433, gamma_s=0.0123,
        gamma_T=0.256, nu_h=0.515, nu_r=0.299, Pi_r=0.146, mu=0.006, K_r=342000.0, b=163.5,
    ),
)
# fmt: on
PRINTED_R0: dict[str, float] = dict(extinction=0.7165, persistence=3.2678)

ABOUT = dict(
    Pi_h=Parameter("human births", "humans/day"),
    d=Parameter("human death rate", "1/day"),
    delta_s=Parameter("Lassa death rate of the severely ill", "1/day", (0.1, 0.5)),
    delta_T=Parameter("Lassa death rate in treatment", "1/day", (0.1, 0.5)),
    beta_m=Parameter("transmission rate from the mildly ill", "1/day", (0.03, 0.5)),
    beta_s=Parameter("transmission rate from the severely ill", "1/day", (0.03, 0.5)),
    beta_T=Parameter("transmission rate from those in treatment", "1/day", (0.03, 0.5)),
    beta_hr=Parameter("transmission rate from humans to rodents", "1/day", (0.03, 0.5)),
    beta_rh=Parameter("transmission rate from rodents to humans", "1/day", (0.1, 0.8)),
    beta_r=Parameter("transmission rate among rodents", "1/day", (0.005, 0.4)),
    eta_s=Parameter("infectiousness of the severely ill to rodents", "", (0.1, 0.5)),
    eta_T=Parameter("infectiousness of those in treatment to rodents", "", (0.1, 0.5)),
    theta=Parameter("share of infections that are mild", "", (0.7, 0.9)),
    gamma_m=Parameter("recovery rate of the mildly ill", "1/day", (0.0, 1.0)),
    gamma_s=Parameter("rate at which the severely ill enter treatment", "1/day", (0.001, 0.025)),
    gamma_T=Parameter("recovery rate in treatment", "1/day", (0.0, 1.0)),
    nu_h=Parameter("incubation rate in humans", "1/day", (0.1, 1.0)),
    nu_r=Parameter("incubation rate in rodents", "1/day", (0.1, 1.0)),
    xi=Parameter("rate at which the recovered lose immunity", "1/day", (0.0035, 0.03)),
    Pi_r=Parameter("baseline rodent birth rate", "1/day"),
    mu=Parameter("rodent death rate", "1/day", (0.001, 0.006)),
    K_r=Parameter("mean carrying capacity", "rodents"),
    a=Parameter("mean of the seasonal factor on births", "", (0.0, 1.0)),
    Lambda=Parameter("relative amplitude of the carrying capacity", "", (0.0, 1.0)),
    b=Parameter("lead of the seasons", "day", (0.0, 365.0)),
    period=Parameter("period of the seasons", "day"),
)

MODEL = Model(
    field,
    state=state,
    infected=("E_h", "I_m", "I_s", "I_T", "E_r", "I_r"),
    params=PARAMS,
    period="period",
    about=ABOUT,
)
