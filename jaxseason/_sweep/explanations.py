"""A status's message for one point, with what can be found out about it: a line, a name or a period."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxseason._execution.call import Call
from jaxseason._execution.engine import single_point
from jaxseason._floquet import (
    Array,
    Output,
    Request,
    affords_matrices,
    all_that_is_indexed,
    host,
    linearity,
    needs_no_matrix,
    sample_times,
)
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._sweep.causes import infinite_slope, unbalanced_population
from jaxseason._sweep.preparation import prepare
from jaxseason._tracing.binding import bind
from jaxseason._tracing.lookups import strays
from jaxseason._tracing.places import Place, listed, place_of
from jaxseason._tracing.pulses import over_periods
from jaxseason._tracing.repetition import repetition
from jaxseason._tracing.switches import roughness
from jaxseason._tracing.system import Inputs, System

_REPEAT_PULSES = " With `replace`, list each pulse again for every year of the cycle."
_NO_RTOL = (
    "No looser one can be met either. The point may lie just where a population dies out, the infected may "
    "drift hundreds of decades apart in a season without transmission, or the field may need more steps than "
    "a mesh has. Move the point, or smooth the field's fastest changes."
)
_OF_THE_METHOD = Status.TOLERANCE_NOT_MET, Status.NOT_FINITE, Status.NO_ORBIT, Status.NEGATIVE_ORBIT
_TOO_LARGE = (
    "So large a model is solved by explicit steps alone. They also fail where a rate exceeds 1e7 a period, "
    "where a fast flow runs one way, where a population falls by hundreds of decades, and where a "
    "compartment crosses a level at which the field switches. Slow the flow, smooth the switch, or use fewer "
    "groups."
)
_TRIED_RTOLS = 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 0.1
_LONGEST_CYCLE = 6  # in periods, of those that are looked for


def explanation(status: Status, model: Model, params: Params | None, request: Request | None = None) -> str:
    """The status's message, with what can be added for one point. `request` is what has failed."""
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
    by_products = needs_no_matrix(request or Request((Output.R0,), 1.0), system)
    too_large = status in _OF_THE_METHOD and by_products and not affords_matrices(system)
    if status is Status.TOLERANCE_NOT_MET and request is not None:
        remedy = looser_rtol(prepare(model, params, request), _NO_RTOL)
        cause = f"The error could not be brought below rtol. {remedy}"
    else:  # the search for a cause takes matrices
        cause = status.message if too_large else _cause(status, model, params, system, inputs)
    return f"{cause} {_TOO_LARGE}" if too_large else cause


def _cause(status: Status, model: Model, params: Params | None, system: System, inputs: Inputs) -> str:
    with jax.enable_x64(True):
        system, has_delays = system.undelayed, system.delays > 0
        if status is Status.MISSING_INPUT:
            given = inputs.params.items()
            missing = [name for name, x in given if any(np.isnan(a).any() for a in jax.tree.leaves(x))]
            return f"{status.message} See {', '.join(missing) or '`state`, `period`, `jumps` and `pulses`'}."
        if status is Status.NOT_PERIODIC:
            return _about_periods(system, inputs) + status.message
        if (
            status in _CAUSES
            and not (has_delays and status is not Status.NOT_LINEARISABLE)
            and (cause := _CAUSES[status](system, inputs))
        ):
            return cause
        if status in _CULPRITS and (lines := listed(_CULPRITS[status](system, inputs))):
            return f"{status.message} See {lines}."
        if not (resident := model._question.resident):
            return status.message
        period, state = float(system.period(inputs)), system.state(inputs)
    if status is Status.NO_ORBIT:
        return _about_cycles(model, params, period) + _REPEAT_PULSES * bool(model.pulses)
    if status is Status.NO_RESIDENT and not any(np.any(state.get(name, 0)) for name in resident):
        return f"The initial state holds none of the resident strain. Start {resident[0]} above 0 in `state`."
    return status.message


def looser_rtol(call: Call, otherwise: str) -> str:
    """The advice to loosen rtol, if a trial shows that it helps."""

    def is_met(rtol: float) -> bool:
        return not any(result.status[0] for result in call.asking(rtol=rtol).run())

    looser = [rtol for rtol in _TRIED_RTOLS if rtol > call.request.rtol]
    if not (looser and is_met(looser[-1])):
        return otherwise
    return f"Loosen rtol: {next(rtol for rtol in looser if rtol == looser[-1] or is_met(rtol)):g} can be met."


def _about_cycles(model: Model, params: Params | None, period: float) -> str:
    cause = f"The resident strain settles on no orbit of the period {period:g}"
    for count in range(2, _LONGEST_CYCLE + 1):
        length = count * period
        if (
            prepare(over_periods(model, period, count), params, Request((Output.GROWTH,), 1e-3))
            .run()[0]
            .status[0]
            == Status.OK
        ):
            return (
                f"{cause}, but on a cycle of {length:g} {model.time_unit}s. Use "
                f"model.replace(period={length:.15g}), or --period {length:.15g}."
            )
    return (
        f"{cause}, nor of up to {_LONGEST_CYCLE} times that. It may be chaotic, or a population may grow "
        "without bound. If js.simulate shows that it settles in the end, take `state` from there, and give "
        "the cycle's length with model.replace(period=), or --period."
    )


def _about_periods(system: System, inputs: Inputs) -> str:
    cycle = float(jax.jit(lambda: repetition(system, inputs, 1e-12).cycle)())
    period = float(system.period(inputs))
    if not cycle:
        return ""
    return (
        f"A part of the field has the period {cycle:.10g}, which does not divide the model's, {period:.10g}. "
    )


def require_indices_in_range(system: System, inputs: Inputs, first: float, last: float) -> None:
    """For a simulation between these times."""
    if places := _stray_indices(system.undelayed, inputs, first + sample_times(host.float64(last - first))):
        raise ModelError(f"{Status.BAD_INDEX.message} See {listed(places)}.")


def any_index_strays(system: System, inputs: Inputs, first: Array, last: Array) -> Array | bool:
    """The same test, under a trace."""
    times, places = first + sample_times(last - first), tuple(system.look_ups)
    return jax.numpy.array(_each_strays(system.undelayed, places, inputs, times)).any() if places else False


def _stray_indices(system: System, inputs: Inputs, times: Array) -> list[Place]:
    """The lines that use an index out of range at one of these times, in the initial state."""
    found = _each_strays(system, tuple(system.look_ups), inputs, times) if system.look_ups else []
    return [place for place, stray in zip(system.look_ups, found, strict=True) if stray]


@jax.jit(static_argnums=(0, 1))
def _each_strays(system: System, places: tuple[Place, ...], inputs: Inputs, times: Array) -> list[Array]:
    def at_time(t: Array) -> list[Array]:
        y = {name: system.state(inputs)[name] for name in system.uninfected}
        return [
            strays(functools.partial(all_that_is_indexed, system, inputs, t, y), [place]) for place in places
        ]

    return [stray.any() for stray in jax.vmap(at_time)(times)]


def _indices(system: System, inputs: Inputs) -> list[Place]:
    """An index that the state moves may be in range at the start."""
    return _stray_indices(system, inputs, sample_times(system.period(inputs))) or system.look_ups


def _guards(system: System, inputs: Inputs) -> list[Place | None]:
    return [place_of(equation) for equation in linearity.guards(single_point(system, inputs).code)]


def _jumps_of_the_state(system: System, inputs: Inputs) -> list[Place | None]:
    places: list[Place | None] = []

    def read() -> None:
        t, y = 0 * system.period(inputs), system.state(inputs)
        switches = roughness(system, inputs, t, y, moving=system.uninfected).gated
        places.extend(place_of(s.source) for s in switches if s.source and not s.continuous)

    jax.eval_shape(read)
    return places


_CAUSES: dict[Status, Callable[[System, Inputs], str]] = {
    Status.NOT_LINEARISABLE: infinite_slope,
    Status.NOT_FINITE: functools.partial(unbalanced_population, growing=False),
    Status.NO_ORBIT: functools.partial(unbalanced_population, growing=True),
}
_CULPRITS: dict[Status, Callable[[System, Inputs], Sequence[Place | None]]] = {
    Status.BAD_INDEX: _indices,
    Status.NOT_LINEARISABLE: _guards,
    Status.IMPORTED_INFECTION: _guards,
    Status.PULSE_INFECTS: _guards,
    Status.HELD_AT_A_JUMP: _jumps_of_the_state,
}
