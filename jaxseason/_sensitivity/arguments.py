"""Checks of the arguments that these verbs share."""

from typing import Any

import numpy as np

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model, Params, overridden, require_model


def value_of(model: Model, name: str, params: Params | None) -> Any:
    require_model(model)
    if not isinstance(name, str):
        raise ModelError(f"Expected the name of a parameter, not {name!r}.")
    require_known("parameter", [name], model.params)
    return overridden(model, params)[name]


def require_one_number(model: Model, name: str, params: Params | None) -> None:
    value = value_of(model, name, params)
    if callable(value) or np.ndim(value):
        entry = (
            ""
            if callable(value)
            else f" Or name one entry, as in '{name}[{','.join('0' * np.ndim(value))}]'."
        )
        raise ModelError(
            f"{name!r} is {'a forcing' if callable(value) else 'an array'}, not one number. "
            f"Give the model a number that scales or shifts it, and vary that.{entry}"
        )
