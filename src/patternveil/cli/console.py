"""What commands show. Results go to standard output, and all else to standard error."""

import logging
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from patternveil.documents import StrPath
    from patternveil.privacy.findings import Finding

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LONG_WORK_BYTES = 20 << 20


def _harmless(text: str, encoding: str | None) -> str:
    """Users' text must not steer the terminal, and a narrow encoding must not end the run."""
    text = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    encoding = encoding or "utf-8"
    if "utf" not in encoding.lower():
        text = text.replace("ε", "epsilon").replace("×", "x").replace("−", "-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    print(_harmless(text, sys.stdout.encoding))


def warn(text: str) -> None:
    print(_harmless(text, sys.stderr.encoding), file=sys.stderr)


def write_document(output: str, text: str) -> None:
    """To a file, or for - to standard output, in UTF-8. `say` may respell text, and this never."""
    from patternveil.files import standard_output, write_text

    if output == "-":
        with standard_output() as file:
            file.write(text.encode())
    else:
        write_text(output, text)


def say_json(text: str) -> None:
    write_document("-", _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", text))


def say_wrapped(text: str) -> None:
    for number, line in enumerate(text.split("\n")):
        first, later = ("  ", "    ") if number else ("", "  ")
        say(textwrap.fill(line, 100, initial_indent=first, subsequent_indent=later))


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column is set to the left, and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        say("  ".join([name.ljust(first), *map(str.rjust, cells, others)]))


def warn_of(findings: Iterable["Finding"]) -> None:
    for finding in findings:
        warn(f"note: {finding}")


class _ProgressNotes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def show_progress_notes() -> None:
    """In a terminal, tell of long work that any step may meet, such as the first compile."""
    if sys.stderr.isatty():
        log = logging.getLogger("patternveil.progress")
        log.setLevel(logging.INFO)
        log.addHandler(_ProgressNotes())


def spinner(task: str) -> AbstractContextManager[object]:
    """Shows in a terminal that work of unknown length goes on."""
    if not sys.stderr.isatty():
        return nullcontext()
    from rich.console import Console

    return Console(stderr=True).status(task)


@contextmanager
def progress_bar(task: str, inputs: Iterable[str | Path]) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with bytes read. Only long work in a terminal shows a bar."""
    total = sum(path.stat().st_size for path in map(Path, inputs) if path.is_file())
    if total < _LONG_WORK_BYTES or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(finished_text=" "),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        # One byte more than there is keeps the clock running through the work after the reading.
        job = bar.add_task(task, total=total + 1)
        yield lambda count: bar.advance(job, count)


@contextmanager
def step(task: str, inputs: Sequence["StrPath"]) -> Iterator[Callable[[int], object] | None]:
    """A bar for work that reads files, and a spinner for other work."""
    if inputs:
        with progress_bar(task, map(Path, inputs)) as progress:
            yield progress
    else:
        with spinner(task):
            yield None
