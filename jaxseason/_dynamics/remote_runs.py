"""Many simulations on the workers of a Dask cluster."""

import dataclasses

import jax
import numpy as np

from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.recipe import Recipe
from jaxseason._dynamics.runs import BLOCK, blocks, gathered
from jaxseason._execution.devices import local_devices
from jaxseason._execution.placement import Client, on_device
from jaxseason._model.progress import Reporter
from jaxseason._sweep.points import Points, SweptColumn

Leaves = dict[str, list[np.ndarray]]  # of each swept parameter, with the points along their last axis

_SHARES = 256  # enough to keep many workers busy
_MOST_BLOCKS = 32  # in one share, which a worker holds whole


@dataclasses.dataclass(frozen=True)
class _Runs:
    """A cluster's `Job`."""

    recipe: Recipe
    device: str | None

    @property
    def fingerprint(self) -> str:
        simulation = self.recipe.simulation
        rate = simulation.task.rate
        return simulation.system.fingerprint + (rate.system.fingerprint if rate else "")

    def __call__(self, leaves: Leaves) -> tuple[Solution, str]:
        """The runs, and the platform on which they ran."""
        simulation, columns = self.recipe.simulation, {}
        for name, arrays in leaves.items():
            structure = jax.tree.structure(simulation.task.inputs.params[name])
            values = jax.tree.unflatten(structure, [np.moveaxis(x, -1, 0) for x in arrays])
            columns[name] = SweptColumn(("run",), values)
        points = Points(dict(run=jax.tree.leaves(leaves)[0].shape[-1]), columns, {})
        with jax.enable_x64(True), on_device(self.device):
            return simulation.run_many(points, None), local_devices(None)[0].platform


def run_on_cluster(
    recipe: Recipe, points: Points, progress: Reporter | None, device: str | None, client: Client
) -> tuple[Solution, str]:
    """What `run_many` gives, and the workers' platform. Shares are whole blocks, so no digit differs."""
    from jaxseason._execution.cluster import each_on_cluster  # Dask is optional

    size = BLOCK * int(np.clip(points.count // (BLOCK * _SHARES), 1, _MOST_BLOCKS))
    shares = blocks(np.arange(points.count), size)
    parts = [{name: jax.tree.leaves(x) for name, x in points.take(share).items()} for share in shares]
    result, platforms, done = None, set(), 0
    with each_on_cluster(client, _Runs(recipe, device), parts) as finished:
        for number, (solution, platform) in finished:
            result = gathered(result, points.count, shares[number], solution)
            platforms.add(platform)
            done += len(shares[number])
            if progress:
                progress(done, points.count)
    assert result is not None
    return result, ", ".join(sorted(platforms))
