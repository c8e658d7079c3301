"""The predictions for a finer grid, interpolated from what is known on a coarser one."""

from typing import NamedTuple, Protocol

import jax

from jaxseason._floquet import Array, Forecast, Prediction, host, lanes, namespace, take
from jaxseason._grid.interpolation import Stage, Stencils, interpolated, largest_nearby, straight


class Known(NamedTuple):
    """What the nodes can tell their neighbours."""

    prediction: Prediction  # its errors are NaN where it is not usable
    log_y: Array  # populations span decades, and are smoother as logarithms

    @classmethod
    def of(cls, found: Prediction) -> "Known":
        xp, usable = namespace(found.y), found.usable
        forecasts = (x._replace(mesh_error=xp.where(usable, x.mesh_error, xp.nan)) for x in found.forecasts)
        return cls(found._replace(forecasts=tuple(forecasts)), xp.log(found.y))


class Neighbourhood(Protocol):
    """The nodes around some points. Each method takes values at all nodes, and gives them at the points."""

    def smooth(self, values: Array, /) -> Array:
        """To high order."""

    def straight(self, values: Array, /) -> Array: ...

    def nearest(self, values: Array, /) -> Array: ...

    def largest(self, values: Array, /) -> Array:
        """Of the nearest node and those next to it."""


def predicted(known: Known, around: Neighbourhood) -> Prediction:
    def forecast(node: Forecast) -> Forecast:
        return Forecast(
            around.smooth(node.value),
            around.smooth(node.correction),
            tuple(map(around.smooth, node.smooth)),
            around.largest(node.mesh_error),  # a mesh's error can pass through 0 at one node
            tuple(map(around.nearest, node.rough)),
            tuple(map(around.straight, node.gradient_corrections)),
        )

    xp, nodes, log_y = namespace(known.log_y), known.prediction, around.smooth(known.log_y)
    return Prediction(
        xp.where(xp.isfinite(log_y), xp.exp(log_y), around.smooth(nodes.y)),
        around.smooth(nodes.coarse_offset),
        jax.tree.map(around.nearest, nodes.surroundings),
        tuple(map(forecast, nodes.forecasts)),
    )


class WholeGrid:
    """The `Neighbourhood` of all the points of a stage, on NumPy, where whole rows are the fastest."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._shape = stage, tuple(map(len, stage.coarse))
        numbers = host.arange(host.prod(self._shape)).reshape(self._shape)
        self._nearest = numbers.take(stage.along.nearest, stage.place).ravel()

    def _by(self, stencils: Stencils, values: Array) -> Array:
        rows = values.shape[:-1]
        if not values.size:
            return host.zeros((*rows, len(self._nearest)))
        return interpolated(values.reshape(-1, *self._shape), self._stage.place + 1, stencils).reshape(
            *rows, -1
        )

    def smooth(self, values: Array) -> Array:
        return self._by(self._stage.along, values)

    def straight(self, values: Array) -> Array:
        return self._by(straight(self._stage.along), values)

    def nearest(self, values: Array) -> Array:
        return take(values, self._nearest)

    def largest(self, values: Array) -> Array:
        return self.nearest(largest_nearby(values.reshape(self._shape), self._stage.place).ravel())


class OwnNodes(NamedTuple):
    """The `Neighbourhood` of any points, each of which lists the places of its nodes."""

    places: Array
    weights: Array
    sides: Array  # the nodes before and after it,
    side_weights: Array
    nearby: Array  # and the nearest, between those next to that

    @staticmethod
    def _summed(values: Array, places: Array, weights: Array) -> Array:
        return lanes.add_up(take(values, row) * weight for row, weight in zip(places, weights, strict=True))

    def smooth(self, values: Array) -> Array:
        return self._summed(values, self.places, self.weights)

    def straight(self, values: Array) -> Array:
        return self._summed(values, self.sides, self.side_weights)

    def nearest(self, values: Array) -> Array:
        return take(values, self.nearby[1])

    def largest(self, values: Array) -> Array:
        xp, (before, nearest, after) = namespace(values), (take(values, row) for row in self.nearby)
        return xp.fmax(xp.fmax(before, nearest), after)
