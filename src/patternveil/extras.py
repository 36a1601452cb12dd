"""Importing what only an extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager

from patternveil.errors import InputError


@contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    """Turn a failed import inside the block into advice on what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs {error.name}, which comes with the {extra} extra. In the checkout, run: "
            f'pip install ".[{extra}]"'
        ) from None
