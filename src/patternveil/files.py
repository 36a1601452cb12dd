"""Writing files so that they appear whole or not at all, last, and stay private."""

import io
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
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
    with _blaming(path):
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device cannot be replaced, only written to.
            with Path(path).open("wb") as file:
                yield file
            return
        final = _with_folder(path)
        opener = partial(os.open, mode=0o600 if is_private else 0o666)
        with _replacing(final) as draft, open(draft, "xb", opener=opener) as file:
            if final.exists() and not is_private:
                draft.chmod(final.stat().st_mode)
            yield file
            _sync(file)


@contextmanager
def unseen_file(path: StrPath) -> Iterator[BinaryIO]:
    """As `atomic_file`, but until the block ends well nothing shows in the folder."""
    with _blaming(path), _unnamed_in((final := _with_folder(path)).parent) as unnamed:
        yield unnamed
        try:
            _give_name(unnamed, final)
        except OSError:
            unnamed.seek(0)
            with atomic_file(path) as file:
                shutil.copyfileobj(unnamed, file, 1 << 20)


def _unnamed_in(folder: Path) -> BinaryIO:
    try:
        # Unlike one from `tempfile`, this can be given a name. Only Linux has such files.
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    except (AttributeError, OSError):
        return tempfile.TemporaryFile(dir=folder)


def _give_name(unnamed: BinaryIO, final: Path) -> None:
    with _opened(Path("/proc/self/fd")) as own, _replacing(final) as draft:
        if final.exists():
            os.fchmod(unnamed.fileno(), final.stat().st_mode)
        _sync(unnamed)
        os.link(str(unnamed.fileno()), draft, src_dir_fd=own)


@contextmanager
def _replacing(final: Path) -> Iterator[Path]:
    draft = _draft_of(final)
    try:
        yield draft
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _blaming(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None


def _with_folder(path: StrPath) -> Path:
    final = Path(path).resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    return final


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def standard_output() -> AbstractContextManager[BinaryIO]:
    """With a buffer even under PYTHONUNBUFFERED, as a write without one may stop short unseen."""
    if isinstance(sys.stdout.buffer, io.FileIO):
        return open(sys.stdout.fileno(), "wb", closefd=False)
    return nullcontext(sys.stdout.buffer)


def start_storing(file: BinaryIO, start: int) -> None:
    """Have the disk take what lies after `start` now, so that syncing the whole waits less."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), start, 0, os.POSIX_FADV_DONTNEED)


def write_text(path: StrPath, text: str, is_private: bool = False) -> None:
    with atomic_file(path, is_private) as file:
        file.write(text.encode())


def create_once(path: Path, fill: Callable[[Path], object]) -> bool:
    """Make a private file, or return False if it is there. `fill` writes and syncs a draft."""
    if path.exists():
        return False
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = _draft_of(path)
    draft.touch(mode=0o600, exist_ok=False)
    try:
        fill(draft)
        # A link, unlike a rename, never replaces a file that another process has just made.
        with suppress(FileExistsError):
            os.link(draft, path)
    finally:
        draft.unlink()
    sync_folder(path.parent)
    return True


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def sync_folder(folder: Path) -> None:
    """Make the names of new files survive a power cut."""
    if os.name == "posix":
        with _opened(folder) as descriptor:
            os.fsync(descriptor)


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def refuse_if_shared(path: Path, contents: str) -> None:
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users have access to {contents}. Run chmod 600 on it.")
