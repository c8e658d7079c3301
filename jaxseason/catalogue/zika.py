"""Zika in humans (h), asymptomatic (a), symptomatic (s) or convalescent (r), and mosquitoes (v).

The thesis sprays in the five months with most mosquitoes, as the presets `*_peak_spraying` do. Chosen here:
the strength of all spraying, and the earlier start of `ecuador_spraying`.
"""

from typing import Any

import jax.numpy as jnp

from jaxseason._model.model import Model, Parameter, Rates

TITLE = "Zika with sexual transmission and seasonal spraying"
SOURCE = "M. A. Ibrahim 2022, PhD thesis, chapter 5"


def field(t: Any, y: Any, p: Any) -> tuple[Rates, Rates]:
    angle = 2 * jnp.pi * t / p.period + p.b
    s = jnp.sin(angle) + p.a
    spraying = (t - p.kill_start) % p.period < p.kill_length
    d = p.d_v * (jnp.cos(angle) + p.a) * jnp.where(spraying, p.kill, 1.0)
    N_h = y.S_h + y.E_h + y.I_a + y.I_s + y.I_r + y.R
    sexual = p.beta * (p.tau_e * y.E_h + p.tau_a * y.I_a + y.I_s + p.tau_r * y.I_r)
    new_h = (sexual + p.alpha_h * s * y.I_v) * y.S_h / N_h
    new_v = p.alpha_v * s * (p.eta_e * y.E_h + p.eta_a * y.I_a + y.I_s) * y.S_v / N_h
    rates = dict(
        S_h=p.mu_h - new_h - p.d_h * y.S_h,
        E_h=new_h - (p.nu_h + p.d_h) * y.E_h,
        I_a=p.q * p.nu_h * y.E_h - (p.gamma_a + p.d_h) * y.I_a,
        I_s=(1 - p.q) * p.nu_h * y.E_h - (p.gamma_s + p.d_h) * y.I_s,
        I_r=p.gamma_a * y.I_a + p.gamma_s * y.I_s - (p.gamma_r + p.d_h) * y.I_r,
        R=p.gamma_r * y.I_r - p.d_h * y.R,
        S_v=p.mu_v * s - new_v - d * y.S_v,
        E_v=new_v - (p.nu_v + d) * y.E_v,
        I_v=p.nu_v * y.E_v - d * y.I_v,
    )
    return rates, dict(E_h=new_h, E_v=new_v)


def jumps(p: Any) -> tuple[Any, Any]:
    return p.kill_start, p.kill_start + p.kill_length


def state(p: Any) -> Rates:
    """Chosen here: births balance deaths, and a few are infected."""
    humans = dict(S_h=p.mu_h / p.d_h, E_h=100.0, I_a=100.0, I_s=25.0, I_r=0.0, R=0.0)
    return humans | dict(S_v=p.mu_v / p.d_v, E_v=100.0, I_v=100.0)


# fmt: off
PARAMS = dict(
    mu_h=608.142, d_h=3.59e-05, beta=0.0249, alpha_h=0.44, alpha_v=0.727, q=0.765, tau_e=0.796,
    tau_a=0.7902, tau_r=0.576, eta_e=0.636, eta_a=0.591, gamma_a=0.1169, gamma_s=0.1059, gamma_r=0.0545,
    nu_h=0.292, nu_v=0.106, mu_v=25800.0, d_v=0.125, a=1.35, b=6.48, period=365.0, kill=1.0, kill_start=0.0,
    kill_length=0.0,
)
PRESETS: dict[str, dict[str, float]] = dict(
    ecuador=dict(),
    colombia=dict(
        mu_h=1826.81, d_h=3.68e-05, beta=0.0435, alpha_h=0.218, alpha_v=0.347, q=0.824, tau_e=0.382,
        tau_a=0.263, tau_r=0.585, eta_e=0.653, eta_a=0.471, gamma_a=0.165, gamma_s=0.477, gamma_r=0.06,
        nu_h=0.421, nu_v=0.0965, mu_v=32200.0, d_v=1 / 26.05, a=1.1, b=138.51,
    ),
    ecuador_persistence=dict(beta=0.0256, alpha_h=0.545, alpha_v=0.56, mu_v=26800.0),
    colombia_persistence=dict(
        mu_h=1826.81, d_h=3.68e-05, beta=0.0552, alpha_h=0.641, alpha_v=0.083, q=0.824, tau_e=0.382,
        tau_a=0.263, tau_r=0.585, eta_e=0.653, eta_a=0.471, gamma_a=0.165, gamma_s=0.477, gamma_r=0.06,
        nu_h=0.421, nu_v=0.0965, mu_v=54200.0, d_v=1 / 26.05, a=1.1, b=138.51,
    ),
)
# fmt: on
_SPRAYING = dict(kill=2.0, kill_length=152.0)
PRESETS |= dict(
    ecuador_spraying=PRESETS["ecuador_persistence"] | _SPRAYING | dict(kill_start=30.0),
    ecuador_peak_spraying=PRESETS["ecuador_persistence"] | _SPRAYING | dict(kill_start=71.0),
    colombia_peak_spraying=PRESETS["colombia_persistence"] | _SPRAYING | dict(kill_start=94.0),
)
PRINTED_R0: dict[str, float] = dict(
    ecuador=0.945, colombia=0.989, ecuador_persistence=1.2465, colombia_persistence=1.707
)

ABOUT = dict(
    mu_h=Parameter("human births", "humans/day"),
    d_h=Parameter("human death rate", "1/day"),
    beta=Parameter("sexual transmission rate", "1/day", (0.01, 0.1)),
    alpha_h=Parameter("transmission rate to humans", "1/day", (0.03, 0.75)),
    alpha_v=Parameter("transmission rate to mosquitoes", "1/day", (0.09, 0.75)),
    q=Parameter("share of infections without symptoms", "", (0.75, 0.9)),
    tau_e=Parameter("sexual infectiousness of the exposed", "", (0.2, 1.0)),
    tau_a=Parameter("sexual infectiousness of the asymptomatic", "", (0.2, 1.0)),
    tau_r=Parameter("sexual infectiousness of the convalescent", "", (0.2, 0.8)),
    eta_e=Parameter("infectiousness of the exposed to mosquitoes", "", (0.2, 0.7)),
    eta_a=Parameter("infectiousness of the asymptomatic to mosquitoes", "", (0.2, 0.7)),
    gamma_a=Parameter("rate at which the asymptomatic convalesce", "1/day", (0.05, 0.4)),
    gamma_s=Parameter("rate at which the symptomatic convalesce", "1/day", (0.2, 0.5)),
    gamma_r=Parameter("recovery rate of the convalescent", "1/day", (0.01, 0.07)),
    nu_h=Parameter("incubation rate in humans", "1/day", (0.1, 0.5)),
    nu_v=Parameter("incubation rate in mosquitoes", "1/day", (0.08, 0.125)),
    mu_v=Parameter("baseline mosquito births", "mosquitoes/day", (500.0, 40000.0)),
    d_v=Parameter("baseline mosquito death rate", "1/day", (1 / 35, 1 / 4)),
    a=Parameter("mean of the seasonal factor"),
    b=Parameter("phase of the seasonal factor", "rad"),
    period=Parameter("period of the seasons", "day"),
    kill=Parameter("factor on mosquito deaths while spraying"),
    kill_start=Parameter("start of spraying", "day"),
    kill_length=Parameter("length of spraying", "day"),
)

MODEL = Model(
    field,
    state=state,
    infected=("E_h", "I_a", "I_s", "I_r", "E_v", "I_v"),
    params=PARAMS,
    period="period",
    jumps=jumps,
    about=ABOUT,
)
