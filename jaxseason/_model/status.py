"""Why a point has no R0, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """The outcome at one point. The numbers are stored in results, so they never change."""

    OK = 0
    NOT_DONE = 1
    MISSING_INPUT = 2
    BAD_SETUP = 3
    NOT_PERIODIC = 4
    IMPORTED_INFECTION = 5
    NOT_FINITE = 6
    NO_ORBIT = 7
    UNSTABLE_ORBIT = 8
    NEGATIVE_ORBIT = 9
    NEGATIVE_INFECTION = 10
    NEGATIVE_TRANSFER = 11
    NO_WAY_OUT = 12
    TOO_MANY_JUMPS = 13
    TOLERANCE_NOT_MET = 14
    OTHER_ROUTES_SUSTAIN = 15
    NO_RESIDENT = 16
    NOT_LINEARISABLE = 17
    BAD_INDEX = 18
    BAD_LAG = 19
    HELD_AT_A_JUMP = 20
    NEGATIVE_PULSE = 21
    PULSE_INFECTS = 22
    NO_AVERAGED_R0 = 23

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The result meets rtol.",
    Status.NOT_DONE: "This point has not been computed yet. Run the same sweep again to finish it.",
    Status.MISSING_INPUT: "A parameter or an initial value is NaN. Give it a number.",
    Status.BAD_SETUP: (
        "The period is not positive, the time of a jump or a pulse is not finite, or the initial state is "
        "negative or infinite. Mend `period`, `jumps`, `pulses` or `state`."
    ),
    Status.NOT_PERIODIC: (
        "The field does not repeat with the stated period. Set `period` to that of the forcing, and write "
        "a seasonal window with `t % period`."
    ),
    Status.IMPORTED_INFECTION: (
        "Infections appear when nobody is infected, so there is no disease-free state. Remove imported "
        "infections, or add the compartment that causes them to `infected`. For the local cases that "
        "imported ones lead to, give the model without them to js.expected_cases."
    ),
    Status.NOT_LINEARISABLE: (
        "A few infected do not spread as the field's derivative at zero infection says, so F and V are not "
        "defined. Remove any floor or cut-off on the infected, such as `maximum(y.I, 1e-12)`, "
        "any power of them below 1, and any rounding, `stop_gradient` or faulty rule of "
        "differentiation. A floor of exactly 0 is fine."
    ),
    Status.BAD_INDEX: (
        "An index is out of range, where JAX would use the nearest entry in silence. Python counts from 0, "
        "so the months of a table of 12 are 0 to 11. Mend the index."
    ),
    Status.HELD_AT_A_JUMP: (
        "A compartment stays at a level at which the field jumps, so the equations have no solution. "
        "Make the rate continuous there: `maximum(N - floor, 0) * mu` for `where(N > floor, mu * N, 0)`."
    ),
    Status.NEGATIVE_PULSE: (
        "A pulse makes a compartment negative: it takes more than there is. Keep each share between 0 and 1, "
        "and cap a fixed number with `minimum(doses, y.S)`. A pulse returns new values, not changes."
    ),
    Status.PULSE_INFECTS: (
        "A pulse infects when nobody is infected, so there is no disease-free state. Let what it adds to the "
        "infected be in proportion to them, or leave it out for R0."
    ),
    Status.NOT_FINITE: (
        "The field or its derivative is not finite without disease, as in 0/0 where a population has died "
        "out. Check the parameters. If births fall short of deaths and only shares matter, write the model "
        "in shares. If the population should die out, guard the division."
    ),
    Status.NO_ORBIT: (
        "The uninfected population grows without bound, or settles on no orbit of this period. Give it "
        "deaths or a carrying capacity, or write the model in shares. Leave out counters, and check the "
        "period. If a resident strain "
        "cycles over several periods, set `period` to the length of its cycle."
    ),
    Status.UNSTABLE_ORBIT: (
        "The initial state lies on a disease-free orbit that is unstable, or too near the boundary between "
        "two stable ones to tell which attracts it. Start every population that can grow above 0, and near "
        "the level that you mean."
    ),
    Status.NEGATIVE_ORBIT: (
        "A compartment goes negative without disease. Check for a negative rate, or a loss that does not "
        "stop when its compartment is empty."
    ),
    Status.NEGATIVE_INFECTION: (
        "A new infection is negative. Check the signs of the rates, and keep the seasonal factor at or "
        "above 0."
    ),
    Status.NEGATIVE_TRANSFER: (
        "One infected compartment drains another (V has a positive entry off its diagonal). Check for a "
        "negative rate, and that each new infection is also part of its compartment's rate. Or, for the "
        "chance of an outbreak, a flow makes individuals out of nothing: return it as a new infection. With "
        "`js.past`, only a compartment that infects nobody may have a delayed loss: use a chain of stages."
    ),
    Status.NO_WAY_OUT: (
        "An infected compartment has no way out, or grows without new infections, so V is not stable. Give "
        "it a positive rate of recovery or death, or take it out of `infected`."
    ),
    Status.TOO_MANY_JUMPS: (
        "The field has over 500,000 jumps or kinks in a period, or over 1,500 within a short part of it. "
        "Shorten the period, or smooth the forcing, as `js.forcing` does."
    ),
    Status.TOLERANCE_NOT_MET: (
        "The error could not be brought below rtol. js.r0 at this point tells whether a looser one can be "
        "met."
    ),
    Status.OTHER_ROUTES_SUSTAIN: (
        "The other routes alone sustain the disease, so no control of this type is enough, and it has no "
        "type reproduction number. Add another compartment to the type. If the whole model has no R0 either, "
        "an infected compartment has no way out."
    ),
    Status.NO_RESIDENT: (
        "The resident strain cannot persist from the initial state, so there is nothing to invade. Choose "
        "parameters at which its own R0 is above 1, and a `state` near its endemic level. Or use the R0 of "
        "the whole model."
    ),
    Status.NO_AVERAGED_R0: (
        "The averaged system has no R0: its infected have no way out, or grow without new infections, so the "
        "mean of V is not stable. Use js.r0, which judges the seasonal system itself, or sweep without "
        "`averaged`."
    ),
    Status.BAD_LAG: (
        "A lag of `js.past` is negative or not finite at some time of the period. Keep it at or above 0."
    ),
}
