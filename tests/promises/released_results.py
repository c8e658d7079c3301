"""The calls whose results the releases wrote. A change to one needs a new name, and a new release."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import jaxseason as js


def sis(t, y, p):
    season = 1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)
    warmth = 1.0 if p.temperature is None else p.temperature(t) / 25
    new = p.beta * season * warmth * y.S * y.I
    return dict(S=p.mu * (1 - y.S) - new + p.gamma * y.I, I=new - (p.gamma + p.mu) * y.I), dict(I=new)


def two_strains(t, y, p):
    """The resident J leaves half of the people susceptible, which the factor 2 makes up for."""
    susceptible = 1 - y.I - y.J
    new = dict(I=2 * p.beta * susceptible * y.I, J=0.2 * susceptible * y.J)
    return dict(I=new["I"] - (p.gamma + p.mu) * y.I, J=new["J"] - 0.1 * y.J), new


def incubating(t, y, p):
    new = p.beta * (1 - y.I) * js.past(y, 5.0).I
    return dict(I=new - (p.gamma + p.mu) * y.I), dict(I=new)


def exact_r0(beta, gamma):
    """With one infected compartment, the mean of transmission over the rate of exit."""
    return beta / (gamma + 0.01)


def cost(t, y, p):
    return y.I + 10 * (p.gamma - 0.1) ** 2


def reported(t, y, p):
    return 1000 * sis(t, y, p)[1]["I"]


PARAMS = dict(beta=0.2, eps=0.3, gamma=0.1, mu=0.01, temperature=None)
MODEL = js.Model(sis, dict(S=0.99, I=0.01), ["I"], PARAMS, 365.0)
_HALVING = js.Pulse(100.0, lambda y, p: dict(I=y.I / 2))
PULSED_INVASION = js.invading(
    js.Model(two_strains, dict(I=0.01, J=0.4), ["I", "J"], PARAMS, 365.0, pulses=[_HALVING]), "I"
)
DELAYED_TYPE = js.by_type(js.Model(incubating, dict(I=0.01), ["I"], PARAMS, 30.0), "I")
GRID = dict(beta=[-0.1, 0.1, 0.3], gamma=[0.05, 0.2])  # a negative beta is flagged
SCENARIOS = pd.DataFrame(dict(plan=["none", "treat"], beta=[0.2, 0.2], gamma=[0.1, 0.3]))
OPTIONS = dict(gradients=["beta", "gamma"], averaged=True)

_BOUNDS = dict(beta=(0.05, 0.3), gamma=(0.05, 0.2))
_STEERING = dict(controls=dict(gamma=(0.1, 0.3)), horizon=20, intervals=4)
_CASES = pd.Series([18, 35, 58, 110, 169, 240], 7.0 * np.arange(1, 7))
_CLIMATE = xr.Dataset(
    dict(temperature=(("month", "lat", "lon"), np.full((12, 2, 2), [[15.0, 20.0], [25.0, np.nan]]))),
    dict(month=np.arange(1, 13), lat=[0.0, 2.5], lon=[30.0, 32.5]),
)

CALLS = dict(
    sweep=lambda: js.sweep(MODEL, GRID, **OPTIONS),
    scenarios=lambda: js.sweep(MODEL, SCENARIOS, **OPTIONS),
    elasticities=lambda: js.elasticities(MODEL, wrt="beta"),
    r0_map=lambda: js.r0_map(MODEL, _CLIMATE),
    threshold_curve=lambda: js.threshold_curve(MODEL, _BOUNDS, lines=3),
    study=lambda: js.study(MODEL, _BOUNDS, samples=16),
    timing=lambda: js.timing(MODEL, "beta", bins=4),
    best_start=lambda: js.best_start(MODEL, "beta", length=30, factor=0.5),
    disease_free=lambda: js.disease_free(MODEL).isel(time=slice(4)),
    simulate=lambda: js.simulate(MODEL, [0, 10, 20], start="2020-01-01"),
    sweep_outcomes=lambda: js.sweep_outcomes(MODEL, dict(beta=[0.1, 0.3]), horizon=20),
    endemic_orbit=lambda: js.endemic_orbit(MODEL).isel(time=slice(4)),
    branch=lambda: js.branch(MODEL, "beta", (0.1, 0.13)),
    frozen_r0=lambda: js.frozen_r0(MODEL, [0, 100, 200]),
    yearly_r0=lambda: js.yearly_r0(MODEL, 2, dict(beta=lambda t: 0.2 + t / 1e4)),
    fit=lambda: js.fit(
        MODEL, _CASES, observe=reported, free=dict(beta=(0.05, 0.5)), samples=8, starts=1
    ).to_dataset(),
    optimal_control=lambda: js.optimal_control(MODEL, cost, **_STEERING).to_dataset(),
    schedules=lambda: js.optimal_control(MODEL, cost, **_STEERING).schedules,
    compare_strategies=lambda: js.compare_strategies(MODEL, cost, **_STEERING).table,
    plain_table=lambda: _CASES.to_frame("cases").rename_axis("day"),
    plain_dataset=lambda: _CLIMATE,
    pulsed_invasion=lambda: js.sweep(PULSED_INVASION, GRID),
    delayed_type=lambda: js.sweep(DELAYED_TYPE, GRID),
    growth_and_outbreak=lambda: js.sweep(MODEL, GRID, growth_rate=True, outbreak="I"),
    outbreak_probability=lambda: js.outbreak_probability(MODEL, [0, 100, 200]),
    monodromy=lambda: js.monodromy(MODEL),
)
