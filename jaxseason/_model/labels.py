"""Names for the axes of arrays, labels along them, and the entries so named: `contacts[child,adult]`."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxseason._model.errors import ModelError, require_known, unknown_name

Label = str | int | float
Shape = tuple[int, ...]

_RESERVED = "time", "date", "point", "scenario", "wrt"  # dimensions that results have already
_MOST_LISTED = 12


class Entry(NamedTuple):
    array: str
    position: tuple[int, ...]


def entry_names(name: str, axes: Iterable[Iterable[object]]) -> list[str]:
    """In C order, from the labels along each axis. A number has none, and keeps its name."""
    texts = [[str(label) for label in axis] for axis in axes]
    return [f"{name}[{inner}]" for inner in map(",".join, itertools.product(*texts))] if texts else [name]


def array_of(name: object) -> str | None:
    """The array of which this names an entry, if it has that form."""
    match = re.fullmatch(r"([^\[]+?)\s*\[.*\]", name) if isinstance(name, str) else None
    return match[1] if match else None


@dataclasses.dataclass(frozen=True)
class Labels:
    """A model's `dims` and `coords`."""

    dims: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, tuple[Label, ...]] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, dims: object, coords: object) -> "Labels":
        if not (isinstance(dims, Mapping) and isinstance(coords, Mapping)):
            raise ModelError(
                "dims and coords must be dicts, as in dims=dict(S='age') and "
                "coords=dict(age=['young', 'old'])."
            )
        found = cls(
            {name: _dimensions(name, own) for name, own in dims.items()},
            {dim: _labels(dim, labels) for dim, labels in coords.items()},
        )
        used = dict.fromkeys(dim for own in found.dims.values() for dim in own)
        for dim in found.coords.keys() - used.keys():
            raise ModelError(
                f"coords labels {dim!r}, which no array has. Name it, as in dims=dict(S={dim!r})."
            )
        return found

    def require_fit(self, shapes: Iterable[tuple[str, Shape | None]]) -> None:
        """To each compartment and parameter. One that is no array of numbers has the shape None."""
        shapes, lengths = list(shapes), {dim: (len(labels), "coords") for dim, labels in self.coords.items()}
        require_known("name in dims", self.dims, dict(shapes))
        for name, shape in shapes:
            if (dims := self.dims.get(name)) is None or shape is None:
                continue
            if len(dims) != len(shape):
                raise ModelError(
                    f"dims gives {name!r} the axes {dims}, but its shape is {shape}. Name each axis once."
                )
            for dim, length in zip(dims, shape, strict=True):
                expected, source = lengths.setdefault(dim, (length, repr(name)))
                if length != expected:
                    raise ModelError(
                        f"{name!r} has {length} entries along {dim!r}, but {source} has {expected}. "
                        "Make them agree."
                    )

    def axes(self, name: str, shape: Shape) -> list[Sequence[Label]]:
        """The labels along each, which are the positions where the model gives none."""
        dims = self.dims.get(name, ("",) * len(shape))
        return [self.coords.get(dim, range(length)) for dim, length in zip(dims, shape, strict=False)]

    def entries(self, name: str, shape: Shape) -> list[str]:
        """S, or S[0], S[1], …, or S[child], S[adult], …"""
        return entry_names(name, self.axes(name, shape))

    def distinct_dims(self, name: str) -> tuple[str, ...]:
        """For xarray, where the second `age` of a square matrix must be `age_2`."""
        dims = self.dims[name]
        return tuple(dim + f"_{dims[: k + 1].count(dim)}" * (dim in dims[:k]) for k, dim in enumerate(dims))

    def entry(self, text: str, shape: Shape) -> Entry:
        """By labels, or by positions from 0. Along an axis whose labels are numbers, only those count."""
        array = array_of(text)
        assert array is not None
        axes, inner = self.axes(array, shape), text[text.index("[") + 1 : -1]
        if not axes:
            raise ModelError(f"{array!r} is one number, so it has no entry {text!r}. Leave out the brackets.")
        spellings = list(map(_spellings, axes))
        if (index := _index_of(inner.split(","), spellings)) is not None:
            return Entry(array, index)
        if len(parts := inner.split(",")) != len(axes):
            example = entry_names(array, [axis[:1] for axis in axes])[0]
            raise ModelError(f"{text!r} must give one place for each axis of {array!r}, as in {example!r}.")
        part, axis = next(
            (x.strip(), axis)
            for x, axis, known in zip(parts, axes, spellings, strict=True)
            if _key(x) not in known
        )
        raise ModelError(f"{text!r} is no entry of {array!r}. {_remedy(part, axis)}")


def _dimensions(name: object, given: object) -> tuple[str, ...]:
    dims = (given,) if isinstance(given, str) else tuple(given) if isinstance(given, Sequence) else (None,)
    if not all(isinstance(dim, str) and dim for dim in dims):
        raise ModelError(f"The dims of {name!r} must be a name, or a tuple of names such as ('town', 'age').")
    for dim in set(dims) & set(_RESERVED):
        raise ModelError(f"The dimension {dim!r} has the name of a part of a result. Rename the dimension.")
    return tuple(map(str, dims))


def _labels(dim: object, given: object) -> tuple[Label, ...]:
    if (
        isinstance(given, str | Mapping)
        or not isinstance(given, Collection)
        or getattr(given, "ndim", 1) != 1
    ):
        raise ModelError(f"The coords of {dim!r} must be a list of labels, such as ['child', 'adult'].")
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    # One axis of a result holds either numbers or text.
    labels = tuple(values if all(type(x) in (int, float) for x in values) else map(str, values))
    for label, count in Counter(map(_key, labels)).most_common(1):
        if count > 1:
            raise ModelError(
                f"The coords of {dim!r} hold {label!r} twice. Give each entry a label of its own."
            )
    return labels


def _key(label: object) -> str | float:
    """What a label is known by, however it is spaced, and whether a number is typed as 5 or 5.0."""
    text = ",".join(part.strip() for part in str(label).split(","))
    return float(text) if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", text) else text


def _spellings(axis: Sequence[Label]) -> dict[str | float, int]:
    labels = {_key(label): k for k, label in enumerate(axis)}
    by_position = not any(isinstance(key, float) for key in labels)
    return labels | {float(k): k for k in range(len(axis) * by_position)}


def _index_of(parts: list[str], spellings: list[dict[str | float, int]]) -> tuple[int, ...] | None:
    """A label may hold commas itself, as the interval [0, 5) does."""
    if not spellings:
        return None if parts else ()
    for count in range(1, len(parts) + 1):
        place = spellings[0].get(_key(",".join(parts[:count])))
        if place is not None and (rest := _index_of(parts[count:], spellings[1:])) is not None:
            return place, *rest
    return None


def _remedy(part: str, axis: Sequence[Label]) -> str:
    if isinstance(axis, range):
        return f"Count from 0 to {len(axis) - 1}, or give the model dims and coords."
    message = unknown_name("label", part, list(map(str, axis)))
    return (
        message
        if len(axis) <= _MOST_LISTED
        else message.partition(" Choose from")[0] + " See the model's coords."
    )
