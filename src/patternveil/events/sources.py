"""Opening an input file, whatever its compression and encoding, as blocks of whole UTF-8 lines."""

import codecs
import gzip
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from patternveil.documents import marked_encoding
from patternveil.errors import InputError

Progress = Callable[[int], object]
Format = Literal["csv", "jsonl", "parquet"]

STANDARD_STREAM = "-"
BLOCK_BYTES = 16 << 20
MAX_LINE_BYTES = 16 << 20

_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), "csv"),
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
}


def format_of(path: str) -> Format | None:
    return _FORMATS.get(Path(path.lower()).suffix)


def display_name(path: str) -> str:
    return "standard input" if path == STANDARD_STREAM else path


def line_blocks(path: str, encoding: str | None, progress: Progress) -> Iterator[bytes]:
    """The file's content in blocks that each end with a line feed."""
    name, lines, rest = display_name(path), 0, b""
    try:
        for chunk in _as_utf8(_chunks(path, progress), encoding):
            chunk = rest + chunk
            if b"\n" not in chunk:
                chunk = re.sub(rb"\r(?!\Z)", b"\n", chunk)
            end = chunk.rfind(b"\n") + 1
            block, rest = chunk[:end], chunk[end:]
            if block:
                yield block
                lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"{name}, line {lines + 1}: longer than the limit of 16 MiB.")
    except UnicodeDecodeError as error:
        line = lines + error.object[: error.start].count(b"\n") + 1
        raise InputError(
            f"{name}, line {line}: not {error.encoding} text. Name the file's encoding under "
            '[stream], for example encoding = "cp1252".'
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {cause}.") from None
    if rest:
        yield rest + b"\n"


def _chunks(path: str, progress: Progress) -> Iterator[bytes]:
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer
        if path != STANDARD_STREAM:
            file = stack.enter_context(Path(path).open("rb"))
        content: IO[bytes] | gzip.GzipFile = file
        if path.lower().endswith(".gz"):
            content = stack.enter_context(gzip.GzipFile(fileobj=file))
        done = 0
        for chunk in iter(partial(content.read, BLOCK_BYTES), b""):
            yield chunk
            position = file.tell() if file.seekable() else done + len(chunk)
            progress(position - done)
            done = position


def _as_utf8(chunks: Iterator[bytes], declared: str | None) -> Iterator[bytes]:
    first = next(chunks, b"")
    encoding = marked_encoding(first) or declared or _unmarked_encoding(first)
    decoder = codecs.getincrementaldecoder(encoding)()
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    for chunk in chain([first], chunks):
        needs_no_decoding = is_utf8 and chunk.isascii() and not decoder.getstate()[0]
        yield chunk if needs_no_decoding else decoder.decode(chunk).encode()
    yield decoder.decode(b"", final=True).encode()


def _unmarked_encoding(head: bytes) -> str:
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if head[0:3:2] == b"\0\0" else "utf-8"
