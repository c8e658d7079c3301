"""However a field is spelt, it has the right R0 and gradient, or is refused.

Many spellings share one field, each with a weight of its own, so that they share one compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxseason as js
from jaxseason import Status


def model_of(infection, **params):
    """S rests at 1 and I lasts one period, so R0 is the mean of the infection's slope by I."""

    def field(t, y, p):
        new = infection(t, y.I, p)
        return dict(S=1 - y.S, I=new - y.I), dict(I=new)

    return js.Model(field, dict(S=1.0, I=0.0), "I", params, 1.0)


def season(t):
    return 1 + 0.5 * jnp.cos(2 * jnp.pi * t)


def counted(times, step, start):
    return lax.while_loop(lambda s: s[0] < times, lambda s: (s[0] + 1, step(*s)), (0, start))[1]


@jax.custom_vjp
def passed_on(x):
    return jnp.maximum(x, 0)


passed_on.defvjp(lambda x: (passed_on(x), None), lambda _, cotangent: (cotangent,))

GUARDS = dict(
    reduction=lambda I: jnp.max(jnp.array([I, 0.0])),
    cond=lambda I: lax.cond(True, lambda x: jnp.maximum(x, 0), lambda x: x, I),
    predicate=lambda I: lax.cond(I > 0, lambda x: x, lambda x: 0 * x, I),
    short_loop=lambda I: lax.fori_loop(0, 2, lambda _, x: jnp.maximum(x, 0), I),
    long_loop=lambda I: lax.fori_loop(0, 300, lambda _, x: jnp.maximum(x, 0), I),
    while_loop=lambda I: counted(2, lambda _, x: jnp.where(x > 0, x, 0), I),
    checkpoint=jax.checkpoint(lambda I: jnp.maximum(I, 0)),
    clamp=lambda I: lax.clamp(0.0, I, 1.0),
    mapped=lambda I: lax.map(lambda w: jnp.where(I > 0, w * I, 0), jnp.array([0.25, 0.75])).sum(),
    sort=lambda I: jnp.sort(jnp.array([I, 0.0]))[1],
    median=lambda I: jnp.median(jnp.array([1.0, I, 0.0])),
    interp=lambda I: jnp.interp(I, jnp.array([0.0, 1.0]), jnp.array([0.0, 1.0])),
    truth=lambda I: I.astype(bool) * I,
    ceiling=lambda I: jnp.minimum(jnp.ceil(I), 1) * I,
    relu=jax.nn.relu,
    custom_vjp=passed_on,
    saturating=lambda I: 1 - jnp.exp(-I),
)
SINGULAR = dict(
    root_of_square=lambda I: jnp.sqrt(I**2),
    share=lambda I: jnp.where(I > 0, I / (3 * I), 0) * 3 * I,
    logarithm=lambda I: jnp.exp(jnp.log(I)),
    sum_of_logarithms=lambda I: jnp.exp(jnp.logaddexp(jnp.log(I), jnp.log(I))) / 2,
)


@pytest.mark.parametrize("guards", [GUARDS, SINGULAR], ids=["guards", "singular"])
def test_each_guard_at_zero_infection_has_a_slope_of_1(guards):
    def infection(t, I, p):
        return season(t) * sum(p[name] * guard(I) for name, guard in guards.items())

    found = js.elasticities(model_of(infection, **dict.fromkeys(guards, 2 / len(guards))))
    assert found.gradient.to_series().to_dict() == pytest.approx(dict.fromkeys(guards, 1.0), rel=1e-5)
    assert found.r0.item() == pytest.approx(2, rel=1e-6)


def test_a_guard_leaves_no_negative_entry_where_f_has_none():
    def field(t, y, p):
        new = 2 * season(t) * jax.nn.relu(y.I) * y.S / (y.S + y.E + y.I)
        return dict(S=1 - y.S, E=new - y.E, I=y.E - y.I), dict(E=new)

    model = js.Model(field, dict(S=1.0, E=0.0, I=0.0), ["E", "I"], {}, 1.0)
    assert js.r0_averaged(model) == pytest.approx(2, rel=1e-6)


@jax.custom_jvp
def halved(x):
    return x


halved.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))

MISLEADING = dict(
    stopped=lax.stop_gradient,
    stopped_and_saturating=lambda I: 1 - jnp.exp(-lax.stop_gradient(I)),
    faulty_rule=halved,
    floor=lambda I: jnp.maximum(I, 1e-30),
    cut_off=lambda I: jnp.where(I > 1e-12, I, 0),
    high_cut_off=lambda I: jnp.where(I > 1e-3, I, 0),
    softened_cut_off=lambda I: I * I / (I + 1e-15),
)
HONEST = dict(square=lambda I: I**2, nearly_linear=lambda I: I**1.1, steep=lambda I: 1e-6 * I / (1e-6 + I))


def test_what_no_derivative_tells_is_refused_and_what_one_tells_is_not():
    guards = MISLEADING | HONEST

    def infection(t, I, p):
        return season(t) * (p.plain * I + jnp.stack([guard(I) for guard in guards.values()]) @ p.weights)

    model = model_of(infection, plain=0.0, weights=np.zeros(len(guards)))
    for name, weights in zip(guards, np.eye(len(guards)), strict=True):
        for plain in (0.0, 1.0)[: 1 if name == "high_cut_off" else 2]:
            if name in MISLEADING:
                with pytest.raises(js.ModelError, match="A few infected do not spread"):
                    js.r0(model, dict(weights=weights, plain=plain))
            else:
                found = js.r0(model, dict(weights=weights, plain=plain))
                assert found == pytest.approx(plain + (name == "steep"), rel=1e-6, abs=1e-9), name


def within(t, start, length):
    return jnp.where((t % 1 >= start) & (t % 1 < start + length), 1.0, 0.0)


def looked_up(t, start, length, **options):
    return jnp.array([0.0, 1.0, 0.0])[jnp.searchsorted(jnp.stack([start, start + length]), t % 1, **options)]


def two_halves(loop):
    def window(t, start, length):
        return loop(lambda k, total: total + within(t, start + k * 0.6 * length, length / 2) * (k < 2))

    return window


WINDOWS = dict(
    short_loop=two_halves(lambda step: lax.fori_loop(0, 2, step, 0.0)),
    long_loop=two_halves(lambda step: lax.fori_loop(0, 20, step, 0.0)),
    while_loop=two_halves(lambda step: counted(2, step, 0.0)),
    mapped=lambda t, start, length: lax.map(lambda s: within(t, s, length), start[None])[0],
    checkpoint=jax.checkpoint(within),
    cond=lambda t, start, length: lax.cond(t % 1 >= start, lambda: within(t, 0, start + length), lambda: 0.0),
    searchsorted=looked_up,
    copied_sign=lambda t, start, length: (
        jnp.copysign(0.5, t % 1 - start) - jnp.copysign(0.5, t % 1 - start - length)
    ),
    by_sorting=lambda *args: looked_up(*args, method="sort"),
    nearest=lambda t, start, length: (
        jnp.argmin(abs(t % 1 - start - length * jnp.array([-0.5, 0.5, 1.5]))) % 2
    ),
)


def test_each_window_is_found_with_the_gradient_by_its_length():
    def infection(t, I, p):
        windows = (f(t, jnp.array(0.013 + 0.097 * k), p[name]) for k, (name, f) in enumerate(WINDOWS.items()))
        return 2 * (1 + sum(windows)) * I

    found = js.elasticities(model_of(infection, **dict.fromkeys(WINDOWS, 0.031)))
    assert found.gradient.to_series().to_dict() == pytest.approx(dict.fromkeys(WINDOWS, 2.0), rel=1e-5)
    assert found.r0.item() == pytest.approx(2 + 2 * 0.031 * len(WINDOWS), rel=1e-6)


def test_gradients_pass_unused_branches_zero_bases_and_the_ends_of_roots():
    def infection(t, I, p):
        wave = jnp.sin(2 * jnp.pi * t)
        unused = jnp.where(wave < p.top, jnp.sqrt(p.top - wave), 0.0)
        clamped = jnp.maximum(p.rain * wave, 0) ** 0.5 + jnp.nan_to_num(jnp.sqrt(wave - p.bottom))
        return (unused + clamped + wave**p.even + ((1 + jnp.sin(2 * jnp.pi * (t - p.phase))) / 2) ** 0.7) * I

    def exact(top, bottom, rain, even):
        wave = np.sin(2 * np.pi * (np.arange(2**22) + 0.5) / 2**22)
        roots = (np.sqrt(np.maximum(x, 0)) for x in (top - wave, wave - bottom, rain * wave))
        return np.mean(sum(roots) + abs(wave) ** even)

    params = dict(top=0.4, bottom=-0.3, rain=1.0, even=6.0)
    slopes = {
        name: (exact(**params | {name: x + 1e-3}) - exact(**params | {name: x - 1e-3})) / 2e-3
        for name, x in params.items()
    }
    found = js.elasticities(model_of(infection, phase=0.0, **params)).gradient.to_series().to_dict()
    assert found == pytest.approx(slopes | dict(phase=0.0), abs=5e-5)


def test_a_bump_or_a_window_repeats_only_if_it_is_written_to():
    def infection(t, I, p):
        clock = jnp.where(p.wrapped, t - jnp.floor(t), t)
        bump = jnp.exp(-(((clock - p.peak) / 5e-4) ** 2))
        sharp = jnp.exp(-130 * jnp.cos(p.pi * t) ** 2)
        return (1 + p.height * bump + sharp + p.extra * js.forcing.Window(3.5, 0.01, period=7.0)(t)) * I

    model = model_of(infection, wrapped=0.0, peak=0.5, height=1.0, pi=np.pi, extra=0.0)
    grid = dict(wrapped=[0.0, 1.0], peak=[0.0123, 0.777], height=[0.0, 1.0], extra=[0.0, 1.0])
    found = js.sweep(model, grid, dict(pi=3.141593))
    repeats = ((found.wrapped == 1) | (found.height == 0)) & (found.extra == 0)
    assert (found.status == Status.NOT_PERIODIC * ~repeats).all()


def test_an_index_out_of_range_is_refused_unless_it_is_unused_or_provided_for():
    table = np.array([1.0, 2.0, 3.0, 4.0])

    def infection(t, I, p):
        values, quarter = jnp.asarray(table), jnp.floor(t % 1 * 4).astype(int)
        shift = p.shift.astype(int)
        read = values[quarter + shift[0]] + jnp.take(values, jnp.array([3]) + shift[1])[0]
        written = jnp.zeros(4).at[3 + shift[2]].add(1.0).sum()
        looped = lax.fori_loop(0, 100, lambda k, total: total + values[k // 25 + shift[3]] / 100, 0.0)
        fine = jnp.where(quarter < 3, values[quarter + 1], 0) + jnp.take(values, 9 + quarter, mode="clip")
        return (read + written + looped + fine) * I

    model = model_of(infection, shift=np.zeros(4))
    assert js.r0(model) == pytest.approx(2.5 + 4 + 1 + 2.5 + 2.25 + 4, rel=1e-6)
    for shift in np.eye(4):
        with pytest.raises(js.ModelError, match="index is out of range"):
            js.r0(model, dict(shift=shift))


def test_a_choice_by_the_state_has_a_gradient_where_it_only_kinks():
    def field(t, y, p):
        new = jnp.where(p.cap > y.S, y.S, p.cap + p.step) * y.I
        guarded = jnp.where(new <= 0, 0, new)
        return dict(S=2 * jnp.pi * (1 + jnp.cos(2 * jnp.pi * t) - y.S), I=guarded - y.I), dict(I=guarded)

    # S is a wave about 1 of height √½, so it is above a cap of 1.5 for a quarter of the time.
    model = js.Model(field, dict(S=1.0, I=0.0), "I", dict(cap=1.5, step=0.0), 1.0)
    found = js.elasticities(model, wrt="cap")
    assert found.r0.item() == pytest.approx(1.125 - 0.5 / np.pi, rel=1e-6)
    assert found.gradient.item() == pytest.approx(0.25, rel=1e-5)
    with pytest.warns(js.ModelWarning, match="jump"):
        assert np.isnan(js.sweep(model, {}, dict(step=1e-4), gradients="cap").gradient.item())
