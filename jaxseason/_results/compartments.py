"""Compartments as the variables of a result."""

import json
from typing import Any

from jaxseason._tracing.system import System


def about_compartments(system: System) -> dict[str, str]:
    return dict(compartments=json.dumps(list(system.shapes)), infected=json.dumps(system.infected))


def entry_dims(system: System) -> dict[str, tuple[int, int]]:
    """Name → (axis, length). Array compartments share `group`, `group_2`, … where those two agree."""
    axes = dict.fromkeys(axis for shape in system.shapes.values() for axis in enumerate(shape))
    return {"group" if count == 1 else f"group_{count}": axis for count, axis in enumerate(axes, 1)}


def variable(system: System, name: str, leading: tuple[str, ...], values: Any, meaning: str = "") -> tuple:
    """Values in the shape of a compartment, after the `leading` dimensions."""
    dims = {axis: dim for dim, axis in entry_dims(system).items()}
    own = tuple(dims[axis] for axis in enumerate(system.shapes[name]))
    return (*leading, *own), values, dict(long_name=meaning) if meaning else {}
