"""Delay equations by the method of steps, in SciPy alone."""

import bisect

import numpy as np
from scipy.integrate import solve_ivp


def method_of_steps(rates, initial, end, shortest_lag, stops=(), rtol=1e-11):
    """The solution of y' = rates(t, y, at) as a function of t, where `at` gives it at earlier times."""
    initial, edges, pieces = np.array(initial, float), [0.0], []

    def at(t):
        return initial if t <= 0 else pieces[min(bisect.bisect_left(edges, t), len(pieces)) - 1](t)

    for stop in np.unique([*np.arange(shortest_lag, end, shortest_lag), *stops, end]):
        start = edges[-1]
        if start + 1e-9 < stop <= end:

            def inside(t, y, start=start, stop=stop):
                return rates(min(max(t, start + 1e-11), stop - 1e-11), y, at)

            run = solve_ivp(
                inside,
                (start, stop),
                at(start),
                "DOP853",
                rtol=rtol,
                atol=1e-40,
                first_step=1e-3 * (stop - start),
                dense_output=True,
            )
            pieces.append(run.sol)
            edges.append(stop)
    return at


def fourier_r0(gain, lag, loss, period=365.0, size=101):
    """Of I' = gain(t) I(t − lag(t)) − loss I: the next-generation operator on trigonometric polynomials."""
    t, waves = np.arange(size) * period / size, 2j * np.pi * np.fft.fftfreq(size, period / size)
    earlier = np.exp(np.outer(t - lag(t), waves)) / (waves + loss) @ np.fft.fft(np.eye(size)) / size
    return np.linalg.eigvals(gain(t)[:, None] * earlier.real).real.max()
