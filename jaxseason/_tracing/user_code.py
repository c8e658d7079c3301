"""Calling the functions that a model's author wrote, with errors that say what to mend."""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxseason._model.errors import ModelError, require_known, unknown_name
from jaxseason._model.precision import working_dtype


class _UnknownNameError(AttributeError):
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
        if name not in self.__values:
            raise _UnknownNameError(unknown_name(self.__kind, name, self.__values))
        return self.__values[name]

    def __iter__(self) -> Any:
        raise TypeError(f"a {self.__kind} is read by name, as in y.S or p.beta, not by unpacking")


def call(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function on traced values. `role` names it in errors, as in "The field"."""
    try:
        return function(*args)
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{role} failed{_place(error)}: {_explain(error)}") from error


def call_with_state(role: str, function: Callable[..., Any], t: Any, y: Mapping, params: Mapping) -> Any:
    """Call a user's `function(t, y, p)`."""
    return call(role, function, t, Names("compartment", y), Names("parameter", params))


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in frame.filename and frame.filename != __file__]
    return f" at {own[-1].filename}:{own[-1].lineno}" if own else ""


def _explain(error: Exception) -> str:
    if isinstance(error, _UnknownNameError):
        return str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "a Python `if`, `and`, `or`, `min` or `max` was used on a traced value. "
            "Use jnp.where, &, |, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError):
        return "numpy, math or float() was used on a traced value. Use jax.numpy (jnp.cos for np.cos)."
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return "a traced value was used as a Python integer. Index a jax.numpy array, or use a constant."
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def checked_rates(result: Any, y: Mapping[str, jax.Array], infected: tuple[str, ...]) -> tuple[dict, dict]:
    """The field's result as a rate for each compartment, and a new infection for each infected one."""
    pair = isinstance(result, tuple | list) and len(result) == 2
    if not (pair and all(isinstance(part, Mapping) for part in result)):
        raise ModelError(
            "The field must return two dicts, the rates and the new infections: "
            "`return dict(S=..., I=...), dict(I=infection)`."
        )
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
        {name: _shaped("rate", name, rates[name], y[name]) for name in y},
        {name: _shaped("new infection", name, new.get(name, 0.0), y[name]) for name in infected},
    )


def _shaped(kind: str, name: str, value: Any, like: jax.Array) -> jax.Array:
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
