"""The `patternveil` command. Each command imports its machinery when it runs, to start quickly."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from copy import copy
from importlib import import_module
from threading import Timer
from types import FrameType
from typing import Annotated

import typer

from patternveil.cli.console import show_progress_notes, warn
from patternveil.errors import InputError

COMMANDS = (
    *("demo", "init", "suggest", "run", "plan", "explain", "audit", "protect"),
    *("match", "score", "estimate", "serve", "state", "export", "experiment"),
)

# Typer's own tracebacks can show local variables, which here hold keys and raw events.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name in COMMANDS:
    app.command(name)(getattr(import_module(f"patternveil.cli.{name}"), name))


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"patternveil {version('patternveil')}")
        raise typer.Exit


@app.callback()
def _patternveil(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Release event streams with private patterns hidden, and find other patterns in them."""


def _once_each() -> Callable[[logging.LogRecord], bool]:
    """A command may read a file several times, and so meet the same note again."""
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(told)
        told.add(record.getMessage())
        return len(told) > count

    return is_new


def _only_the_named_command() -> typer.Typer:
    """Typer works out the options of every command that it has."""
    named = [each for each in app.registered_commands if each.name in sys.argv[1:2]]
    narrowed = copy(app)
    narrowed.registered_commands = named or app.registered_commands
    return narrowed


def _leave(number: int, frame: FrameType | None) -> None:
    """Leaving by an exception removes drafts, and temporary files that hold raw events."""
    if frame is None or frame.f_code.co_filename != "<frozen importlib._bootstrap>":
        sys.exit(128 + number)
    # Here the exception could be lost, and leave the import lock held against all other threads.
    again = Timer(0.01, os.kill, (os.getpid(), number))
    again.daemon = True
    again.start()


def main() -> None:
    show_progress_notes()
    logging.getLogger("patternveil").addFilter(_once_each())
    signal.signal(signal.SIGTERM, _leave)
    warnings.showwarning = lambda message, *_, **__: warn(f"warning: {message}")
    try:
        _only_the_named_command()(prog_name="patternveil")
    except InputError as error:
        warn(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        warn(f"error: {place}{error.strerror or error}.")
        sys.exit(2)
