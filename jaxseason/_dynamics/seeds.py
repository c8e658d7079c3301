"""First orbits: where a simulation leads, and where the endemic branch leaves the disease-free orbit."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.simulation import Task
from jaxseason._dynamics.orbits import EndemicOrbit, Shooter
from jaxseason._dynamics.runs import Simulation

_SAMPLES_PER_PERIOD = 4
_TRACE = 1e-14  # of the largest compartment: few enough infected to stand for none


def attracting_orbit(shooter: Shooter, position: float) -> EndemicOrbit | None:
    """The orbit on which a simulation settles, or else one about which it swings."""
    for guess in _guesses(shooter, position):
        if orbit := endemic_near(shooter, guess, position):
            return orbit
    return None


def endemic_near(shooter: Shooter, guess: np.ndarray, position: float) -> EndemicOrbit | None:
    """Newton's method from a guess, in which a period first fills the empty compartments."""
    if not (guess > 0).all():
        shot = shooter.shoot(guess, position)
        guess = np.where(guess > 0, guess, 0.0 if shot is None else shot.end)
    return shooter.correct(guess, position) if (guess[shooter.infected] > 0).any() else None


def _guesses(shooter: Shooter, position: float) -> Iterator[np.ndarray]:
    for periods in (30, 500):
        path = _path(shooter, position, shooter.initial_state(position)[0], periods)
        if path is None:
            return
        yield path[-1]
    assert path is not None
    late = path[len(path) // 2 :]
    yield from (late[::_SAMPLES_PER_PERIOD].mean(axis=0), late.mean(axis=0), path.mean(axis=0))
    # A population that has died out slowly is still above 0, and has no logarithm to converge to.
    yield np.where(path[-1] > 1e-30 * path.max(axis=0), path[-1], 0.0)


def _path(shooter: Shooter, position: float, state: np.ndarray, periods: int) -> np.ndarray | None:
    system, inputs = shooter.system, shooter.inputs_at(position)
    times = np.linspace(0.0, periods * float(system.period(inputs)), _SAMPLES_PER_PERIOD * periods + 1)
    solution = Simulation(system, Task(inputs, times, state, {}, np.zeros(0), 1e-8)).run()
    if solution.status != Ending.OK:
        shooter.trouble = solution
        return None
    return np.column_stack([solution.states[name].reshape(len(times), -1) for name in system.shapes])


def threshold_orbit(shooter: Shooter, position: float) -> EndemicOrbit | None:
    """The orbit with a mere trace of infection, near a position at which R0 = 1."""
    free = _disease_free(shooter, position)
    state = None if free is None else _with_trace(shooter, free, position)
    if state is None:
        return None
    return shooter.correct(state, position, normal=np.append(shooter.infected[state > 0], 0.0))


def _disease_free(shooter: Shooter, position: float) -> np.ndarray | None:
    """Newton's method on the compartments themselves, since some of them end at 0."""
    initial = np.where(shooter.infected, 0.0, shooter.initial_state(position)[0])
    path = _path(shooter, position, initial, 30)
    if path is None:
        return None
    state = path[-1]
    for _ in range(30):
        shot, active = shooter.shoot(state, position), state > 0
        if shot is None or not active.any():
            return None if shot is None else state
        matrix = shot.jacobian[np.ix_(active, [*active, False])] / state[active, None] - np.eye(active.sum())
        # A conserved total makes the matrix singular, and is left as it is.
        change = scipy.linalg.pinv(matrix, atol=1e-9) @ (1 - shot.end[active] / state[active])
        state[active] *= np.where(np.abs(1 + change) < 1e-6, 0.0, np.maximum(1 + change, 0.1))
        if np.abs(change).max() < 1e-6:
            break
    return state


def _with_trace(shooter: Shooter, free: np.ndarray, position: float) -> np.ndarray | None:
    """Power iteration gives the trace the shape in which it grows."""
    level = _TRACE * (free.max() or 1.0)
    trace = level * shooter.infected
    for _ in range(12):
        shot = shooter.shoot(free + trace, position)
        if shot is None or not shot.end[shooter.infected].max() > 0:
            return None
        trace = np.where(free > 0, 0.0, shot.end) * level / shot.high[shooter.infected].max()
    return free + trace
