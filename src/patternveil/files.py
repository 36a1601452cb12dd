"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from patternveil.documents import StrPath
from patternveil.errors import InputError


@contextmanager
def atomic_file(path: StrPath, is_private: bool = False) -> Iterator[BinaryIO]:
    """A file that replaces `path` when the block ends well, and vanishes otherwise.

    A private one is its owner's alone from its first moment.
    """
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device cannot be replaced, only written to.
            with Path(path).open("wb") as file:
                yield file
            return
        final = Path(path).resolve()
        final.parent.mkdir(parents=True, exist_ok=True)
        draft = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
        try:
            opener = partial(os.open, mode=0o600 if is_private else 0o666)
            with open(draft, "xb", opener=opener) as file:
                if final.exists() and not is_private:
                    draft.chmod(final.stat().st_mode)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None


def write_text(path: StrPath, text: str, is_private: bool = False) -> None:
    with atomic_file(path, is_private) as file:
        file.write(text.encode())
