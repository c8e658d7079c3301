"""How a simulation ended."""

import enum


class Ending(enum.IntEnum):
    """The status of one simulation. The numbers are stored in results, so they never change."""

    OK = 0
    NEGATIVE = 1  # it ran to the end, but a compartment went below 0
    BAD_INPUT = 2  # the initial state or the period is unusable, or a parameter is NaN
    BLOW_UP = 3  # no step is short enough: a compartment or its rate is not finite, or about not to be
    TOO_MANY_STEPS = 4  # with the explicit solver, the usual sign of stiffness
    BAD_LAG = 5  # a lag given to `js.past` is negative or not finite
    NEGATIVE_PULSE = 6  # a pulse took more from a compartment than it held
