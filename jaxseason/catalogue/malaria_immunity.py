"""Malaria in non-immune (n) and semi-immune (m) humans, and mosquitoes (v). Time is in months."""

from typing import Any

import jax.numpy as jnp

from jaxseason._model.model import Model, Parameter, Rates

TITLE = "Malaria with non-immune and semi-immune humans"
SOURCE = "Ibrahim & Dénes 2021, Applied Mathematics and Computation 392:125711"


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    angle = 2 * jnp.pi * t / p.period + p.b
    s = jnp.sin(angle) + p.a
    d = p.d_v * (jnp.cos(angle) + p.a)
    N_h = y.S_n + y.E_n + y.I_n + y.S_m + y.E_m + y.I_m + y.R_m
    new_n = p.alpha_n * s * y.I_v * y.S_n / N_h
    new_m = p.alpha_m * s * y.I_v * y.S_m / N_h
    new_v = p.alpha_v * s * (p.eta_n * y.I_n + p.eta_m * y.I_m + p.eta_r * y.R_m) * y.S_v / N_h
    rates = dict(
        S_n=p.theta * p.mu_h - new_n - p.d_h * y.S_n,
        E_n=new_n - (p.nu_n + p.d_h) * y.E_n,
        I_n=p.nu_n * y.E_n - (p.gamma_n + p.d_h + p.delta_n) * y.I_n,
        S_m=(1 - p.theta) * p.mu_h - new_m - p.d_h * y.S_m + p.beta * y.R_m,
        E_m=new_m - (p.nu_m + p.d_h) * y.E_m,
        I_m=p.nu_m * y.E_m - (p.gamma_m + p.d_h + p.delta_m) * y.I_m,
        R_m=p.gamma_n * y.I_n + p.gamma_m * y.I_m - (p.beta + p.d_h) * y.R_m,
        S_v=p.mu_v * s - new_v - d * y.S_v,
        E_v=new_v - (p.nu_v + d) * y.E_v,
        I_v=p.nu_v * y.E_v - d * y.I_v,
    )
    return rates, dict(E_n=new_n, E_m=new_m, E_v=new_v)


def state(p: Any) -> Rates:
    """Chosen here: births balance deaths, and a few are infected."""
    humans = p.mu_h / p.d_h
    non_immune = dict(S_n=p.theta * humans, E_n=100.0, I_n=100.0)
    semi_immune = dict(S_m=(1 - p.theta) * humans, E_m=100.0, I_m=100.0, R_m=0.0)
    return non_immune | semi_immune | dict(S_v=p.mu_v / p.d_v, E_v=100.0, I_v=100.0)


# fmt: off
PARAMS = dict(
    mu_h=1600.0, d_h=0.00167, alpha_n=0.293, alpha_m=0.17, alpha_v=0.544, beta=0.0901, theta=0.19,
    eta_n=0.275, eta_m=0.219, eta_r=0.002, gamma_n=0.088, gamma_m=0.096, delta_n=0.0, delta_m=0.0,
    nu_n=0.366, nu_m=0.168, nu_v=0.094, mu_v=10000.0, d_v=0.1, a=1.1, b=1.83, period=12.0,
)
PRESETS: dict[str, dict[str, float]] = dict(
    extinction_1=dict(),
    extinction_2=dict(
        mu_h=1000.0, alpha_n=0.657, alpha_m=0.42, alpha_v=0.281, beta=0.0778, theta=0.4, eta_n=0.2,
        eta_m=0.2, eta_r=0.0021, gamma_n=0.35, gamma_m=0.25, nu_n=0.706, nu_m=0.549, nu_v=0.1, mu_v=15000.0,
        d_v=1 / 15, a=1.3, b=9.43,
    ),
    persistence=dict(
        mu_h=2000.0, alpha_n=0.595, alpha_m=0.348, alpha_v=0.796, beta=0.0731, theta=0.756, gamma_n=0.0568,
        gamma_m=0.083, delta_n=0.0026, delta_m=0.0005, mu_v=2000.0, d_v=1 / 27, a=1.5, b=5.9,
    ),
)
# fmt: on
PRINTED_R0: dict[str, float] = dict(extinction_1=0.625, extinction_2=0.913, persistence=1.721)

ABOUT = dict(
    mu_h=Parameter("human births", "humans/month"),
    d_h=Parameter("human death rate", "1/month"),
    alpha_n=Parameter("transmission rate to non-immune humans", "1/month"),
    alpha_m=Parameter("transmission rate to semi-immune humans", "1/month"),
    alpha_v=Parameter("transmission rate to mosquitoes", "1/month"),
    beta=Parameter("rate at which the recovered lose immunity", "1/month"),
    theta=Parameter("share of births that are non-immune"),
    eta_n=Parameter("infectiousness of the non-immune"),
    eta_m=Parameter("infectiousness of the semi-immune"),
    eta_r=Parameter("infectiousness of the recovered"),
    gamma_n=Parameter("recovery rate of the non-immune", "1/month"),
    gamma_m=Parameter("recovery rate of the semi-immune", "1/month"),
    delta_n=Parameter("malaria death rate of the non-immune", "1/month"),
    delta_m=Parameter("malaria death rate of the semi-immune", "1/month"),
    nu_n=Parameter("incubation rate in the non-immune", "1/month"),
    nu_m=Parameter("incubation rate in the semi-immune", "1/month"),
    nu_v=Parameter("incubation rate in mosquitoes", "1/month"),
    mu_v=Parameter("baseline mosquito births", "mosquitoes/month"),
    d_v=Parameter("baseline mosquito death rate", "1/month"),
    a=Parameter("mean of the seasonal factor"),
    b=Parameter("phase of the seasonal factor", "rad"),
    period=Parameter("period of the seasons", "month"),
)

MODEL = Model(
    field,
    state=state,
    infected=("E_n", "I_n", "E_m", "I_m", "R_m", "E_v", "I_v"),
    params=PARAMS,
    period="period",
    time_unit="month",
    about=ABOUT,
)
