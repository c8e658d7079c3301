"""Setting simulations up, running them, and saying what went wrong."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._dynamics.clock import Clock
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import MOST_PERIODS, Solution
from jaxseason._dynamics.kernels.rate import traced_rate
from jaxseason._dynamics.kernels.simulation import Task, simulate_block, simulate_point
from jaxseason._dynamics.timeline import Timeline
from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model
from jaxseason._model.precision import as_array, is_traced
from jaxseason._model.status import Status
from jaxseason._sweep.explanations import require_indices_in_range
from jaxseason._sweep.points import Points
from jaxseason._tracing import delays, user_code
from jaxseason._tracing.binding import bind
from jaxseason._tracing.system import Inputs, State, System

METHOD = "Tsit5, or Radau IIA where stiff"
MAYBE_STIFF = (Ending.BLOW_UP, Ending.TOO_MANY_STEPS)
BLOCK, _STIFF_BLOCK = 32, 4


@dataclasses.dataclass(frozen=True)
class Simulation:
    """A model that is ready to run. Use it in float64."""

    system: System
    task: Task
    outcomes: bool = False  # totals and peaks, in place of the trajectory

    def with_rate(self, role: str, function: Callable[..., Any]) -> "Simulation":
        """With a user's rate of cases or of cost. `role` is the name of the verb's argument."""
        rate = traced_rate(role, function, self.system, self.task.inputs.params)
        return dataclasses.replace(self, task=self.task._replace(rate=rate))

    def run(self) -> Solution:
        """With explicit steps, and only if they fail with implicit ones."""
        solution = jax.device_get(simulate_point(self.system, self._padded, self.outcomes, False))
        if solution.status in MAYBE_STIFF:
            solution = jax.device_get(simulate_point(self.system, self._padded, self.outcomes, True))
        return self._trimmed(solution, axis=0)

    def run_many(self, swept: Points, progress: Callable[[int, int], None] | None) -> Solution:
        """The same at many points, which lie along the first axis of the result."""
        count = swept.count
        result, done = None, 0
        size = _STIFF_BLOCK if self.system.delays else BLOCK  # with delays, a block's points run in turn
        for points in blocks(np.arange(count), size):
            block = self._run_block(swept, points, size, stiff=False)
            result = gathered(result, count, points, block)
            for hard in blocks(points[np.isin(block.status, MAYBE_STIFF)], _STIFF_BLOCK):
                gathered(result, count, hard, self._run_block(swept, hard, _STIFF_BLOCK, stiff=True))
            done += len(points)
            if progress:
                progress(done, count)
        assert result is not None
        return result

    def _run_block(self, swept: Points, points: np.ndarray, size: int, stiff: bool) -> Solution:
        values = swept.take(np.resize(points, size))
        block = jax.device_get(simulate_block(self.system, self._padded, values, self.outcomes, stiff))
        return self._trimmed(jax.tree.map(lambda leaf: leaf[: len(points)], block), axis=1)

    @property
    def _padded(self) -> Task:
        """The task with its last time repeated, so that lists of many lengths share one compilation."""
        times = self.task.times
        length = 2 if self.outcomes else max(2048, 1 << (len(times) - 1).bit_length())
        return self.task._replace(times=np.pad(times, (0, length - len(times)), "edge"))

    def _trimmed(self, solution: Solution, axis: int) -> Solution:
        def first(count: int, tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.take(np.arange(count), axis), tree)

        count = len(self.task.times)
        states, integrals = first(count, solution.states), first(count - 1, solution.integrals)
        return solution._replace(states=states, integrals=integrals)


def blocks(points: np.ndarray, size: int) -> list[np.ndarray]:
    return [points[start : start + size] for start in range(0, len(points), size)]


def gathered(result: Solution | None, count: int, points: np.ndarray, block: Solution) -> Solution:
    """The result of `count` points, made if there is none yet, with this block written into it."""
    result = result or jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), block)
    for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(block), strict=True):
        whole[points] = part
    return result


def prepare(model: Model, timeline: Timeline, times: np.ndarray, state: Any, rtol: float) -> Simulation:
    require_rtol(rtol)
    timeline.require_cover(times[0], times[-1])
    system, inputs = bind(model, timeline.params_at(times[0]))
    require_indices_in_range(system, inputs, times[0], times[-1])
    require_steady_pulse_times(system, inputs, timeline.varying)
    breaks = timeline.breaks(times[0], times[-1])
    return Simulation(
        system, Task(inputs, times, flat_state(system, state), timeline.varying, breaks, float(rtol))
    )


def require_rtol(rtol: object) -> None:
    if not (isinstance(rtol, numbers.Real) and 1e-13 <= float(rtol) <= 1e-2):
        raise ModelError(f"rtol must lie between 1e-13 and 0.01, such as 1e-8, not {rtol!r}.")


def require_steady_pulse_times(system: System, inputs: Inputs, varying: Iterable[str]) -> None:
    for name in varying:
        if system.times_a_pulse(name, inputs):
            raise ModelError(
                f"{name!r} sets the time of a pulse, so it cannot vary in time. Give it one number."
            )


def flat_state(system: System, state: Any) -> np.ndarray | jax.Array:
    """A verb's `state`, with NaN for the compartments that it leaves out."""
    state = {} if state is None else state
    if not isinstance(state, Mapping):
        raise ModelError(f"state must be a dict of compartment → value, not {type(state).__name__}.")
    if hasattr(state, "data_vars"):  # one moment of a result, which holds more than the compartments
        state = {name: state[name] for name in system.shapes if name in state} or state
    require_known("compartment", state, system.shapes)
    return (jnp if is_traced(list(state.values())) else np).concatenate(
        [
            _entries(name, state[name], shape) if name in state else np.full(shape, np.nan).ravel()
            for name, shape in system.shapes.items()
        ]
    )


def _entries(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray | jax.Array:
    array = as_array(f"Compartment {name!r}", value)
    if array.shape not in ((), shape):
        raise ModelError(f"state gives {name!r} the shape {array.shape}. Give its own shape, {shape}.")
    # A negative number makes the run fail, where NaN would be replaced.
    if isinstance(array, jax.core.Tracer):
        return jnp.broadcast_to(jnp.where(jnp.isnan(array), -1, array), shape).ravel()
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ModelError(f"state gives {name!r} a negative or infinite value, or NaN. Give 0 or more.")
    return np.broadcast_to(array, shape).ravel()


def receivers(model: Model, system: System, inputs: Inputs) -> list[str]:
    """The compartments for which the field names a new infection."""

    def new_infections(t: jax.Array, y: State, params: dict[str, Any]) -> State:
        with delays.reading(y):
            return dict(user_code.call_with_state("The field", model.field, t, y, params)[1])

    y = {name: np.zeros(shape) for name, shape in system.shapes.items()}
    new = jax.eval_shape(new_infections, 0.0, y, inputs.params)
    return [name for name in system.infected if name in new]


def explain(ending: Any, system: System, inputs: Inputs, clock: Clock) -> str:
    """The cause and the remedy, from the `status`, `time` and `entry` of a run that did not end well."""
    if ending.status == Ending.BAD_INPUT:
        return _bad_input(inputs)
    labels = system.labels(tuple(system.shapes))
    name = labels[ending.entry] if ending.entry < len(labels) else "The running total"
    when = clock.text(float(ending.time))
    if ending.status == Ending.BAD_LAG:
        return f"A lag given to `js.past` is negative or not finite at {when}. Keep it at or above 0."
    if ending.status == Ending.NEGATIVE:
        return (
            f"{name} goes negative at {when}, so what follows has no biological meaning. Check for a "
            "negative rate, or a loss that does not stop when its compartment is empty."
        )
    if ending.status == Ending.NEGATIVE_PULSE:
        return f"{name} goes negative at {when}. {Status.NEGATIVE_PULSE.message}"
    if ending.status == Ending.BLOW_UP:
        return (
            f"{name} blows up at {when}: it or its rate is not finite. Check the parameters and the initial "
            "state, guard any division by 0, or end the simulation sooner."
        )
    return (
        f"{name} needs too many steps, at {when}. Declare the field's jumps, smooth any switch "
        "that depends on the state, or state a period no longer than the forcing's."
    ) + (
        " A lag may span only some thousands of steps, so try fewer output times, or a longer period."
        if system.delays
        else ""
    )


def _bad_input(inputs: Inputs) -> str:
    for name, value in inputs.params.items():
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value)):
            return f"The parameter {name!r} is NaN. Give it a number."
    return (
        "A parameter is NaN, the initial state is negative or not finite, the time of a jump or a pulse is "
        f"not finite, or the period is not positive or is under 1/{MOST_PERIODS:,} of the time simulated. "
        "Mend that one."
    )
