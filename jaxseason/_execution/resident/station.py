"""One device's share of a box: its tables there, the launch of programs, and every transfer."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxseason._execution import executor
from jaxseason._execution.executor import Inline, Signature
from jaxseason._execution.resident.programs import Axes
from jaxseason._execution.threads import stop_if_cancelled
from jaxseason._floquet import Array, Batch, each_array, host, is_shared
from jaxseason._grid.box import PointBox
from jaxseason._grid.interpolation import strides_of

Tree = TypeVar("Tree")
Returned = TypeVar("Returned")


class LaunchSpan(NamedTuple):
    """The lanes of one launch. Its algebra sees one group at a time, and its kernels one block."""

    kernels: Inline
    group: int
    groups: int = 1

    @property
    def lanes(self) -> int:
        return self.group * self.groups


def room_for(count: int) -> int:
    """At most a quarter more. Tables have few sizes, since each size is compiled for."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return unit * math.ceil(count / unit)


def padded(tree: Tree, lanes: int) -> Tree:
    """Spare lanes repeat the last one."""
    return each_array(lambda x: host.asarray(executor.padded(x, lanes - x.shape[-1])), tree)


@dataclasses.dataclass(frozen=True)
class Station:
    device: jax.Device
    point: Batch  # the box's first
    axes: Axes

    @classmethod
    def of(cls, device: jax.Device, point: Batch, box: PointBox) -> "Station":
        def table(leaf: int) -> Array:
            values, count = box.values[leaf], math.prod(box.own_shape(leaf))
            return padded(values.reshape(*values.shape[: -len(box.shape)], count), room_for(count))

        def steps(leaf: int) -> Array:
            return (strides_of(box.own_shape(leaf)) * (host.array(box.own_shape(leaf)) > 1)).astype("int32")

        shape, strides = host.array([box.shape, strides_of(box.shape)], "int32")
        axes = Axes(shape, strides, tuple(map(table, box.values)), tuple(map(steps, box.values)))
        return cls(device, point, jax.device_put(axes, device))

    def upload(self, tree: Tree) -> Tree:
        return jax.device_put(tree, self.device)

    def download(self, tree: Tree, count: int) -> Tree:
        """The first so many lanes. This is the only place at which the host waits."""
        return each_array(lambda x: x[..., :count], jax.device_get(tree))

    def on_tables(
        self, program: Callable[..., Returned], span: LaunchSpan, *args: object, donated: int = 0
    ) -> Returned:
        """Launch one that knows no model. It may write into the first `donated` arrays."""
        return self._launch(
            program,
            self.point.without_model(),
            LaunchSpan(span.kernels, span.lanes),
            args,
            span.lanes,
            donated,
        )

    def on_points(
        self,
        program: Callable[..., Returned],
        span: LaunchSpan,
        values: tuple[Array, ...],
        count: int,
        *args: object,
    ) -> Returned:
        """Launch one on the swept leaves of `count` points. Its last argument says which lanes hold one."""
        batch = dataclasses.replace(self.point, values=values)
        return self._launch(
            program, batch, span, (*args, self.upload(host.arange(span.lanes, dtype="int32") < count)), count
        )

    def _launch(
        self,
        program: Callable[..., Returned],
        batch: Batch,
        span: LaunchSpan,
        args: tuple,
        count: int,
        donated: int = 0,
    ) -> Returned:
        stop_if_cancelled()
        leaves, structure = jax.tree.flatten((batch.values, args), is_shared)
        shared, shared_structure = jax.tree.flatten([x if is_shared(x) else None for x in leaves])
        arrays = [x for x in leaves if not is_shared(x)]
        forms = (
            *((x.shape, x.dtype) for x in shared),
            *(((*x.shape[:-1], span.group), x.dtype) for x in arrays),
        )
        signature = Signature(
            program,
            batch.code,
            batch.swept,
            span.kernels.layout,
            span.group,
            structure,
            shared_structure,
            forms,
            span.groups,
            span.kernels,
            donated,
        )
        call, results = executor.compiled(signature, self.device)
        return results.unflatten(
            call(*batch.first.value, *shared, *arrays, *[np.int32(count)] * (span.groups > 1))
        )
