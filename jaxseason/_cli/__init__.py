"""The command line. To add a command, see commands/__init__.py."""

import contextlib
import importlib
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxseason._cli import commands, startup
from jaxseason._cli.encoding import printing_any_letter
from jaxseason._cli.terminal import report
from jaxseason._model.errors import ModelError, ModelWarning
from jaxseason._version import __version__

# Typer exports no name for this class, whose home differs between its versions.
_UsageError: Any = typer.BadParameter.__base__


def main(args: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Without `args`, it is the one that started the process."""
    process = startup.own_process() if args is None else contextlib.nullcontext()
    with warnings.catch_warnings(), process, printing_any_letter():
        warnings.simplefilter("default", ModelWarning)
        # A damaged or full cache costs a compilation, and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.filterwarnings("ignore", "Explicitly requested dtype float64")  # --float32 asked for that
        warnings.showwarning = lambda message, *_, **__: report(f"Warning: {message}")
        return _exit_status(list(sys.argv[1:] if args is None else args) or ["--help"])


def _exit_status(args: list[str]) -> int:
    try:
        _run(args)
    except typer.Exit as stop:
        return stop.exit_code
    except _UsageError as error:
        command = error.ctx.command_path if error.ctx else "jaxseason"
        cause = error.format_message()
        return _fail(f"Error: {cause}{'' if cause[-1] in '.?' else '.'} See `{command} --help`.", 2)
    except KeyboardInterrupt as interrupt:
        return _fail(str(interrupt) or "Interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails too
        return 141
    except MemoryError:
        return _fail(
            "Error: Out of memory. Ask for fewer points, or sweep into a store with -o NAME.zarr.", 1
        )
    except (ModelError, OSError) as error:
        return _fail(f"Error: {error}", 1)
    return 0


def _fail(message: str, status: int) -> int:
    report(message)
    return status


def _run(args: list[str]) -> None:
    # Typer's own `main` would swallow the message of a KeyboardInterrupt.
    command = typer.main.get_command(_application())
    with command.make_context("jaxseason", args) as context:
        command.invoke(context)
    sys.stdout.flush()


def _application() -> typer.Typer:
    settings = dict(help_option_names=["-h", "--help"], max_content_width=110)
    app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings=settings)
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    app.registered_commands.sort(key=lambda command: command.name or "")
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxseason {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The true R0 of seasonal epidemic models, with its error and exact gradient.

    Start with `jaxseason models`, then `jaxseason r0 zika`.
    """
