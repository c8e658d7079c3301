"""Telling a period doubling from other branch points, when the model's period holds several of the forcing's.

Over two years, a yearly cycle's multiplier of −1 shows as its square, 1.
"""

import numpy as np

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.simulation import Task
from jaxseason._dynamics.orbits import EndemicOrbit, Shooter, moved
from jaxseason._dynamics.runs import Simulation

_SHARES = 2.0 ** np.arange(-6, 0)  # of the period, after which a shorter cycle may close
_NUDGE = 1e-3  # in the logarithms of the compartments
_ALIKE = 0.03


def doubles_a_shorter_cycle(shooter: Shooter, orbit: EndemicOrbit) -> bool:
    """Whether the orbit closes after one of these shares of the period, with its neutral mode reversed."""
    mode = np.linalg.svd(orbit.matrix[:, :-1])[2][-1]
    above, below = (_logarithms(shooter, orbit, sign * _NUDGE * mode) for sign in (1, -1))
    closes = np.abs((above + below) / 2 - orbit.unknowns[:-1]).max(axis=1) < _ALIKE
    reverses = np.linalg.norm((above - below) / (2 * _NUDGE) + mode, axis=1) < _ALIKE
    return bool((closes & reverses).any())


def _logarithms(shooter: Shooter, orbit: EndemicOrbit, nudge: np.ndarray) -> np.ndarray:
    """Of the compartments that are not empty, after each share of the period. NaN if the simulation fails."""
    system, inputs = shooter.system, shooter.inputs_at(orbit.position)
    times = np.append(0.0, _SHARES) * float(system.period(inputs))
    start, _ = moved(orbit.state, orbit.position, np.append(nudge, 0.0))
    solution = Simulation(system, Task(inputs, times, start, {}, np.zeros(0), 1e-10)).run()
    path = np.column_stack([solution.states[name].reshape(len(times), -1) for name in system.shapes])
    return np.log(np.where((path > 0) & (solution.status == Ending.OK), path, np.nan)[1:, orbit.state > 0])
