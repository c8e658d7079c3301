"""What is asked of the numerics, and what they answer."""

import dataclasses
import enum
from typing import NamedTuple

import diffrax

from jaxseason._floquet.batch import Batch
from jaxseason._floquet.shapes import Integers, Mask, Reals, Slopes, StageVectors
from jaxseason._model.status import Status


class Quantity(enum.Enum):
    R0 = enum.auto()
    AVERAGED = enum.auto()
    GROWTH = enum.auto()
    OUTBREAK = enum.auto()


class Remark(enum.IntFlag):
    """What may call for a warning about a point."""

    OPEN_ENDED = 1  # the field may change in a later period
    JUMPING = 2  # the orbit crosses a level at which the field may jump
    STRAINS_APART = 4
    EXTINCT = 8  # this bit and the higher ones stand for the entries of the uninfected, in turn


def extinction_bits(entries: int) -> list[int]:
    return [int(Remark.EXTINCT) << (k % 26) for k in range(entries)]


@dataclasses.dataclass(frozen=True)
class Request:
    quantity: Quantity
    rtol: float
    wrt: tuple[int, ...] = ()  # the leaves to differentiate by
    solver: diffrax.AbstractSolver | None = None  # in place of the two passes
    cured: bool = False  # see `pose`
    times: tuple[float, ...] = ()  # within the period, for the chance of an outbreak


class Result(NamedTuple):
    value: Reals  # NaN unless the status is OK
    error: Reals
    status: Integers
    steps: Integers  # of the last mesh
    closed: Mask  # the orbit depends on the initial state
    gradient: Slopes
    remarks: Integers
    chances: StageVectors | None = None  # of an outbreak: their mean, their largest, and those at `times`


def blank_result(batch: Batch, request: Request, status: Integers) -> Result:
    xp = batch.xp
    value, error = xp.full(batch.lanes, xp.nan), xp.full(batch.lanes, xp.nan)
    result = Result(
        value, error, status + 0, 0 * status, status < Status.OK, blank_slopes(batch, request), 0 * status
    )
    if request.quantity is not Quantity.OUTBREAK:
        return result
    shape = 2 + len(request.times), batch.system.size(batch.system.infected), batch.lanes
    return result._replace(chances=xp.full(shape, xp.nan))


def blank_slopes(batch: Batch, request: Request) -> Slopes:
    return tuple(batch.xp.full((*batch.code.leaves[k].shape, batch.lanes), batch.xp.nan) for k in request.wrt)
