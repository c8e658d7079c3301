"""A simulation in a form that can be sent to another process."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxseason._dynamics.runs import Simulation, prepare
from jaxseason._dynamics.timeline import Timeline
from jaxseason._model.model import Model


@dataclasses.dataclass(frozen=True)
class Recipe:
    """It pickles without its traced code, and is read anew."""

    model: Model
    timeline: Timeline
    times: np.ndarray
    state: Mapping[str, object] | None
    rtol: float
    outcomes: bool = False
    observe: Callable[..., object] | None = None

    @functools.cached_property
    def simulation(self) -> Simulation:
        with jax.enable_x64(True):
            plain = prepare(self.model, self.timeline, self.times, self.state, self.rtol)
            simulation = dataclasses.replace(plain, outcomes=self.outcomes)
            return simulation if self.observe is None else simulation.with_rate("observe", self.observe)

    def __reduce__(self) -> tuple:
        return Recipe, tuple(getattr(self, field.name) for field in dataclasses.fields(self))
