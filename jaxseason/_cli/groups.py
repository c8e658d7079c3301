"""Groups of options, so that no command repeats a list of them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import typer


def add_commands(app: typer.Typer, *functions: Callable[..., None], **named: Callable[..., None]) -> None:
    """Add commands, named after their functions or by keyword.

    A parameter whose type is a dataclass stands for that class's fields, which are options or further groups.
    """
    by_name = {function.__name__: function for function in functions} | named
    for name, function in by_name.items():
        first_line = (inspect.getdoc(function) or "").partition("\n")[0]  # or the list cuts it short
        app.command(name.replace("_", "-"), short_help=first_line)(_flattened(function))


def _flattened(function: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(function)
    def command(**values: Any) -> None:
        _call(function, values)

    options = list(_options(function))
    command.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    command.__annotations__ = {option.name: option.annotation for option in options}
    return command


def _parameters(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    return iter(inspect.signature(function, eval_str=True).parameters.values())


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation)


def _options(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in _parameters(function):
        if _is_group(parameter):
            yield from _options(parameter.annotation)
        else:
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    arguments = {
        parameter.name: _call(parameter.annotation, values)
        if _is_group(parameter)
        else values[parameter.name]
        for parameter in _parameters(function)
    }
    return function(**arguments)
