"""How accurate float32 is on the catalogue, and whether its error estimate holds.

    python -m benchmarks.float32 [--device gpu] [CASE ...]

The reference is the same sweep in float64 at rtol = 1e-8, so the rounding of the parameters counts as error.
It fails if the true error exceeds rtol at any point that is not flagged.
"""

import argparse
import sys

import numpy as np

import jaxseason as js
from benchmarks.cases import CASES, Case

RTOL, SIDE = 1e-4, 32
# R0 is ill-conditioned where the mosquitoes barely persist. This case is slow, so it runs only on request.
DYING_OUT = Case("malaria_thermal:logistic", dict(alpha=(0.05, 0.3), T_mean=(14.0, 34.0)))
MEASURED = {name: case for name, case in CASES.items() if name != "ages"} | dict(thermal_dying_out=DYING_OUT)
HEADER = ("case", "flagged", "median error", "largest error", "above the estimate", "elasticity error")


def measure(case: Case, device: str | None) -> tuple[list[str], bool]:
    """A row of the table, and whether rtol held."""
    model, grid = case.model(), case.grid(SIDE)
    exact = js.sweep(model, grid, gradients=list(grid), rtol=1e-8, device=device)
    found = js.sweep(model, grid, gradients=list(grid), rtol=RTOL, device=device, precision="float32")
    compared = ((found.status == 0) & (exact.status == 0)).values
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(found.r0 == exact.r0, 0.0, abs(found.r0 / exact.r0 - 1))[compared]
    elasticity = abs(found.elasticity - exact.elasticity) / np.maximum(abs(exact.elasticity), 1)
    row = [
        f"{np.count_nonzero(found.status)} ({np.count_nonzero(exact.status)} in float64)",
        f"{np.median(error):.1e}",
        f"{error.max():.1e}",
        f"{np.count_nonzero(error > found.error.values[compared])} of {error.size:,}",
        f"{elasticity.max().item():.1e}",
    ]
    return row, bool(error.max() <= RTOL)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(MEASURED))
    parser.add_argument("--device")
    options, held = parser.parse_args(), []
    if unknown := set(options.cases) - set(MEASURED):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(MEASURED)}")
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name in options.cases or list(MEASURED)[:-1]:
        row, within_rtol = measure(MEASURED[name], options.device)
        print(f"| {' | '.join([name, *row])} |", flush=True)
        held.append(within_rtol)
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
