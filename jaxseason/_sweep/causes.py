"""Causes of a refusal that its status alone does not tell apart."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import Array, linearised, ordinary_state, sample_times
from jaxseason._tracing.places import listed, place_of
from jaxseason._tracing.roots import roots_of
from jaxseason._tracing.system import Inputs, State, System

_STEEPEST = 1e20  # a slope beyond this is that of a root at 0

_IN_SHARES = (
    "If infection depends only on shares of the population, as in S * I / N, write the model in shares: "
    "start `state` with a sum of 1, put 1 for N, and put the birth rate for the death rate. For example, "
    "S' = b N − β S I / N − d S becomes S' = b − β S I − b S. Otherwise let births balance deaths."
)


def infinite_slope(system: System, inputs: Inputs) -> str:
    """The message for a power below 1 of the infected, or none."""
    if not (roots := roots_of(system, inputs, system.infected)):
        return ""
    ordinary = ordinary_state(system, inputs)
    y, x = ({name: ordinary[name] for name in names} for names in (system.uninfected, system.infected))
    slopes = linearised.infected_change(system, inputs, 0.382 * system.period(inputs), y, x)
    if all((abs(slope) < _STEEPEST).all() for slope in jax.tree.leaves(slopes)):
        return ""
    return (
        f"The field takes a power below 1 of the infected, at {listed(map(place_of, roots))}. Its slope at 0 "
        "is infinite, so the rates of a few infected have no limit, and there is no R0. Use a power of 1, or "
        "let the power begin at some number of cases I0, as in `y.I * (y.I + I0) ** (alpha - 1)`."
    )


def unbalanced_population(system: System, inputs: Inputs, *, growing: bool) -> str:
    """The message for uninfected whose births and deaths are both in proportion to them, or none."""
    names, period = system.uninfected, system.period(inputs)
    if not names or system.pulses_change(names):
        return ""
    ordinary = ordinary_state(system, inputs)
    y = jnp.concatenate([ordinary[name].ravel() for name in names])

    def rates(y: Array, t: Array) -> Array:
        found: State = linearised.free_rates(system, inputs, t, linearised.parted(system, names, y))
        return jnp.concatenate([found[name].ravel() for name in names])

    def mean_rates(y: Array) -> Array:
        return jax.vmap(rates, (None, 0))(y, sample_times(period)).mean(0)

    once, twice, jacobian = jax.jit(lambda: (mean_rates(y), mean_rates(2 * y), jax.jacfwd(mean_rates)(y)))()
    # Those whose rates double with the population, and that nothing else feeds or drains.
    free, jacobian = np.isclose(twice, 2 * once, 1e-9, 0), np.asarray(jacobian)
    for _ in free:
        free &= ~jacobian[:, ~free].any(1)
    if not np.isfinite(block := jacobian[np.ix_(free, free)]).all() or not free.any():
        return ""
    growth, vectors = np.linalg.eig(block)
    leading = growth.real.argmax()
    change = growth.real[leading] * float(period)
    if not (change > 1e-8 if growing else change < -1e-8):
        return ""
    name = np.array(system.labels(names))[free][abs(vectors[:, leading]).argmax()]
    fate = "grows without bound" if growing else "shrinks for ever, until it has died out"
    return (
        f"Without disease the population {name} {fate}: its births and deaths are both in proportion to it, "
        f"and do not balance. {_IN_SHARES}"
    )
