"""The calls whose results the release wrote into `released/`. Changing one means writing them again."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import jaxseason as js

RELEASED = Path(__file__).parent / "released"


def sis(t, y, p):
    season = 1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)
    warmth = 1.0 if p.temperature is None else p.temperature(t) / 25
    new = p.beta * season * warmth * y.S * y.I
    return dict(S=p.mu * (1 - y.S) - new + p.gamma * y.I, I=new - (p.gamma + p.mu) * y.I), dict(I=new)


def exact_r0(beta, gamma):
    """With one infected compartment, the mean of transmission over the rate of exit."""
    return beta / (gamma + 0.01)


def cost(t, y, p):
    return y.I + 10 * (p.gamma - 0.1) ** 2


def reported(t, y, p):
    return 1000 * sis(t, y, p)[1]["I"]


PARAMS = dict(beta=0.2, eps=0.3, gamma=0.1, mu=0.01, temperature=None)
MODEL = js.Model(sis, dict(S=0.99, I=0.01), ["I"], PARAMS, 365.0)
GRID = dict(beta=[-0.1, 0.1, 0.3], gamma=[0.05, 0.2])  # a negative beta is flagged
STORE_GRID = dict(beta=np.arange(1, 35) / 100, gamma=np.arange(5, 37) / 100)  # enough for two chunks
OPTIONS = dict(gradients=["beta", "gamma"], averaged=True)

_BOUNDS = dict(beta=(0.05, 0.3), gamma=(0.05, 0.2))
_STEERING = dict(controls=dict(gamma=(0.1, 0.3)), horizon=20, intervals=4)
_CASES = pd.Series([18, 35, 58, 110, 169, 240], 7.0 * np.arange(1, 7))
_CLIMATE = xr.Dataset(
    dict(temperature=(("month", "lat", "lon"), np.full((12, 2, 2), [[15.0, 20.0], [25.0, np.nan]]))),
    dict(month=np.arange(1, 13), lat=[0.0, 2.5], lon=[30.0, 32.5]),
)


def sweep_into(store):
    return js.sweep(MODEL, STORE_GRID, store=store, **OPTIONS)


CALLS = dict(
    sweep=lambda: js.sweep(MODEL, GRID, **OPTIONS),
    scenarios=lambda: js.sweep(
        MODEL, pd.DataFrame(dict(plan=["none", "treat"], beta=[0.2, 0.2], gamma=[0.1, 0.3])), **OPTIONS
    ),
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
)
