"""The differential equations that are integrated over a period, and the one integrator that applies pulses.

With y the uninfected, x a few infected, and P and M what a pulse does to them:

    disease-free   y' = f(t, y)                          y ← P(y)
    variational    Y' = ∂f/∂y Y, beside that             Y ← ∂P/∂y Y
    linearised     x' = (F(t, y)/λ − V(t, y)) x, too     x ← M(y) x

The last is that of Wang & Zhao 2008 (J. Dyn. Differ. Equ. 20:699). A kernel walks a mesh only through
`march`, which takes an equation, so none can forget the pulses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import choose
from jaxseason._floquet.batching.shapes import Gradients, Index, Matrix, Reals, Scalar, Vector
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.linearised import parted, stacked
from jaxseason._floquet.problem.mesh import Mesh, Step
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.system import Inputs, State

Unknown = TypeVar("Unknown")  # what an equation solves for
Seen = TypeVar("Seen")  # what a kernel gathers on the way
# From a pulse's place in the model's list, and the unknown before and after it.
PulseWatcher = Callable[[int, Unknown, Unknown, Seen], Seen]

_TILE = 16  # steps


class Impulsive(Protocol[Unknown]):
    """Anything that pulses act on."""

    @property
    def batch(self) -> Batch: ...

    def pulsed(self, k: int, z: Unknown, /) -> Unknown:
        """Just after the pulse in this place of the model's list."""


class Equation(Impulsive[Unknown], Protocol[Unknown]):
    def rates(self, t: Reals, z: Unknown, /) -> Unknown: ...


def march(
    equation: Impulsive[Unknown],
    mesh: Mesh,
    advance: Callable[[Step, Unknown, Seen], tuple[Unknown, Seen]],
    z: Unknown,
    seen: Seen,
    on_pulse: PulseWatcher[Unknown, Seen] | None = None,
) -> tuple[Unknown, Seen]:
    """Through one period. `advance` takes one step, after the pulses with which that step begins."""

    def one_step(k: Index, state: tuple[Unknown, Seen]) -> tuple[Unknown, Seen]:
        step = mesh.step(k)
        return advance(step, *after_pulses(equation, step, *state, on_pulse))

    def one_tile(j: Index, state: tuple[Unknown, Seen]) -> tuple[Unknown, Seen]:
        return lax.fori_loop(0, _TILE, lambda k, state: one_step(j * _TILE + k, state), state)

    if equation.batch.on_cpu:
        return lax.fori_loop(0, mesh.steps, one_step, (z, seen))
    # In a loop of unknown length, a GPU waits for the host at every turn.
    return lax.fori_loop(0, -(-mesh.steps // _TILE), one_tile, (z, seen))


def after_pulses(
    equation: Impulsive[Unknown],
    step: Step,
    z: Unknown,
    seen: Seen,
    on_pulse: PulseWatcher[Unknown, Seen] | None,
) -> tuple[Unknown, Seen]:
    """After the pulses, if any, with which this step begins."""

    def each(state: tuple[Unknown, Seen]) -> tuple[Unknown, Seen]:
        for k, due in enumerate(pulses.due(equation.batch, step)):
            before, seen = state
            after = equation.pulsed(k, before)
            state = choose(due, (after, on_pulse(k, before, after, seen) if on_pulse else seen), state)
        return state

    return _where_opening(equation.batch, step, each, (z, seen))


def at_opening(equation: Impulsive[Unknown], step: Step, z: Unknown) -> Unknown:
    """`after_pulses`, with nothing to gather."""
    return after_pulses(equation, step, z, None, None)[0]


def before_pulses(
    equation: Impulsive[Vector], step: Step, z: Vector, seen: Seen, back: PulseWatcher[Vector, Seen]
) -> Seen:
    """Take `seen` back across the same pulses, the last first. `z` is the unknown before them all."""

    def each(seen: Seen) -> Seen:
        due, states = pulses.due(equation.batch, step), [z]
        for k in range(len(due)):
            states.append(jnp.where(due[k], equation.pulsed(k, states[k]), states[k]))
        for k in reversed(range(len(due))):
            seen = choose(due[k], back(k, states[k], states[k + 1], seen), seen)
        return seen

    return _where_opening(equation.batch, step, each, seen)


def _where_opening(batch: Batch, step: Step, function: Callable[[Seen], Seen], carry: Seen) -> Seen:
    if not batch.system.pulses:
        return carry
    if not batch.on_cpu:  # a GPU would wait for the host at every step
        return function(carry)
    return lax.cond(step.opens.any(), function, lambda carry: carry, carry)


class DiseaseFree(NamedTuple):
    """The uninfected y, when nobody is infected."""

    batch: Batch

    def rates(self, t: Reals, y: Vector) -> Vector:
        return linearised.disease_free_rates(self.batch, t, y)

    def pulsed(self, k: int, y: Vector) -> Vector:
        return pulses.uninfected(self.batch, k, y)


class Variational(NamedTuple):
    """y, and its derivative by where it started."""

    batch: Batch

    def rates(self, t: Reals, z: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        return linearised.variation(self.batch, t, *z)

    def pulsed(self, k: int, z: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        def along(column: Vector) -> tuple[Vector, Vector]:
            return jax.jvp(functools.partial(pulses.uninfected, self.batch, k), (z[0],), (column,))

        return jax.vmap(along, 1, (None, 1))(z[1])


class Linearised(NamedTuple):
    """The uninfected y, and a few infected x with x' = (infection × F − transfer × V) x, stacked as z."""

    batch: Batch
    infection: Reals
    transfer: Reals | None = None  # 1
    elastic: bool = False  # whether `pull_back` reaches the ends of the piece

    @property
    def split(self) -> int:
        return self.batch.system.size(self.batch.system.uninfected)

    def rates(self, t: Reals, z: Vector) -> Vector:
        dy, dx = self._rates(t, z[: self.split], z[self.split :])
        return self.joined(dy, dx)

    def pulsed(self, k: int, z: Vector) -> Vector:
        y, x = z[: self.split], z[self.split :]
        return jnp.concatenate([pulses.uninfected(self.batch, k, y), pulses.infected(self.batch, k, y, x)])

    def infected_rates(self, t: Reals, y: Vector, x: Vector) -> Vector:
        system = self.batch.system
        return stacked(system, system.infected, self._rates(t, y, x)[1], self.batch.lanes)

    def matrix(self, t: Reals, y: Vector) -> Matrix:
        """infection × F − transfer × V."""
        infection, transfer = (part.dense() for part in linearised.infection_and_transfer(self.batch, t, y))
        return self.infection * infection - (transfer if self.transfer is None else self.transfer * transfer)

    def pull_back(
        self, wrt: Sequence[int], t: Reals, z: Vector, cotangent: Vector, piece: tuple[Reals, Reals]
    ) -> tuple[Vector, Gradients]:
        """From the rates to z, and to the leaves `wrt`, `infection`, and both ends of t's smooth piece.

        As an end moves, the piece's times move with it, and its steps stretch.
        """
        function, (opening, closing) = self._function(), piece

        def moved(
            inputs: Inputs, t: Scalar, shift: Scalar, stretch: Scalar, *args: object
        ) -> tuple[State, State]:
            if not self.elastic:
                return function(inputs, t, *args)
            return jax.tree.map(lambda rate: stretch * rate, function(inputs, t + shift, *args))

        args = jnp.zeros(1), jnp.ones(1), *self.parts(z), self.infection, self.transfer
        gradients, (shift, stretch, y, x, infection, _) = self.batch.pull_back(
            moved, wrt, self.parts(cotangent), t, *args
        )
        shift, stretch = materialised((shift, stretch))
        by_closing = (shift * (t - opening) + stretch) / (closing - opening)
        return self.joined(y, x), (*gradients, infection, *[shift - by_closing, by_closing] * self.elastic)

    def _function(self) -> Callable[..., tuple[State, State]]:
        return functools.partial(
            linearised.linearised_rates, self.batch.system, linearised.is_seasonal(self.batch)
        )

    def _rates(self, t: Reals, y: Vector, x: Vector) -> tuple[State, State]:
        system = self.batch.system
        parts = parted(system, system.uninfected, y), parted(system, system.infected, x)
        return self.batch.map(self._function(), t, *parts, self.infection, self.transfer)

    def parts(self, z: Vector) -> tuple[State, State]:
        system = self.batch.system
        parts = parted(system, system.uninfected + system.infected, z)
        return {name: parts[name] for name in system.uninfected}, {
            name: parts[name] for name in system.infected
        }

    def joined(self, y: State, x: State) -> Vector:
        system = self.batch.system
        return stacked(system, system.uninfected + system.infected, y | x, self.batch.lanes)


class LinearisedAtRest(NamedTuple):
    """x alone, where the uninfected rest at y."""

    flow: Linearised
    y: Vector

    @property
    def batch(self) -> Batch:
        return self.flow.batch

    def rates(self, t: Reals, x: Vector) -> Vector:
        return self.flow.infected_rates(t, self.y, x)

    def pulsed(self, k: int, x: Vector) -> Vector:
        return pulses.infected(self.batch, k, self.y, x)
