"""Seasonal forcings and thermal trait curves, for any model.

A forcing is a callable pytree, so it may be a parameter's value: the field calls `p.temperature(t)`, and the
engine reads its `jumps`. Given plain numbers, all of this computes with NumPy in float64.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseason._model.errors import ModelError
from jaxseason._model.precision import as_array

__all__ = ["Harmonics", "Interpolant", "Window", "briere", "quadratic"]


class Harmonics(eqx.Module):
    """mean + Σ amplitude[k − 1] cos(2π k (t − peak[k − 1]) / period), for k = 1, 2, …

    Args:
        mean: The mean over a period.
        amplitude: One number, or one for each harmonic.
        peak: A time at which each harmonic is highest.
        period: The period of the first harmonic.
    """

    mean: Any
    amplitude: Any
    peak: Any
    period: Any

    def __init__(self, mean: Any, amplitude: Any, peak: Any = 0.0, *, period: Any = 365.0) -> None:
        self.mean, self.period = _numbers("mean", mean), _period(period)
        amplitude, peak = _numbers("amplitude", amplitude), _numbers("peak", peak)
        if amplitude.ndim > 1 or peak.shape not in ((), (amplitude.size,)):
            raise ModelError("Harmonics takes a list of amplitudes, and one peak or as many as amplitudes.")
        self.amplitude = amplitude.reshape(-1)
        self.peak = peak + np.zeros(amplitude.size)

    def __call__(self, t: ArrayLike) -> Any:
        xp = _namespace(t, self)
        orders = np.arange(1.0, self.amplitude.shape[-1] + 1)
        turns = orders * (xp.asarray(t)[..., None] - self.peak) / self.period
        return self.mean + (self.amplitude * xp.cos(2 * np.pi * turns)).sum(-1)

    @property
    def jumps(self) -> Any:
        return np.zeros(0)


class Window(eqx.Module):
    """`inside` for a time `length` from `start` in every period, and `outside` for the rest of it.

    The window holds its start but not its end, and may run over the period's end.

    Args:
        start: When the window opens.
        length: How long it stays open.
        inside: The value while it is open.
        outside: The value at other times.
        period: The time after which it opens again.
    """

    start: Any
    length: Any
    inside: Any
    outside: Any
    period: Any

    def __init__(
        self, start: Any, length: Any, inside: Any = 1.0, outside: Any = 0.0, *, period: Any = 365.0
    ) -> None:
        self.start, self.length = _numbers("start", start), _not_negative("A window's length", length)
        self.inside, self.outside = _numbers("inside", inside), _numbers("outside", outside)
        self.period = _period(period)

    def __call__(self, t: ArrayLike) -> Any:
        xp = _namespace(t, self)
        overrun = (xp.asarray(t) - self.start) % self.period - self.length
        value = xp.where(overrun < 0, self.inside, self.outside)
        return xp.where(xp.isnan(overrun), np.nan, value)[()]

    @property
    def jumps(self) -> Any:
        xp = _namespace(self)
        edges = xp.broadcast_arrays(self.start % self.period, (self.start + self.length) % self.period)
        return xp.stack(edges, -1)


class Interpolant(eqx.Module):
    """A smooth periodic curve from equally spaced values, such as 12 monthly or 365 daily ones.

    Args:
        values: The values along the last axis. Leading axes make a batch of curves, as `jax.vmap` would.
            One NaN makes its whole curve NaN.
        means: If true, value i is the curve's mean over the i-th of n equal intervals (a quartic spline).
            If false, it is the curve's value at t = i × period / n (a cubic spline).
        nonnegative: Keep the curve at or above 0. It keeps its means or values, and a continuous slope.
        period: The time that the values cover.
    """

    coefficients: Any  # of u^k (1 − u)^(4 − k) within each interval; shape (..., n, 5)
    period: Any

    def __init__(
        self, values: Any, *, means: bool = True, nonnegative: bool = False, period: Any = 365.0
    ) -> None:
        values = (_not_negative if nonnegative else _numbers)("An interpolant's values", values)
        if values.ndim == 0 or values.shape[-1] == 0:
            raise ModelError("An interpolant needs a list of values, such as one for each month.")
        spline = _spline_with_means if means else _spline_through
        points = spline(values, nonnegative)
        if nonnegative:  # only rounding can have left one below 0
            points = _namespace(points).where(points < 0, 0.0, points)
        self.coefficients = points * np.array([1.0, 4.0, 6.0, 4.0, 1.0])
        self.period = _period(period) + np.zeros(values.shape[:-1])

    def __call__(self, t: ArrayLike) -> Any:
        xp = _namespace(t, self)
        *batch, n, _ = self.coefficients.shape
        position = xp.asarray(t) * (n / self.period)
        whole = xp.floor(position)
        with np.errstate(invalid="ignore"):  # a NaN time picks any interval, and gives NaN
            interval = whole.astype(np.int32) % n
        c = xp.asarray(self.coefficients)[*np.indices(batch, sparse=True), interval]
        u = position - whole
        v, uu = 1 - u, u * u
        return (((c[..., 0] * v + c[..., 1] * u) * v + c[..., 2] * uu) * v + c[..., 3] * uu * u) * v + (
            c[..., 4] * uu * uu
        )

    @property
    def jumps(self) -> Any:
        """The knots, at which a higher derivative jumps."""
        n = self.coefficients.shape[-2]
        return self.period[..., None] * (np.arange(n) / n)


def briere(T: Any, c: Any, low: Any, high: Any) -> Any:
    """The Brière curve: c T (T − low) √(high − T) between `low` and `high`, and never below 0.

    Args:
        T: The temperature.
        c: The curve's scale.
        low: The temperature below which the trait is 0.
        high: The temperature above which it is 0.
    """
    xp = _namespace(T, c, low, high)
    T = xp.asarray(T)
    outside = (low >= T) | (high <= T)
    root = xp.sqrt(xp.where(outside, 1.0, high - T))
    return _cut_off(xp.where(outside, 0.0, c * T * (T - low) * root))


def quadratic(T: Any, a: Any, b: Any, c: Any) -> Any:
    """a T² + b T + c, and never below 0.

    Args:
        T: The temperature.
        a, b, c: The coefficients.
    """
    T = _namespace(T, a, b, c).asarray(T)
    return _cut_off((a * T + b) * T + c)


def _cut_off(value: Any) -> Any:
    return _namespace(value).where(value < 0, 0.0, value)[()]


def _spline_with_means(means: Any, nonnegative: bool) -> Any:
    """The control points of the periodic quartic spline that has these interval means."""
    # Its integral is the quintic spline through the running sum, which gives these stencils.
    quintic = {-2: 1, -1: 26, 0: 66, 1: 26, 2: 1}
    levels = _solve_periodic(quintic, {-2: 5, -1: 55, 0: 55, 1: 5}, means)
    slopes = _solve_periodic(quintic, {-2: -20, -1: -60, 0: 60, 1: 20}, means)
    if nonnegative:
        levels, slopes = _within_means(levels, slopes, means)
    return _control_points(levels, slopes, means)


def _spline_through(levels: Any, nonnegative: bool) -> Any:
    """The control points of the periodic cubic spline through these values."""
    slopes = _solve_periodic({-1: 1, 0: 4, 1: 1}, {-1: -3, 1: 3}, levels)
    if nonnegative:
        slopes = _namespace(levels).clip(slopes, -3 * levels, 3 * levels)
    means = (levels + _next(levels)) / 2 + (slopes - _next(slopes)) / 12
    return _control_points(levels, slopes, means)


def _control_points(levels: Any, slopes: Any, means: Any) -> Any:
    """Each interval's quartic in Bernstein form, whose mean is that of its five points."""
    first, second, fourth, fifth = levels, levels + slopes / 4, _next(levels - slopes / 4), _next(levels)
    middle = 5 * means - (first + second + fourth + fifth)
    return _namespace(means).stack([first, second, middle, fourth, fifth], -1)


def _within_means(levels: Any, slopes: Any, means: Any) -> tuple[Any, Any]:
    """Shrink the knots' levels and slopes until no control point, and so no value, is negative."""
    xp = _namespace(means)
    levels = _cut_off(levels)
    slopes = xp.clip(slopes, -4 * levels, 4 * levels)
    outer = 2 * levels + slopes / 4 + _next(2 * levels - slopes / 4)
    excess = outer > 5 * means
    room = xp.where(excess, 5 * means / xp.where(excess, outer, 1.0), 1.0)
    shrink = xp.minimum(room, xp.roll(room, 1, -1))
    return shrink * levels, shrink * slopes


def _solve_periodic(left: dict[int, int], right: dict[int, int], values: Any) -> Any:
    """The periodic x for which Σ left[k] x[i + k] = Σ right[k] values[i + k]."""
    xp, n = _namespace(values), values.shape[-1]
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(n))
    below, above = (sum(weight * shift**k for k, weight in stencil.items()) for stencil in (left, right))
    return xp.fft.irfft(xp.fft.rfft(values) * (above / below), n)


def _next(values: Any) -> Any:
    return _namespace(values).roll(values, -1, -1)


def _namespace(*trees: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) else np


def _numbers(what: str, value: Any) -> Any:
    if _namespace(value) is jnp:
        return as_array(what, value)
    with jax.enable_x64(True):
        array = as_array(what, value)
    if np.isinf(array).any():
        raise ModelError(f"{what} cannot be infinite. Use NaN for what is missing.")
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.isMaskedArray(value) else array.copy()


def _not_negative(what: str, value: Any) -> Any:
    array = _numbers(what, value)
    if _namespace(array) is np and (array < 0).any():
        raise ModelError(f"{what} cannot be negative, as {np.nanmin(array):g} is. Give 0 or more.")
    return array


def _period(value: Any) -> Any:
    period = _numbers("A forcing's period", value)
    if period.ndim or (_namespace(period) is np and not period > 0):
        raise ModelError(f"A forcing's period must be one positive number, not {value!r}.")
    return period
