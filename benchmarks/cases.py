"""The models and grids on which speed is measured."""

import dataclasses
import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxseason as js
from benchmarks.equations import CONTACTS, EQUATIONS, Equations

if TYPE_CHECKING:
    import pandas as pd

GRID_SIDE = 257
CHECKED_SIDE = 4  # errors are measured on this many values of each axis, the ends among them


@dataclasses.dataclass(frozen=True)
class Case:
    model_name: str
    axes: dict[str, tuple[float, float]]
    side: int = 64  # a peer's largest batch, and a table of scattered points, have side × side points
    overrides: dict[str, float] = dataclasses.field(default_factory=dict)
    bracket: tuple[float, float] = (0.1, 10.0)  # holds R0 on the whole grid

    @property
    def equations(self) -> Equations:
        return EQUATIONS[self.model_name.partition(":")[0]]

    def model(self) -> "js.Model":
        if self.model_name in ("own", "aedes", "larval"):  # late, as they import JAX
            model = importlib.import_module(f"benchmarks.{self.model_name}_model").MODEL
        elif self.model_name in ("towns", "ages_in_towns"):
            model = getattr(importlib.import_module("benchmarks.large_models"), self.model_name)()
        else:
            model = _age_model() if self.model_name == "ages" else js.catalogue.load(self.model_name)
        return model.replace(params=self.overrides)

    def grid(self, side: int | None = None) -> dict[str, np.ndarray]:
        return {name: np.linspace(*ends, side or self.side) for name, ends in self.axes.items()}

    def scattered(self, count: int) -> "pd.DataFrame":
        """Seeded, uniform points within the axes' ranges."""
        import pandas as pd

        low, high = np.transpose(list(self.axes.values()))
        return pd.DataFrame(
            np.random.default_rng(0).uniform(low, high, (count, len(low))), columns=[*self.axes]
        )

    def subgrid(self, side: int) -> dict[str, np.ndarray]:
        """`side` evenly spread values of each axis of the GRID_SIDE × GRID_SIDE grid."""
        indices = np.linspace(0, GRID_SIDE - 1, side).round().astype(int)
        return {name: axis[indices] for name, axis in self.grid(GRID_SIDE).items()}

    def points(self, side: int) -> dict[str, Any]:
        """All parameters at the points of `subgrid`. The swept ones are flat arrays."""
        columns = np.meshgrid(*self.subgrid(side).values(), indexing="ij")
        return {**self.model().params, **dict(zip(self.axes, map(np.ravel, columns), strict=True))}


def each_point(points: dict[str, Any]) -> Iterator[dict[str, Any]]:
    swept = {name: value.tolist() for name, value in points.items() if np.ndim(value)}
    for values in zip(*swept.values(), strict=True):
        yield points | dict(zip(swept, values, strict=True))


def _age_model() -> "js.Model":
    import jax.numpy as jnp  # late, because a worker is pinned to its core before JAX loads

    def ages(t: Any, y: Any, p: Any) -> tuple[dict, dict]:
        new = p.beta * (1 + p.eps * jnp.cos(2 * jnp.pi * t / 365)) * y.S * (CONTACTS @ y.I)
        return dict(S=-new, E=new - p.sigma * y.E, I=p.sigma * y.E - p.gamma * y.I), dict(E=new)

    state = dict(S=np.full(16, 1 / 16), E=np.zeros(16), I=np.zeros(16))
    return js.Model(ages, state, ("E", "I"), dict(beta=0.6, eps=0.4, sigma=0.25, gamma=0.2), 365.0)


_MAIN = Case("malaria_immunity:persistence", dict(alpha_n=(0.1, 0.9), d_v=(1 / 30, 1 / 8)), side=128)
MAIN_CASES = ("immunity_12", "immunity_365")
CASES = dict(
    immunity_12=_MAIN,
    immunity_365=dataclasses.replace(_MAIN, overrides=dict(period=365.0)),
    zika=Case("zika:ecuador", dict(beta=(0.01, 0.1), d_v=(1 / 35, 1 / 4))),
    lassa=Case("lassa:nigeria", dict(beta_r=(0.01, 0.2), beta_s=(0.03, 0.5)), bracket=(1.0, 100.0)),
    larval=Case("malaria_larval:persistence", dict(a_1=(3.0, 8.0), d_v=(2.0, 7.5))),
    thermal=Case("malaria_thermal:logistic", dict(alpha=(0.05, 0.3), T_mean=(21.0, 28.0))),
    rainfall=Case("malaria_rainfall:asendabo", dict(nets=(0.0, 0.5), warming=(0.0, 4.0))),
    ages=Case("ages", dict(beta=(0.2, 1.0), eps=(0.0, 0.8)), side=16),
)
# No peer has the equations of a user's own model.
GRID_CASES = CASES | dict(own=Case("own", dict(T_mean=(20.0, 28.0), control=(0.0, 0.1))))
TIMED_CASES = GRID_CASES | dict(
    towns=Case("towns", dict(beta=(0.2, 0.4), eps=(0.2, 1.0))),
    ages_in_towns=Case("ages_in_towns", dict(beta=(0.3, 0.6), vaccination=(1e-4, 1e-3))),
    aedes=Case("aedes", {}, overrides=dict(warming=2.0)),
    larvae=Case("larval", dict(T_mean=(14.0, 19.0), T_amp=(13.0, 16.0))),  # the coldest have no mosquitoes
)
