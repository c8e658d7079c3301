"""Gradients by implicit differentiation: of the root through the Perron vectors, and of the orbit.

With v and w the right and left Perron vectors, d ln ρ = wᵀ dW v / (ρ wᵀv). The root keeps ln ρ = 0, so

    dR0/dθ = −(∂ ln ρ/∂θ) / (∂ ln ρ/∂λ).

One adjoint period map gives both, and the cotangent μ of the orbit's start y. That start solves y = P(y, θ),
so a second one, from (1 − ∂P/∂y)⁻ᵀ μ, adds what the parameters do by moving the orbit. Neither costs more for
many parameters than for one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, gradient_kernel
from jaxseason._floquet.batching.loops import choose, iterate, namespace, where_needed
from jaxseason._floquet.batching.shapes import Array, Gradients, Index, Mask, Matrix, Reals, Vector
from jaxseason._floquet.methods.adjoint import SLOW_PACE, Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.discretisation import Along, RungeKutta
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.problem import Problem, starting_state
from jaxseason._floquet.quantities.dominant_block import CYCLE_TESTS, DominantBlock
from jaxseason._floquet.quantities.quantity import Gradient, OnMesh, no_gradient
from jaxseason._floquet.spectral import blocks

_TIPPED = 0.1  # as an elasticity. A true imbalance gives thousands, and rounding next to nothing


class Aim(NamedTuple):
    """The value that is differentiated, as a function of an `Objective`."""

    objective: Objective
    value: Reals
    unit: Reals
    zero: Mask  # it is an R0 of 0, so it has no Perron vectors
    means: Averages | None  # needed where the value is `zero`, or blocks may be taken apart
    is_rate: Static[bool] = Static(False)  # it is the objective over the period, and not the divisor of F

    def chain_rule(self, period: Reals, by_infection: Reals) -> tuple[Reals, Reals]:
        """The factor from the objective's gradient to the value's, and the cotangent of the period.

        `by_infection` is the objective's derivative by the factor on F.
        """
        if self.is_rate.value:
            return 1 / period, -self.value
        return self.value / (by_infection * self.objective.infection), namespace(period).zeros_like(period)


class Gathered(NamedTuple):
    """What adjoint period maps have gathered."""

    direct: Vector  # the cotangent of y at t = 0, before the orbit is closed
    gradients: Gradients
    infection: Reals
    endless: Gradients  # see `without_endless`
    cycles: Gradients = ()  # not 0 by a parameter that would join other blocks to the dominant one


def implicit_gradient(
    method: RungeKutta, wrt: tuple[int, ...], here: OnMesh, aim: Aim, wanted: Mask
) -> Gradient:
    """Each lane's derivative of its value by the leaves `wrt`."""
    if method.reachable(here.along) is None:
        return _by_adjoints(method, wrt, here, aim, wanted)[0]

    def attempt(context: tuple[OnMesh, Aim], _: Gradient, going: Mask, turn: Index) -> tuple[Gradient, Mask]:
        """The adjoint of a subdominant irreducible block may overflow. Then the blocks are decoupled."""
        (here, aim), xp = context, namespace(going)
        assert aim.means is not None
        own, known = method.reachable(here.along), blocks.reachability(*aim.means[:2])
        along = method.taken_apart(here.along, xp.where(turn == 0, own, known))
        found, finite = _by_adjoints(method, wrt, here._replace(along=along), aim, going)
        return found, (turn == 0) & ~finite & lanes.anywhere(own != known)

    return iterate(attempt, (here, aim), no_gradient(here.problem, wrt), wanted)


def _by_adjoints(
    method: RungeKutta, wrt: tuple[int, ...], here: OnMesh, aim: Aim, wanted: Mask
) -> tuple[Gradient, Mask]:
    """Also tells where the cotangents have stayed finite."""
    problem, orbit, xp = here.problem, here.orbit, here.problem.batch.xp
    seasonal, size = linearised.is_seasonal(problem.batch), len(aim.objective.right)
    y, response = as_gradients_see_it(problem, orbit)
    reachable = method.reachable(here.along)
    block = None if reachable is None else DominantBlock.of(aim.objective, reachable)
    aim = aim._replace(objective=block.restricted(aim.objective)) if block else aim

    def one_period(
        context: tuple[Along, Orbit, Matrix, Aim, DominantBlock | None],
        last: Gathered,
        _: Mask,
        column: Index,
    ) -> tuple[Gathered, Mask]:
        along, orbit, response, aim, block = context
        # After the objective's periods, one closes the orbit, and one more follows what a population
        # conserves. The `DominantBlock`'s tests come last.
        columns = xp.where(aim.zero, size, 1)
        periods = columns + seasonal * (1 + orbit.closed)
        direct, testing = column < columns, column >= periods
        conserved = (column > columns) & ~testing
        y, response = choose(conserved, (orbit.y, memory_horizon() * orbit.memory), (along.y, response))
        closing = (~direct & ~testing) * lanes.apply(lanes.transposed(response), last.direct)
        objective = _objective(aim, column)
        if block:
            objective = choose(testing, block.cycle_test(column == periods, objective.period), objective)
        back = method.adjoint(along._replace(y=y), wrt, objective, closing)
        gathered = last._replace(
            direct=last.direct + direct * back.y,
            gradients=plus(last.gradients, back.gradients),
            infection=last.infection + back.infection,
        )
        gathered = choose(conserved, last._replace(endless=back.gradients), gathered)
        if not block:
            return gathered, column + 1 < periods
        by_orbit = lanes.total(abs(back.y))
        cycles = plus(last.cycles, tuple(abs(x) + by_orbit for x in back.gradients))
        tests = CYCLE_TESTS * lanes.anywhere(block.inside == 0)
        return choose(testing, last._replace(cycles=cycles), gathered), column + 1 < periods + tests

    zeros, zero = _zeros(problem.batch, wrt), xp.zeros(problem.batch.lanes)
    context = here.along._replace(y=y), orbit, response, aim, block
    blank = Gathered(xp.zeros_like(y), zeros, zero, zeros, zeros if block else ())
    gathered = iterate(one_period, context, blank, wanted)
    scale, of_period = aim.chain_rule(problem.period, gathered.infection)
    gradients = whole_gradients(wrt, problem, orbit, gathered, of_period, aim.unit / scale)
    if block:
        gradients = tuple(
            xp.where(c == 0, x, xp.nan) for x, c in zip(gradients, gathered.cycles, strict=True)
        )
    # R0 = 0 has no derivative by a parameter that would close a cycle of infection.
    gradients = tuple(xp.where(aim.zero, xp.where(x == 0, 0.0, xp.nan), scale * x) for x in gradients)
    gradients = tuple(xp.where(xp.isfinite(x), x, xp.nan) for x in gradients)
    closing = seasonal * lanes.apply(lanes.transposed(response), gathered.direct)
    return Gradient(gradients, closing), xp.isfinite(gathered.infection)


def whole_gradients(
    wrt: tuple[int, ...], problem: Problem, orbit: Orbit, gathered: Gathered, of_period: Reals, unit: Reals
) -> Gradients:
    """`of_period` is the period's cotangent, and `unit` the slope of an elasticity of 1 by a value of 1."""
    gradients = plus(gathered.gradients, outside_period_maps(wrt, problem, orbit, gathered.direct, of_period))
    seasonal = linearised.is_seasonal(problem.batch)
    endless = gathered.endless if seasonal else _endless_at_rest(wrt, problem, orbit, gathered.direct)
    return without_endless(wrt, problem, gradients, endless, unit)


def as_gradients_see_it(problem: Problem, orbit: Orbit) -> tuple[Vector, jax.Array]:
    """The orbit's start and response as the gradient must see them.

    Where the parameters decide how a closed population shares itself out, the start's distance from the orbit
    acts as a faint, lasting push, which the conserved directions gather for a long time.
    """
    horizon = memory_horizon() * (1.0 if linearised.is_seasonal(problem.batch) else problem.period)
    response = orbit.damped_response
    y = orbit.y + orbit.closed * lanes.apply(response, problem.start - orbit.y) / horizon
    return y, response + horizon * orbit.memory


def memory_horizon() -> float:
    """The periods for which a closed population gathers a push."""
    return lanes.epsilon() ** -0.45


def _endless_at_rest(wrt: tuple[int, ...], problem: Problem, orbit: Orbit, direct: Vector) -> Gradients:
    """The part of the gradient that grows with the horizon, where the orbit is an equilibrium."""

    def gathered(context: tuple[Batch, Reals, Orbit, Vector], _: Mask) -> Gradients:
        batch, period, orbit, direct = context
        of_rates = memory_horizon() * period * lanes.apply(lanes.transposed(orbit.memory), direct)
        return through_set_up(batch, Static(wrt), period, orbit.y, 0 * direct, of_rates, 0 * period)

    batch = problem.batch
    return where_needed(orbit.closed, gathered, (batch, problem.period, orbit, direct), _zeros(batch, wrt))


def without_endless(
    wrt: tuple[int, ...], problem: Problem, gradients: Gradients, endless: Gradients, unit: Reals
) -> Gradients:
    """NaN by a parameter that tips the balance of a closed population, whose size then drifts without end.

    `endless` is the part of the gradient that grows with the horizon. Where it is small, it is the mesh's own
    drift, and is taken out.
    """
    xp = problem.batch.xp

    def checked(k: int, slope: Array, part: Array) -> Array:
        leaf = problem.batch.leaf(k)
        effect = abs(part * xp.where(leaf == 0, 1 / problem.period, leaf))
        tipped = (effect > _TIPPED * abs(unit)) & (abs(part) > _TIPPED * abs(slope))
        return xp.where(tipped, xp.nan, slope - part)

    return tuple(map(checked, wrt, gradients, endless))


def outside_period_maps(
    wrt: tuple[int, ...], problem: Problem, orbit: Orbit, direct: Vector, of_period: Reals
) -> Gradients:
    """What the parameters do through the initial state, an equilibrium, and the period's length."""
    y, response = as_gradients_see_it(problem, orbit)
    of_start, of_rates = (lanes.apply(lanes.transposed(m), direct) for m in (orbit.memory, response))
    return through_set_up(problem.batch, Static(wrt), problem.period, y, of_start, of_rates, of_period)


@gradient_kernel
def through_set_up(
    batch: Batch,
    wrt: Static[tuple[int, ...]],
    period: Reals,
    y: Vector,
    of_start: Vector,
    of_rates: Vector,
    of_period: Reals,
) -> Gradients:
    """From the cotangents of the initial state, of the rates at an equilibrium, and of the period."""
    system, start = batch.system, functools.partial(starting_state, batch.system, 0.0)
    cotangent = linearised.parted(system, system.uninfected, of_start), of_period
    gradients = batch.pull_back(
        lambda inputs, _: (start(inputs), system.period(inputs)), wrt.value, cotangent, period
    )[0]
    if len(y) and not linearised.is_seasonal(batch):
        return plus(gradients, linearised.pull_back_disease_free(batch, wrt.value, period / 2, y, of_rates))
    return gradients


def _objective(aim: Aim, column: Index) -> Objective:
    """Where R0 is 0, the objective is the new infections, from one compartment, that would close a cycle."""
    xp, objective = namespace(aim.zero), aim.objective
    usual = objective._replace(left=objective.left * (column == 0))
    if xp is not jnp and not aim.zero.any():
        return usual
    # The period that closes the orbit comes after the last column. It has no objective, but x must not be 0.
    size, one = len(usual.right), xp.ones_like(aim.value)
    right = (xp.arange(size) == column % size)[:, None] * one
    assert aim.means is not None
    reachable = blocks.reachability(aim.means.infection, aim.means.transfer)
    upstream = (column < size) * lanes.apply(lanes.transposed(reachable), right)
    return choose(
        aim.zero, Objective(SLOW_PACE * one, 0 * one, upstream, right, usual.period, aim.zero), usual
    )


def _zeros(batch: Batch, wrt: tuple[int, ...]) -> Gradients:
    return tuple(batch.xp.zeros((*batch.code.leaves[k].shape, batch.lanes)) for k in wrt)


def plus(a: Gradients, b: Gradients) -> Gradients:
    return tuple(x + y for x, y in zip(a, b, strict=True))
