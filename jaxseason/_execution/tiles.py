"""Cutting the points of the host's back end into tiles, each of which is worth a thread."""

import itertools
import math

import jax

from jaxseason._execution.widths import LARGEST_TILE
from jaxseason._floquet import Array, Batch, Output, Request, first_pass, host, pose, take
from jaxseason._grid.interpolation import SHORTEST_THINNED, coordinates_of, numbers_of
from jaxseason._grid.sizes import SMALLEST_PREDICTED_TILE, SMALLEST_TILE, fewest_calibrated
from jaxseason._grid.work import spread

# Steps of the first mesh, times entries of the state. A lighter point spends much of its time in Python,
# where threads take turns, so a tile needs more such points in proportion.
_ORDINARY_WORK = 150
_LEAST_WORK = 50  # below this, a second thread gains nothing at any size
_WEIGHED = 8  # points


def tiles_of(
    request: Request, batch: Batch, shape: tuple[int, ...], threads: list[jax.Device]
) -> list[Array]:
    """Boxes of the points' numbers, as near to cubes as may be. `threads` holds the device of each."""
    fitting = round(batch.lanes / LARGEST_TILE[batch.executor.layout])
    fewest = (
        fitting if fitting >= len(threads) else max(fitting, _useful_threads(request, batch, shape, threads))
    )
    cuts = [1] * len(shape)
    while math.prod(cuts) < fewest:
        cuts[max(range(len(shape)), key=lambda k: shape[k] / cuts[k])] *= 2
    axes = [host.array_split(host.arange(length), cut) for length, cut in zip(shape, cuts, strict=True)]
    return [numbers_of(box, shape) for box in itertools.product(*axes)]


@host.errstate(all="ignore")
def _useful_threads(request: Request, batch: Batch, shape: tuple[int, ...], threads: list[jax.Device]) -> int:
    if not batch.on_cpu:  # a tile that does not fill a block gains nothing from a thread of its own
        return min(len(threads), batch.lanes // batch.executor.width)
    calibrated, most = fewest_calibrated(batch.system), min(len(threads), batch.lanes // SMALLEST_TILE)
    predicted = most > 1 and batch.lanes >= calibrated and _has_neighbours(batch, shape)
    if batch.lanes >= calibrated:
        # A tile under this size does not calibrate its meshes. For scattered points two threads repay that
        # loss. A grid would also lose its predictor, which they do not repay.
        most = min(most, max(batch.lanes // calibrated, 1 if predicted else 2))
    costly = request.wrt or request.solver or batch.system.delays or Output.OUTBREAK in request.outputs
    if most < 2 or costly:
        return most
    # Each tile has its own coarsest grid, beside which a few predicted points cost little.
    worthwhile = batch.lanes // (SMALLEST_PREDICTED_TILE if predicted else SMALLEST_TILE)
    if worthwhile > 1:
        worthwhile = int(worthwhile / _lightness(request, batch))
    return min(most, max(len(set(threads)), worthwhile))


def _has_neighbours(batch: Batch, shape: tuple[int, ...]) -> bool:
    return any(shape[k] >= SHORTEST_THINNED for k in coordinates_of(batch.values, shape))


def _lightness(request: Request, batch: Batch) -> float:
    sample = take(batch, spread(host.arange(batch.lanes), _WEIGHED))
    plan, system = first_pass(request, sample), batch.system
    problem = pose(sample, request.rtol, cured=request.cured)
    steps = plan.method.steps_needed(problem) + problem.partition.pieces
    work = steps.mean() * system.size(tuple(system.shapes))
    return math.inf if work < _LEAST_WORK else max(float(_ORDINARY_WORK / work), 1.0)
