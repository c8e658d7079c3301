"""Points of one system side by side, and the kernels that run on them."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from types import ModuleType
from typing import Concatenate, Generic, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.equals import distinct_lanes, first_equals
from jaxseason._floquet.batching.loops import (
    Packable,
    Shared,
    namespace,
    packed,
    take,
    where_needed,
)
from jaxseason._floquet.batching.shapes import Array, Gradients, Integers, Mask
from jaxseason._tracing.layout import Layout
from jaxseason._tracing.reverse import MAY_SPOIL, pulled_back, reversible
from jaxseason._tracing.sharing import without_repeats
from jaxseason._tracing.system import Inputs, System

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

BUSY: set[Callable[..., object]] = set()
BULKY: set[Callable[..., object]] = set()
IN_TURN: set[Callable[..., object]] = set()
IN_ONE_BLOCK: set[Callable[..., object]] = set()
FEWEST_BUSY_LANES = 64
_LANES_FOR_ONE = 8  # where all are equal. XLA compiles a single lane of a long program slowly


class Executor(Protocol):
    """What compiles kernels, and runs them on any number of lanes."""

    @property
    def layout(self) -> Layout: ...

    @property
    def width(self) -> int:
        """The most lanes of one block."""

    @property
    def packs(self) -> bool:
        """Whether it runs inside a program that has many blocks of lanes."""

    def narrowed(self) -> "Executor":
        """For kernels that need much memory in each lane."""

    def widened(self) -> "Executor":
        """For kernels that take less time than calling them does."""

    def for_costly_lanes(self) -> "Executor":
        """For lanes that each have their own times, or their own long search."""

    def __call__(self, function: Callable[..., Returned], batch: "Batch", *args: object) -> Returned: ...


@dataclasses.dataclass(frozen=True)
class Code:
    """A system, and the form of its inputs. They are handled as a flat list of leaves."""

    system: System
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    careful: bool = False  # see `pulled_back`
    moving: bool = False  # the uninfected are integrated, even if time does not enter their rates

    def inputs(self, leaves: Sequence[Array | jax.ShapeDtypeStruct]) -> Inputs:
        return jax.tree.unflatten(self.structure, leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch(Packable):
    """Work on a point's scalars is mapped over the lanes; what no swept input touches is done only once."""

    code: Code = dataclasses.field(metadata=dict(static=True))
    executor: Executor = dataclasses.field(metadata=dict(static=True))
    swept: tuple[int, ...] = dataclasses.field(metadata=dict(static=True))  # the leaves that differ
    first: Shared[tuple[Array, ...]]  # all the leaves of one point
    values: tuple[Array, ...]  # the swept leaves
    points: Integers  # their numbers

    @property
    def system(self) -> System:
        return self.code.system

    @property
    def lanes(self) -> int:
        return len(self.points)

    @property
    def on_cpu(self) -> bool:
        """Whether the work is laid out for one."""
        return self.executor.layout is Layout.CPU

    @property
    def block_width(self) -> int | None:
        return self.executor.width if self.executor.packs else None

    @property
    def xp(self) -> ModuleType:
        return namespace(self.points)

    def leaf(self, k: int) -> Array:
        """One leaf of the inputs. Its last axis has all the lanes, or just one."""
        if k in self.swept:
            return self.values[self.swept.index(k)]
        return self.xp.asarray(self.first.value[k])[..., None]

    def narrowed(self) -> "Batch":
        return dataclasses.replace(self, executor=self.executor.narrowed())

    def widened(self) -> "Batch":
        return dataclasses.replace(self, executor=self.executor.widened())

    def for_costly_lanes(self) -> "Batch":
        return dataclasses.replace(self, executor=self.executor.for_costly_lanes())

    def without_model(self) -> "Batch":
        """For a kernel of plain algebra, which then is compiled once for all models of a size."""
        return Batch(None, self.executor, (0,) * bool(self.swept), Shared(()), (), self.points)  # type: ignore[arg-type]

    def distinct(
        self, leaves: Collection[int], beside: Integers | None = None
    ) -> tuple["Batch", Integers, Integers]:
        """For work that reads only these leaves: one lane for each set of their values, and of `beside`.

        Returns:
            That batch, the lanes that it keeps, and for each lane of this one, its lane there.
        """
        kept = {k: x for k, x in zip(self.swept, self.values, strict=True) if k in leaves}
        fewer = dataclasses.replace(self, swept=tuple(kept), values=tuple(kept.values()))
        chosen = copies = self.xp.arange(self.lanes)
        if not kept:
            chosen, copies = chosen[:1], 0 * copies
        elif self.xp is np:
            rows = fewer.values if beside is None else (*fewer.values, beside)
            chosen, copies = distinct_lanes(np.concatenate([x.reshape(-1, self.lanes) for x in rows]))
        return take(fewer, chosen), chosen, copies

    def map(self, function: Callable[..., Returned], *args: object) -> Returned:
        """`function(inputs, *args)` in each lane. An argument's last axis has all the lanes, or just one."""
        return self._over_lanes(lambda leaves, *rest: function(self.code.inputs(leaves), *rest), args)

    def pull_back(
        self,
        function: Callable[..., Returned],
        wrt: Sequence[int],
        cotangent: Returned,
        t: Array,
        *args: object,
    ) -> tuple[Gradients, tuple]:
        """Each lane's cotangents of the leaves `wrt`, and of `args`, for `function(inputs, t, *args)`."""

        def in_lane(
            leaves: list[Array], cotangent: Returned, t: Array, args: tuple
        ) -> tuple[Gradients, tuple]:
            def varied(point: tuple[Gradients, tuple]) -> Returned:
                merged = dict(enumerate(leaves)) | dict(zip(wrt, point[0], strict=True))
                return function(self.code.inputs(list(merged.values())), t, *point[1])

            looping = not self.system.primitives.isdisjoint(["while", "scan"])
            point = tuple(leaves[k] for k in wrt), args
            back = functools.partial(
                pulled_back, reversible(varied) if looping else varied, careful=self.code.careful
            )
            if self.lanes < FEWEST_BUSY_LANES or self.code.careful:
                return back(point, cotangent)
            return without_repeats(back, point, cotangent)

        return self._over_lanes(in_lane, (cotangent, t, args))

    def _over_lanes(self, function: Callable[..., Returned], args: tuple) -> Returned:
        arg_axes = jax.tree.map(lambda x: -1 if x.shape[-1] == self.lanes else None, args)
        args = jax.tree.map(lambda x: x if x.shape[-1] == self.lanes else x[..., 0], args)
        leaves = dict(enumerate(self.first.value)) | dict(zip(self.swept, self.values, strict=True))
        leaf_axes = [-1 if k in self.swept else None for k in leaves]
        mapped = jax.vmap(function, (leaf_axes, *arg_axes), out_axes=-1, axis_size=self.lanes)
        return mapped(list(leaves.values()), *args)


def once_for_equals(
    function: Callable[..., Returned],
    batch: Batch,
    read: Collection[int] | None,
    wanted: Mask,
    *args: object,
    beside: Integers | None = None,
) -> Returned:
    """`function(batch, wanted, *args)`, once for all lanes that agree in the leaves `read` and in `beside`.

    If `read` is None, no two lanes are taken for equal.
    """
    if read is not None and batch.executor.packs:
        return _once_in_a_program(function, batch, read, wanted, args, beside)
    if read is None or namespace(wanted) is not np or not batch.swept:
        return function(batch, wanted, *args)
    asked = np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)
    key = beside[asked] if beside is not None and np.size(beside) > 1 else None
    fewer, chosen, copies = take(batch, asked).distinct(read, key)
    if len(fewer.swept) < len(batch.swept):  # so few may be left that a wide block would be mostly padding
        fewer = fewer.for_costly_lanes()
    found = function(fewer, *take((wanted, *args), asked[chosen]))
    if fewer.lanes == len(wanted):
        return found
    places = np.zeros(len(wanted), int)
    places[asked] = copies
    return take(found, places)


def _once_in_a_program(
    function: Callable[..., Returned],
    batch: Batch,
    read: Collection[int],
    wanted: Mask,
    args: tuple,
    beside: Integers | None,
) -> Returned:
    keys = [x for k, x in zip(batch.swept, batch.values, strict=True) if k in read]
    if not keys:
        some = jnp.full(_LANES_FOR_ONE, wanted.argmax())
        return take(function(*take((batch, wanted, *args), some)), jnp.zeros(batch.lanes, int))
    if len(keys) == len(batch.swept) or batch.lanes <= batch.executor.width:
        return function(batch, wanted, *args)
    if beside is not None and beside.size > 1:
        keys.append(beside.astype(keys[0].dtype))
    firsts = first_equals(jnp.concatenate([x.reshape(-1, batch.lanes) for x in keys]), wanted)
    leading, width = wanted & (firsts == jnp.arange(batch.lanes)), batch.for_costly_lanes().executor.width
    return take(packed(leading, width, lambda part: function(*part), (batch, wanted, *args)), firsts)


def kernel(
    function: Callable[Concatenate[Batch, Arguments], Returned],
) -> Callable[Concatenate[Batch, Arguments], Returned]:
    """Mark a function as a piece of compiled code. Its arrays have lanes, unless they are `Shared`."""

    @functools.wraps(function)
    def run(batch: Batch, /, *args: Arguments.args, **_: Arguments.kwargs) -> Returned:
        return batch.executor(function, batch, *args)

    return run


def busy_kernel(
    function: Callable[Concatenate[Batch, Arguments], Returned],
) -> Callable[Concatenate[Batch, Arguments], Returned]:
    """A kernel in which sweeps spend so much time that, on wide blocks, better code is worth the wait."""
    BUSY.add(function)
    return kernel(several_blocks(function))


def bulky(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark the code of a kernel that has so many loops that unrolling them is not worth the wait."""
    BULKY.add(function)
    return function


def several_blocks(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark the code of a kernel that runs on so many blocks that one call should take several."""
    IN_TURN.add(function)
    return function


def in_one_block(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark the code of a kernel that leaves a `Shared` table of all its lanes on the device."""
    IN_ONE_BLOCK.add(function)
    return function


def gradient_kernel(
    function: Callable[Concatenate[Batch, Arguments], Returned],
) -> Callable[Concatenate[Batch, Arguments], Returned]:
    """A kernel that pulls back. Where its results are not finite, a slower and `careful` one tries again."""

    @functools.wraps(function)
    def run(batch: Batch, /, *args: Arguments.args, **_: Arguments.kwargs) -> Returned:
        if batch.system.primitives.isdisjoint(MAY_SPOIL):
            return batch.executor(function, batch, *args)
        careful = dataclasses.replace(batch, code=dataclasses.replace(batch.code, careful=True))
        if batch.xp is not np and not batch.executor.packs:
            return batch.executor(function, careful, *args)
        found = batch.executor(function, batch, *args)
        spoilt = lanes.add_up(lanes.anywhere(~batch.xp.isfinite(x)) for x in jax.tree.leaves(found))
        return where_needed(
            spoilt, lambda some, _: batch.executor(function, some[0], *some[1]), (careful, args), found
        )

    return run


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static(Generic[Returned]):
    """An argument of a kernel for each value of which it is compiled anew."""

    value: Returned
