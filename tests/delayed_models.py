"""Models with delays that several tests share, so that they share their compiled kernels too."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxseason as js

OMEGA = 2 * jnp.pi / 365


def season(t, size, peak):
    return 1 + size * jnp.cos(OMEGA * (t - peak))


def wave(t, size, peak):
    """`season`, in NumPy."""
    return 1 + size * np.cos(OMEGA * (t - peak))


def latency(t, y, p):
    def incidence(t, y):
        return p.beta * season(t, p.eps, 0) * y.S * y.I

    new = jnp.exp(-0.005 * p.tau) * incidence(t - p.tau, js.past(y, p.tau))
    rates = dict(S=0.005 * (season(t, p.births, 30) - y.S) - incidence(t, y), I=new - p.gamma * y.I)
    return rates, dict(I=new)


LATENCY = js.Model(
    latency, dict(S=1.0, I=1e-3), "I", dict(beta=0.25, eps=0.8, births=0.6, tau=20.0, gamma=0.105), 365.0
)


def incubation(t, y, p):
    def lag(t):
        return p.tau * season(t, p.swing, 80)

    def bites(t):
        return p.a * season(t, 0.4, 200)

    then, tau = js.past(y, lag(t)), lag(t)
    new_h = 0.4 * bites(t) * y.Iv
    new_v = (1 - jax.grad(lag)(t)) * jnp.exp(-0.1 * tau) * 0.5 * bites(t - tau) * then.Sv * then.Ih
    rates = dict(
        Ih=new_h - 0.1 * y.Ih,
        Iv=new_v - 0.1 * y.Iv,
        Sv=0.4 * season(t, 0.8, 170) - 0.1 * y.Sv - 0.5 * bites(t) * y.Sv * y.Ih,
    )
    return rates, dict(Ih=new_h, Iv=new_v)


INCUBATION = js.Model(
    incubation, dict(Ih=1e-3, Iv=0.0, Sv=4.0), ("Ih", "Iv"), dict(a=0.3, tau=14.0, swing=0.6), 365.0
)


def maturation(t, y, p):
    """Mosquitoes that hatch after `youth`, an incubation of `tau`, and spraying in a window of the year."""
    parents, then = js.past(y, p.youth), js.past(y, p.tau)
    adults = parents.Sv + parents.Iv
    hatched = p.eggs * season(t - p.youth, 0.5, 150) * adults * jnp.exp(-adults / 10 - 0.05 * p.youth)
    death = p.death + p.spray * ((t - p.start) % 365 < 60)
    new_h, new_v = 0.1 * y.Iv * y.Sh / p.humans**2, 0.05 * jnp.exp(-0.1 * p.tau) * then.Sv * then.Ih
    rates = dict(
        Sh=0.1 * y.Ih - new_h,
        Ih=new_h - 0.1 * y.Ih,
        Sv=hatched - 0.05 * y.Sv * y.Ih - death * y.Sv,
        Iv=new_v - death * y.Iv,
    )
    return rates, dict(Ih=new_h, Iv=new_v)


MATURATION = js.Model(
    maturation,
    lambda p: dict(Sh=p.humans, Ih=0.0, Sv=p.mosquitoes, Iv=0.0),
    ("Ih", "Iv"),
    dict(eggs=0.6, youth=12.0, tau=9.0, death=0.1, spray=0.08, start=100.0, humans=1.0, mosquitoes=3.0),
    365.0,
    jumps=lambda p: (p.start, p.start + 60),
)


def maturation_rates(p, divisor=1.0):
    """The same for `method_of_steps`, with the new infections divided; and the times of its kinks."""

    def rates(t, y, at):
        (Sh, Ih, Sv, Iv), then = y, at(t - p["tau"]) if p["tau"] else y
        adults = at(t - p["youth"])[2:].sum()
        hatched = (
            p["eggs"] * wave(t - p["youth"], 0.5, 150) * adults * np.exp(-adults / 10 - 0.05 * p["youth"])
        )
        death = p["death"] + p["spray"] * ((t - p["start"]) % 365 < 60)
        new_h, new_v = 0.1 * Iv * Sh / divisor, 0.05 * np.exp(-0.1 * p["tau"]) * then[2] * then[1] / divisor
        return [0.1 * Ih - new_h, new_h - 0.1 * Ih, hatched - 0.05 * Sv * Ih - death * Sv, new_v - death * Iv]

    stops = np.array([0, *np.add.outer(365 * np.arange(3), [p["start"], p["start"] + 60]).ravel()])
    for _ in range(3):
        stops = np.unique(np.add.outer(stops, [0, p["youth"], p["tau"]]))
    return rates, stops
