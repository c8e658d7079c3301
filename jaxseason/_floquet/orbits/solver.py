"""The interface between the loop over meshes and a way to find the disease-free orbit."""

import abc
import dataclasses
from typing import Generic, NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Integers, Mask, Vector
from jaxseason._floquet.methods.discretisation import Along, CourseKind, Discretisation, MeshKind
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem.problem import Problem

_FIRST_NUDGE, _NUDGE_DECAY = 0.03, 4.0


class OrbitTrack(NamedTuple):
    """Each lane's orbit on its latest mesh, and what the meshes before have shown."""

    orbit: Orbit
    origin: Vector  # the initial state, less what any mesh has shown the orbit to forget
    restart: Mask  # the next search begins from the initial state
    meshes: Integers  # searched so far
    doubted: Integers  # those of them that were too coarse to tell the start's basin
    steady: Mask  # it is the last mesh's orbit, so values along the two can be compared
    excused: Mask  # a failure may be this mesh's own, and does not count

    @classmethod
    def begin(cls, orbit: Orbit, start: Vector) -> "OrbitTrack":
        count = 0 * orbit.status
        return cls(orbit, start, count == 0, count, count, count == 0, count > 0)


@dataclasses.dataclass(frozen=True)
class OrbitSolver(abc.ABC, Generic[MeshKind, CourseKind]):
    """Finds the orbit that attracts the initial state, on each mesh of a discretisation in turn."""

    method: Discretisation[MeshKind, CourseKind]
    rtol: float

    def first(self, problem: Problem, wanted: Mask) -> OrbitTrack:
        """What is known before any mesh. A status other than OK is final."""
        return OrbitTrack.begin(Orbit.at(problem.start), problem.start)

    def start(self, problem: Problem, last: OrbitTrack) -> Vector:
        """Where the next search begins, which an adaptive mesh is laid out from."""
        return problem.batch.xp.where(last.restart, problem.start, last.orbit.y)

    @abc.abstractmethod
    def on_mesh(
        self, problem: Problem, mesh: MeshKind, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[MeshKind]]: ...

    def settled(self, problem: Problem) -> Problem:
        """With the start moved to where a resident strain has settled, if the model has one."""
        return problem


def nudged_start(problem: Problem, last: OrbitTrack) -> Vector:
    """For a search that cannot tell by itself whether it has kept to its basin.

    Each mesh starts afresh, a little to one side of the initial state and then to the other. Meshes then
    agree only if that state lies farther from the boundary of its basin than the nudge, which shrinks more
    slowly than their error does. A closed population is left alone, since its orbit depends on where it
    starts.
    """
    nudge = _FIRST_NUDGE * (-1 / _NUDGE_DECAY) ** last.meshes * ((last.meshes > 0) & ~last.orbit.closed)
    return problem.start * (1 + nudge * lanes.uneven(problem.start))
