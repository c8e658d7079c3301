"""Published seasonal models, each with the parameter sets of its source."""

import dataclasses
import importlib
from types import ModuleType

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model

__all__ = ["Description", "describe", "load", "names", "presets"]

_NAMES = ("malaria_immunity", "zika", "lassa", "malaria_larval", "malaria_thermal", "malaria_rainfall")


@dataclasses.dataclass(frozen=True)
class Description:
    """What a model is about, where it was published, and the R0 printed there, by preset.

    Args:
        title: Its subject, in a line.
        source: The publication.
        printed_r0: Preset → the R0 that the source prints for it.
    """

    title: str
    source: str
    printed_r0: dict[str, float]


def names() -> tuple[str, ...]:
    """The names of the models."""
    return _NAMES


def presets(name: str) -> tuple[str, ...]:
    """The names of a model's parameter sets. The first is the default.

    Args:
        name: One of `names()`.
    """
    return tuple(_module(name).PRESETS)


def describe(name: str) -> Description:
    """A model's title, its source, and the R0 values that the source prints.

    Args:
        name: One of `names()`.
    """
    module = _module(name)
    return Description(module.TITLE, module.SOURCE, dict(module.PRINTED_R0))


def load(name: str, preset: str | None = None) -> Model:
    """A model with one of its presets: `load("zika", "colombia")`, or `load("zika:colombia")`.

    Args:
        name: One of `names()`.
        preset: One of its `presets`. The default is the first.
    """
    if isinstance(name, str) and ":" in name:
        if preset is not None:
            raise ModelError(f"The preset is given twice, in {name!r} and as {preset!r}. Give it once.")
        name, preset = name.split(":", 1)
    module = _module(name)
    preset = presets(name)[0] if preset is None else preset
    require_known(f"{name} preset", [preset], presets(name))
    return module.MODEL.replace(params=module.PRESETS[preset], name=f"{name}:{preset}")


def _module(name: str) -> ModuleType:
    require_known("model", [name], _NAMES)
    return importlib.import_module(f"{__name__}.{name}")
