"""The disease-free dynamics and the linearisations about them, by automatic differentiation of the field.

`y` stacks the entries of the uninfected compartments, and `x` those of the infected ones.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code
from jaxseason._floquet.batching.shapes import Array, Gradients, Mask, Matrix, Reals, Scalar, Vector, host
from jaxseason._floquet.batching.sparse import Pattern, Sparse
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.lookups import strays
from jaxseason._tracing.pruning import pruned, with_zeros
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import from_above, residue

# In units of the rounding of F, that of V, which is found as a difference: F − (F − V).
ROUNDING = 32

Submatrices = dict[
    tuple[str, str], Array
]  # (to, from) → a part of a matrix. Parts that are always 0 are left out


def stacked(system: System, names: tuple[str, ...], parts: State, width: int) -> Vector:
    rows = [parts[name].reshape(-1, *parts[name].shape[len(system.shapes[name]) :]) for name in names]
    # Fused with the concatenation, the rows would not be vectorised.
    return jnp.concatenate(materialised(rows)) if rows else jnp.zeros((0, width))


def parted(system: System, names: tuple[str, ...], rows: Vector) -> State:
    spans = _spans(system, names)
    return {name: rows[span].reshape(*system.shapes[name], *rows.shape[1:]) for name, span in spans.items()}


def _spans(system: System, names: tuple[str, ...]) -> dict[str, slice]:
    ends = np.cumsum([0, *(math.prod(system.shapes[name]) for name in names)]).tolist()
    return {name: slice(start, end) for name, start, end in zip(names, ends, ends[1:], strict=False)}


def nobody_infected(system: System) -> State:
    return {name: np.zeros(system.shapes[name], working_dtype()) for name in system.infected}  # type: ignore[misc]


@functools.lru_cache(maxsize=256)
def _read_by_orbit(code: Code) -> frozenset[int]:
    """The leaves on which the disease-free orbit depends. Time counts as one more, after them."""
    system = code.system

    def orbit(*leaves_and_time: Array) -> object:
        inputs = code.inputs(leaves_and_time[:-1])
        state = system.state(inputs)
        y = {name: state[name] for name in system.uninfected}
        rates = free_rates(system, inputs, leaves_and_time[-1], y)
        return state, rates, system.period(inputs), free_pulses(system, inputs, y)

    return arguments_used(orbit, *code.leaves, jax.ShapeDtypeStruct((), working_dtype()))


def orbit_leaves(batch: Batch) -> frozenset[int]:
    return _read_by_orbit(batch.code)


def is_seasonal(batch: Batch) -> bool:
    """Whether time enters the rates of the uninfected, or a pulse moves them. If not, they rest."""
    return orbit_moves(batch.code)


@functools.lru_cache(maxsize=256)
def orbit_moves(code: Code) -> bool:
    plain = dataclasses.replace(code, system=code.system.undelayed)
    return (
        code.moving
        or len(code.leaves) in _read_by_orbit(plain)
        or code.system.pulses_change(code.system.uninfected)
    )


def is_affine(batch: Batch) -> bool:
    """Whether the Jacobian of the uninfected is the same everywhere, so that Newton's method is exact."""
    return _is_affine(batch.code)


@functools.lru_cache(maxsize=256)
def _is_affine(code: Code) -> bool:
    system = code.system

    def change(y: Array, direction: Array, t: Scalar, *leaves: Array) -> object:
        def rates(y: Array) -> object:
            inputs, parts = code.inputs(leaves), parted(system, system.uninfected, y)
            return free_rates(system, inputs, t, parts), free_pulses(system, inputs, parts)

        return jax.jvp(rates, (y,), (direction,))[1]

    y, t = (jax.ShapeDtypeStruct(shape, working_dtype()) for shape in ((system.size(system.uninfected),), ()))
    return 0 not in arguments_used(change, y, y, t, *code.leaves)


def disease_free_rates(batch: Batch, t: Reals, y: Vector) -> Vector:
    """How the uninfected move when nobody is infected."""
    system, names = batch.system, batch.system.uninfected
    rates = batch.map(functools.partial(free_rates, system), t, parted(system, names, y))
    return stacked(system, names, rates, batch.lanes)


def pull_back_disease_free(
    batch: Batch, wrt: Sequence[int], t: Reals, y: Vector, cotangent: Vector
) -> Gradients:
    system, names = batch.system, batch.system.uninfected
    rates = functools.partial(free_rates, system)
    return batch.pull_back(rates, wrt, parted(system, names, cotangent), t, parted(system, names, y))[0]


def variation(batch: Batch, t: Reals, y: Vector, columns: Matrix) -> tuple[Vector, Matrix]:
    """`disease_free_rates`, and its Jacobian times these columns."""
    system, names = batch.system, batch.system.uninfected
    function = functools.partial(_free_variation, system)
    rates, change = batch.map(function, t, parted(system, names, y), parted(system, names, columns))
    return stacked(system, names, rates, batch.lanes), stacked(system, names, change, batch.lanes)


def disease_free_jacobian(batch: Batch, t: Reals, y: Vector) -> tuple[Vector, Sparse]:
    """`disease_free_rates`, and its Jacobian."""
    system, names = batch.system, batch.system.uninfected
    rates, blocks = batch.map(functools.partial(_free_blocks, system), t, parted(system, names, y))
    return stacked(system, names, rates, batch.lanes), _sparse(batch, blocks, names)


def net_rates(batch: Batch, t: Reals, y: Vector, infection: Reals, transfer: Reals | float) -> Sparse:
    """infection × F − transfer × V. Its pattern holds the whole diagonal."""
    system = batch.system
    blocks = {(name, name): jnp.zeros((*[system.size((name,))] * 2, batch.lanes)) for name in system.infected}
    for factor, matrix in zip((infection, -transfer), _submatrices(batch, t, y), strict=True):
        blocks |= {place: blocks.get(place, 0.0) + factor * block for place, block in matrix.items()}
    return _sparse(batch, blocks)


def infection_and_transfer(batch: Batch, t: Reals, y: Vector) -> tuple[Sparse, Sparse]:
    """The matrices F and V."""
    infection, transfer = _submatrices(batch, t, y)
    return _sparse(batch, infection), _sparse(batch, transfer)


def weighted_sums(batch: Batch, times: Vector, states: Array, weights: Vector) -> tuple[Sparse, Sparse]:
    """Of F and of V, over several points of the orbit."""
    nodes = [_submatrices(batch, t, y) for t, y in zip(times, states, strict=True)]
    infection, transfer = jax.tree.map(lambda *parts: lanes.add_up(map(jnp.multiply, weights, parts)), *nodes)
    return _sparse(batch, infection), _sparse(batch, transfer)


def _submatrices(batch: Batch, t: Reals, y: Vector) -> list[Submatrices]:
    system = batch.system
    return batch.map(functools.partial(_blocks, system), t, parted(system, system.uninfected, y))


def signs_hold(batch: Batch, t: Reals, y: Vector) -> Mask:
    """Whether y ≥ 0, F ≥ 0, and V ≤ 0 off its diagonal, with no allowance for rounding in F."""

    def in_lane(inputs: Inputs, t: Scalar, y: State) -> Mask:
        infection, transfer = _blocks(batch.system, inputs, t, y)
        flows = [*y.values(), *infection.values()]
        for (to, source), block in transfer.items():
            flow = ROUNDING * lanes.epsilon() * infection.get((to, source), 0.0) - block
            flows.append(flow if to != source else jnp.where(jnp.eye(len(flow), dtype=bool), 0.0, flow))
        return functools.reduce(
            jnp.logical_and, [(flow >= -residue()).all() for flow in flows], jnp.array(True)
        )

    return batch.map(in_lane, t, parted(batch.system, batch.system.uninfected, y))


def index_strays(batch: Batch, t: Reals, y: Vector) -> Mask:
    """Whether the field, without disease, reads or writes beyond an array's end."""
    system = batch.system

    def in_lane(inputs: Inputs, t: Scalar, y: State) -> Mask:
        return strays(functools.partial(all_that_is_indexed, system, inputs, t, y), system.look_ups)

    if not system.look_ups:
        return jnp.zeros(batch.lanes, bool)
    return batch.map(in_lane, t, parted(system, system.uninfected, y))


def all_that_is_indexed(system: System, inputs: Inputs, t: Scalar, y: State) -> object:
    """With a few infected, since without any it would not matter what they are multiplied by."""
    few = {
        name: 1e-6 * (1 + np.arange(x.size, dtype=x.dtype).reshape(x.shape))
        for name, x in nobody_infected(system).items()
    }
    pulsed = [(system.pulsed(k, y | few, inputs), system.pulse_times(inputs)) for k in range(system.pulses)]
    return system.rates(t, y | few, inputs), system.state(inputs), system.jumps(inputs), pulsed


def transfer_speed(batch: Batch, t: Reals, y: Vector) -> Reals:
    """`lanes.speed` of V, without the entries that are always 0."""

    def in_lane(inputs: Inputs, t: Scalar, y: State) -> Scalar:
        blocks, rows = _blocks(batch.system, inputs, t, y)[1], dict[str, Array]()
        for (to, source), block in blocks.items():
            if (source, to) in blocks:
                rows[to] = rows.get(to, 0.0) + jnp.sqrt(abs(block * blocks[source, to].T)).sum(1)
        return functools.reduce(jnp.maximum, [row.max() for row in rows.values()], jnp.zeros(()))

    return batch.map(in_lane, t, parted(batch.system, batch.system.uninfected, y))


def _sparse(batch: Batch, blocks: Submatrices, names: tuple[str, ...] | None = None) -> Sparse:
    """Over these compartments, or else over the infected."""
    pattern = _pattern(batch.system, batch.system.infected if names is None else names, tuple(blocks))
    entries = [jnp.zeros((0, batch.lanes)), *(block.reshape(-1, batch.lanes) for block in blocks.values())]
    return Sparse(pattern, jnp.concatenate(materialised(entries)))


@functools.lru_cache(maxsize=256)
def _pattern(system: System, names: tuple[str, ...], blocks: tuple[tuple[str, str], ...]) -> Pattern:
    spans = _spans(system, names)
    places = [np.mgrid[spans[to], spans[source]].reshape(2, -1) for to, source in blocks]
    return Pattern(system.size(names), *np.concatenate([np.zeros((2, 0), int), *places], axis=1))


@jax.jit(static_argnums=0)
def free_rates(system: System, inputs: Inputs, t: Scalar, y: State) -> State:
    def rates(inputs: Inputs, t: Scalar, y: State) -> State:
        every = system.rates(t, y | nobody_infected(system), inputs)[0]
        return {name: every[name] for name in y}

    return pruned(rates, inputs, t, y)


@jax.jit(static_argnums=(0, 1))
def free_pulse(system: System, k: int, inputs: Inputs, y: State) -> State:
    """The uninfected after a pulse, when nobody is infected."""

    def pulsed(inputs: Inputs, y: State) -> State:
        every = system.pulsed(k, y | nobody_infected(system), inputs)
        return {name: every[name] for name in y}

    return pruned(pulsed, inputs, y)


def free_pulses(system: System, inputs: Inputs, y: State) -> list[State]:
    return [free_pulse(system, k, inputs, y) for k in range(system.pulses)]


@jax.jit(static_argnums=0)
def _free_variation(
    system: System, inputs: Inputs, t: Scalar, y: State, columns: State
) -> tuple[State, State]:
    def along(column: State) -> tuple[State, State]:
        return jax.jvp(lambda y: free_rates(system, inputs, t, y), (y,), (column,))

    return jax.vmap(along, -1, (None, -1))(columns)


@jax.jit(static_argnums=0)
def infected_change(system: System, inputs: Inputs, t: Scalar, y: State, x: State) -> tuple[State, State]:
    """(F − V) x and F x."""

    def change(inputs: Inputs, t: Scalar, y: State, x: State) -> tuple[State, State]:
        field = functools.partial(from_above, lambda y, z: system.rates(t, y | z, inputs), y)
        _, (rates, new) = jax.jvp(field, (nobody_infected(system),), (x,))
        return {name: rates[name] for name in x}, new

    return pruned(change, inputs, t, y, x)


@jax.jit(static_argnums=(0, 1))
def linearised_rates(
    system: System, seasonal: bool, inputs: Inputs, t: Scalar, y: State, x: State, *weights: Scalar | None
) -> tuple[State, State]:
    def both(
        inputs: Inputs, t: Scalar, y: State, x: State, infection: Scalar, transfer: Scalar | None
    ) -> tuple[State, State]:
        dy = free_rates(system, inputs, t, y) if seasonal else jax.tree.map(jnp.zeros_like, y)
        rates, new = infected_change(system, inputs, t, y, x)
        if transfer is None:
            return dy, {name: rates[name] + (infection - 1) * new[name] for name in x}
        return dy, {name: transfer * rates[name] + (infection - transfer) * new[name] for name in x}

    return pruned(both, inputs, t, y, x, *weights)


@jax.jit(static_argnums=0)
def _blocks(system: System, inputs: Inputs, t: Scalar, y: State) -> list[Submatrices]:
    """Of F and of V."""

    def products(inputs: Inputs, t: Scalar, y: State, x: State) -> list[State]:
        rates, new = infected_change(system, inputs, t, y, x)
        return [new, {name: new[name] - rates[name] for name in new}]

    return _matrices(system, system.infected, products, inputs, t, y)


@jax.jit(static_argnums=0)
def _free_blocks(system: System, inputs: Inputs, t: Scalar, y: State) -> tuple[State, Submatrices]:
    def product(inputs: Inputs, t: Scalar, y: State, direction: State) -> list[State]:
        return [jax.jvp(lambda y: free_rates(system, inputs, t, y), (y,), (direction,))[1]]

    def both(*point: Array) -> tuple[State, Submatrices]:
        return free_rates(system, *point), _matrices(system, system.uninfected, product, *point)[0]

    return pruned(both, inputs, t, y)


def _matrices(
    system: System, names: tuple[str, ...], products: Callable[..., list[State]], *point: object
) -> list[Submatrices]:
    """The matrices over these compartments of which `products(*point, vector)` applies each."""
    nothing = {name: np.zeros(system.shapes[name], working_dtype()) for name in names}

    def columns(source: str, *point: object) -> list[State]:
        def along(direction: Array) -> list[State]:
            return products(*point, nothing | {source: direction})

        if not (shape := system.shapes[source]):
            return along(host.ones((), working_dtype()))
        return jax.vmap(along, 0, -1)(jnp.eye(math.prod(shape)).reshape(-1, *shape))

    def kept(k: int) -> Submatrices:
        pairs = [(to, source) for to in names for source in names if not zeros[source][k][to]]
        return {(to, source): parts[source][k][to].reshape(system.size((to,)), -1) for to, source in pairs}

    parts, zeros = with_zeros(lambda *point: {name: columns(name, *point) for name in names}, *point)
    return [kept(k) for k in range(len(parts[names[0]]))]
