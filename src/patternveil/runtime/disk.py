"""What a run asks of the disk: that new names last, and that private files are private."""

import os
from pathlib import Path

from patternveil.errors import InputError


def sync_folder(folder: Path) -> None:
    """Make the names of new files survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def refuse_if_shared(path: Path, contents: str) -> None:
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users have access to {contents}. Run chmod 600 on it.")
