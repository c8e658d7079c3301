"""The stand-ins of Ibrahim's thesis, as the models with constant coefficients that they are.

R0^A takes the seasons out. [R0] replaces each seasonal coefficient by its own mean, and so is not
`js.r0_averaged`, which averages their products. Either is the spectral radius of a matrix F V⁻¹.
"""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

import jaxseason as js
from experiments._thresholds import Threshold, Values

Rates = Mapping[str, Mapping[str, ArrayLike]]  # from a compartment → to a compartment → rate for each case

_HARMONICS = np.arange(-60, 61)


def next_generation_r0(infections: Rates, moves: Rates) -> np.ndarray:
    """`moves` lists every infected compartment. A move to "out" leaves the infected."""
    names = list(moves)
    rates = [rate for table in (infections, moves) for row in table.values() for rate in row.values()]
    F, V = np.zeros((2, *np.broadcast_shapes(*map(np.shape, rates)), len(names), len(names)))
    for column, source in enumerate(names):
        for target, rate in infections.get(source, {}).items():
            F[..., names.index(target), column] = rate
        for target, rate in moves[source].items():
            V[..., column, column] += rate
            if target != "out":
                V[..., names.index(target), column] -= rate
    return np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max(-1)


def _malaria_immunity(p: SimpleNamespace, season: float, mosquitoes: ArrayLike) -> np.ndarray:
    bites, d = p.alpha_v * season * mosquitoes * p.d_h / p.mu_h, p.d_v * season
    infections = dict(
        I_n=dict(E_v=bites * p.eta_n),
        I_m=dict(E_v=bites * p.eta_m),
        R_m=dict(E_v=bites * p.eta_r),
        I_v=dict(E_n=p.alpha_n * season * p.theta, E_m=p.alpha_m * season * (1 - p.theta)),
    )
    moves = dict(
        E_n=dict(I_n=p.nu_n, out=p.d_h),
        I_n=dict(R_m=p.gamma_n, out=p.d_h + p.delta_n),
        E_m=dict(I_m=p.nu_m, out=p.d_h),
        I_m=dict(R_m=p.gamma_m, out=p.d_h + p.delta_m),
        R_m=dict(out=p.beta + p.d_h),
        E_v=dict(I_v=p.nu_v, out=d),
        I_v=dict(out=d),
    )
    return next_generation_r0(infections, moves)


def _zika(p: SimpleNamespace, season: float, mosquitoes: ArrayLike) -> np.ndarray:
    bites, d = p.alpha_v * season * mosquitoes * p.d_h / p.mu_h, p.d_v * season
    infections = dict(
        E_h=dict(E_h=p.beta * p.tau_e, E_v=bites * p.eta_e),
        I_a=dict(E_h=p.beta * p.tau_a, E_v=bites * p.eta_a),
        I_s=dict(E_h=p.beta, E_v=bites),
        I_r=dict(E_h=p.beta * p.tau_r),
        I_v=dict(E_h=p.alpha_h * season),
    )
    moves = dict(
        E_h=dict(I_a=p.q * p.nu_h, I_s=(1 - p.q) * p.nu_h, out=p.d_h),
        I_a=dict(I_r=p.gamma_a, out=p.d_h),
        I_s=dict(I_r=p.gamma_s, out=p.d_h),
        I_r=dict(out=p.gamma_r + p.d_h),
        E_v=dict(I_v=p.nu_v, out=d),
        I_v=dict(out=d),
    )
    return next_generation_r0(infections, moves)


_CONSTANT_MODELS = dict(malaria_immunity=_malaria_immunity, zika=_zika)


def autonomous_r0(model: js.Model, values: Values) -> np.ndarray:
    """R0^A of malaria_immunity and zika: the seasonal factor is 1, and mosquitoes die at the rate d_v."""
    p = SimpleNamespace(**{**model.params, **values})
    return _CONSTANT_MODELS[model.name.partition(":")[0]](p, 1.0, p.mu_v / p.d_v)


def time_average_r0(model: js.Model, values: Values) -> np.ndarray:
    """[R0] of the same two: the seasonal factor, the death rate and the mosquitoes each take their mean."""
    p = SimpleNamespace(**{**model.params, **values})
    distinct, places = np.unique(p.d_v, return_inverse=True)
    means = np.array([_mean_mosquitoes(d_v, p.a, p.period) for d_v in distinct])
    mosquitoes = p.mu_v * means[places].reshape(np.shape(p.d_v))
    return _CONSTANT_MODELS[model.name.partition(":")[0]](p, p.a, mosquitoes)


def _mean_mosquitoes(d_v: float, a: float, period: float) -> float:
    """Of the periodic solution of S' = (a + sin) − d_v (a + cos) S, by its Fourier series."""
    neighbours = np.abs(_HARMONICS - _HARMONICS[:, None]) == 1
    losses = np.diag(2j * np.pi * _HARMONICS / period + d_v * a) + d_v / 2 * neighbours
    births = a * (_HARMONICS == 0) + _HARMONICS * (np.abs(_HARMONICS) == 1) / 2j
    return np.linalg.solve(losses, births)[_HARMONICS == 0].real.item()


def _lassa(p: SimpleNamespace, birth: ArrayLike) -> np.ndarray:
    rodents = p.K_r * (1 - p.mu / birth)
    to_rodents = p.beta_hr * rodents * p.d / p.Pi_h
    infections = dict(
        I_m=dict(E_h=p.beta_m),
        I_s=dict(E_h=p.beta_s, E_r=to_rodents * p.eta_s),
        I_T=dict(E_h=p.beta_T, E_r=to_rodents * p.eta_T),
        I_r=dict(E_h=p.beta_rh, E_r=p.beta_r),
    )
    moves = dict(
        E_h=dict(I_m=p.theta * p.nu_h, I_s=(1 - p.theta) * p.nu_h, out=p.d),
        I_m=dict(out=p.gamma_m + p.d),
        I_s=dict(I_T=p.gamma_s, out=p.d + p.delta_s),
        I_T=dict(out=p.gamma_T + p.d + p.delta_T),
        E_r=dict(I_r=p.nu_r, out=p.mu),
        I_r=dict(out=p.mu),
    )
    return next_generation_r0(infections, moves)


def autonomous_lassa_r0(model: js.Model, values: Values) -> np.ndarray:
    """R0^A of lassa: rodents are born at the rate Pi_r, and their capacity is K_r."""
    p = SimpleNamespace(**{**model.params, **values})
    return _lassa(p, p.Pi_r)


def time_average_lassa_r0(model: js.Model, values: Values) -> np.ndarray:
    """[R0] of lassa: the rodents are at the equilibrium of the mean birth rate and the mean capacity."""
    p = SimpleNamespace(**{**model.params, **values})
    return _lassa(p, p.a * p.Pi_r)


WITH_MOSQUITOES: dict[str, Threshold] = {"R0^A": autonomous_r0, "[R0]": time_average_r0}
WITH_RODENTS: dict[str, Threshold] = {"R0^A": autonomous_lassa_r0, "[R0]": time_average_lassa_r0}
