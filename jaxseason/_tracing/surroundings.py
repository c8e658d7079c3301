"""What a model's functions can read from outside themselves: globals, closures, and what those hold.

A digest of it is cheap, so every call can tell whether the model may have changed since it was traced.
"""

import dis
import functools
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np

from jaxseason._model.model import Model
from jaxseason._tracing.places import is_own

_PLAIN = bool, int, float, complex, str, bytes, np.generic, type(None)
_MOST_OBJECTS = 2000
_MOST_BYTES = 2**18  # of an array. Of a larger one, evenly spread entries are read


def surroundings(roots: Iterable[object]) -> dict[str, int]:
    """For each name that these functions read, a hash of all that it leads to."""
    walk = _Walk()
    for root in roots:
        walk.visit("", root, frozenset())
    return walk.digests


class _Walk:
    def __init__(self) -> None:
        self.digests: dict[str, int] = {}
        self.seen: dict[tuple[int, frozenset[str]], object] = {}

    def visit(self, name: str, value: object, attributes: frozenset[str]) -> None:
        """Of a module or a class, only the `attributes` that the code names are followed."""
        if isinstance(value, _PLAIN):
            self._note(name, repr(value))
        elif isinstance(value, np.ndarray):
            some = value.flat[:: 1 + value.nbytes // _MOST_BYTES]
            self._note(name, (value.shape, zlib.crc32(some.tobytes())))
        elif isinstance(value, jax.Array):
            self._note(name, id(value))
        elif (id(value), attributes) not in self.seen and len(self.seen) < _MOST_OBJECTS:
            self.seen[id(value), attributes] = value
            if isinstance(value, types.FunctionType):
                self._function(name, value, attributes)
            else:
                for part in _parts(value, attributes):
                    self.visit(name, part, attributes)

    def _function(self, name: str, function: types.FunctionType, outer: frozenset[str]) -> None:
        code = function.__code__
        self._note(name, id(code))
        read, attributes = _names_in(code)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        found = {free: cell.cell_contents for free, cell in cells if cell != types.CellType()}
        if not is_own(code.co_filename):
            # A wrapper, such as a decorator makes: only what it wraps may be the user's.
            found = {
                free: value for free, value in found.items() if callable(value) or isinstance(value, Model)
            }
        else:
            found |= {key: function.__globals__[key] for key in read if key in function.__globals__}
            self.visit(
                name or function.__name__, (function.__defaults__, function.__kwdefaults__), attributes
            )
        for key, value in found.items():
            self.visit(key, value, attributes)

    def _note(self, name: str, token: object) -> None:
        self.digests[name] = hash((self.digests.get(name), token))


def _parts(value: object, attributes: frozenset[str]) -> Iterator[object]:
    if isinstance(value, Mapping):
        yield from (x for k, item in enumerate(value.items()) if k < _MOST_OBJECTS for x in item)
    elif isinstance(value, list | tuple):
        yield from (len(value), *value[:_MOST_OBJECTS])
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.ModuleType):
        if value.__name__ == "__main__" or is_own(getattr(value, "__file__", None) or "<frozen >"):
            yield from (vars(value)[key] for key in sorted(attributes) if key in vars(value))
    elif hasattr(type(value), "to_numpy") and not isinstance(value, type):
        yield value.to_numpy()  # type: ignore[attr-defined]
    else:
        kind = value if isinstance(value, type) else type(value)
        own = {
            key: x
            for base in reversed(kind.__mro__[:-1])
            for key, x in vars(base).items()
            if key in attributes or key == "__call__"
        }
        yield from own.values()
        if not isinstance(value, type):
            yield from getattr(value, "__dict__", {}).values()


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that the code reads, and all the names in it, with those of its inner functions."""
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    read = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    read += [name for names, _ in inner for name in names]
    return tuple(dict.fromkeys(read)), frozenset(code.co_names).union(*(names for _, names in inner))
