"""Doubts about an input that must not stop the run, as that would tell of its contents.

They go to the `patternveil` logger, which prints to standard error unless it is configured.
"""

import logging


def note(text: str) -> None:
    printable = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    logging.getLogger("patternveil").warning("note: %s", printable)
