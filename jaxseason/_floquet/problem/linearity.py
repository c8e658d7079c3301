"""Whether F and V say what the field does to a few infected.

A floor, a cut-off or a primitive whose derivative at 0 misleads would otherwise change R0 in silence. This
check knows no primitive: it compares the derivative with quotients at small positive infections.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code, kernel
from jaxseason._floquet.batching.loops import Shared, iterate
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Reals, Scalar, Vector
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.breakpoints import Partition, ordinary_state
from jaxseason._floquet.problem.mesh import at_probes
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import doubtful_equations

# As shares of the smallest population. The first nearly always agrees; rounding can spoil it, as in
# 1 − exp(−I), and then a larger one does. The last only shows whether the quotient is closing in.
_INFECTIONS = 1e-10, 1e-7, 1e-4, 1e-1, 1e-13
# The two falls span as many decades. They must agree to this share, or each be this large.
_STEADY_SHARE, _CLEAR_FALL = 0.01, 0.2


class _Ladder(NamedTuple):
    agreed: Array  # for each rate, each new infection, and each infected entry after each pulse
    first: Vector  # the mismatch at the first infection
    fall: Vector  # ln of that at the second over this


@functools.lru_cache(maxsize=256)
def guards(code: Code) -> list[core.JaxprEqn]:
    """The equations that could mislead. Without any, there is nothing to check."""
    system, dtype = code.system, working_dtype()
    y = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in system.shapes.items()}

    def flows(t: Scalar, y: State, inputs: Inputs) -> object:
        return system.rates(t, y, inputs), [system.pulsed(k, y, inputs) for k in range(system.pulses)]

    closed = jax.make_jaxpr(flows)(jax.ShapeDtypeStruct((), dtype), y, code.inputs(code.leaves))
    roles = [(name in system.infected, name not in system.infected) for name in sorted(y)]
    return doubtful_equations(closed, [(False, False), *roles, *[(False, False)] * len(code.leaves)])


def misleading(batch: Batch, found: Partition, wanted: Mask) -> Mask:
    xp, tolerance = batch.xp, max(1e-5, 1e3 * lanes.epsilon())
    if not guards(batch.code):
        return xp.zeros_like(wanted)

    def one_rung(
        context: tuple[Batch, Partition], last: _Ladder, _: Mask, turn: Index
    ) -> tuple[_Ladder, Mask]:
        mismatch = _mismatch(*context, Shared(xp.asarray(_INFECTIONS)[turn]))
        first, final = xp.where(turn == 0, mismatch, last.first), turn == len(_INFECTIONS) - 1
        fall = xp.where(turn == 1, xp.log(mismatch / first), last.fall)
        # A mismatch that falls by the same factor for each decade, like that of I^1.01, is on its way to 0.
        next_fall = xp.log(first / mismatch)
        steady = (fall > tolerance) & (abs(next_fall - fall) < _STEADY_SHARE * fall)
        vanishing = xp.isfinite(fall) & (steady | (xp.minimum(fall, next_fall) > _CLEAR_FALL))
        agreed = last.agreed | xp.where(final, vanishing, ~(mismatch > tolerance))
        return _Ladder(agreed, first, fall), ~lanes.everywhere(agreed) & ~final

    zeros = xp.zeros(((2 + batch.system.pulses) * batch.system.size(batch.system.infected), batch.lanes))
    return wanted & ~lanes.everywhere(
        iterate(one_rung, (batch, found), _Ladder(zeros > 0, zeros, zeros), wanted).agreed
    )


@kernel
def _mismatch(batch: Batch, found: Partition, infection: Shared[Scalar]) -> Vector:
    """Relative, for each row of a `_Ladder`. NaN where the field is not finite."""
    system = batch.system

    def look(k: Index, t: Reals, worst: Array) -> Array:
        return jnp.maximum(worst, batch.map(functools.partial(_compared, system, infection.value, k), t))

    size = system.size(system.infected)
    kind = (jnp.arange((2 + system.pulses) * size) // size)[:, None]
    miss, linear, few, many = at_probes(found, look, jnp.zeros((4, len(kind), batch.lanes)))
    new, beside = kind == 1, jnp.where(kind == 0, jnp.roll(linear, -size, 0), 1.0)
    scale = jnp.where(new, jnp.where(linear > 0, linear, many), linear + beside)
    # Many infect and a few do not at all: no law of incidence does that, but a cut-off does.
    cut_off = new & (linear == 0) & (few == 0) & (many > 0)
    steep = jnp.isinf(linear) & jnp.isfinite(few)  # as a power below 1 is
    return jnp.where(cut_off | steep, jnp.inf, lanes.ratio(miss, scale))


def _compared(system: System, infection: Scalar, k: Index, inputs: Inputs, t: Scalar) -> Array:
    """The sizes of the error, of the derivative, and of the quotients at a small and at a large infection."""
    ordinary, state = ordinary_state(system, inputs), system.state(inputs)
    y = {name: ordinary[name] for name in system.uninfected}
    sizes = jnp.concatenate([jnp.zeros(1), *(state[name].ravel() for name in y)])
    unit = jnp.where((sizes > 0).any(), jnp.where(sizes > 0, sizes, jnp.inf).min(), 1.0)
    weights = 0.5 + lanes.GOLDEN * (jnp.arange(system.size(system.infected)) + 1) * (k + 1) % 1
    x = linearised.parted(system, system.infected, weights)

    def rows(*parts: State) -> Array:
        return jnp.concatenate([part[name].ravel() for part in parts for name in system.infected])

    def quotient(size: Scalar) -> Array:
        z = y | {name: size * x[name] for name in x}
        pulsed = [system.pulsed(j, z, inputs) for j in range(system.pulses)]
        return rows(*system.rates(t, z, inputs), *pulsed) / size

    moved = [pulses.pulsed_infected(system, j, inputs, y, x) for j in range(system.pulses)]
    derivative = rows(*linearised.infected_change(system, inputs, t, y, x), *moved)
    few, many = jax.vmap(quotient)(unit * jnp.stack([infection, 0.1]))
    return abs(jnp.stack([few - derivative, derivative, few, jnp.nan_to_num(many)]))
