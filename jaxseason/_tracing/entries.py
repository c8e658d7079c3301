"""A model in which some entries of its arrays are parameters of their own, so that any verb can vary them."""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxseason._model.errors import ModelError
from jaxseason._model.labels import Entry
from jaxseason._model.model import Model, Params, entry_of, overridden, require_model
from jaxseason._model.pulse import Pulse
from jaxseason._tracing.user_code import Names


def exposing(model: Model, names: object, params: Params | None) -> Model:
    """`names` is a name, a list, a grid or a table. Those that name no entry are left to the verb."""
    require_model(model)
    names = getattr(names, "columns", names)  # of a table
    listed = list(names) if isinstance(names, Mapping | list | tuple | pd.Index) else [names]
    wanted = [name for name in listed if isinstance(name, str) and "[" in name and name not in model.params]
    if not wanted:
        return model
    values, entries = overridden(model, params), dict[str, Entry]()
    taken = {entry: name for name, entry in exposed_entries(model).items()}
    for name in wanted:
        if entry := entry_of(model, name, values):
            if (other := taken.setdefault(entry, name)) != name:
                raise ModelError(f"{other!r} and {name!r} are the same entry. Spell it one way.")
            entries[name] = entry

    def patched(function: object) -> object:
        return _Patched(function, tuple(model.params), entries) if callable(function) else function

    return dataclasses.replace(
        model,
        **{part: patched(getattr(model, part)) for part in ("field", "state", "jumps")},  # type: ignore[arg-type]
        pulses=[Pulse(patched(x.time), patched(x.change)) for x in model.pulses],  # type: ignore[arg-type]
        params={
            **model.params,
            **{name: _array(values[array])[index] for name, (array, index) in entries.items()},
        },
    )


def exposed_entries(model: Model) -> dict[str, Entry]:
    """The parameters that `exposing` has added."""
    entries = dict[str, Entry]()
    field: object = model.field
    while isinstance(field, _Patched):
        entries, field = entries | dict(field.entries), field.function
    return entries


def seeing_entries(model: Model, function: Callable[..., object]) -> Callable[..., object]:
    """For a further function of the user's whose last argument is the parameters."""
    entries = exposed_entries(model)
    return _Patched(function, tuple(model.params), entries) if entries and callable(function) else function


def place_of(entry: Entry, shape: tuple[int, ...]) -> np.ndarray:
    """True there, and nowhere else."""
    mask = np.zeros(shape, bool)
    mask[entry.position] = True
    return mask


def _array(value: object) -> Array | np.ndarray:
    return value if isinstance(value, Array) else np.asarray(value, float)


@dataclasses.dataclass(frozen=True)
class _Patched:
    """A function whose last argument is the parameters, and which sees the entries back in their arrays."""

    function: Callable[..., object]
    names: tuple[str, ...]
    entries: Mapping[str, Entry]

    def __call__(self, *args: Names) -> object:
        *others, p = args
        values = {name: p[name] for name in self.names}
        for name, entry in self.entries.items():
            array = values[entry.array]
            # The gradient by the whole array still reaches this entry.
            own = p[name] + (array - lax.stop_gradient(array))
            values[entry.array] = jnp.where(place_of(entry, array.shape), own, array)
        return self.function(*others, Names("parameter", values))
