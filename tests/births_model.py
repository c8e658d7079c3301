"""A model for the tests of sensitivity. Its births are seasonal, and its R0 has a closed form."""

import jax.numpy as jnp
import numpy as np

import jaxseason as js

W = 2 * np.pi / 365


def births(t, y, p):
    suitability = (1 - p.x**2) * jnp.where(p.x > p.cliff, 0.1, 1.0)
    infection = p.beta * suitability * (1 + p.eps * jnp.cos(W * t)) * y.S * y.I
    rates = dict(
        S=p.birth * (1 + p.pulse * jnp.sin(W * t)) - p.mu * y.S - infection, I=infection - p.gamma * y.I
    )
    return rates, dict(I=infection)


PARAMS = dict(beta=0.15, gamma=0.1, birth=0.02, mu=0.02, eps=0.5, pulse=0.8, x=0.2, cliff=2.0)
ABOUT = dict(beta=js.Parameter("transmission rate", "1/day", (0.05, 0.2)), x=js.Parameter(range=(-0.5, 0.5)))
model = js.Model(births, dict(S=1.0, I=1e-3), ["I"], PARAMS, 365.0, about=ABOUT)


def susceptible(t):
    mu = PARAMS["mu"]
    wave = (mu * np.sin(W * t) - W * np.cos(W * t)) / (mu**2 + W**2)
    return PARAMS["birth"] * (1 / mu + PARAMS["pulse"] * wave)


def exact(**given):
    """With one infected compartment, R0 is the mean of F over the mean of V."""
    p = PARAMS | given
    contact = 1 / p["mu"] - p["eps"] * p["pulse"] * W / (2 * (p["mu"] ** 2 + W**2))
    return p["beta"] * (1 - p["x"] ** 2) * p["birth"] * contact / p["gamma"]
