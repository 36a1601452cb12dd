"""The producer's secret key, and its file."""

import os
import re
import secrets
import stat
from pathlib import Path
from typing import Self

from patternveil.documents import StrPath, read_text
from patternveil.errors import InputError

KEY_BYTES = 32
_FILE_VERSION = 1
_FILE_CONTENT = re.compile(r"patternveil-key-v(\d{1,9}):(\S*)")


class Key:
    """Whoever holds the key can undo the noise. It never leaves the producer."""

    def __init__(self, secret: bytes) -> None:
        if not isinstance(secret, bytes) or len(secret) != KEY_BYTES:
            raise InputError(
                f"a key is {KEY_BYTES} random bytes. Use Key.generate() or Key.open()."
            )
        self._secret = secret

    def __repr__(self) -> str:
        return "Key(<secret>)"

    def __bytes__(self) -> bytes:
        return self._secret

    @classmethod
    def generate(cls) -> Self:
        """A new key, kept in memory only."""
        return cls(secrets.token_bytes(KEY_BYTES))

    @classmethod
    def open(cls, path: StrPath | None = None) -> Self:
        """The key in a file, which is made on first use. The default is the user's own key file."""
        file = default_key_path() if path is None else Path(path)
        try:
            if not file.exists():
                _create(file, cls.generate())
            mode = file.stat().st_mode
        except OSError as error:
            raise InputError(f"{file}: cannot make a key file: {error.strerror}.") from None
        content = _FILE_CONTENT.fullmatch(read_text(file).strip())
        if content and int(content[1]) > _FILE_VERSION:
            raise InputError(f"{file}: this key is from a newer Patternveil. Upgrade to use it.")
        if not content or not re.fullmatch(f"[0-9a-f]{{{2 * KEY_BYTES}}}", content[2]):
            raise InputError(
                f"{file}: not a Patternveil key file. Restore it from a backup, or name a file "
                "that does not exist yet to have a new key made."
            )
        if os.name == "posix" and mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(f"{file}: other users have access to this key. Run chmod 600 on it.")
        return cls(bytes.fromhex(content[2]))


def default_key_path() -> Path:
    """One key for all of a user's runs, so that a rerun repeats its noise from any folder."""
    data_home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data_home, "patternveil", "producer.key")


def _create(path: Path, key: Key) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(f"patternveil-key-v{_FILE_VERSION}:{bytes(key).hex()}\n")
            file.flush()
            os.fsync(file.fileno())
        # A link, unlike a rename, never replaces a key that another process has just made.
        os.link(draft, path)
    except FileExistsError:
        pass
    finally:
        draft.unlink(missing_ok=True)
