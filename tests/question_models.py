"""Models for type reproduction numbers, invasion numbers and the chance of an outbreak."""

import jax.numpy as jnp

import jaxseason as js


def season(t, swing, peak):
    return 1 + swing * jnp.cos(2 * jnp.pi * (t - peak) / 365)


def two_routes(t, y, p):
    """Hosts catch it from vectors, and from each other."""
    new_h = p.to_hosts * (0.12 * y.Iv + p.c * season(t, 0.5 * p.seasons, 30) * y.Ih) * (1 - y.Ih)
    new_v = p.to_vectors * 0.15 * y.Sv * y.Ih
    rates = dict(
        Ih=new_h - 0.1 * y.Ih,
        Sv=0.4 * season(t, p.swing * p.seasons, 200) - new_v - 0.1 * y.Sv,
        Ev=new_v - 0.2 * y.Ev,
        Iv=0.1 * (y.Ev - y.Iv),
    )
    return rates, dict(Ih=new_h, Ev=new_v)


def strains(t, y, p):
    first = p.beta1 * season(t, p.eps1, p.peak1) * y.I1
    second = p.beta2 * season(t, p.eps2, p.peak2) * y.I2
    new1, new2 = first * (y.S + p.x * y.R2), second * (y.S + p.x * y.R1)
    rates = dict(
        S=p.mu - (first + second + p.mu) * y.S + p.w * (y.R1 + y.R2),
        I1=new1 - (p.gamma1 + p.mu) * y.I1,
        R1=p.gamma1 * y.I1 - (p.x * second + p.w + p.mu) * y.R1,
        I2=new2 - (p.gamma2 + p.mu) * y.I2,
        R2=p.gamma2 * y.I2 - (p.x * first + p.w + p.mu) * y.R2,
    )
    return rates, dict(I1=new1, I2=new2)


def pair(resident, invader, w, x):
    names = [f"{name}{k}" for k in (1, 2) for name in ("beta", "eps", "peak", "gamma")]
    return dict(zip(names, (*resident, *invader), strict=True), w=w, x=x, mu=5e-5)


TWO_ROUTES = js.Model(
    two_routes,
    dict(Ih=0.0, Sv=4.0, Ev=0.0, Iv=0.0),
    ["Ih", "Ev", "Iv"],
    dict(c=0.06, swing=0.8, seasons=1.0, to_hosts=1.0, to_vectors=1.0),
    365.0,
)
STRAINS = js.Model(
    strains,
    dict(S=0.5, I1=0.001, R1=0.499, I2=0.0, R2=0.0),
    ["I1", "I2"],
    pair((0.4, 0.3, 0, 0.2), (0.18, 0.5, 60, 0.1), 0.004, 0.2),
    365.0,
)
BIENNIAL = pair((0.4, 0.05, 0, 0.2), (0.2015, 0.8, 90, 0.1), 0.0005, 0.0)
