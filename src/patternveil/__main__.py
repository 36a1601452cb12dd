"""The process of the `patternveil` command, set up to start and to end quickly."""

import atexit
import gc
import logging
import os
import sys
from contextlib import suppress

# More than the imports make. They leave no garbage, so a collection would only cost time.
_OBJECTS_PER_COLLECTION = 400_000


def launch() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # OpenBLAS's idle threads would spin for a tenth of a second while NumPy loads.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Looking for Pydantic's plugins is slow, and they would be shown every policy.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    status: int | None = None

    # Registered before the libraries load, so it runs after their own clean-up.
    @atexit.register
    def leave_without_freeing() -> None:
        if status is not None:
            logging.shutdown()
            with suppress(OSError, AttributeError):
                sys.stderr.flush()
            os._exit(status)

    from patternveil.cli import main

    try:
        main()
    except SystemExit as end:
        if not end.code:
            status = _flush_output()
        raise
    finally:
        # Python would search all objects for garbage several times on its way out.
        gc.freeze()


def _flush_output() -> int:
    """Gives the exit status. A flush that fails may drop its text, so a second would not tell."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        print(f"error: {error.strerror or error}.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    launch()
