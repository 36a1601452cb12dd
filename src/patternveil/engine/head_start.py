"""Splitting a file's first pieces on an idle core, while the command still loads its libraries.

The targets are not known by then, so the fields' kinds are guessed. A wrong guess costs only time:
a piece is used only if it is one that the reader asks for, with kinds that serve it.
"""

import re
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from patternveil.engine import plain_lines
from patternveil.engine.loop.compiling import switch
from patternveil.engine.loop.splitting import NUMBER, TEXT, TIME, UNUSED
from patternveil.engine.plain_lines import SEPARATORS, Kinds, NotPlainError, Span, Split, Splitter

# About what one core splits in that time. It also bounds the memory.
_MOST_PIECES = 6


class HeadStart:
    def __init__(self) -> None:
        self.splitter = Splitter()
        self.begun: dict[Span, Future[Split]] = {}

    def split(self, piece: Span, kinds: Kinds) -> Split:
        """As the splitter's, but a field may be there in vain, and a number may be a text."""
        if (begun := self.begun.pop(piece, None)) and not begun.cancel():
            with suppress(NotPlainError):
                if _serve(begun.result().kinds, kinds):
                    return begun.result()
            self.give_up()
        return self.splitter(piece, kinds)

    def give_up(self) -> None:
        begun, self.begun = self.begun, {}
        for each in list(begun.values()):
            each.cancel()


@contextmanager
def head_start(source: Path, targets: Path) -> Iterator[HeadStart]:
    start = HeadStart()
    with ThreadPoolExecutor(1) as pool:
        try:
            with suppress(NotPlainError, OSError, UnicodeError):
                span, kinds = _guess(source, targets)
                if switch.turn_on(may_compile=False):
                    for piece in islice(span.pieces(), _MOST_PIECES):
                        start.begun[piece] = pool.submit(start.splitter, piece, kinds)
            yield start
        finally:
            start.give_up()


def _guess(source: Path, targets: Path) -> tuple[Span, Kinds]:
    """From the header and the first row. A pipe is left alone, as it can be read only once."""
    size = source.stat().st_size
    if not (source.is_file() and targets.is_file() and size >= plain_lines.LEAST_FILE_BYTES):
        raise NotPlainError
    with source.open("rb") as file, targets.open("rb") as queries:
        header, row = (file.readline(plain_lines.HEAD_BYTES) for _ in range(2))
        words = set(re.findall(r"\w+", queries.read(1 << 20).decode().lower()))
    separator = max(SEPARATORS, key=header.decode().count)
    names, cells = (line.decode().strip("\r\n").split(separator) for line in (header, row))
    kinds = tuple(
        _kind_of(cell) if words.issuperset(re.findall(r"\w+", name.lower())) else UNUSED
        for name, cell in zip(names, cells, strict=False)
    )
    if kinds.count(TIME) != 1:
        raise NotPlainError
    return Span(source, separator, len(header), size), kinds


def _kind_of(cell: str) -> int:
    """A whole number may well be a subject's name."""
    if re.match(r"\d{4}-\d\d-\d\d.\d\d:\d\d:\d\d", cell):
        return TIME
    return NUMBER if re.fullmatch(r"-?\d+\.\d+", cell) else TEXT


def _serve(guessed: Kinds, wanted: Kinds) -> bool:
    return len(guessed) == len(wanted) and all(
        want in (guess, UNUSED) or (guess, want) == (TEXT, NUMBER)
        for guess, want in zip(guessed, wanted, strict=True)
    )
