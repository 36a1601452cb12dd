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
    has_succeeded = False

    # Registered before the libraries load, so it runs after their own clean-up.
    @atexit.register
    def leave_without_freeing() -> None:
        # If output cannot be flushed, Python's own way out reports that.
        with suppress(OSError, AttributeError):
            if has_succeeded:
                logging.shutdown()
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    from patternveil.cli import main

    try:
        main()
    except SystemExit as end:
        has_succeeded = not end.code
        raise
    finally:
        # Python would search all objects for garbage several times on its way out.
        gc.freeze()


if __name__ == "__main__":
    launch()
