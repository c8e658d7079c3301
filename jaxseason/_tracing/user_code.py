"""Calling the functions that a model's author wrote, with errors that say what to mend."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxseason._model.errors import ModelError, require_known, unknown_name
from jaxseason._model.precision import working_dtype
from jaxseason._tracing import remedies
from jaxseason._tracing.places import defined_at, raised_at, returns_at

_OF_CONTAINERS = {
    "sum",
    "shape",
    "size",
    "ndim",
    "dtype",
    "copy",
    "reshape",
    "at",
    "get",
    "keys",
    "values",
    "items",
}
_FIELD = "The field"
_TWO_DICTS = (
    "must return two dicts, the rates and the new infections, by the compartments' names: "
    "`return dict(S=..., I=...), dict(I=infection)`."
)


class _NotANameError(AttributeError):
    """An AttributeError, so that `hasattr` and `getattr` with a default work."""


class Names:
    """Compartments or parameters, by attribute or by key."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.__kind, self.__values = kind, values

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Names__")):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        if isinstance(name, Hashable) and name in self.__values:
            return self.__values[name]
        if not isinstance(name, str) or name in _OF_CONTAINERS:
            raise self.__as_a_vector()
        raise _NotANameError(unknown_name(self.__kind, name, self.__values))

    def __iter__(self) -> NoReturn:
        raise TypeError(str(self.__as_a_vector()))

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(str(self.__as_a_vector()))

    def __as_a_vector(self) -> _NotANameError:
        return _NotANameError(f"{remedies.BY_NAME} The {self.__kind}s are: {', '.join(self.__values)}.")


def call(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function on traced values. `role` names it in errors, as in "The field"."""
    try:
        return function(*args)
    except ModelError:
        raise
    except Exception as error:
        named = isinstance(error, _NotANameError) or str(error).startswith(remedies.BY_NAME)
        place = raised_at(error) or defined_at(function)
        raise ModelError(f"{role} failed{place}: {error if named else remedies.explain(error)}") from error


def call_with_state(role: str, function: Callable[..., Any], t: Any, y: Mapping, params: Mapping) -> Any:
    """Call a user's `function(t, y, p)`."""
    try:
        result = call(role, function, t, Names("compartment", y), Names("parameter", params))
    except ModelError:
        _require_arguments(role, function)
        raise
    if role == _FIELD and not _is_two_dicts(result):
        raise ModelError(f"{role}{returns_at(function)} {_TWO_DICTS}")
    return result


def _require_arguments(role: str, function: Callable[..., Any]) -> None:
    """Of a function that has failed. One that works may name its arguments as it likes."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("t", "y", "p")
        fits = not remedies.has_time_second(tuple(signature.parameters))
    except TypeError:
        fits = False
    if not fits:
        names = ", ".join(signature.parameters)
        raise ModelError(
            f"{role}{defined_at(function)} takes ({names}), but is called with (t, y, p). {remedies.ORDER}"
        )


def _is_two_dicts(result: object) -> bool:
    return (
        isinstance(result, tuple | list) and len(result) == 2 and all(isinstance(x, Mapping) for x in result)
    )


def checked_rates(result: Any, y: Mapping[str, jax.Array], infected: tuple[str, ...]) -> tuple[dict, dict]:
    """The field's result as a rate for each compartment, and a new infection for each infected one."""
    rates, new = result
    require_known("compartment", [*rates, *new], y)
    if missing := [name for name in y if name not in rates]:
        raise ModelError(f"The field's rates are missing {', '.join(missing)}. Give every compartment one.")
    if stray := [name for name in new if name not in infected]:
        raise ModelError(
            f"A new infection goes to {stray[0]!r}, which is not listed as infected. "
            "Add it to `infected`, or take it out of the new infections."
        )
    return (
        {name: shaped("rate", name, rates[name], y[name]) for name in y},
        {name: shaped("new infection", name, new.get(name, 0.0), y[name]) for name in infected},
    )


def shaped(kind: str, name: str, value: Any, like: jax.Array) -> jax.Array:
    constant = isinstance(value, int | float)
    try:
        array = jnp.asarray(value, working_dtype())
    except (TypeError, ValueError) as error:
        raise ModelError(f"The {kind} of {name!r} must be a number or an array, not {value!r}.") from error
    if array.shape != like.shape and not constant:
        raise ModelError(
            f"The {kind} of {name!r} has shape {array.shape}, but the compartment has shape {like.shape}. "
            "Give them the same shape."
        )
    return jnp.broadcast_to(array, like.shape)
