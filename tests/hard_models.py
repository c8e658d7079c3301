"""Ordinary models on which R0 codes go wrong."""

import jax.numpy as jnp
import numpy as np

import jaxseason as js


def season(t, p):
    return 1 + p.eps * jnp.cos(2 * jnp.pi * (t - p.peak) / p.year)


def sir_rates(new, y, p):
    return dict(S=-new, I=new - p.gamma * y.I, R=p.gamma * y.I), dict(I=new)


def sir(t, y, p):
    return sir_rates(p.beta * season(t, p) * y.S * y.I / (y.S + y.I + y.R), y, p)


def mass_action(t, y, p):
    return sir_rates(p.beta * season(t, p) * y.S * y.I, y, p)


def pulse(t, y, p):
    on = (t % 365 >= p.start) & (t % 365 < p.start + p.length)
    return sir_rates(jnp.where(on, p.beta, 0.0) * y.S * y.I / (y.S + y.I + y.R), y, p)


def seir(t, y, p):
    new = p.beta * season(t, p) * y.S * y.I
    rates = dict(
        S=p.births - new - p.mu * y.S,
        E=new - (p.sigma + p.mu) * y.E + p.imported,
        I=p.sigma * y.E - (p.gamma + p.mu) * y.I,
        R=p.gamma * y.I - p.mu * y.R,
    )
    return rates, dict(E=new)


def two_strains(t, y, p):
    a, b = p.beta_a * season(t, p) * y.S * y.A, p.beta_b * y.S * y.B
    return dict(S=-a - b, A=a - 0.1 * y.A, B=b - 0.2 * y.B), dict(A=a, B=b)


def host_vector(t, y, p):
    s = p.scale * (1 + jnp.cos(2 * jnp.pi * t))
    hosts, vectors = 0.65 * s * y.V * (1 - y.H), 0.3 * s * y.H * (1 - y.V)
    return dict(H=hosts - 2.1 * y.H, V=vectors - 0.1 * y.V), dict(H=hosts, V=vectors)


def ages(t, y, p):
    new = p.beta * season(t, p) * y.S * (p.contact @ y.I)
    return dict(S=-new, E=new - 0.25 * y.E, I=0.25 * y.E - 0.2 * y.I, R=0.2 * y.I), dict(E=new)


_YEAR = dict(year=365.0, peak=0.0)
_TOWN = dict(S=990.0, I=10.0, R=0.0)
_AGE = np.arange(16)

SIR = js.Model(sir, _TOWN, ["I"], dict(beta=0.3, eps=0.8, gamma=0.1, **_YEAR), "year")
MASS_ACTION = js.Model(mass_action, dict(S=1000.0, I=0.0, R=0.0), ["I"], SIR.params | dict(beta=3e-4), "year")
UNDECLARED_PULSE = js.Model(pulse, _TOWN, ["I"], dict(beta=20.0, start=100.0, length=1.0, gamma=0.1), 365.0)
PULSE = UNDECLARED_PULSE.replace(jumps=lambda p: (p.start, p.start + p.length))
SEIR = js.Model(
    seir,
    dict(S=0.3, E=0.0, I=1e-4, R=0.7),
    ["E", "I"],
    dict(beta=0.2, eps=0.5, sigma=0.125, gamma=0.1, births=4e-5, mu=4e-5, imported=0.0, **_YEAR),
    365.0,
)
TWO_STRAINS = js.Model(
    two_strains,
    dict(S=1.0, A=0.0, B=0.0),
    ["A", "B"],
    dict(beta_a=0.15, beta_b=0.30002, eps=0.9, **_YEAR),
    365.0,
)
HOST_VECTOR = js.Model(host_vector, dict(H=0.01, V=0.0), ["H", "V"], dict(scale=1.0), 1.0)
AGES = js.Model(
    ages,
    dict(S=np.full(16, 1 / 16), E=np.zeros(16), I=np.zeros(16), R=np.zeros(16)),
    ["E", "I"],
    dict(beta=0.6, eps=0.4, contact=(1 + _AGE[:, None] / 8) / (1 + abs(_AGE[:, None] - _AGE)), **_YEAR),
    365.0,
)


def boom_and_bust(t, y, p):
    """Vectors persist if and only if `trend` is positive, however far they swing."""
    growth = p.trend + p.swing * jnp.sin(2 * jnp.pi * t / 365)
    new = p.beta * y.N * y.I
    return dict(N=(growth - y.N) * y.N, I=new - 0.01 * y.I), dict(I=new)


# The mean of N is `trend`, so R0 = beta × trend / 0.01.
BOOM_AND_BUST = js.Model(
    boom_and_bust, dict(N=1e-3, I=0.0), ["I"], dict(trend=0.01, swing=0.1, beta=2.0), 365.0
)
