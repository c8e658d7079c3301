"""What a program can rely on, as a table of plain facts, and where one such table breaks another."""

import enum
import inspect
import typing

import typer

import jaxseason as js
from jaxseason._cli import _application

_GIVE_OBJECTS = ("check", "fit", "optimal_control", "compare_strategies")


def describe():
    """Name → facts. An argument or an option is named `owner | name`."""
    table = {}
    modules = {"js": js, "js.plot": js.plot, "js.forcing": js.forcing, "js.catalogue": js.catalogue}
    for prefix, module in modules.items():
        for name in module.__all__:
            table |= _value(f"{prefix}.{name}", getattr(module, name))
    for verb in _GIVE_OBJECTS:
        table |= _members(f"js.{verb}()", typing.get_type_hints(getattr(js, verb))["return"])
    root = typer.main.get_command(_application())
    table |= _command("jaxseason", root)
    for name, command in root.commands.items():
        table |= _command(f"jaxseason {name}", command)
    return table | _catalogue()


def breaches(released, present):
    """What would stop a program that was written against `released`. An optional addition does not."""
    found = [f"{name} is gone" for name in released if name not in present]
    for name, facts in present.items():
        for fact, value in released.get(name, {}).items():
            if fact not in facts or facts[fact] != value:
                found.append(f"{name}: {fact} was {value}, and is {facts.get(fact, 'gone')}")
        owner, is_argument, _ = name.partition(" | ")
        if is_argument and owner in released and name not in released and "default" not in facts:
            found.append(f"{name} is new, and has no default")
    return found


def function(name, value):
    table = {name: dict(callable=True)}
    for position, argument in enumerate(inspect.signature(value).parameters.values()):
        if argument.name.startswith("_"):
            continue
        facts = dict(kind=argument.kind.name.lower())
        if argument.kind <= argument.VAR_POSITIONAL:
            facts["position"] = position
        if argument.default is not argument.empty:
            facts["default"] = repr(argument.default)
        elif argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            facts["default"] = "empty"
        table[f"{name} | {argument.name}"] = facts
    return table


def _value(name, value):
    if not inspect.isclass(value):
        return function(name, value) if callable(value) else {name: {}}
    bases = {f"is_{base.__name__}": True for base in value.__mro__[:-1] if base.__module__ == "builtins"}
    table = _members(name, value)
    if issubclass(value, enum.Enum):
        table |= {f"{name}.{key}": dict(number=member.value) for key, member in value.__members__.items()}
    return table | ({name: bases} if bases else function(name, value.__init__))


def _members(name, cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxseason")]
    table = {}
    for key in sorted({key for base in own for key in (*vars(base), *inspect.get_annotations(base))}):
        if key == "__call__" or not key.startswith("_"):
            member = getattr(cls, key, None)
            table |= function(f"{name}.{key}", member) if callable(member) else {f"{name}.{key}": {}}
    return {key: facts or dict(callable=False) for key, facts in table.items()}


def _command(name, command):
    table, position = {name: {}}, 0
    for option in command.params:
        facts = dict(
            repeatable=option.multiple, values=0 if getattr(option, "is_flag", False) else option.nargs
        )
        if not option.required:
            facts["default"] = repr(option.default)
        if option.param_type_name == "argument":
            position += 1
            table[f"{name} | argument {position}"] = facts
        else:
            table |= {f"{name} | {flag}": facts for flag in (*option.opts, *option.secondary_opts)}
    return table


def _catalogue():
    table = {}
    for name in js.catalogue.names():
        model = js.catalogue.load(name)
        table[f"model {name}"] = dict(default=model.name, infected=list(model.infected))
        table |= {f"model {name}:{preset}": {} for preset in js.catalogue.presets(name)}
        table |= {f"model {name}, parameter {key}": {} for key in model.params}
    return table
