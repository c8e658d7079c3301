"""Malaria in non-immune (e) and semi-immune (a) humans, with larvae (L) and mosquitoes (v). In months.

Chosen here: Lambda = 500, which matches the R0 printed for `persistence`. The paper's table says 5000.
"""

from typing import Any

import jax.numpy as jnp

from jaxseason._model.model import Model, Parameter, Rates

TITLE = "Malaria with mosquito larvae and a seasonal biting rate"
SOURCE = "Traoré, Sangaré & Traoré 2018, Journal of Biological Dynamics 12:400"


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    bite = p.a_1 + p.b_1 * jnp.cos(jnp.pi * t / 6)
    N_h = y.S_e + y.E_e + y.I_e + y.S_a + y.E_a + y.I_a + y.R_a
    N_v = y.S_v + y.E_v + y.I_v
    new_e = p.c_ve * bite * y.I_v * y.S_e / N_h
    new_a = p.c_va * bite * y.I_v * y.S_a / N_h
    new_v = bite * (p.c_ev * y.I_e + p.c_av * y.I_a + p.c_rv * y.R_a) * y.S_v / N_h
    rates = dict(
        S_e=p.p * p.Lambda - new_e - p.d_h * y.S_e,
        E_e=new_e - (p.nu_e + p.d_h) * y.E_e,
        I_e=p.nu_e * y.E_e - (p.alpha_e + p.d_h + p.gamma_e) * y.I_e,
        S_a=(1 - p.p) * p.Lambda + p.beta_a * y.R_a - new_a - p.d_h * y.S_a,
        E_a=new_a - (p.nu_a + p.d_h) * y.E_a,
        I_a=p.nu_a * y.E_a - (p.alpha_a + p.d_h + p.gamma_a) * y.I_a,
        R_a=p.alpha_e * y.I_e + p.alpha_a * y.I_a - (p.d_h + p.beta_a) * y.R_a,
        L=p.b * (1 - y.L / p.K) * N_v - (p.d_l + p.r_v) * y.L,
        S_v=p.r_v * y.L - new_v - p.d_v * y.S_v,
        E_v=new_v - (p.nu_v + p.d_v) * y.E_v,
        I_v=p.nu_v * y.E_v - p.d_v * y.I_v,
    )
    return rates, dict(E_e=new_e, E_a=new_a, E_v=new_v)


HUMANS = dict(S_e=500.0, E_e=250.0, I_e=150.0, S_a=1000.0, E_a=500.0, I_a=1000.0, R_a=2000.0)
MOSQUITOES = dict(L=15000.0, S_v=10000.0, E_v=4000.0, I_v=2000.0)

# fmt: off
PARAMS = dict(
    Lambda=500.0, d_h=0.00167, alpha_e=0.03, alpha_a=0.3, gamma_e=0.00054, gamma_a=0.00027, nu_e=3.0,
    nu_a=2.7, beta_a=0.081, c_ev=0.45, c_av=0.35, c_rv=0.002, p=0.4, c_ve=0.07, c_va=0.022, nu_v=2.49,
    K=150000.0, d_l=4.0, r_v=15.0, d_v=3.5, b=180.0, a_1=5.0, b_1=3.0,
)
PRESETS: dict[str, dict[str, float]] = dict(
    persistence=dict(),
    extinction=dict(gamma_e=0.0, gamma_a=0.0, d_v=7.5, b=90.0, a_1=3.0, b_1=2.5),
    larval_control=dict(gamma_e=0.0, gamma_a=0.0, d_l=6.5, r_v=7.0, d_v=7.5, b=20.0),
    bite_control=dict(gamma_e=0.0, gamma_a=0.0, a_1=0.75, b_1=0.45),
    as_tabled=dict(Lambda=5000.0),
)
# fmt: on
PRINTED_R0: dict[str, float] = dict(
    persistence=1.7127, extinction=0.3828, larval_control=0.2139, bite_control=0.2126
)

ABOUT = dict(
    Lambda=Parameter("human births", "humans/month"),
    d_h=Parameter("human death rate", "1/month"),
    alpha_e=Parameter("recovery rate of the non-immune", "1/month"),
    alpha_a=Parameter("recovery rate of the semi-immune", "1/month"),
    gamma_e=Parameter("malaria death rate of the non-immune", "1/month"),
    gamma_a=Parameter("malaria death rate of the semi-immune", "1/month"),
    nu_e=Parameter("incubation rate in the non-immune", "1/month"),
    nu_a=Parameter("incubation rate in the semi-immune", "1/month"),
    beta_a=Parameter("rate at which the recovered lose immunity", "1/month"),
    c_ev=Parameter("chance that a bite of the non-immune infects a mosquito"),
    c_av=Parameter("chance that a bite of the semi-immune infects a mosquito"),
    c_rv=Parameter("chance that a bite of the recovered infects a mosquito"),
    p=Parameter("share of births that are non-immune"),
    c_ve=Parameter("chance that a bite infects a non-immune human"),
    c_va=Parameter("chance that a bite infects a semi-immune human"),
    nu_v=Parameter("incubation rate in mosquitoes", "1/month"),
    K=Parameter("carrying capacity", "larvae"),
    d_l=Parameter("larval death rate", "1/month"),
    r_v=Parameter("rate at which larvae mature", "1/month"),
    d_v=Parameter("mosquito death rate", "1/month"),
    b=Parameter("egg-laying rate", "1/month"),
    a_1=Parameter("mean biting rate", "1/month"),
    b_1=Parameter("amplitude of the biting rate", "1/month"),
)

MODEL = Model(
    field,
    state=HUMANS | MOSQUITOES,
    infected=("E_e", "I_e", "E_a", "I_a", "R_a", "E_v", "I_v"),
    params=PARAMS,
    period=12.0,
    time_unit="month",
    about=ABOUT,
)
