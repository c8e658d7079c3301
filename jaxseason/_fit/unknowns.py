"""What a fit is free to change. Initial states and the parameters of `observe` become the model's own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxseason._dynamics.box import Box, read_box
from jaxseason._dynamics.kernels.layout import unflatten
from jaxseason._dynamics.kernels.rate import traced_rate
from jaxseason._dynamics.runs import flat_state
from jaxseason._dynamics.timeline import Timeline
from jaxseason._model.errors import ModelError, require_no_clash, unknown_name
from jaxseason._model.model import Model
from jaxseason._tracing.binding import bind
from jaxseason._tracing.system import System


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """A place in the unit cube stands for their values, on a log scale where both bounds are positive."""

    box: Box  # under the user's names
    keys: dict[str, str]  # the parameter that holds each
    guess: np.ndarray  # the model's own values

    def values(self, place: np.ndarray) -> np.ndarray:
        low, high = self._scaled(self.box.low), self._scaled(self.box.high)
        scaled = low + place * (high - low)
        return np.exp(scaled, out=scaled, where=self.box.low > 0).clip(self.box.low, self.box.high)

    def slopes(self, place: np.ndarray) -> np.ndarray:
        width = self._scaled(self.box.high) - self._scaled(self.box.low)
        return width * np.where(self.box.low > 0, self.values(place), 1.0)

    def place(self, values: np.ndarray) -> np.ndarray:
        low, high = self._scaled(self.box.low), self._scaled(self.box.high)
        return (self._scaled(values.clip(self.box.low, self.box.high)) - low) / (high - low)

    def params(self, place: np.ndarray) -> dict[str, np.ndarray]:
        return {self.keys[name]: value for name, value in self.box.split(self.values(place)).items()}

    def by_place(self, by_params: Mapping[str, np.ndarray], place: np.ndarray, rows: int) -> np.ndarray:
        """Derivatives by the parameters, as a matrix of derivatives by the place."""
        named = {name: by_params[key] for name, key in self.keys.items()}
        return self.box.join(named, (rows,)) * self.slopes(place)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self.box.low > 0)


def read_unknowns(
    model: Model, timeline: Timeline, begin: float, free: Mapping[str, Any], state: Any, observe: Callable
) -> tuple[Model, Unknowns]:
    """The model with a parameter for each name in `free` and `state`, and the unknowns."""
    system, inputs = bind(model, timeline.params_at(begin))
    _require_fittable(free, model, system, timeline)
    given = {n: y for n, y in unflatten(system, flat_state(system, state)).items() if not np.isnan(y).any()}
    initial = {name: np.asarray(y) for name, y in system.state(inputs).items() if name in free} | given
    extra = {name: np.array(np.nan) for name in free if name not in (*model.params, *system.shapes)}
    _require_read(observe, extra, system, inputs.params)
    own = inputs.params | initial | extra
    box = read_box(free, own, system.names)
    _require_non_negative(box, system)
    keys = {name: _initial(name) if name in system.shapes else name for name in free}
    return _extended(model, initial, extra), Unknowns(box, keys, box.join(own))


def _initial(compartment: str) -> str:
    return f"{compartment}(0)"


def _extended(model: Model, initial: dict[str, np.ndarray], extra: dict[str, Any]) -> Model:
    def state(p: Any) -> dict[str, Any]:
        own = model.state(p) if callable(model.state) else model.state
        return {**own, **{name: p[_initial(name)] for name in initial}}

    added = {_initial(name): value for name, value in initial.items()} | dict.fromkeys(extra, 1.0)
    return dataclasses.replace(
        model, state=state if initial else model.state, params={**model.params, **added}
    )


def _require_fittable(free: Mapping[str, Any], model: Model, system: System, timeline: Timeline) -> None:
    for name in free:
        if name in model.params and name in system.shapes:
            raise ModelError(f"{name!r} is both a parameter and a compartment. Rename one to fit it.")
        if name in timeline.varying:
            raise ModelError(f"{name!r} is free, and also varies in time. Leave out one of the two.")
    require_no_clash(free, [_initial(name) for name in free if name in system.shapes])


def _require_read(observe: Callable, extra: dict[str, Any], system: System, params: dict[str, Any]) -> None:
    """A name that the model lacks is a parameter of `observe` if that fails without it, and else a slip."""
    for name in extra:
        try:
            traced_rate("observe", observe, system, params | {k: v for k, v in extra.items() if k != name})
        except ModelError:
            continue
        raise ModelError(unknown_name("parameter or compartment", name, [*params, *system.shapes]))


def _require_non_negative(box: Box, system: System) -> None:
    for name, low in box.split(box.low).items():
        if name in system.shapes and (low < 0).any():
            raise ModelError(f"The bounds let the compartment {name!r} start below 0. Raise the lower one.")
