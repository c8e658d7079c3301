"""Which jobs repay the compiling of whole programs.

A program saves the host's time for each point, which is about the same on any device. So the thresholds count
points. They lie where `benchmarks.choices` shows a first run to take at most a quarter longer than on the
host's back end. JAXSEASON_BACK_END=host or =device overrides them.
"""

import enum
import math
import os

import jax

from jaxseason._execution.limits import usable_cores
from jaxseason._floquet import Output, Request, needs_no_matrix
from jaxseason._grid.box import PointBox
from jaxseason._grid.interpolation import nested_grids
from jaxseason._model.errors import require_known
from jaxseason._tracing.system import Inputs, System

_ON_ONE_CORE = 1.5  # times as many points, since XLA compiles on all the cores
_LONGEST_AXIS = 2**17  # the host works out the weights of a whole axis at once
_LONGEST_RUN, _RUN_ENTRIES = 2**22, 2**27  # points, and the numbers that they hold as nodes


class Stint(enum.Enum):
    """What one program does."""

    NEIGHBOURS = enum.auto()
    COLD_START = enum.auto()
    SECOND_PASS = enum.auto()


# Without gradients, and with them.
FEWEST_POINTS = {
    Stint.NEIGHBOURS: (11_000_000, 4_000_000),
    Stint.COLD_START: (1_000_000, 1_000_000),
    Stint.SECOND_PASS: (100_000, 100_000),
}


def repays(stint: Stint, request: Request, points: int, of: int) -> bool:
    """For so many points `of` a box, which stands for the whole job."""
    forced = os.environ.get("JAXSEASON_BACK_END")
    if forced:
        require_known("JAXSEASON_BACK_END", [forced], ["host", "device"])
        return forced == "device" and points > 0
    fewest = FEWEST_POINTS[stint][bool(request.wrt)] * (_ON_ONE_CORE if usable_cores() == 1 else 1)
    return points / of * (request.job_size or of) >= fewest


def can_stay(request: Request, system: System) -> bool:
    """Delays size their arrays by the numbers. Outbreaks, `solver=` and large models have no program."""
    traced = Output.R0, Output.AVERAGED, Output.GROWTH
    plain = not (system.delays or request.solver or needs_no_matrix(request, system))
    return plain and all(x in traced for x in request.outputs)


def stays_on_device(request: Request, system: System, box: PointBox) -> bool:
    neighbours, cold_start = (
        repays(x, request, box.size, box.size) for x in (Stint.NEIGHBOURS, Stint.COLD_START)
    )
    if not (box.values and can_stay(request, system) and (neighbours or cold_start)):
        return False
    ordered = box.coordinates()
    if len(nested_grids(box.shape, list(ordered))) == 1:
        return cold_start and not needs_no_matrix(request, system, box.size)
    return neighbours and max(box.shape[k] for k in ordered) <= _LONGEST_AXIS


def longest_run(request: Request, system: System, inputs: Inputs) -> int:
    """The points of a box whose nodes take a few hundred megabytes."""
    leaves = jax.tree.leaves(inputs)
    entries = 3 * len(request.outputs) * system.size(tuple(system.shapes))
    entries += 2 * sum(math.prod(leaves[k].shape) for k in request.wrt)
    return min(_RUN_ENTRIES // entries, _LONGEST_RUN)
