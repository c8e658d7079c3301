"""The catalogue's models, linearised by hand. Nothing here uses jaxseason.

Without disease the humans are at an equilibrium known in closed form, and the mosquitoes or rodents obey one
linear equation, z' = source(t) − loss(t) z. Where they grow logistically, z is one over their number.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

Pair = tuple[Any, Any]
Entries = dict[tuple[int, int], Any]


class Equations(NamedTuple):
    """`xp` is `SCALARS`, `ARRAYS`, or the like for JAX."""

    orbit: Callable[[Any, Any, Any], Pair] | None  # (t, p, xp) → source, loss; None if nothing varies
    linearised: Callable[[Any, Any, Any, Any], Pair]  # (t, z, p, xp) → F, V
    size: int
    period: Callable[[Any], float]


def _scalar_matrix(size: int, entries: Entries) -> np.ndarray:
    matrix = np.zeros((size, size))
    for place, value in entries.items():
        matrix[place] = value
    return matrix


def _array_matrix(size: int, entries: Entries) -> np.ndarray:
    matrices = np.zeros((*np.broadcast_shapes(*map(np.shape, entries.values())), size, size))
    for (row, column), value in entries.items():
        matrices[..., row, column] = value
    return matrices


def backend(library: Any, maximum: Callable, matrix: Callable, outer: Callable) -> SimpleNamespace:
    functions = {name: getattr(library, name) for name in ("sin", "cos", "exp", "log", "sqrt")}
    return SimpleNamespace(**functions, maximum=maximum, matrix=matrix, outer=outer)


SCALARS = backend(math, max, _scalar_matrix, np.multiply)
ARRAYS = backend(np, np.maximum, _array_matrix, np.multiply.outer)


def _mosquito_seasons(t: Any, p: Any, xp: Any) -> Pair:
    angle = 2 * math.pi * t / p.period + p.b
    return xp.sin(angle) + p.a, p.d_v * (xp.cos(angle) + p.a)


def _immunity_orbit(t: Any, p: Any, xp: Any) -> Pair:
    s, d = _mosquito_seasons(t, p, xp)
    return p.mu_v * s, d


def _immunity(t: Any, S_v: Any, p: Any, xp: Any) -> Pair:
    s, d = _mosquito_seasons(t, p, xp)
    bites = p.alpha_v * s * S_v * p.d_h / p.mu_h
    F = {(0, 6): p.alpha_n * s * p.theta, (2, 6): p.alpha_m * s * (1 - p.theta)}
    F |= {(5, 1): bites * p.eta_n, (5, 3): bites * p.eta_m, (5, 4): bites * p.eta_r}
    V = {(0, 0): p.nu_n + p.d_h, (1, 0): -p.nu_n, (1, 1): p.gamma_n + p.d_h + p.delta_n}
    V |= {(2, 2): p.nu_m + p.d_h, (3, 2): -p.nu_m, (3, 3): p.gamma_m + p.d_h + p.delta_m}
    V |= {(4, 1): -p.gamma_n, (4, 3): -p.gamma_m, (4, 4): p.beta + p.d_h}
    V |= {(5, 5): p.nu_v + d, (6, 5): -p.nu_v, (6, 6): d}
    return xp.matrix(7, F), xp.matrix(7, V)


def _zika_seasons(t: Any, p: Any, xp: Any) -> Pair:
    s, d = _mosquito_seasons(t, p, xp)
    return s, d * (1 + (p.kill - 1) * ((t - p.kill_start) % p.period < p.kill_length))


def _zika_orbit(t: Any, p: Any, xp: Any) -> Pair:
    s, d = _zika_seasons(t, p, xp)
    return p.mu_v * s, d


def _zika(t: Any, S_v: Any, p: Any, xp: Any) -> Pair:
    s, d = _zika_seasons(t, p, xp)
    bites = p.alpha_v * s * S_v * p.d_h / p.mu_h
    F = {(0, 0): p.beta * p.tau_e, (0, 1): p.beta * p.tau_a, (0, 2): p.beta, (0, 3): p.beta * p.tau_r}
    F |= {(0, 5): p.alpha_h * s, (4, 0): bites * p.eta_e, (4, 1): bites * p.eta_a, (4, 2): bites}
    V = {(0, 0): p.nu_h + p.d_h, (1, 0): -p.q * p.nu_h, (1, 1): p.gamma_a + p.d_h}
    V |= {(2, 0): (p.q - 1) * p.nu_h, (2, 2): p.gamma_s + p.d_h}
    V |= {(3, 1): -p.gamma_a, (3, 2): -p.gamma_s, (3, 3): p.gamma_r + p.d_h}
    V |= {(4, 4): p.nu_v + d, (5, 4): -p.nu_v, (5, 5): d}
    return xp.matrix(6, F), xp.matrix(6, V)


def _lassa_orbit(t: Any, p: Any, xp: Any) -> Pair:
    """Of K_r / S_r."""
    angle = 2 * math.pi * (t + p.b) / p.period
    birth = p.Pi_r * (p.a + xp.sin(angle))
    return birth / (1 - p.Lambda * xp.cos(angle)), birth - p.mu


def _lassa(t: Any, z: Any, p: Any, xp: Any) -> Pair:
    contacts = p.beta_hr * p.K_r / z * p.d / p.Pi_h
    F = {(0, 1): p.beta_m, (0, 2): p.beta_s, (0, 3): p.beta_T, (0, 5): p.beta_rh}
    F |= {(4, 2): contacts * p.eta_s, (4, 3): contacts * p.eta_T, (4, 5): p.beta_r}
    V = {(0, 0): p.nu_h + p.d, (1, 0): -p.theta * p.nu_h, (1, 1): p.gamma_m + p.d}
    V |= {(2, 0): (p.theta - 1) * p.nu_h, (2, 2): p.gamma_s + p.d + p.delta_s}
    V |= {(3, 2): -p.gamma_s, (3, 3): p.gamma_T + p.d + p.delta_T}
    V |= {(4, 4): p.nu_r + p.mu, (5, 4): -p.nu_r, (5, 5): p.mu}
    return xp.matrix(6, F), xp.matrix(6, V)


def _larval(t: Any, _: Any, p: Any, xp: Any) -> Pair:
    bite = p.a_1 + p.b_1 * xp.cos(math.pi * t / 6)
    larvae = p.K * xp.maximum(0.0, 1 - (p.d_l + p.r_v) * p.d_v / (p.b * p.r_v))
    bites = bite * p.r_v * larvae / p.d_v * p.d_h / p.Lambda
    F = {(0, 6): p.c_ve * bite * p.p, (2, 6): p.c_va * bite * (1 - p.p)}
    F |= {(5, 1): bites * p.c_ev, (5, 3): bites * p.c_av, (5, 4): bites * p.c_rv}
    V = {(0, 0): p.nu_e + p.d_h, (1, 0): -p.nu_e, (1, 1): p.alpha_e + p.d_h + p.gamma_e}
    V |= {(2, 2): p.nu_a + p.d_h, (3, 2): -p.nu_a, (3, 3): p.alpha_a + p.d_h + p.gamma_a}
    V |= {(4, 1): -p.alpha_e, (4, 3): -p.alpha_a, (4, 4): p.d_h + p.beta_a}
    V |= {(5, 5): p.nu_v + p.d_v, (6, 5): -p.nu_v, (6, 6): p.d_v}
    return xp.matrix(7, F), xp.matrix(7, V)


def _thermal_traits(t: Any, p: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    """The temperature, and the mosquitoes' rates of birth, death and crowding."""
    own = p.T_mean + p.T_amp * xp.cos(2 * math.pi * (t - p.T_peak) / 365)
    T = p.warming + (own if p.temperature is None else p.temperature(t))
    death = -xp.log(xp.maximum(0.01, -0.000828 * T**2 + 0.0367 * T + 0.522))
    eggs = xp.maximum(0.0, -0.153 * T**2 + 8.61 * T - 97.7)
    survival = xp.maximum(0.0, -0.00924 * T**2 + 0.453 * T - 4.77)
    birth = p.birth_scale * eggs * survival * _briere(T, 0.000111, 14.7, 34.0, xp) / death
    return T, birth, death, p.balanced * (birth - death) + (1 - p.balanced) * p.crowding


def _briere(T: Any, c: float, low: float, high: float, xp: Any) -> Any:
    return c * T * xp.maximum(0.0, T - low) * xp.sqrt(xp.maximum(0.0, high - T))


def _thermal_orbit(t: Any, p: Any, xp: Any) -> Pair:
    """Of N_v_max / S_v."""
    _, birth, death, crowding = _thermal_traits(t, p, xp)
    return crowding, birth - death


def _thermal(t: Any, z: Any, p: Any, xp: Any) -> Pair:
    T, _, death, crowding = _thermal_traits(t, p, xp)
    d = death + crowding / z
    bites = p.alpha * _briere(T, 0.000203, 11.7, 42.3, xp)
    beta_2 = xp.maximum(0.0, -0.54 * T**2 + 25.2 * T - 206) / 100
    F = {(0, 3): bites * p.beta_1, (2, 1): bites * beta_2 * p.N_v_max / z * p.mu_h / p.Lambda_h}
    V = {(0, 0): p.sigma_h + p.mu_h, (1, 0): -p.sigma_h, (1, 1): p.gamma_h + p.rho_h + p.mu_h}
    V |= {(2, 2): p.sigma_v + d, (3, 2): -p.sigma_v, (3, 3): d}
    return xp.matrix(4, F), xp.matrix(4, V)


def _in_a_cell(equation: Callable[..., Pair]) -> Callable[..., Pair]:
    """The thermal model under the harmonics `amplitude_k` and `peak_k` about `T_mean`."""

    def in_a_cell(*arguments: Any) -> Pair:
        *others, p, xp = arguments
        values = vars(p)
        orders = [k for k in range(1, 7) if f"peak_{k}" in values]

        def temperature(t: Any) -> Any:
            angles = {k: 2 * math.pi * k * (t - values[f"peak_{k}"]) / 365 for k in orders}
            return p.T_mean + sum(values[f"amplitude_{k}"] * xp.cos(angle) for k, angle in angles.items())

        return equation(*others, SimpleNamespace(**values, temperature=temperature), xp)

    return in_a_cell


def _asendabo(t: Any, p: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The temperature, the monthly rain, and the mosquitoes' death rate."""
    x = 2 * math.pi * t / 365
    T = 1.2697 * xp.cos(x + 4.3391) - 0.6343 * xp.cos(2 * x - 0.6963)
    R = 89.8581 * xp.cos(x + 15.45) + 19.1069 * xp.sin(2 * x)
    R = R - 8.5891 * xp.cos(3 * x + 3.7723) + 6.466 * xp.sin(5 * x)
    T, R = 19.5932 + p.warming + p.seasonality * T, 99.4876 + p.seasonality * R
    natural = 0.0886 * xp.exp(((-0.01 * R + 1.01 * T - 21.211) / 14.852) ** 2)
    return T, R, natural + p.mu_max * p.nets + p.spraying


def _rainfall_orbit(t: Any, p: Any, xp: Any) -> Pair:
    T, R, d = _asendabo(t, p, xp)
    D, u = 12 * R / 365, 0.00554 * T - 0.06737
    wetness = xp.maximum(0.0, 4 * D * (50 - D) / 2500) ** 3
    return p.emergence_scale * 0.8438 * wetness * xp.exp(-u) * xp.maximum(0.0, u) / (2 * u + 1), d


def _rainfall(t: Any, S_v: Any, p: Any, xp: Any) -> Pair:
    T, _, d = _asendabo(t, p, xp)
    biting = 0.48 / (1 + xp.exp(-0.28 * (T - 23))) - 0.48 / (1 + xp.exp(-0.64 * (T - 40)))
    phi = (1 - p.nets) * xp.maximum(0.0, biting)
    F = {(0, 1): p.beta_hv * phi * S_v * p.mu_h / p.Lambda_h, (1, 0): p.beta_vh * phi}
    V = {(0, 0): d, (1, 1): p.mu_h + p.r_h + p.tau * p.treatment + p.mu_d}
    return xp.matrix(2, F), xp.matrix(2, V)


_AGE = np.arange(16)
CONTACTS = (1 + _AGE[:, None] / 8) / (1 + abs(_AGE[:, None] - _AGE))
_INFECTION = np.kron([[0, 1], [0, 0]], CONTACTS / 16)
_INCUBATION, _RECOVERY = np.kron([[1, 0], [-1, 0]], np.eye(16)), np.kron([[0, 0], [0, 1]], np.eye(16))


def _ages(t: Any, _: Any, p: Any, xp: Any) -> Pair:
    beta = p.beta * (1 + p.eps * xp.cos(2 * math.pi * t / 365))
    return xp.outer(beta, _INFECTION), xp.outer(p.sigma, _INCUBATION) + xp.outer(p.gamma, _RECOVERY)


def places(count: int) -> np.ndarray:
    """Towns on a unit square, spread evenly by the multiples of two irrational numbers."""
    return (0.5 + np.arange(count)[:, None] * np.array([0.7548776662466927, 0.5698402909980532])) % 1


def nearness(places: np.ndarray) -> np.ndarray:
    weights = np.exp(-8 * np.linalg.norm(places[:, None] - places, axis=-1))
    return weights / weights.sum(1, keepdims=True)


_TOWNS = 50
_PEAKS, MIXING = 120 * places(_TOWNS)[:, 0], nearness(places(_TOWNS))


def town_transmission(t: Any, p: Any) -> np.ndarray:
    return p.beta * (1 + p.eps * np.cos(2 * math.pi * (t - _PEAKS) / 365))


def _towns(t: float, _: None, p: Any, xp: Any) -> Pair:
    """For `SCALARS` alone."""
    F, V = np.zeros((2, 2 * _TOWNS, 2 * _TOWNS))
    F[:_TOWNS, _TOWNS:] = town_transmission(t, p)[:, None] * MIXING
    exposed, infectious = np.arange(2 * _TOWNS).reshape(2, -1)
    V[exposed, exposed], V[infectious, exposed] = p.sigma + p.mu, -p.sigma
    V[infectious, infectious] = p.gamma + p.mu
    return F, V


EQUATIONS = dict(
    malaria_immunity=Equations(_immunity_orbit, _immunity, 7, lambda p: p.period),
    zika=Equations(_zika_orbit, _zika, 6, lambda p: p.period),
    lassa=Equations(_lassa_orbit, _lassa, 6, lambda p: p.period),
    malaria_larval=Equations(None, _larval, 7, lambda p: 12.0),
    malaria_thermal=Equations(_thermal_orbit, _thermal, 4, lambda p: 365.0),
    malaria_rainfall=Equations(_rainfall_orbit, _rainfall, 2, lambda p: 365.0),
    thermal_cell=Equations(_in_a_cell(_thermal_orbit), _in_a_cell(_thermal), 4, lambda p: 365.0),
    towns=Equations(None, _towns, 2 * _TOWNS, lambda p: 365.0),
    ages=Equations(None, _ages, 32, lambda p: 365.0),
)
