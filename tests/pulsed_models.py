"""Models with pulses, and SciPy code that shares nothing with the package."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxseason as js


def season(t, size, peak=None):
    xp = np if isinstance(t, float) else jnp
    return 1 + size * xp.cos(2 * np.pi * (t if peak is None else t - peak) / 365)


def sir(t, y, p):
    new = p.beta * season(t, p.eps) * y.S * y.I
    rates = dict(S=p.mu * (1 - y.S) - new, I=new - (p.gamma + p.mu) * y.I, R=p.gamma * y.I - p.mu * y.R)
    return rates, dict(I=new)


def seir(t, y, p):
    new = 0.3 * season(t, 0.6) * y.S * y.I
    rates = dict(
        S=0.001 * (1 - y.S) - new, E=new - 0.126 * y.E, I=0.125 * y.E - 0.101 * y.I, R=0.1 * y.I - 0.001 * y.R
    )
    return rates, dict(E=new)


def host_vector(t, y, p):
    new_h, new_v = 0.12 * y.Iv * (1 - y.Ih), 0.15 * y.Sv * y.Ih
    rates = dict(
        Ih=new_h - 0.1 * y.Ih,
        Ev=new_v - 0.2 * y.Ev,
        Iv=0.1 * (y.Ev - y.Iv),
        Sv=0.4 * season(t, 0.8, 200) - new_v - 0.1 * y.Sv,
    )
    return rates, dict(Ih=new_h, Ev=new_v)


def herd(t, y, p):
    new = 5e-5 * season(t, 0.5, 200) * y.S * y.I
    return dict(S=-new - 0.002 * y.S, I=new - 0.052 * y.I, R=0.05 * y.I - 0.002 * y.R), dict(I=new)


def births(y, p):
    young = 3 / (1 + (y.S + y.I + y.R) / 500)
    return dict(S=y.S + young * (y.S + y.R + (1 - p.v) * y.I), I=y.I + young * p.v * y.I)


def vaccinate(y, share):
    return dict(S=(1 - share) * y.S, R=y.R + share * y.S)


def spray(y, share):
    return dict(Sv=(1 - share) * y.Sv, Ev=(1 - share) * y.Ev, Iv=(1 - share) * y.Iv)


SIR = js.Model(
    sir,
    dict(S=1.0, I=0.0, R=0.0),
    ["I"],
    dict(beta=0.3, eps=0.6, mu=0.001, gamma=0.1, day=100.0, coverage=0.5),
    365,
    pulses=[js.Pulse("day", lambda y, p: vaccinate(y, p.coverage))],
)
SEIR = js.Model(
    seir,
    dict(S=1.0, E=0.0, I=0.0, R=0.0),
    ["E", "I"],
    {},
    365,
    pulses=[js.Pulse(0, lambda y, p: vaccinate(y, 0.3)), js.Pulse(200, lambda y, p: vaccinate(y, 0.4))],
)
SPRAYED = js.Model(
    host_vector,
    dict(Ih=0.0, Ev=0.0, Iv=0.0, Sv=4.0),
    ["Ih", "Ev", "Iv"],
    dict(first=150.0, second=210.0, kill=0.8),
    365,
    pulses=[js.Pulse("first", lambda y, p: spray(y, p.kill)), js.Pulse("second", lambda y, p: spray(y, 0.6))],
)
HERD = js.Model(herd, dict(S=1000.0, I=0.0, R=0.0), ["I"], dict(v=0.0), 365, pulses=[js.Pulse(90, births)])


def scipy_run(model, times, params=None, state=None):
    """The compartments at these times, each just before any pulse, for a model of scalars."""
    p, start = SimpleNamespace(**model.params | (params or {})), model.state | (state or {})

    def named(values):
        return SimpleNamespace(**dict(zip(start, values, strict=True)))

    def rates(t, values):
        return [model.field(float(t), named(values), p)[0][name] for name in start]

    events = [
        (vars(p).get(pulse.time, pulse.time) % 365 + 365 * year, pulse.change)
        for year in range(int(times[-1] // 365) + 1)
        for pulse in model.pulses
    ]
    stops = sorted({*times, *(t for t, _ in events if times[0] <= t < times[-1])})
    values, rows = list(start.values()), {}
    for t, later in zip(stops, [*stops[1:], None], strict=True):
        rows[t] = values
        for change in (change for when, change in events if when == t):
            values = list((vars(named(values)) | change(named(values), p)).values())
        if later is not None:
            values = solve_ivp(rates, (t, later), values, "DOP853", rtol=1e-11, atol=1e-40).y[:, -1]
    return dict(zip(start, np.array([rows[t] for t in times]).T, strict=True))
