"""Reading XES event logs (IEEE 1849). A trace's attributes are columns that start with `case:`."""

from collections.abc import Iterator, Sequence
from itertools import chain
from xml.parsers import expat

import polars as pl

from patternveil.errors import InputError
from patternveil.events.frames import cells_named, find_columns, in_pieces
from patternveil.events.schema import Stream
from patternveil.events.sources import MAX_LINE_BYTES

MAX_DEPTH = 100
_FEED_BYTES = 1 << 20

Event = tuple[int, dict[str, str]]


def read_xes(
    chunks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[pl.DataFrame]:
    events = events_of(chunks, name)
    if (first := next(events, None)) is None:
        return
    find_columns(stream.key_columns, list(first[1]), f"{name}, line {first[0]}")
    records = (
        [*cells_named(wanted, cells).values(), line] for line, cells in chain([first], events)
    )
    yield from in_pieces(records, wanted, name)


def events_of(chunks: Iterator[bytes], name: str) -> Iterator[Event]:
    """Each event's line and attributes. Nested attributes and the log's own are left out."""
    log, fed = _Log(name), 0
    try:
        for chunk in chunks:
            for start in range(0, len(chunk), _FEED_BYTES):
                part = chunk[start : start + _FEED_BYTES]
                log.parser.Parse(part)
                fed += len(part)
                if fed - log.parser.CurrentByteIndex > MAX_LINE_BYTES:
                    raise log.error("a tag is longer than the limit of 16 MiB.")
                yield from log.taken()
        if fed:
            log.parser.Parse(b"", True)
    except InputError:
        raise
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise log.error(f"not valid XML: {cause}. The file may be cut off or damaged.") from None
    except (ValueError, LookupError):
        raise log.error("its encoding cannot be read. Save it as UTF-8.") from None
    yield from log.taken()


class _Log:
    def __init__(self, name: str) -> None:
        self._name = name
        self._open: list[str] = []
        self._case: dict[str, str] = {}
        self._in_trace: list[Event] = []
        self._ready: list[Event] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def taken(self) -> list[Event]:
        ready, self._ready = self._ready, []
        return ready

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._name}, line {self.parser.CurrentLineNumber}: {cause}")

    def _refuse_doctype(self, *_: object) -> None:
        # Entities can be declared nowhere else, so none can expand, or name a file or an address.
        raise self.error("XES has no DOCTYPE, and entities are not read. Remove the declaration.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        match self._open:
            case [] if tag != "log":
                raise self.error(f"this is XML but not XES: it starts with <{tag[:80]}>.")
            case ["log"] | ["log", "trace"] if tag == "event":
                self._in_trace.append((self.parser.CurrentLineNumber, {}))
            case ["log", "trace"] if "key" in attributes and "value" in attributes:
                self._case[f"case:{attributes['key']}"] = attributes["value"]
            case ["log", "trace", "event"] | ["log", "event"]:
                if "key" in attributes and "value" in attributes:
                    self._in_trace[-1][1][attributes["key"]] = attributes["value"]
        self._open.append(tag)
        if len(self._open) > MAX_DEPTH:
            raise self.error(f"elements are nested deeper than the limit of {MAX_DEPTH}.")

    def _end(self, _: str) -> None:
        self._open.pop()
        if len(self._open) == 1:
            self._ready += [(line, self._case | cells) for line, cells in self._in_trace]
            self._case, self._in_trace = {}, []
