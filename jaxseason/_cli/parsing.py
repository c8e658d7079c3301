"""Numbers, assignments and axes as they are typed."""

import dataclasses
import decimal
import json
import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxseason._model.errors import ModelError

if TYPE_CHECKING:
    import numpy as np

_AXIS_FORMS = "Write NAME=START:STOP:COUNT, NAME=START:STOP:COUNT:log or NAME=A,B,C."


def number(text: str, where: str) -> float:
    """A finite number or a fraction, such as 1e-3 or 1/30. `where` quotes the option in an error."""
    top, slash, bottom = text.replace("−", "-").partition("/")
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise ModelError(
            f"{where}: {text.strip()!r} is not a finite number. Write it like 0.25, 1e-3 or 1/30."
        )
    return value


def assignments(option: str, texts: Iterable[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    """Name → text, from the uses of a repeatable option."""
    found: dict[str, str] = {}
    for text in texts or ():
        entry = re.fullmatch(r"([^=\[]+\[.*?\])=(.*)", text)  # whose labels may hold = themselves
        name, value = (part.strip() for part in (entry.groups() if entry else text.partition("=")[::2]))
        if not (name and value):
            raise ModelError(f"{option} {text}: write {option} {form}, with no space around the = sign.")
        if name in found:
            raise ModelError(f"{option} names {name!r} twice. Give it once.")
        found[name] = value
    return found


def bounds(option: str, texts: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    """Name → (low, high), from the uses of a repeatable option NAME=LOW:HIGH."""
    given = assignments(option, texts, "NAME=LOW:HIGH")
    return {name: interval(text, f"{option} {name}={text}") for name, text in given.items()}


def interval(text: str, where: str) -> tuple[float, float]:
    ends = [number(part, where) for part in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ModelError(f"{where}: write the bounds as LOW:HIGH, with LOW below HIGH.")
    return ends[0], ends[1]


def names(texts: Iterable[str] | None) -> list[str]:
    """The names from an option that may be repeated or hold commas. Those in `K[0,1]` do not count."""
    parts = (part.strip() for text in texts or () for part in re.split(r",(?![^\[]*\])", text))
    return list(dict.fromkeys(filter(None, parts)))


def parameter_value(text: str, where: str) -> Any:
    """A number, or an array in brackets."""
    if not text.startswith("["):
        if "," in text:
            raise ModelError(f"{where}: write decimals with a point, and an array in brackets: [0.1,0.2].")
        return number(text, where)
    try:
        return json.loads(re.sub(r"[^\[\],\s]+", lambda entry: repr(number(entry[0], where)), text))
    except (json.JSONDecodeError, RecursionError):
        raise ModelError(f"{where}: write an array like [0.1,0.2] or [[1,2],[3,4]].") from None


@dataclasses.dataclass(frozen=True)
class Axis:
    """An axis whose length is known before its values take any memory."""

    numbers: tuple[float, ...]  # all its values, or its two ends
    length: int
    spacing: str = "listed"

    def values(self) -> "np.ndarray":
        import numpy as np

        if self.spacing == "listed":
            return np.array(self.numbers)
        start, stop = self.numbers
        return (np.geomspace if self.spacing == "log" else np.linspace)(start, stop, self.length)


def axes(texts: Iterable[str] | None) -> dict[str, Axis]:
    given = assignments("--vary", texts, "NAME=START:STOP:COUNT")
    return {name: read_axis(text, f"--vary {name}={text}") for name, text in given.items()}


def read_axis(text: str, where: str) -> Axis:
    if ":" in text:
        return _spaced_axis(text, where)
    listed = tuple(number(part, where) for part in text.split(","))
    if len(set(listed)) < len(listed):
        raise ModelError(f"{where}: a value is listed twice. List each once, with a point for decimals.")
    return Axis(listed, len(listed))


def _spaced_axis(text: str, where: str) -> Axis:
    parts = text.lower().split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ModelError(f"{where} is not an axis. {_AXIS_FORMS}")
    start, stop, count = (number(part, where) for part in parts[:3])
    if count < 1 or not count.is_integer():
        raise ModelError(f"{where}: the third number counts the points, so it is a whole number from 1 up.")
    if (start == stop) != (count == 1) or math.isinf(stop - start):
        raise ModelError(f"{where}: an axis needs two different ends and at least 2 points. {_AXIS_FORMS}")
    if parts[3:] and min(start, stop) <= 0:
        raise ModelError(f"{where}: a logarithmic axis needs both ends above 0.")
    return Axis((start, stop), int(count), "log" if parts[3:] else "linear")


def grid(texts: Iterable[str] | None, bytes_per_point: int = 24) -> dict[str, "np.ndarray"]:
    """Name → values, from the uses of --vary. Pass no bytes a point if the result is not held in memory."""
    found = axes(texts)
    require_room([axis.length for axis in found.values()], bytes_per_point)
    return {name: axis.values() for name, axis in found.items()}


def require_room(lengths: list[int], bytes_per_point: int) -> None:
    from jaxseason._execution.limits import free_memory

    # An axis is copied into the result's index and sorted on the way, so it counts several times.
    for_axes, points = 32 * sum(lengths), math.prod(lengths)
    needed, available = for_axes + points * bytes_per_point, free_memory()
    if needed > available or points >= 2**63:
        shape = " × ".join(map(_count, lengths)) + (f" = {_count(points)}" if len(lengths) > 1 else "")
        store = (
            ", or sweep into a store with -o NAME.zarr" if bytes_per_point and for_axes < available else ""
        )
        size = max(needed, points * 8)
        raise ModelError(
            f"The grid is too large: its {shape} points need {_count(size // 10**6)} MB, and "
            f"{available // 10**6:,} MB of memory is free. Use fewer points{store}."
        )


def _count(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"{decimal.Decimal(count):.2g}"
