"""Compiling kernels, and running them on any number of lanes, one block of a fixed width at a time."""

import contextlib
import dataclasses
import functools
import gc
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._execution import stopwatch
from jaxseason._execution.devices import compiler_options, require_float64
from jaxseason._execution.in_turn import Flat, Forms, in_turn
from jaxseason._execution.limits import mappings_run_short
from jaxseason._execution.threads import stop_if_cancelled
from jaxseason._execution.widths import width_for
from jaxseason._floquet import (
    BULKY,
    BUSY,
    IN_ONE_BLOCK,
    IN_TURN,
    Array,
    Batch,
    Code,
    Shared,
    host,
    in_blocks,
    is_shared,
)
from jaxseason._grid.box import PointBox
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.layout import Layout, layout_of
from jaxseason._tracing.system import Inputs, System

Returned = TypeVar("Returned")
Kernel = tuple[Flat, jax.tree_util.PyTreeDef]  # and the structure of its results

_COSTLY_WIDTH, _WIDENING = 128, 4
_BLOCKS_A_CALL = 8
_LARGEST_KEPT = 256  # entries of a parameter
_FEWEST_FORGOTTEN = 32  # kernels: more than one call needs
_COMPILING = threading.Lock()
_seconds_compiling = 0.0
_form = functools.lru_cache(maxsize=256)(jax.ShapeDtypeStruct)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The `Executor` of a call from plain Python. It takes NumPy arrays, and gives them."""

    device: jax.Device
    width: int
    narrow_width: int
    may_widen: bool = False  # not if the user or the memory has set the width
    packs = False

    @property
    def layout(self) -> Layout:
        return layout_of(self.device.platform)

    def narrowed(self) -> "Blocks":
        return dataclasses.replace(self, width=self.narrow_width)

    def widened(self) -> "Blocks":
        return dataclasses.replace(self, width=_WIDENING * self.width) if self.may_widen else self

    def for_costly_lanes(self) -> "Blocks":
        return dataclasses.replace(self, width=_costly_width(self))

    def __call__(self, function: Callable[..., Returned], batch: Batch, *args: object) -> Returned:
        stop_if_cancelled()
        count, dtype = batch.lanes, working_dtype()
        width = width_for(count, self.width, self.layout) if batch.swept else count
        if function in IN_ONE_BLOCK and count > width:
            width = max(self.width, count)
        blocks = _BLOCKS_A_CALL if self.may_widen and batch.swept and function in IN_TURN else 1
        span = blocks * width
        leaves, structure = jax.tree.flatten((batch.values, args), is_shared)
        shared, shared_structure = jax.tree.flatten([x if is_shared(x) else None for x in leaves])
        shared = [x if isinstance(x, jax.Array) else _in_precision(np.asarray(x), dtype) for x in shared]
        arrays = [padded(_in_precision(x, dtype), -count % span) for x in leaves if not is_shared(x)]
        forms = [(x.shape, x.dtype) for x in shared] + [((*x.shape[:-1], width), x.dtype) for x in arrays]
        signature = Signature(
            function,
            batch.code,
            batch.swept,
            self.layout,
            width,
            structure,
            shared_structure,
            tuple(forms),
            blocks,
        )
        call, results = compiled(signature, self.device)
        fixed = *batch.first.value, *shared
        found = [
            call(*fixed, *(x[..., k : k + span] for x in arrays), *[np.int32(count - k)] * (blocks > 1))
            for k in range(0, count, span)
        ]
        # What is `Shared` stays on the device. Only a kernel `in_one_block` gives that.
        pairs = zip(zip(*found, strict=True), _stays(results), strict=True)
        return results.unflatten([parts[0] if stays else _joined(parts, count) for parts, stays in pairs])


class Signature(NamedTuple):
    """All that a compiled kernel depends on. It holds no value, tolerance or number of points."""

    function: Callable[..., object]
    code: Code | None
    swept: tuple[int, ...]
    layout: Layout
    width: int
    structure: jax.tree_util.PyTreeDef  # of the swept leaves and the arguments, with each `Shared` as a leaf
    shared_structure: jax.tree_util.PyTreeDef
    forms: Forms  # of the shared arrays, and then of those with lanes
    blocks: int = 1  # the most that one call runs in turn
    program: "Inline | None" = None  # what runs the kernels within it, if it has many blocks of lanes
    donated: int = 0  # the first shared arrays, whose memory its results take over


def first_point(system: System, inputs: Inputs, box: PointBox, executor: Blocks) -> Batch:
    """A batch of the box's first point alone. `with_lanes` gives it others."""
    if working_dtype() == np.float64:
        require_float64(executor.device)
    leaves, structure = jax.tree.flatten(inputs)
    corner = ..., *[0] * len(box.shape)
    first = [np.asarray(box.values[k][corner] if k in box.values else x) for k, x in enumerate(leaves)]
    on_device = tuple(
        jax.device_put(x, executor.device)
        if x.size > _LARGEST_KEPT
        else _kept_on(executor.device, x.tobytes(), x.shape, x.dtype, working_dtype())
        for x in first
    )
    code = Code(system, structure, tuple(_form(x.shape, x.dtype) for x in on_device))
    values = tuple(host.asarray(first[k][..., None]) for k in box.values)
    return Batch(code, executor, tuple(box.values), Shared(on_device), values, host.arange(1))


def with_lanes(batch: Batch, values: tuple[Array, ...], count: int) -> Batch:
    return dataclasses.replace(batch, values=values, points=host.arange(count))


@functools.lru_cache(maxsize=512)
def _kept_on(
    device: jax.Device, value: bytes, shape: tuple[int, ...], dtype: np.dtype, _precision: np.dtype
) -> jax.Array:
    """Most parameters stay the same from call to call, and sending them is much of a small call's time."""
    return jax.device_put(np.frombuffer(value, dtype).reshape(shape), device)


def seconds_compiling() -> float:
    """In this process so far."""
    return _seconds_compiling


def compiled(signature: Signature, device: jax.Device) -> Kernel:
    """Threads that want the same kernel wait for one compilation."""
    with _COMPILING:
        call, results = _compile(signature, device)
    return stopwatch.timed(call), results


@functools.lru_cache(maxsize=1024)
def _compile(signature: Signature, device: jax.Device) -> Kernel:
    global _seconds_compiling
    start = time.perf_counter()
    # Counting the mappings takes milliseconds, so it is done only now and then.
    if (kept := _compile.cache_info().currsize) and kept % _FEWEST_FORGOTTEN == 0 and mappings_run_short():
        _compile.cache_clear()  # or XLA would abort
    with _collector_paused():
        lowered, results = lower(signature, device)
    entries = signature.code.system.size(tuple(signature.code.system.shapes)) if signature.code else 1
    busy, bulky = (signature.function in marked or signature.program is not None for marked in (BUSY, BULKY))
    options = compiler_options(signature.layout, entries, signature.width, busy, bulky)
    call = lowered.compile(options)  # type: ignore[arg-type]
    _seconds_compiling += time.perf_counter() - start
    return call, results


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many lasting objects, which Python's garbage collector would search over and over."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def lower(signature: Signature, device: jax.Device) -> tuple[jax.stages.Lowered, jax.tree_util.PyTreeDef]:
    """The kernel, and the structure of its results."""
    function, forms, results = flattened(signature)
    sharding = jax.sharding.make_single_device_sharding(device)
    return jax.jit(function, out_shardings=sharding, donate_argnums=range(signature.donated)).lower(
        *(jax.ShapeDtypeStruct(*form, sharding=sharding) for form in forms)
    ), results[0]


def flattened(signature: Signature) -> tuple[Flat, Forms, list]:
    """The kernel as a function of flat arrays, their forms, and a list to which it adds its results' tree."""
    function, code, swept, layout, width, structure, shared_structure, forms, blocks, program, _ = signature
    first, results = code.leaves if code else (), []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        rest = iter(arrays[len(first) :])
        shared = shared_structure.unflatten([next(rest) for _ in range(shared_structure.num_leaves)])
        values, args = structure.unflatten([next(rest) if x is None else x for x in shared])
        executor = program or Inline(layout, width, width)
        batch = Batch(code, executor, swept, Shared(arrays[: len(first)]), values, jnp.arange(width))  # type: ignore[arg-type]
        leaves, tree = jax.tree.flatten(function(batch, *args))
        results.append(tree)
        return leaves

    flat.__name__ = function.__name__
    forms = *((x.shape, x.dtype) for x in first), *forms
    if blocks > 1:
        return *in_turn(flat, forms, len(first) + shared_structure.num_leaves, width, blocks), results
    return flat, forms, results


@dataclasses.dataclass(frozen=True)
class Inline:
    """The `Executor` under a trace, where a kernel becomes part of the caller's program."""

    layout: Layout
    width: int
    narrow_width: int
    packs: bool = False

    def widened(self) -> "Inline":
        may_widen = self.packs and self.layout is Layout.CPU
        return dataclasses.replace(self, width=_WIDENING * self.width) if may_widen else self

    def for_costly_lanes(self) -> "Inline":
        return dataclasses.replace(self, width=_costly_width(self)) if self.packs else self

    def narrowed(self) -> "Inline":
        return dataclasses.replace(self, width=self.narrow_width)

    def __call__(self, function: Callable[..., Returned], batch: Batch, *args: object) -> Returned:
        if self.packs and batch.lanes > self.width and function not in IN_ONE_BLOCK:
            return in_blocks(
                lambda block: self(function, block[0], *block[1]),
                (batch, args),
                batch.lanes,
                self.width,
                batch.lanes,
            )
        return jax.jit(function)(batch, *args)


def _costly_width(executor: Blocks | Inline) -> int:
    """Spare lanes now cost more than a block's fixed cost does."""
    return min(executor.width, _COSTLY_WIDTH) if executor.layout is Layout.CPU else executor.width


def _in_precision(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if array.dtype.kind == "f":
        return array.astype(dtype, copy=False)
    return (
        array.astype(f"i{dtype.itemsize}", copy=False)
        if array.dtype.kind == "i" and array.itemsize > 2
        else array
    )


def padded(array: np.ndarray, extra: int) -> np.ndarray:
    """Spare lanes repeat the last one, so they hold up no loop."""
    return np.concatenate([array, array[..., -1:].repeat(extra, -1)], axis=-1) if extra else array


@functools.lru_cache(maxsize=1024)
def _stays(results: jax.tree_util.PyTreeDef) -> list[bool]:
    parts = jax.tree.leaves(results.unflatten(range(results.num_leaves)), is_shared)
    return [is_shared(part) for part in parts for _ in jax.tree.leaves(part)]


def _joined(blocks: Sequence[jax.Array], count: int) -> np.ndarray:
    whole = np.concatenate([np.asarray(x) for x in blocks], -1) if len(blocks) > 1 else np.asarray(blocks[0])
    return whole[..., :count]
