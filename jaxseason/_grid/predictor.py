"""The predictions for a finer grid, interpolated from what is known on a coarser one."""

from jaxseason._floquet import Array, Forecast, Prediction, host, take
from jaxseason._grid.interpolation import Stage, Stencils, interpolated, largest_nearby, straight


def predicted(known: Prediction, stage: Stage) -> Prediction:
    shape, place, along, usable = tuple(map(len, stage.coarse)), stage.place, stage.along, known.usable
    nearest = host.arange(len(usable)).reshape(shape).take(along.nearest, place).ravel()

    def finer(values: Array, along: Stencils = along) -> Array:
        rows = values.shape[:-1]
        if not values.size:
            return host.zeros((*rows, len(nearest)))
        return interpolated(values.reshape(-1, *shape), place + 1, along).reshape(*rows, -1)

    def forecast(node: Forecast) -> Forecast:
        # A mesh's error can pass through 0 at one node.
        errors = largest_nearby(host.where(usable, node.mesh_error, host.nan).reshape(shape), place).ravel()
        return Forecast(
            finer(node.value),
            finer(node.correction),
            tuple(map(finer, node.smooth)),
            *take((errors, node.rough), nearest),
            tuple(finer(x, straight(along)) for x in node.gradient_corrections),
        )

    # Populations span decades, and are smoother as logarithms.
    positive = (known.y[:, usable] > 0).all(1)[:, None]
    y = finer(host.where(positive, host.log(known.y), known.y))
    host.exp(y, out=y, where=positive)
    return Prediction(
        y,
        finer(known.coarse_offset),
        take(known.surroundings, nearest),
        tuple(map(forecast, known.forecasts)),
    )
