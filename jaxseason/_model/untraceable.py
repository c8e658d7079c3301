"""The refusal of a verb that JAX's transformations cannot pass through."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model
from jaxseason._model.precision import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TRACER_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def plain_python(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    message = (
        f"js.{verb.__name__} cannot run under jit, vmap, grad or jacfwd. Call it from plain Python. Only "
        "js.r0, js.r0_averaged, js.growth_rate, js.threshold and one js.simulate can be transformed."
    )

    @functools.wraps(verb)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced(list(map(_numbers, (*args, *options.values())))):
            raise ModelError(message)
        try:
            return verb(*args, **options)
        except _TRACER_ERRORS as error:  # a function of the user's has closed over a traced value
            raise ModelError(message) from error

    return checked


def _numbers(argument: object) -> object:
    if isinstance(argument, Model):
        return [_numbers(part) for part in (argument.params, argument.state, argument.period)]
    return list(argument.values()) if isinstance(argument, dict) else argument
