"""Models with many groups: towns, a ring of towns, and ages within towns."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxseason as js
from benchmarks import equations

Flows = tuple[dict[str, Array], dict[str, Array]]

_SEIRS = dict(beta=0.3, eps=0.5, mu=4e-5, waning=0.002, sigma=0.2, gamma=0.2)


def _season(t: Array, p: SimpleNamespace) -> Array:
    return 1 + p.eps * jnp.cos(2 * jnp.pi * (t - p.peak) / 365)


def _seirs(y: SimpleNamespace, p: SimpleNamespace, new: Array) -> dict[str, Array]:
    return dict(
        S=p.mu * (p.size - y.S) - new + p.waning * y.R,
        E=new - (p.sigma + p.mu) * y.E,
        I=p.sigma * y.E - (p.gamma + p.mu) * y.I,
        R=p.gamma * y.I - (p.mu + p.waning) * y.R,
    )


def _empty(susceptible: np.ndarray) -> dict[str, np.ndarray]:
    return dict(S=susceptible, E=0 * susceptible, I=0 * susceptible, R=0 * susceptible)


def mixing_towns(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    new = p.beta * _season(t, p) * y.S * (p.mixing @ (y.I / (y.S + y.E + y.I + y.R)))
    return _seirs(y, p, new), dict(E=new)


def towns(count: int = 50) -> js.Model:
    """Each infects all others, the less the farther they lie, and has a season of its own."""
    places, size = equations.places(count), np.full(count, 1e4)
    params = _SEIRS | dict(peak=120 * places[:, 0], mixing=equations.nearness(places), size=size)
    return js.Model(mixing_towns, _empty(size), ["E", "I"], params, 365.0)


def travelling_towns(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    new = p.beta * p.risk * _season(t, p) * y.S * y.I / (y.S + y.E + y.I + y.R)
    rates = _seirs(y, p, new)
    for name in rates:
        here = getattr(y, name)
        rates[name] += p.travel * (jnp.roll(here, 1) + jnp.roll(here, -1) - 2 * here)
    return rates, dict(E=new)


def ring(count: int) -> js.Model:
    """People travel between neighbours. The towns differ at random in their risk and their season."""
    draws, size = np.random.default_rng(0).random((count, 2)), np.full(count, 1e4)
    params = _SEIRS | dict(risk=0.8 + 0.4 * draws[:, 0], peak=120 * draws[:, 1], travel=0.01, size=size)
    return js.Model(travelling_towns, _empty(size), ["E", "I"], params, 365.0)


def ageing_towns(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    share = y.I / (y.S + y.E + y.I + y.R)
    new = p.beta * _season(t, p)[:, None] * y.S * (p.mixing @ share @ p.contacts.T)
    births = p.births * (1 + p.birth_swing * jnp.cos(2 * jnp.pi * (t - 250) / 365))
    rates = dict(
        S=births - new + p.waning * y.R - p.vaccination * y.S,
        E=new - p.sigma * y.E,
        I=p.sigma * y.E - p.gamma * y.I,
        R=p.gamma * y.I - p.waning * y.R + p.vaccination * y.S,
    )
    for name in rates:
        here = getattr(y, name)
        rates[name] += here @ p.ageing.T + p.travel * (p.journeys @ here) - p.mu * here
    return rates, dict(E=new)


def ages_in_towns(count: int = 10) -> js.Model:
    """Six ages in each town. Births follow the seasons, and people age, travel and are vaccinated."""
    places, years = equations.places(count), np.array([1, 4, 10, 15, 30, np.inf])
    onward, near, gaps = (
        1 / (365 * years),
        equations.nearness(places),
        abs(np.arange(6)[:, None] - np.arange(6)),
    )
    params = _SEIRS | dict(
        beta=0.45,
        peak=120 * places[:, 0],
        mixing=near,
        contacts=np.exp(-gaps) / np.exp(-gaps).sum(1, keepdims=True),
        births=np.outer(0.2 + 0.4 * places[:, 1], np.arange(6) == 0),
        birth_swing=0.3,
        ageing=np.diag(onward[:-1], -1) - np.diag(onward),
        journeys=near.T - np.eye(count),
        travel=1e-3,
        vaccination=5e-4,
    )
    return js.Model(ageing_towns, _empty(np.full((count, 6), 1500.0)), ["E", "I"], params, 365.0)


def late_infection(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> Flows:
    new = 0.2 * (1 + p.eps * jnp.cos(2 * jnp.pi * (t - p.lag) / 365)) * js.past(y, p.lag).I
    return dict(I=new - 0.1 * y.I), dict(I=new)


# One compartment, but a lag of nearly a period makes its history large.
LONG_LAG = js.Model(late_infection, dict(I=0.0), ["I"], dict(eps=0.8, lag=330.0), 365.0)
