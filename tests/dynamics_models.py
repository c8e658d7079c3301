"""Small models for the tests of simulations and orbits. Each is compiled once for them all."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxseason as js


def seirs(t, y, p):
    """Births balance deaths, so the population is conserved. A pulse and a declared window scale β."""
    season = 1 + p.eps * jnp.cos(2 * jnp.pi * t / p.period)
    pulse = jnp.where((t - 100.2) % p.period < 0.001 * p.period, p.pulse, 0.0)
    window = jnp.where((t - p.opens) % p.period < p.period / 10, p.factor, 1.0)
    population = y.S + y.E + y.I + y.R
    new = (p.beta * season * window + pulse) * y.S * y.I / population
    rates = dict(
        S=p.mu * population - new - p.mu * y.S + p.waning * y.R - p.drain,
        E=new - (p.sigma + p.mu) * y.E,
        I=p.sigma * y.E - (p.gamma + p.mu) * y.I,
        R=p.gamma * y.I - (p.mu + p.waning) * y.R + p.boom * y.R**2,
    )
    return rates, dict(E=new)


SEIRS = js.Model(
    seirs,
    state=dict(S=1 - 1e-4, E=0.0, I=1e-4, R=0.0),
    infected=("E", "I"),
    params=dict(beta=0.2, eps=0.5, sigma=0.125, gamma=0.1, mu=4e-5, waning=0.0, period=365.0)
    | dict(pulse=0.0, opens=200.0, factor=1.0, drain=0.0, boom=0.0),
    period="period",
    jumps=lambda p: [p.opens, p.opens + p.period / 10],
)


def linear(t, y, p):
    new = p.beta * y.I
    return dict(I=new - p.gamma * y.I), dict(I=new)


LINEAR = js.Model(linear, state=dict(I=1.0), infected=("I",), params=dict(beta=0.1, gamma=0.1), period=365.0)


def by_scipy(rates, state, times, edges=()):
    """`rates(t, y)` integrated piece by piece between `edges`. One row a time."""
    stops = np.unique([*times, *(edge for edge in edges if times[0] < edge < times[-1])])
    path = [np.asarray(state, float)]
    for begin, end in itertools.pairwise(stops):

        def inside(t, y, begin=begin, end=end):
            return rates(np.clip(t, begin + 1e-10, end - 1e-10), y)

        floor = 1e-22 * np.abs(path[0]).max()
        path.append(solve_ivp(inside, (begin, end), path[-1], "DOP853", rtol=1e-11, atol=floor).y[:, -1])
    return np.array(path)[np.isin(stops, times)]
