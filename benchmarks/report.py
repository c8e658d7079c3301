"""The speed benchmark's results as Markdown tables and plots."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.cases import GRID_SIDE
from benchmarks.tables import duration, figure, publish, row

Result = dict[str, Any]

_METHODS = dict(  # label, and how the setting reads
    jaxseason=("jaxseason, grid", "rtol {:g}"),
    scattered=("jaxseason, scattered", "rtol {:g}"),
    scipy_loop=("SciPy loop", "rtol {:g}"),
    plain_jax=("plain JAX", "rtol {:g}"),
    collocation=("collocation", "{} nodes"),
    reduced_collocation=("reduced collocation", "{} nodes"),
    c_kernel=("C kernel", "{} steps"),
)
_TABLES = dict(
    revision=(
        "Beside a revision, in CPU time on one core",
        *(
            "points",
            "working tree",
            "revision",
            "times as fast",
            "target",
            "largest gap",
            "flagged: tree, revision",
        ),
    ),
    peers=(
        f"One core, warm; the grid is {GRID_SIDE} × {GRID_SIDE}",
        *("method", "setting", "points/s", "grid ÷ method", "scattered ÷ method", "error"),
    ),
    cores=("Two cores", "one core, points/s", "two cores, points/s", "ratio"),
    gradients=("Gradients, one core", "parameters", "values, points/s", "with gradients, points/s", "cost"),
    command=("The whole command", "cold, s", "in SciPy points", "warm cache, s", "in SciPy points"),
    scale=("Scale, all cores", "points", "time a point", "peak memory", "÷ the result's size"),
)


def heading(machine: Result) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    pinning = "" if machine["pinned"] else " This system cannot pin a process, so “one core” means all."
    revision = f" The revision is {machine['revision']}." if machine.get("revision") else ""
    hardware = f"{machine['processor']}, {machine['cores']} cores; JAX on {machine['device']}"
    return f"{hardware}; {versions}.{pinning}{revision}"


def table_head(section: str) -> str:
    title, *columns = _TABLES[section]
    return f"\n## {title}\n\n{row('case', *columns)}\n{row(*['---'] * (len(columns) + 1))}"


def rows(section: str, case: str, result: Result) -> str:
    if section == "peers":
        own_rates = [result[name].get("rate") for name in ("jaxseason", "scattered")]
        return "\n".join(
            row(case, _METHODS[name][0], *_method(name, one, own_rates)) for name, one in result.items()
        )
    cells = dict(revision=_revision, cores=_cores, gradients=_gradients, command=_command, scale=_scale)
    return row(case, *(_why_not(result) or cells[section](result)))


def markdown(results: Result) -> str:
    lines = ["# Speed\n", heading(results["machine"])]
    for section, cases in results["sections"].items():
        lines += [table_head(section), *(rows(section, case, result) for case, result in cases.items())]
    return "\n".join(lines) + "\n"


def for_the_manual(results: Result) -> None:
    """The working tree's own figures. Of the small sweeps, those of the two main cases stand for all."""
    sections = results["sections"]
    if cases := sections.get("peers"):
        head = (
            "case",
            f"{GRID_SIDE} × {GRID_SIDE} grid",
            "scattered points",
            "the better collocation",
        )
        publish("cases", head, (_beside_collocation(*x) for x in cases.items()))
    if works := sections.get("revision"):
        timed = {label: x["new"] for label, x in works.items() if "seconds" in x["new"]}
        shown = {
            label: x for label, x in timed.items() if x["points"] not in (100, 1024) or "immunity" in label
        }
        publish("work", ("work", "points", "takes", "points a second"), (_alone(*x) for x in shown.items()))


def problem(result: Any, kind: str) -> str | None:
    """The first reason why a measurement in `result` was "failed" or "skipped"."""
    if not isinstance(result, dict):
        return None
    return result.get(kind) or next(filter(None, (problem(part, kind) for part in result.values())), None)


def plot(results: Result, folder: Path) -> None:
    for case, methods in results["sections"].get("peers", {}).items():
        if curves := {name: result for name, result in methods.items() if "by_size" in result}:
            errors = {
                name: [(1 / t["rate"], t["error"]) for t in r["by_setting"]] for name, r in curves.items()
            }
            sizes = {name: result["by_size"] for name, result in curves.items()}
            title = f"{case}, one core"
            _draw(
                errors, title, "seconds a point", "largest relative error", folder / "error_against_time.png"
            )
            _draw(sizes, title, "points in the grid", "points a second", folder / "throughput.png")


def _draw(curves: dict[str, list], title: str, xlabel: str, ylabel: str, path: Path) -> None:
    picture = Figure(figsize=(7, 4), layout="constrained")
    ax = picture.subplots()
    for name, points in curves.items():
        rank = list(_METHODS).index(name)
        style = dict(color=f"C{rank - 1}" if rank else "black", marker="oXs^vDP"[rank], markersize=5)
        ax.loglog(*zip(*points, strict=True), label=_METHODS[name][0], linewidth=1 if rank else 2, **style)
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.grid(color="0.9")
    picture.legend(loc="outside right center", frameon=False)
    picture.savefig(path, dpi=200)


def _why_not(result: Result) -> list[str]:
    return [f"{kind}: {why}" for kind in ("failed", "skipped") if (why := problem(result, kind))][:1]


def _flagged(result: Result) -> str:
    return f" ({result['flagged']} flagged)" if result.get("flagged") else ""


def _method(name: str, result: Result, own_rates: list[float | None]) -> list[str]:
    return _why_not(result) or [
        _METHODS[name][1].format(result["setting"]),
        figure(result["rate"]),
        *(figure(rate / result["rate"]) if rate else "" for rate in own_rates),
        f"{result['error']:.1e}{_flagged(result)}",
    ]


def _beside_collocation(case: str, methods: Result) -> list[str]:
    own = methods["jaxseason"], methods["scattered"]
    best = max(methods.get(name, {}).get("rate", 0) for name in ("collocation", "reduced_collocation"))
    rates = *(x["rate"] for x in own), best
    return [f"`{case}`", *(figure(x, 2) if x else "" for x in rates)]


def _alone(label: str, timing: Result) -> list[str]:
    points, seconds = timing["points"], timing["seconds"]
    rate = figure(points / seconds, 2) if points > 1 else ""
    return [label, f"{points:,}", duration(seconds, 2), rate]


def _revision(result: Result) -> list[str]:
    new, old, target = result["new"], result.get("old"), result["target"]
    if old is None:
        return [f"{new['points']:,}", _cpu_time(new), "", "", "", "", f"{new['flagged']:,}"]
    if "ratio" not in result:
        flagged = f"{new['flagged']:,}, {old['flagged']:,}"
        return [f"{new['points']:,}", _cpu_time(new), _cpu_time(old), "", "", "", flagged]
    thinned = f", thinned to {old['points']:,} points" if old["points"] < new["points"] else ""
    elasticities = f"; elasticities {result['elasticity_gap']:.1e}" if "elasticity_gap" in result else ""
    disputed = f"; {result['flagged_by_one']:,} by one alone" if result["flagged_by_one"] else ""
    return [
        f"{new['points']:,}",
        _cpu_time(new),
        _cpu_time(old) + thinned,
        figure(result["ratio"]),
        "" if target is None else f"{target:g}" + ", missed" * (result["ratio"] < target),
        f"{result['gap']:.1e}{elasticities}",
        f"{new['flagged']:,}, {old['flagged']:,}{disputed}",
    ]


def _cpu_time(timing: Result) -> str:
    seconds = timing["seconds"]
    parts = ", ".join(f"{name} {part:.1f}" for name, part in timing.get("parts", {}).items())
    return f"{duration(seconds)} ({parts or figure(timing['points'] / seconds) + '/s'})"


def _cores(result: Result) -> list[str]:
    one, two = result["one"]["rate"], result["two"]["rate"]
    return [figure(one), figure(two), figure(two / one)]


def _gradients(result: Result) -> list[str]:
    values, both = result["values"], result["gradients"]
    return [result["parameters"], figure(values), figure(both) + _flagged(result), figure(values / both)]


def _command(result: Result) -> list[str]:
    factors = (1, result["scipy_loop"]["rate"])
    return [figure(result[run]["seconds"] * factor) for run in ("cold", "warm") for factor in factors]


def _scale(result: Result) -> list[str]:
    small, large = result["small"], result["large"]
    growth = large["peak_bytes"] - small["peak_bytes"]
    return [
        f"{small['points']:,} → {large['points']:,}",
        f"{small['rate'] / large['rate'] - 1:+.1%}",
        f"{growth / 1e6:+.0f} MB",
        f"{growth / large['result_bytes']:.2f}",
    ]
