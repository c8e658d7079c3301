"""A block of points: one system, with some of its inputs differing from lane to lane."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxseason._floquet import lanes
from jaxseason._tracing import moments
from jaxseason._tracing.interpreter import depends
from jaxseason._tracing.moments import Moment
from jaxseason._tracing.system import Inputs, System


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a compiled kernel knows of its points."""

    system: System
    structure: Any  # of the Inputs
    swept: tuple[bool, ...]  # for each leaf: whether it has a last axis of lanes
    wrt: tuple[int, ...] = ()  # the leaves to differentiate by

    def gradient_shapes(self, leaves: Sequence[Any]) -> list[tuple[int, ...]]:
        """For one point."""
        return [leaves[k].shape[:-1] if self.swept[k] else leaves[k].shape for k in self.wrt]


@dataclasses.dataclass(frozen=True)
class Batch:
    """Work on a point's scalars is mapped over the lanes; what no swept input touches is done only once."""

    layout: Layout
    leaves: tuple[Array, ...]
    lanes: int
    taps: tuple[Array, ...] = ()  # zeros whose cotangents are each lane's own, for the leaves in `wrt`

    @property
    def system(self) -> System:
        return self.layout.system

    def inputs(self, leaves: Sequence[Any]) -> Inputs:
        return jax.tree.unflatten(self.layout.structure, leaves)

    @property
    def first_leaves(self) -> list[Array]:
        return [x[..., 0] if swept else x for x, swept in zip(self.leaves, self.layout.swept, strict=True)]

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(inputs, *args)` in each lane. An argument's last axis has all the lanes, or just one."""
        return self._over_lanes(lambda leaves, *rest: function(self.inputs(leaves), *rest), self.leaves, args)

    def moments(self, times: Sequence[Array]) -> list[Moment]:
        """These times with their coefficients. One that all lanes share has a last axis of one."""
        stacked = jnp.stack(jnp.broadcast_arrays(*times))
        table = self.map(jax.vmap(functools.partial(moments.coefficients, self.system), (None, 0)), stacked)
        if stacked.shape[-1] < self.lanes:
            shared = functools.partial(moments.unmoved_coefficients, self.system, marked=self.layout.swept)
            table |= self.once(lambda inputs: jax.vmap(lambda t: shared(inputs, t))(stacked[:, 0]))
        table = lanes.materialised(table)
        return [Moment(t, {k: x[i] for k, x in table.items()}) for i, t in enumerate(times)]

    def map_tapped(self, function: Callable[..., Any], t: Moment, *args: Any) -> Any:
        """`map`, with a derivative that reaches the taps and `args`, but not the time.

        A shared input is differentiated lane by lane, yet stays shared in the forward pass.
        """
        if not self.taps:
            return self.map(function, t, *args)

        def forward(leaves: Any, t: Moment, _: Any, args: Any) -> Any:
            return dataclasses.replace(self, leaves=leaves).map(function, t, *args)

        def backward(saved: Any, cotangent: Any) -> Any:
            leaves, t, _, args = saved
            batch = dataclasses.replace(self, leaves=leaves)
            return None, None, *batch.pull_back(function, cotangent, moments.bare(t), *args)

        tapped = jax.custom_vjp(forward)
        tapped.defvjp(lambda *saved: (forward(*saved), saved), backward)
        return tapped(self.leaves, t, self.taps, args)

    def pull_back(self, function: Callable[..., Any], cotangent: Any, t: Any, *args: Any) -> Any:
        """Each lane's cotangents of the leaves in `wrt`, and of `args`, for `function(inputs, t, *args)`."""
        wrt = self.layout.wrt

        def in_lane(leaves: list[Array], cotangent: Any, t: Any, args: Any) -> Any:
            def varied(chosen: tuple[Array, ...], args: Any) -> Any:
                merged = dict(enumerate(leaves)) | dict(zip(wrt, chosen, strict=True))
                return function(self.inputs(list(merged.values())), t, *args)

            return jax.vjp(varied, tuple(leaves[k] for k in wrt), args)[1](cotangent)

        return self._over_lanes(in_lane, self.leaves, (cotangent, t, args))

    def uses(self, function: Callable[[Inputs], Any], marked: Sequence[bool]) -> bool:
        """Whether `function(inputs)` may depend on the marked leaves."""
        return depends(lambda *leaves: function(self.inputs(leaves)), self.first_leaves, marked)

    def once(self, function: Callable[[Inputs], Any]) -> Any:
        """`function(inputs)` in the first lane, with a last axis of one."""
        return jax.tree.map(lambda x: jnp.asarray(x)[..., None], function(self.inputs(self.first_leaves)))

    def _over_lanes(self, function: Callable[..., Any], leaves: Sequence[Array], args: Any) -> Any:
        arg_axes = jax.tree.map(lambda x: -1 if x.shape[-1] == self.lanes else None, args)
        args = jax.tree.map(lambda x: x if x.shape[-1] == self.lanes else x[..., 0], args)
        leaf_axes = [-1 if swept else None for swept in self.layout.swept]
        mapped = jax.vmap(function, (leaf_axes, *arg_axes), out_axes=-1, axis_size=self.lanes)
        return mapped(list(leaves), *args)
