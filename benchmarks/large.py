"""How the cost of large models grows, warm, in CPU time on one core. Each line is a process of its own."""

import resource
import sys
import time
from collections.abc import Callable

from benchmarks import worker


def _timed(call: Callable[[], object]) -> tuple[float, object]:
    times, result = [], call()
    for _ in range(2):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times), result


def towns() -> dict[str, float]:
    import jaxseason as js
    from benchmarks import large_models

    values = {f"R0 of {count}": float(js.r0(large_models.towns(count))) for count in (50, 150)}
    model = large_models.towns(1000)
    seconds, values["R0 of 1000"] = _timed(lambda: float(js.r0(model)))
    gradient = _timed(lambda: js.sweep(model, {}, gradients="mixing"))[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return values | {"seconds": seconds, "gradient by mixing, in values": gradient / seconds, "peak GB": peak}


def ring() -> dict[str, float]:
    import jaxseason as js
    from benchmarks import large_models

    small, large = (
        _timed(lambda model=model: js.r0(model))[0] for model in map(large_models.ring, (100, 1000))
    )
    return {"seconds for 100": small, "for 1000": large, "ratio": large / small}


def lags() -> dict[str, float]:
    import numpy as np

    import jaxseason as js
    from benchmarks.large_models import LONG_LAG

    def seconds(*ends: float) -> float:
        grid = dict(lag=np.linspace(*ends, 8), eps=np.linspace(0.1, 0.9, 8))
        return _timed(lambda: js.sweep(LONG_LAG, grid, gradients="lag"))[0]

    return {
        f"seconds for {low} to {high} days": seconds(low, high)
        for low, high in ((5, 60), (150, 210), (300, 360))
    }


def main() -> int:
    failed = False
    for task in ("towns", "ring", "lags"):
        found = worker.run(f"large.{task}", 1)
        failed |= "failed" in found
        print(
            f"{task}: "
            + "; ".join(f"{name} {x if failed else format(x, '.8g')}" for name, x in found.items())
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
