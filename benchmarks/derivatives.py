"""What derivatives cost under the user's own transformations, in warm time on `zika`.

A Hessian of R0 by ten parameters is set beside a gradient. The gradient of a simulation by twenty is set
beside the simulation, and beside `diffrax.diffeqsolve` with each of its adjoints that has a reverse mode.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxseason as js
from benchmarks import tables

MODEL = js.catalogue.load("zika:ecuador_spraying").replace(params=dict(kill_start=31.5))
NAMES = ["kill_start", *(name for name in MODEL.params if name not in ("period", "kill_start"))][:20]
TIMES = np.arange(0.0, 731, 7)
_TURNS = 7


def _params(values: Array) -> dict[str, Array]:
    return dict(zip(NAMES, values, strict=False))


def r0(values: Array) -> Array:
    return js.r0(MODEL, _params(values))


def cases(values: Array) -> Array:
    return js.simulate(MODEL, TIMES, _params(values))["I_s"].sum()


def cases_by_diffrax(adjoint: diffrax.AbstractAdjoint) -> Callable[[Array], Array]:
    """With the same method, tolerance and longest step, and with its steps ended at the jumps."""

    def cases(values: Array) -> Array:
        p = SimpleNamespace(**{**MODEL.params, **_params(values)})
        edges = jax.lax.stop_gradient(jnp.array(MODEL.jumps(p)))
        steps = diffrax.PIDController(rtol=1e-8, atol=1e-12, dtmax=365 / 600)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: MODEL.field(t, SimpleNamespace(**y), p)[0]),
            diffrax.Tsit5(),
            TIMES[0],
            TIMES[-1],
            0.01,
            jax.tree.map(jnp.asarray, MODEL.state(p)),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.ClipStepSizeController(steps, jump_ts=jnp.append(edges, edges + 365)),
            adjoint=adjoint,
        )
        return solution.ys["I_s"].sum()

    return cases


def timed(function: Callable[[Array], Array], values: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The first call's seconds, the best of the later ones, and the result."""
    seconds = []
    for _ in range(1 + _TURNS):
        start = time.perf_counter()
        result = np.asarray(function(values))
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds[1:]), result


def _hessian(values: np.ndarray, wrap: Callable, how: str) -> list[str]:
    (_, gradient, _), (first, hessian, _) = (timed(wrap(d(r0)), values) for d in (jax.grad, jax.hessian))
    cost = f"{hessian / gradient:.1f} gradients"
    return [f"The Hessian of R0, {how}", tables.duration(hessian, 2), cost, f"{first:.0f} s", ""]


def _simulations(values: np.ndarray, peers: bool) -> Iterator[list[str]]:
    ways = {"`js.simulate`": cases}
    if peers:
        adjoints = diffrax.RecursiveCheckpointAdjoint(), diffrax.DirectAdjoint()
        ways |= {f"diffrax's `{type(adjoint).__name__}`": cases_by_diffrax(adjoint) for adjoint in adjoints}
    plain, steps = jax.jit(cases), 1e-5 * np.diag(values)
    differences = np.array([(plain(values + x) - plain(values - x)) / (2 * x.sum()) for x in steps])
    for name, function in ways.items():
        run = timed(plain if function is cases else jax.jit(function), values)[1]
        first, gradient, slopes = timed(jax.jit(jax.grad(function)), values)
        misses = abs(slopes / differences - 1)
        yield [
            f"The gradient of a run, by {name}",
            tables.duration(gradient, 2),
            f"{gradient / run:.1f} runs",
            f"{first:.0f} s",
            f"{misses[0]:.0e}, {misses[1:].max():.0e}",
        ]


def _rows(wanted: list[str]) -> Iterator[list[str]]:
    values = np.array([MODEL.params[name] for name in NAMES])
    if "hessian" in wanted:
        yield _hessian(values[:10], lambda function: function, "from plain Python")
    if "jit" in wanted:
        yield _hessian(values[:10], jax.jit, "under `jit`")
    if "simulation" in wanted or "diffrax" in wanted:
        yield from _simulations(values, "diffrax" in wanted)


def main() -> None:
    rows = ["hessian", "jit", "simulation", "diffrax"]
    parser = argparse.ArgumentParser("python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    wanted = parser.parse_args().rows
    jax.config.update("jax_enable_x64", True)
    head = "work", "takes", "as long as", "first call", "relative error: by a jump's time, by the rest"
    tables.publish("derivatives", head, _rows(wanted))


if __name__ == "__main__":
    main()
