"""What marks a file as one of this package's results."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._version import FORMAT_VERSION


def foreign(source: Path, why: str) -> ModelError:
    return ModelError(f"{source} is not a jaxseason result: {why}. Name a file from js.save, or from -o.")


def require_readable(source: Path, attrs: Mapping[str, Any]) -> None:
    version = np.ravel(attrs.get("format_version", ()))
    if attrs.get("kind") is None or version.size != 1 or version.dtype.kind not in "iu":
        raise foreign(source, "it records no format_version and kind")
    if version[0] > FORMAT_VERSION:
        raise ModelError(
            f"{source} has format version {version[0]}, and this jaxseason reads up to {FORMAT_VERSION}. "
            "Upgrade jaxseason."
        )


def unused(name: str, taken: Collection[object]) -> str:
    """`name`, with as many underscores after it as it takes to overwrite nothing."""
    return unused(f"{name}_", taken) if name in taken else name
