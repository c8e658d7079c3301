"""The model as its author writes it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.labels import Entry, Label, Labels, array_of
from jaxseason._model.pulse import Pulse, as_pulses
from jaxseason._model.question import PLAIN, Question

Params = Mapping[str, Any]
Rates = Mapping[str, Any]

DAYS_PER_UNIT = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365 / 12, "year": 365.0}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a parameter means, for listings, axis labels and sensitivity studies.

    Args:
        meaning: A few words, such as "biting rate".
        unit: Its unit, such as "1/day".
        range: Its lowest and highest plausible value, from which `js.study` samples by default.
    """

    meaning: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A compartmental model whose coefficients repeat with a period.

    Args:
        field: `field(t, y, p)` returns two dicts: the rate of every compartment, and the part of those
            rates that is new infection. `y` and `p` give compartments and parameters by attribute.
        state: The initial state, compartment → number or array, or a function of `p` that returns it.
        infected: The names of the infected compartments.
        params: Parameter → number, array, forcing or None.
        period: The period of the forcing, or the name of the parameter that holds it.
        jumps: The times at which the field jumps, or a function of `p` that returns them.
        time_unit: "hour", "day", "week", "month" or "year".
        name: A name for results and plots. The default is the field's.
        about: Parameter → `Parameter`, for those that you care to describe.
        pulses: Each `Pulse` changes the state at one instant of every period. Those that coincide apply in
            this order.
        dims: Array compartment or parameter → the name of its axis, or a tuple of them for a matrix.
        coords: Name of an axis → the labels along it, which results, messages and plots then use.
    """

    field: Callable[[Any, Any, Any], tuple[Rates, Rates]]
    state: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
    infected: Sequence[str]
    params: Params
    period: float | str
    _: dataclasses.KW_ONLY
    jumps: Sequence[float] | Callable[[Any], Any] = ()
    time_unit: str = "day"
    name: str = ""
    about: Mapping[str, Parameter] = dataclasses.field(default_factory=dict)
    pulses: Sequence[Pulse] = ()
    dims: Mapping[str, str | Sequence[str]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, Sequence[Label]] = dataclasses.field(default_factory=dict)
    _question: Question = PLAIN  # set by `by_type` and `invading`

    def __post_init__(self) -> None:
        _check_kinds(self)
        infected = (self.infected,) if isinstance(self.infected, str) else tuple(self.infected)
        labels = Labels.read(self.dims, self.coords)
        own_copies = dict(
            dims=labels.dims,
            coords=labels.coords,
            infected=infected,
            params=dict(self.params),
            state=self.state if callable(self.state) else dict(self.state),
            about=dict(self.about),
            pulses=as_pulses(self.pulses),
            name=self.name or getattr(self.field, "__name__", "model"),
        )
        for attribute, value in own_copies.items():
            object.__setattr__(self, attribute, value)
        _check_names(self)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed.

        Args:
            **changes: Any arguments of `Model`. `params` overrides some values, and keeps the others.
        """
        arguments = [field.name for field in dataclasses.fields(self) if field.name != "_question"]
        require_known("argument", changes.keys() - {"_question"}, arguments)
        changes["params"] = overridden(self, changes.get("params"))
        return dataclasses.replace(self, **changes)

    @property
    def _labels(self) -> Labels:
        return Labels(self.dims, self.coords)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"<Model {self.name}: infected {', '.join(self.infected)}; {len(self.params)} parameters>"


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, not {type(model).__name__}. Use js.Model or js.catalogue.load.")


def overridden(model: Model, params: Params | None) -> dict[str, Any]:
    """The model's parameters, with `params` in place of its own values."""
    return {**model.params, **whole_arrays(model, params)}


def whole_arrays(model: Model, params: Params | None) -> dict[str, Any]:
    """`params`, checked, with each entry such as "contacts[2,3]" put into its array."""
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict of name → value, not {type(params).__name__}.")
    found = {name: value for name, value in params.items() if name in model.params}
    entries = {name: entry_of(model, name, {**model.params, **found}) for name in params if name not in found}
    require_known("parameter", [name for name, entry in entries.items() if entry is None], model.params)
    taken: dict[Entry, str] = {}
    for name, entry in entries.items():
        assert entry is not None
        if (other := taken.setdefault(entry, name)) != name:
            raise ModelError(f"{other!r} and {name!r} are the same entry. Give it once.")
        found[entry.array] = _with_entry(
            found.get(entry.array, model.params[entry.array]), entry, name, params[name]
        )
    return found


def entry_of(model: Model, name: object, values: Params) -> Entry | None:
    """The entry that this names, among the arrays of `values`. None if it names no parameter's."""
    if (array := array_of(name)) is None or array not in values:
        return None
    if (shape := _shape(values[array])) is None:
        raise ModelError(
            f"{array!r} is not an array of numbers, so it has no entry {name!r}. Give the whole of it."
        )
    model._labels.require_fit([*((key, None) for key in model.dims), (array, shape)])
    return model._labels.entry(str(name), shape)


def _shape(value: object) -> tuple[int, ...] | None:
    import numpy as np  # late, so that the command line starts quickly

    if hasattr(value, "shape"):
        return tuple(value.shape)
    try:
        return None if value is None else np.asarray(value, float).shape
    except (TypeError, ValueError):
        return None


def _with_entry(array: object, entry: Entry, name: str, value: object) -> object:
    import jax
    import numpy as np

    from jaxseason._model.precision import as_array

    if _shape(value) != ():
        raise ModelError(f"{name!r} is one entry, so its value must be one number.")
    if any(isinstance(x, jax.core.Tracer) for x in (array, value)):
        return jax.numpy.asarray(as_array(f"Parameter {entry.array!r}", array)).at[entry.position].set(value)
    changed = np.array(array, float)
    changed[entry.position] = value
    return changed


def _check_kinds(model: Model) -> None:
    if not callable(model.field):
        raise ModelError("The model's first argument must be a function, field(t, y, p).")
    if not isinstance(model.params, Mapping):
        raise ModelError("params must be a dict of name → value.")
    if not (callable(model.state) or isinstance(model.state, Mapping)):
        raise ModelError(
            "state must be a dict of compartment → value, or a function of p that returns one. It is not a "
            "vector: write dict(S=0.99, I=0.01)."
        )


def _check_names(model: Model) -> None:
    if not model.infected or len(set(model.infected)) < len(model.infected):
        raise ModelError("infected must name at least one compartment, and each only once.")
    if not all(isinstance(name, str) for name in model.params):
        raise ModelError("The names of parameters must be strings.")
    if not callable(model.state):
        require_known("compartment", model.infected, model.state)
    times = model.period, *(pulse.time for pulse in model.pulses)
    require_known("parameter", [time for time in times if isinstance(time, str)], model.params)
    require_known("parameter", model.about, model.params)
    require_known("time unit", [model.time_unit], DAYS_PER_UNIT)
