import jax.numpy as jnp
import jaxseason as js

def fever(t, y, p):
    spraying = (t - p.spray_start) % 365 < 60
    d = p.death * jnp.where(spraying, 2.0, 1.0)
    hatching = p.hatch * (1 + p.eps * jnp.cos(2 * jnp.pi * t / 365))
    people, mosquitoes = p.a * p.b * y.V * y.S, p.a * p.c * y.I * y.M
    rates = dict(S=p.gamma * y.I - people, I=people - p.gamma * y.I,
                 M=hatching - mosquitoes - d * y.M, V=mosquitoes - d * y.V)
    return rates, dict(I=people, V=mosquitoes)  # all rates, and the new infections

model = js.Model(
    fever,
    state=dict(S=1.0, I=0.0, M=1.0, V=0.0),
    infected=("I", "V"),
    params=dict(a=0.25, b=0.3, c=0.3, gamma=0.1, death=0.1,
                hatch=0.22, eps=0.9, spray_start=150.0),
    period=365.0,
    jumps=lambda p: (p.spray_start, p.spray_start + 60),
    about=dict(hatch=js.Parameter("mosquitoes hatched for each person", "1/day"),
               eps=js.Parameter("strength of the seasons")),
)
