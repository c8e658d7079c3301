"""The full system from one time to the next, with running integrals. Every simulation goes through here."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxseason._dynamics.kernels.delayed import DelayedIntegrator
from jaxseason._dynamics.kernels.derivatives import Mode, reversible_rates
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.layout import flatten, infected_entries, unflatten
from jaxseason._dynamics.kernels.march import Integrator, Walker
from jaxseason._dynamics.kernels.peaks import Peaks
from jaxseason._dynamics.kernels.pulsed import PulsedIntegrator
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.roots import roots_of
from jaxseason._tracing.system import Inputs, State, System, longest_table

# The stages of a step lie at most 0.58 of it apart, so one lands in any bump of a thousandth of the period.
SAFE_STEP = 1 / 600
STEPS_PER_PERIOD = 30_000
_DAYS_A_YEAR = 366
MOST_PERIODS = 100_000
# Reverse mode stores states for its backward pass: about this many numbers in a whole run, and at least this
# many steps between two outputs.
_KEPT_NUMBERS, _LEAST_ROOM = 2**18, 16

Quantity = Callable[[jax.Array, State, dict[str, Any], State], Any]


class Solution(NamedTuple):
    states: State  # each compartment at `times`; NaN from where the integration stopped
    integrals: Any  # the integrand's pytree, integrated over each of the len(times) - 1 intervals
    peaks: Peaks  # `value` and `time`, each a pytree like the watched one; not differentiable
    status: jax.Array  # an Ending
    time: jax.Array  # when it stopped, or else when a compartment first went negative; NaN if all is well
    entry: jax.Array  # who is to blame: an index into the compartments' labels, then the integrals
    steps: jax.Array  # those that the tolerance asked for


def integrate(
    system: System,
    inputs: Inputs,
    times: Any,
    state: State | None = None,
    *,
    integrand: Quantity | None = None,
    watch: Quantity | None = None,
    varying: Mapping[str, Callable[[jax.Array], Any]] | None = None,
    breaks: Any = (),
    max_step: Any = None,
    rtol: Any = 1e-8,
    patience: Any = STEPS_PER_PERIOD,
    stiff: bool = False,
    signed: bool = False,
    strict: bool = False,
    delayed: bool = False,
    mode: Mode | None = None,
) -> Solution:
    """Integrate one point from `times[0]`. Call it inside your own `jit`, `vmap` or `jacfwd`.

    Nothing raises: read `status`. On TOO_MANY_STEPS or BLOW_UP, try again with `stiff=True`. Derivatives
    are exact for the steps taken, and include those with respect to the time of a declared jump or a
    pulse.

    Args:
        times: Output times, in order; they may repeat. A step ends on each, so nothing is interpolated.
        state: The initial compartments. The default is the model's.
        integrand: `integrand(t, y, params, new)` gives a pytree of rates to integrate, such as cases or a
            cost. `y`, `params` (with `varying` applied) and the new infections `new` are dicts, so a user's
            function is called as `user_code.call_with_state(role, function, t, y, params)`.
        watch: Like `integrand`, for quantities whose highest values and their times are wanted. With
            delays, it must not read `new`.
        varying: Parameter → function of t that takes its place in the field. The functions may close over
            traced values. The model's state, period and jumps see the values in `inputs`.
        breaks: Increasing times at which something jumps or kinks just once. The model's own jumps repeat
            with its period. The field is never evaluated on the wrong side of either.
        max_step: The longest step. The default, period / 600, misses no undeclared bump a thousandth of
            the period wide. Raise it, for speed, where the field is known to be smooth between jumps.
        rtol: The error of a step, relative to each compartment's own size. There is no absolute tolerance.
        patience: The most steps a period, or for each year of a daily record among the inputs.
        stiff: Whether to take implicit steps.
        signed: Whether the initial state may be negative, as when it continues another run.
        strict: Whether to stop when a compartment goes negative. What follows is often slow to integrate.
        delayed: Whether the system has delays, which are refused otherwise. Before `times[0]` the state is
            then the initial one, and the run cannot be differentiated.
        mode: How the run will be differentiated. With one, a derivative is NaN where it would need the
            time of a jump that is not declared.
    """
    times, breaks = jnp.asarray(times, working_dtype()), jnp.asarray(breaks, working_dtype())
    start = flatten(system, system.state(inputs) if state is None else state).astype(times.dtype)
    period = system.period(inputs)

    def inputs_at(t: jax.Array) -> Inputs:
        return inputs._replace(params=inputs.params | _values_at(t, varying or {}, inputs.params))

    def evaluate(
        quantity: Quantity | None, t: jax.Array, flat: jax.Array, *pasts: jax.Array
    ) -> tuple[State, Any]:
        y, now = unflatten(system, flat[: start.size]), inputs_at(t)
        earlier = [unflatten(system, past) for past in pasts] or [y] * (delayed * system.delays)
        if mode is Mode.REVERSE and not stiff:  # an implicit step also needs the field's forward derivative
            rates, new = reversible_rates(system)(t, y, now)
        else:
            rates, new = system.rates(t, y, now, earlier)
        return rates, None if quantity is None else quantity(t, y, now.params, new)

    def field(t: jax.Array, flat: jax.Array, *pasts: jax.Array) -> jax.Array:
        rates, extra = evaluate(integrand, t, flat, *pasts)
        return jnp.concatenate([flatten(system, rates), _ravel(extra)[0]])

    def field_down_to_zero(t: jax.Array, *states: jax.Array) -> jax.Array:
        """A loss such as S**0.8 empties S in a finite time, and the step that gets there overshoots."""
        rates = field(t, *states)
        return jnp.where(jnp.isnan(rates), field(t, *(jnp.maximum(y, 0) for y in states)), rates)

    def pulsed(k: int, t: jax.Array, flat: jax.Array) -> jax.Array:
        return flatten(system, system.pulsed(k, unflatten(system, flat), inputs_at(t)))

    integrals, as_integrals = _ravel(evaluate(integrand, times[0], start)[1])
    as_watched = _ravel(evaluate(watch, times[0], start)[1])[1]
    course = Integrator(
        field=field_down_to_zero if roots_of(system, inputs, system.shapes) else field,
        watch=None if watch is None else lambda t, flat: _ravel(evaluate(watch, t, flat)[1])[0],
        infected=infected_entries(system),
        period=period,
        next_jump=functools.partial(_next_jump, system.jumps(inputs), period, breaks),
        start=times[0],
        max_step=SAFE_STEP * period if max_step is None else max_step,
        rtol=rtol,
        patience=patience * max(longest_table(inputs) / _DAYS_A_YEAR, 1),
        stiff=stiff,
        strict=strict,
        mode=mode,
        room=max(_KEPT_NUMBERS // (len(times) * (start.size + 16)), _LEAST_ROOM),
    )
    if delayed:
        course = DelayedIntegrator(**vars(course), lags=lambda t: system.lags(t, inputs_at(t)))
    if system.pulses:
        pulses = [functools.partial(pulsed, k) for k in range(system.pulses)]
        course = PulsedIntegrator(**vars(course), phases=system.pulse_times(inputs), pulses=pulses)
    usable = jnp.all(jnp.isfinite(start) & (signed | (start >= 0))) & _is_usable(system, inputs, times)
    first = course.begin(jnp.concatenate([start, jnp.zeros_like(integrals)]), usable)
    last, outputs = jax.lax.scan(course.advance, first, times[1:])
    return Solution(
        unflatten(system, jnp.concatenate([start[None], outputs[:, : start.size]])),
        jax.vmap(as_integrals)(outputs[:, start.size :]),
        Peaks(*(as_watched(jnp.where(last.stopped == Ending.OK, part, jnp.nan)) for part in last.peaks)),
        *_verdict(last),
        last.steps,
    )


def _ravel(tree: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype()), tree))
    return flat.astype(working_dtype()), unravel


def _values_at(t: jax.Array, varying: Mapping[str, Callable], params: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: jnp.broadcast_to(jnp.asarray(function(t), t.dtype), jnp.shape(params[name]))
        for name, function in varying.items()
    }


def _next_jump(jumps: jax.Array, period: jax.Array, breaks: jax.Array, t: jax.Array) -> jax.Array:
    """The first jump or break after `t`."""
    repeats = jumps + period * jax.lax.stop_gradient(jnp.floor((t - jumps) / period) + 1)
    once = jnp.append(breaks, jnp.inf)[jnp.searchsorted(breaks, t, side="right")] if breaks.size else jnp.inf
    return jnp.append(repeats, once).min()


def _is_usable(system: System, inputs: Inputs, times: jax.Array) -> jax.Array:
    period = system.period(inputs)
    missing = jnp.isnan(_ravel(inputs.params)[0]).any()
    within_reach = jnp.isfinite(period) & (period > 0) & (times[-1] - times[0] <= MOST_PERIODS * period)
    return within_reach & jnp.isfinite(system.jumps(inputs)).all() & ~missing


def _verdict(last: Walker) -> tuple[jax.Array, jax.Array, jax.Array]:
    stopped = (last.stopped != Ending.OK) & (last.stopped != Ending.NEGATIVE)
    finished = jnp.where(jnp.isnan(last.negative_time), Ending.OK, Ending.NEGATIVE)
    return (
        jnp.where(stopped, last.stopped, finished),
        jnp.where(stopped, jax.lax.stop_gradient(last.t), last.negative_time),
        jnp.where(stopped, last.culprit, last.negative_entry),
    )
