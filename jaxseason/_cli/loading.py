"""Finding the model that MODEL names."""

import contextlib
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import jaxseason as js
from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model


def load_model(text: str) -> Model:
    """The model of `name`, `name:preset`, `file.py:name`, or of a `file.py` that holds only one."""
    path, name = _split(text)
    if is_file(text):
        return _model_in(Path(path).expanduser(), name)
    return js.catalogue.load(path, name or None)


def is_file(text: str) -> bool:
    return _split(text)[0].lower().endswith(".py")


def load_object(text: str, option: str) -> Any:
    """Whatever `file.py:name` names, for an option that takes a user's function."""
    path, name = _split(text)
    if not (is_file(text) and name):
        raise ModelError(f"{option} {text}: write {option} FILE.py:NAME.")
    names = run_file(Path(path).expanduser())
    require_known(f"name in {path}:", [name], [name for name in names if not name.startswith("__")])
    return names[name]


def _split(text: str) -> tuple[str, str]:
    # From the right, because a Windows path has a colon of its own.
    head, colon, tail = text.rpartition(":")
    return (head, tail) if colon and not text.lower().endswith(".py") else (text, "")


def _model_in(path: Path, name: str) -> Model:
    names = run_file(path)
    models = [key for key, value in names.items() if isinstance(value, Model)]
    if not models:
        raise ModelError(f"{path} defines no model. Add `model = js.Model(...)` at its top level.")
    if not name and len(models) > 1:
        raise ModelError(f"{path} holds several models ({', '.join(models)}). Name one: {path}:{models[0]}.")
    if name in names and name not in models:
        kind = type(names[name]).__name__
        raise ModelError(f"{path}:{name} is a {kind}, not a js.Model. Choose from: {', '.join(models)}.")
    require_known("model", [name or models[0]], models)
    return names[name or models[0]]


def run_file(path: Path) -> dict[str, Any]:
    """The names that a user's file defines. What it prints goes to stderr, so that --json stays JSON."""
    import jax

    if not path.is_file():
        raise ModelError(f"There is no file {path}. Check the name and the folder.")
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # for its own imports, also those inside functions
    try:
        # In float64, or the arrays that the file makes would be rounded before any verb sees them.
        with jax.enable_x64(True), contextlib.redirect_stdout(sys.stderr):
            return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise ModelError(f"{path} failed{_line(error, path)}: {_cause(error)}") from error


def _line(error: BaseException, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == path.resolve()]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return f" at line {line}" if line else ""


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'it exits when it is run. Put that code under `if __name__ == "__main__":`.'
    return str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
