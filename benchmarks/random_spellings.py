"""Equivalent ways to write a random model, and the `js.Model` that one choice of them makes."""

import functools
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxseason as js
from benchmarks import random_systems, random_thermal
from benchmarks.random_systems import MONTHS, ORBITS, PERIOD, Params, Spelling, Structure
from benchmarks.random_thermal import Thermal

_MONTH = PERIOD / MONTHS
_KNOTS = np.arange(MONTHS + 1) * _MONTH


def _wrapped(table: Array) -> Array:
    return jnp.append(table, table[0])


def _between_dates(t: Array, start: Array, length: Array) -> Array:
    day, first, last = t % PERIOD, start % PERIOD, (start + length) % PERIOD
    return jnp.where(first < last, (day >= first) & (day < last), (day >= first) | (day < last)) * 1.0


def _blended(t: Array, table: Array) -> Array:
    month = jnp.floor(t / _MONTH)
    k, share = month.astype(int), t / _MONTH - month
    return (1 - share) * table[k % MONTHS] + share * table[(k + 1) % MONTHS]


def _hats(t: Array, table: Array) -> Array:
    return jnp.maximum(0, 1 - abs(t % PERIOD - _KNOTS) / _MONTH) @ _wrapped(table)


def _counted_months(t: Array, table: Array) -> Array:
    return table[lax.while_loop(lambda k: (k + 1) * _MONTH <= t % PERIOD, lambda k: k + 1, 0)]


def _month_by_month(t: Array, table: Array) -> Array:
    return lax.fori_loop(0, MONTHS, lambda k, x: jnp.where(t % PERIOD >= k * _MONTH, table[k], x), table[0])


_POSITIVE = dict(
    maximum=lambda x: jnp.maximum(x, 0),
    fmax=lambda x: jnp.fmax(0, x),
    clip=lambda x: jnp.clip(x, 0, None),
    clamp=lambda x: lax.clamp(0.0, x, 1e30),
    where=lambda x: jnp.where(x > 0, x, 0),
    where_not=lambda x: jnp.where(x <= 0, 0, x),
    mask=lambda x: x * (x > 0),
    heaviside=lambda x: x * jnp.heaviside(x, 0.5),
    sign=lambda x: x * (1 + jnp.sign(x)) / 2,
    absolute=lambda x: (x + abs(x)) / 2,
    relu=jax.nn.relu,
    reduction=lambda x: jnp.max(jnp.array([x, 0.0])),
    sort=lambda x: jnp.sort(jnp.array([x, 0.0]))[1],
    argmax=lambda x: jnp.array([0.0, x])[jnp.argmax(jnp.array([0.0, x]))],
    cond=lambda x: lax.cond(x > 0, lambda: x, lambda: 0.0),
    piecewise=lambda x: jnp.piecewise(x, [x > 0], [lambda x: x, 0.0]),
    interp=lambda x: jnp.interp(x, jnp.array([0.0, 1e9]), jnp.array([0.0, 1e9])),
)
_WINDOWS = dict(
    where=lambda t, start, length: jnp.where((t - start) % PERIOD < length, 1.0, 0.0),
    dates=_between_dates,
    forcing=lambda t, start, length: js.forcing.Window(start, length)(t),
    floors=lambda t, start, length: (
        jnp.floor((t - start) / PERIOD) - jnp.floor((t - start - length) / PERIOD)
    ),
    heaviside=lambda t, start, length: jnp.heaviside(length - jnp.mod(t - start, PERIOD), 0.0),
    sign=lambda t, start, length: (1 + jnp.sign(length - (t - start) % PERIOD)) / 2,
    cosine=lambda t, start, length: (
        1.0 * (jnp.cos(2 * jnp.pi * (t - start - length / 2) / PERIOD) > jnp.cos(jnp.pi * length / PERIOD))
    ),
    cond=lambda t, start, length: lax.cond((t - start) % PERIOD < length, lambda: 1.0, lambda: 0.0),
    searchsorted=lambda t, start, length: 1.0 - jnp.searchsorted(length[None], (t - start) % PERIOD),
    argmin=lambda t, start, length: 1.0 * jnp.argmin(jnp.array([length, (t - start) % PERIOD])),
    years=lambda t, start, length: 1.0 * (((t - start) / PERIOD) % 1 < length / PERIOD),
    ceiling=lambda t, start, length: jnp.ceil((length - (t - start) % PERIOD) / PERIOD),
)
WAYS: dict[str, dict[str, Callable]] = dict(
    cosine=dict(
        cos=lambda t, order, phase: jnp.cos(order * 2 * jnp.pi * t / PERIOD + phase),
        sin=lambda t, order, phase: jnp.sin(2 * jnp.pi / PERIOD * (t % PERIOD) * order + phase + jnp.pi / 2),
        square=lambda t, order, phase: 2 * jnp.cos(order * jnp.pi * t / PERIOD + phase / 2) ** 2 - 1,
        degrees=lambda t, order, phase: jnp.cos(jnp.deg2rad(order * t * 360 / PERIOD) + phase),
    ),
    pulse=_WINDOWS,
    season=_WINDOWS,
    positive=_POSITIVE,
    root=dict(
        of_maximum=lambda x: jnp.sqrt(jnp.maximum(x, 0)),
        unused_nan=lambda x: jnp.where(x > 0, jnp.sqrt(x), 0),
        two_wheres=lambda x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0),
        power=lambda x: jnp.clip(x, 0) ** 0.5,
        masked=lambda x: (x > 0) * jnp.sqrt(abs(x)),
        cond=lambda x: lax.cond(x > 0, jnp.sqrt, jnp.zeros_like, x),
        nan_to_num=lambda x: jnp.nan_to_num(jnp.sqrt(x)),
        fmax=lambda x: jnp.fmax(jnp.sqrt(x), 0),
    ),
    steps=dict(
        index=lambda t, table: table[(t % PERIOD / _MONTH).astype(int)],
        divided=lambda t, table: table[(t // _MONTH).astype(int) % MONTHS],
        take=lambda t, table: jnp.take(table, jnp.floor(t / _MONTH).astype(int), mode="wrap"),
        digitize=lambda t, table: table[jnp.digitize(t % PERIOD, _KNOTS) - 1],
        select=lambda t, table: jnp.select(list(t % PERIOD < _KNOTS[1:]), list(table)),
        one_hot=lambda t, table: jax.nn.one_hot(jnp.floor(t % PERIOD / _MONTH).astype(int), MONTHS) @ table,
        counted=_counted_months,
        month_by_month=_month_by_month,
    ),
    ramps=dict(
        periodic=lambda t, table: jnp.interp(t, _KNOTS[:-1], table, period=PERIOD),
        wrapped=lambda t, table: jnp.interp(t % PERIOD, _KNOTS, _wrapped(table)),
        blended=_blended,
        hats=_hats,
    ),
    lesser=dict(
        minimum=jnp.minimum,
        where=lambda a, b: jnp.where(a < b, a, b),
        reduction=lambda a, b: jnp.array([a, b]).min(),
        absolute=lambda a, b: (a + b - abs(a - b)) / 2,
    ),
    share=dict(
        clip=lambda x: jnp.clip(x, 0, 1),
        clamp=lambda x: lax.clamp(0.0, x, 1.0),
        where=lambda x: jnp.where(x > 1, 1, jnp.where(x < 0, 0, x)),
        interp=lambda x: jnp.interp(x, jnp.array([0.0, 1.0]), jnp.array([0.0, 1.0])),
    ),
    unchanged=dict(
        itself=lambda x: x,
        unused_root=lambda x: jnp.where(x >= 0, x, jnp.sqrt(-x)),
        unused_logarithm=lambda x: lax.cond(x >= 0, lambda: x, lambda: jnp.log(-x)),
        unused_quotient=lambda x: jnp.select([x >= 0, x < 0], [x, x / jnp.minimum(x, 0)]),
    ),
    # Of the first infected compartment, and of each new infection.
    guard=_POSITIVE | dict(itself=lambda x: x, magnitude=abs, norm=lambda x: jnp.sqrt(x**2)),
    outer_guard=_POSITIVE,
)


def _in_while(function: Callable, *args: Array) -> Array:
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, function(*args)), (0, 0.0))[1]


def _in_long_scan(function: Callable, *args: Array) -> Array:
    """With too much code to be written out. Many turns would do that too, but take long to run."""

    def turn(total: Array, weight: Array) -> tuple[Array, None]:
        for _ in range(128):
            lax.neg(weight)
        return total + weight * function(*args), None

    return lax.scan(turn, 0.0, jnp.array([0.25, 0.75]))[0]


# Each calls a function that gives one number.
PLACES: dict[str, Callable] = dict(
    plain=lambda function, *args: function(*args),
    jit=lambda function, *args: jax.jit(function)(*args),
    checkpoint=lambda function, *args: jax.checkpoint(function)(*args),
    cond=lambda function, *args: lax.cond(True, function, lambda *_: jnp.nan, *args),
    map=lambda function, *args: lax.map(lambda row: function(*row), [x[None] for x in args])[0],
    fori_loop=lambda function, *args: lax.fori_loop(0, 2, lambda _, x: x + function(*args) / 2, 0.0),
    while_loop=_in_while,
    long_scan=_in_long_scan,
)
_WHOLE_LOOPS = "while_loop", "long_scan"

Choice = dict[str, tuple[str, str]]  # for each thing that is spelt, a key of WAYS and one of PLACES


def choices(structures: list[Structure | Thermal], seed: int) -> list[Choice]:
    """Dealt from shuffled packs, so that no way comes twice before each has come once."""
    rng = np.random.default_rng(seed)

    def pack(names: Iterable[str]) -> Iterator[str]:
        while True:
            yield from map(str, rng.permutation(list(names)))

    def choice(parts: list[str]) -> Choice:
        placed = {part: next(places) for part in parts[1:]}  # not the cosine, which gives an array
        placed[str(rng.choice(parts[2:]))] = next(loops)
        return {part: (next(ways[part]), placed.get(part, "plain")) for part in parts}

    ways = {part: pack(names) for part, names in WAYS.items()}
    places = pack([name for name in PLACES if name not in _WHOLE_LOOPS])
    loops = pack([*_WHOLE_LOOPS, "plain", "plain"])  # they are slow, so only half of the models have one
    return [choice(_parts(structure)) for structure in structures]


def _parts(structure: Structure | Thermal) -> list[str]:
    special = dict(windows=["pulse", "season"], kink=["positive"], capped=["lesser"], clipped=["share"])
    names = random_thermal.PARTS if isinstance(structure, Thermal) else (*structure.features, structure.orbit)
    parts = [part for name in names for part in special.get(name, [name])]
    return [part for part in ("cosine", "unchanged", "guard", "outer_guard", *parts) if part in WAYS]


def model(structure: Structure | Thermal, choice: Choice, declared: bool = False) -> js.Model:
    """With `declared`, the model states the times of its windows."""
    spelt = {part: functools.partial(PLACES[place], WAYS[part][way]) for part, (way, place) in choice.items()}
    guard, outer_guard = spelt.pop("guard"), spelt.pop("outer_guard")
    if isinstance(structure, Thermal):
        return random_thermal.model(structure, Spelling(**spelt), guard, outer_guard)
    spell, orbit = Spelling(**spelt), ORBITS[structure.orbit]

    def field(t: Array, y: Params, p: Params) -> tuple[dict, dict]:
        contact, pace, births, drought = random_systems.seasons(structure, spell, t, p)
        force = contact * (p.infection @ y.I.at[0].set(guard(y.I[0])))
        new = jax.vmap(outer_guard)(force * y.S / (p.capacity + y.I.sum()))
        moves = p.transfer @ (pace * y.I) - random_systems.exits(p) * pace * y.I
        shares = (getattr(y, name) / p.capacity for name in orbit.state)
        changes = zip(orbit.state, orbit.rates(spell, births, drought, p.effort, *shares), strict=True)
        rates = {name: p.turnover * p.capacity * change for name, change in changes}
        return rates | dict(S=rates["S"] - new.sum(), I=new + moves), dict(I=new)

    def state(p: Params) -> dict:
        return {name: p.capacity * x for name, x in orbit.state.items()} | dict(
            I=np.zeros(structure.infected)
        )

    def jumps(p: Params) -> list[Array]:
        return [p.start + p.lag, p.start + p.lag + p.length * p.stretch]

    params = random_systems.draw(structure, 0)
    return js.Model(field, state, "I", params, PERIOD, jumps=jumps if declared else (), name="random")
