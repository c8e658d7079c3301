"""How the cost of large models grows, warm, in CPU time on one core. Each line is a process of its own."""

import resource
import sys
import time
from collections.abc import Callable, Iterator

from benchmarks import tables, worker


def _timed(call: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[1:])


def towns() -> dict[str, str]:
    import jaxseason as js
    from benchmarks import large_models

    model = large_models.towns(1000)
    seconds = _timed(lambda: js.r0(model))
    gradient = _timed(lambda: js.sweep(model, {}, gradients="mixing"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return {
        "One R0 of 1,000 towns that all mix": tables.duration(seconds, 2),
        "The same with its gradient by the million entries of the mixing matrix": (
            f"{gradient / seconds:.1f} times as long, and {peak:.2f} GB at the peak"
        ),
    }


def ring() -> dict[str, str]:
    import jaxseason as js
    from benchmarks import large_models

    small, large = (_timed(lambda model=model: js.r0(model)) for model in map(large_models.ring, (100, 1000)))
    return {"One R0 of a ring of 100 towns, and of 1,000": f"{small:.2g} s and {large:.2g} s"}


def lags() -> dict[str, str]:
    import numpy as np

    import jaxseason as js
    from benchmarks.large_models import LONG_LAG

    def seconds(*ends: float) -> float:
        grid = dict(lag=np.linspace(*ends, 8), eps=np.linspace(0.1, 0.9, 8))
        return _timed(lambda: js.sweep(LONG_LAG, grid, gradients="lag"))

    return {
        f"8 × 8 points with a gradient, for lags of {low} to {high} days": tables.duration(
            seconds(low, high), 2
        )
        for low, high in ((5, 60), (150, 210), (300, 360))
    }


def _rows() -> Iterator[tuple[str, str]]:
    for task in ("towns", "ring", "lags"):
        found = worker.run(f"large.{task}", 1)
        yield from sys.exit(found["failed"]) if "failed" in found else found.items()


if __name__ == "__main__":
    tables.publish("large", ("work", "takes"), _rows())
