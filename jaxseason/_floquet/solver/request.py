"""What is asked of the numerics, and what they answer."""

import dataclasses
import enum
from typing import NamedTuple

import diffrax

from jaxseason._floquet.batching.shapes import Array, Gradients, Integers, Mask, Reals


class Output(enum.Enum):
    R0 = enum.auto()
    AVERAGED = enum.auto()
    GROWTH = enum.auto()
    OUTBREAK = enum.auto()  # this and the next two only after R0
    SECONDARY_CASES = enum.auto()
    TOTAL_CASES = enum.auto()
    R0_HESSIAN = enum.auto()  # this and the next only alone
    GROWTH_HESSIAN = enum.auto()
    ORBIT = enum.auto()  # this and the next two only at a single point
    MEANS = enum.auto()
    MONODROMY = enum.auto()


@dataclasses.dataclass(frozen=True)
class Request:
    """Every option of a call."""

    outputs: tuple[Output, ...]  # where the first fails, the others are not computed
    rtol: float
    wrt: tuple[int, ...] = ()  # the leaves by which to differentiate the first output
    twice: tuple[tuple[int, int], ...] = ()  # those of a Hessian, each with the number of its entries
    solver: diffrax.AbstractSolver | None = None  # in place of the two passes
    cured: bool = False  # see `pose`
    times: tuple[float, ...] = ()  # of a first case, within the period; for the orbit, as shares of it
    first_case: str | None = None  # the infected entry whose chance of an outbreak a sweep reports
    r0_rtol: float | None = None  # if R0 needs more digits than the rest
    device: str | None = None
    block: int | None = None  # the lanes of a block, if not the default
    job_size: int | None = None  # the points that this process solves in all, if the call is one part of them

    @property
    def turns_on_threshold(self) -> bool:
        """Whether an output magnifies R0's error near 1, and needs to know its side."""
        return Output.OUTBREAK in self.outputs or Output.TOTAL_CASES in self.outputs


class Result(NamedTuple):
    """Of one output."""

    value: Array  # NaN unless the status is OK
    error: Reals
    status: Integers
    steps: Integers  # of the last mesh
    closed: Mask  # the orbit depends on the initial state
    gradient: Gradients
    remarks: Integers


Results = tuple[Result, ...]  # in the order of the outputs
