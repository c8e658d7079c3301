"""What the kernels need of a method of integration. The modules `explicit` and `implicit` provide it."""

from typing import Protocol

from jax import Array

from jaxseason._floquet.linearised import Dynamics, Linear
from jaxseason._floquet.mesh import Mesh, Nodes, Step
from jaxseason._floquet.perron import Perron


class Scheme(Protocol):
    def follow(self, dynamics: Dynamics, step: Step, y: Array) -> Nodes: ...

    def propagate(
        self, linear: Linear, step: Step, nodes: Nodes, x: Array, *, direction_only: bool = False
    ) -> Array: ...

    def monodromy(self, dynamics: Dynamics, mesh: Mesh, y: Array, size: int) -> Perron: ...
