"""The interface between the loop over meshes and a way to integrate."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxseason._floquet.batching.batch import Batch, once_for_equals
from jaxseason._floquet.batching.loops import Shared, namespace
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._floquet.methods.adjoint import Cotangent, Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.branching import Lineage, Tallied
from jaxseason._floquet.methods.expansion import Centre, Expansion
from jaxseason._floquet.methods.features import Features, feature_leaves, may_have_features, no_features
from jaxseason._floquet.methods.period_map import PeriodMap
from jaxseason._floquet.problem.breakpoints import Partition
from jaxseason._floquet.problem.mesh import Sized
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.problem.remarks import Remark
from jaxseason._floquet.spectral.perron import Perron
from jaxseason._model.status import Status

MeshKind = TypeVar("MeshKind", bound=Sized)
CourseKind = TypeVar("CourseKind")

MOST_LEVELS = 14  # of a method whose meshes have no other limit


class Along(NamedTuple, Generic[MeshKind]):
    """A disease-free orbit on a mesh."""

    batch: Batch
    mesh: MeshKind
    y: Vector  # at t = 0, from which a one-step method integrates it again; with delays, a `Table`


class Direction(NamedTuple):
    """The infected that an adaptive mesh should follow: x under x' = (infection × F − V) x."""

    x: Vector
    infection: Reals
    reachable: Matrix | None = None  # where not all ones, the irreducible `blocks` to follow apart
    shares: Vector | None = None  # participation factors: left × right Perron vector, with sum 1


class Discretisation(abc.ABC, Generic[MeshKind, CourseKind]):
    """Ever finer meshes of the period, and the period map on them.

    A *course* is all that a lane's next mesh is laid out from. It is a tree of arrays with lanes, which the
    loop carries from one mesh to the next and never looks into.
    """

    # The points that it finishes are reported under this name.
    name: str
    # A later pass takes over wherever this one's failure may be its own.
    provisional = False
    # Each lane's mesh is laid out for one solution, so it serves one quantity.
    adaptive = False
    # The error falls by `ERROR_RATIO` from mesh to mesh, so it can be extrapolated.
    regular = True
    # Its stability function R(z) far exceeds exp(z) for z ≪ 0, so a long step damps a fast decay too little.
    # If that compartment later dominates, the Floquet multiplier ρ is far too large on each mesh.
    overrates_decayed = False
    # Its period map gives the `Conditioning` that tells whether a search has kept to its basin.
    gauges_conditioning = True
    # A failure on a mesh of fewer steps may be the mesh's own, and does not count.
    trusted_steps = 0
    # With a gradient, one more mesh is taken unless the error is below rtol by this factor.
    gradient_margin = 1.0
    most_orbit_steps, most_evaluations = 100, 60  # of the searches for the orbit and the root, on one mesh

    def steps_needed(self, problem: Problem) -> Reals:
        """Those of the coarsest mesh that is worth trying. Infinite where the method is unfit for a point."""
        return problem.batch.xp.where(problem.status == Status.NOT_DONE, 1.0, np.inf)

    def is_cheaper_later(self, problem: Problem) -> Mask:
        """Whether a point that has no neighbours would cost less in the next pass, among many like it."""
        return problem.batch.xp.zeros(problem.batch.lanes, bool)

    @abc.abstractmethod
    def first_course(self, problem: Problem, steps: Reals) -> CourseKind:
        """`steps` are those wished of the first mesh, which a method that chooses its own may ignore."""

    @abc.abstractmethod
    def mesh(
        self, problem: Problem, course: CourseKind, y: Vector, level: Index, wanted: Mask
    ) -> tuple[MeshKind, Integers]:
        """The mesh of this level for the orbit through y, and OK or the reason why a lane has none."""

    def next_course(
        self,
        course: CourseKind,
        along: Along[MeshKind],
        features: Features,
        stumbled: Mask,
        direction: Callable[[], Direction | None],
    ) -> CourseKind:
        """With what this mesh has shown. Where the search for the orbit has `stumbled`, it gave no value."""
        return course

    def follows(self, features: Features, period: Reals) -> Mask:
        """Whether its meshes can converge on an orbit that has these features."""
        return namespace(period).ones(period.shape, bool)

    def can_refine(self, course: CourseKind, steps: Integers, level: Index) -> Mask | bool:
        return level + 1 < MOST_LEVELS

    def groups(
        self, problem: Problem, course: CourseKind, level: Index, wanted: Mask
    ) -> list[Integers] | None:
        """The lanes that can be worked on together, if not all can. A lane that is in none is given up."""
        return None

    def orbit_leaves(self, batch: Batch, mesh: MeshKind) -> frozenset[int] | None:
        """Lanes that agree in these leaves, and in their steps, have the same orbit. None if no two have."""
        return None

    @abc.abstractmethod
    def period_map(self, batch: Batch, mesh: MeshKind, y: Vector, gauged: Mask) -> PeriodMap:
        """Its `conditioning` is read only in the lanes that are `gauged`."""

    def along(self, batch: Batch, mesh: MeshKind, y: Vector) -> Along[MeshKind]:
        """The orbit through y."""
        return Along(batch, mesh, y)

    @abc.abstractmethod
    def averages(self, along: Along[MeshKind]) -> Averages: ...

    def features(self, along: Along[MeshKind], partition: Partition, wanted: Mask) -> Features:
        """Sought once for all the lanes that must share them, and not at all if the field can have none."""
        if not may_have_features(along.batch):
            return no_features(along.batch)

        def seek(batch: Batch, _: Mask, mesh: MeshKind, y: Vector, partition: Partition) -> Features:
            return self._features(Along(batch.for_costly_lanes(), mesh, y), partition)

        read = self.orbit_leaves(along.batch, along.mesh)
        read = None if read is None else read | feature_leaves(along.batch)
        args = along.mesh, along.y, partition
        return once_for_equals(seek, along.batch, read, wanted, *args, beside=along.mesh.lane_steps)

    @abc.abstractmethod
    def _features(self, along: Along[MeshKind], partition: Partition) -> Features: ...

    def gradient_remarks(self, along: Along[MeshKind], features: Features, wanted: Mask) -> Integers:
        """The `Remark`s on a gradient on this mesh."""
        return features.may_jump * int(Remark.JUMPING)


class MatrixDiscretisation(Discretisation[MeshKind, CourseKind]):
    """One for equations without delays, whose infected have a monodromy matrix."""

    @abc.abstractmethod
    def spectrum(self, along: Along[MeshKind], infection: Reals) -> Perron:
        """Of the monodromy matrix of x' = (infection × F − V) x, however large or small its entries are."""


class RungeKutta(MatrixDiscretisation[MeshKind, CourseKind]):
    """One of the two built-in methods, which can give every quantity."""

    @abc.abstractmethod
    def monodromy(self, along: Along[MeshKind], infection: Reals) -> Matrix: ...

    def reachable(self, along: Along[MeshKind]) -> Matrix | None:
        """As for a `Direction`, if its meshes can take the irreducible blocks apart."""
        return None

    def taken_apart(self, along: Along[MeshKind], reachable: Matrix) -> Along[MeshKind]:
        """The same steps, with these blocks apart."""
        return along

    @abc.abstractmethod
    def adjoint(
        self, along: Along[MeshKind], wrt: tuple[int, ...], aim: Objective, closing: Vector
    ) -> Cotangent:
        """The transposed period map, from the cotangents `closing` of y and `aim.left` of x."""

    @abc.abstractmethod
    def expansion(self, along: Along[MeshKind], centre: Centre) -> Expansion:
        """The first and second derivatives of R0 or of the growth rate."""

    @abc.abstractmethod
    def branching(
        self, along: Along[MeshKind], tallied: Tallied, end: Vector, times: Shared[Vector]
    ) -> Lineage:
        """The period map of what a line of cases comes to, backward from its value at the period's end."""

    @abc.abstractmethod
    def sampled(self, along: Along[MeshKind], times: Vector) -> StageVectors:
        """The uninfected of a single lane, at rising times."""
