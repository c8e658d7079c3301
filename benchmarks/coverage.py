"""How often the 95 % intervals of `js.fit` cover the truth.

The truth is three years of weekly cases from a seasonal SIRS model, integrated by SciPy. Each replicate adds
fresh noise, and fits three parameters and an initial state from a model whose own values are wrong.
"""

import argparse
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxseason as js

TRUTH = dict(beta=0.3, eps=0.2, reporting=0.05, I=200.0)
FREE = dict(beta=(0.15, 0.6), eps=(0.0, 0.6), reporting=(0.005, 0.5), I=(10.0, 2000.0))
PEOPLE, SUSCEPTIBLE, GAMMA, WANING = 1e5, 7e4, 0.2, 1 / 365
DISPERSION = 0.1
ENDS = 7.0 * np.arange(1, 157)


def sirs(t: Any, y: Any, p: Any) -> tuple[dict, dict]:
    new = p.beta * (1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)) * y.S * y.I / PEOPLE
    return dict(S=WANING * (PEOPLE - y.S - y.I) - new, I=new - GAMMA * y.I), dict(I=new)


MODEL = js.Model(sirs, dict(S=SUSCEPTIBLE, I=50.0), ["I"], dict(beta=0.5, eps=0.0), 365.0)


def observe(t: Any, y: Any, p: Any) -> Any:
    return p.reporting * GAMMA * y.I


def true_cases() -> np.ndarray:
    def rates(t: float, y: np.ndarray) -> list[float]:
        S, I, _ = y
        new = TRUTH["beta"] * (1 + TRUTH["eps"] * np.cos(2 * np.pi * t / 365)) * S * I / PEOPLE
        return [WANING * (PEOPLE - S - I) - new, new - GAMMA * I, TRUTH["reporting"] * GAMMA * I]

    run = solve_ivp(rates, (0, ENDS[-1]), [SUSCEPTIBLE, TRUTH["I"], 0], "DOP853", ENDS, rtol=1e-11, atol=1e-9)
    return np.diff(run.y[2], prepend=0)


def replicate(mean: np.ndarray, likelihood: str, seed: int) -> pd.DataFrame:
    """Least squares gets Poisson counts, whose variance is not the constant one that it assumes."""
    random = np.random.default_rng(seed)
    spread = random.gamma(1 / DISPERSION, DISPERSION, len(mean)) if likelihood == "negative_binomial" else 1
    cases = pd.Series(random.poisson(mean * spread), ENDS)
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):
        fit = js.fit(MODEL, cases, observe=observe, free=FREE, likelihood=likelihood, seed=seed)
    table, truth = fit.estimates, pd.Series(TRUTH | dict(R0=TRUTH["beta"] / GAMMA))
    table.loc["R0"] = [fit.r0, *fit.r0_interval]
    covered = (table["low"] <= truth) & (truth <= table["high"])
    return pd.DataFrame(dict(covered=covered, error=table["estimate"] / truth - 1, warned=bool(fit.warnings)))


def measure(likelihood: str, replicates: int) -> pd.DataFrame:
    mean = true_cases()
    runs = pd.concat(replicate(mean, likelihood, seed) for seed in range(replicates))
    by_name = runs.assign(size=runs["error"].abs()).groupby(level=0, sort=False)
    columns = {"covered": by_name["covered"].mean(), "mean error": by_name["error"].mean()}
    return 100 * pd.DataFrame(
        columns | {"largest error": by_name["size"].max(), "warned": by_name["warned"].mean()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    count = parser.parse_args().replicates
    print(
        f"Percentages of {count} replicates. A true 95 % shows as 95 ± {196 * (0.0475 / count) ** 0.5:.1f}."
    )
    for name in ("negative_binomial", "poisson", "least_squares"):
        print(f"\n{name}\n{measure(name, count).round(2).to_string()}", flush=True)
