"""How long a protector's wall clock waits for a backlog, after a start or an outage.

A broker may hand over a backlog in drops, so its events' age is the only sign of it.
"""

import math
import time
from collections.abc import Callable

QUIET_SECONDS = 2.0
LEAST_SECRET_WAIT, MOST_SECRET_WAIT = 8.0, 512.0
_LONGER = (
    "old events keep coming, so the answers wait for them, and their delay shows roughly how many "
    "there are. If a device's clock is slow, set it, or raise --lateness."
)
_NO_LONGER = (
    "old events still come, but the answers wait no longer. An event whose window has closed is "
    "set aside. If a device's clock is slow, set it, or raise --lateness."
)


class Backlog:
    """Waits until no old event has come for a while."""

    def __init__(self) -> None:
        self._is_expected, self._until = True, -math.inf

    def expect(self) -> None:
        """The input is not current."""
        self._is_expected = True

    def see_old_event(self) -> None:
        if self._is_expected:
            self._until = time.monotonic() + QUIET_SECONDS

    def is_over(self) -> bool:
        """Ask only while the input is current."""
        self._is_expected &= time.monotonic() <= self._until
        return not self._is_expected


class SecretBacklog(Backlog):
    """For protected events. It waits a fixed time, events or none, and doubles that if it must.

    A slow clock looks like a backlog that never ends. Telling them apart would let the events' ages
    steer the answers' moment, so the wait has a fixed limit instead.
    """

    def __init__(self, note: Callable[[str], object]) -> None:
        super().__init__()
        self._note, self._began, self._wait = note, math.inf, LEAST_SECRET_WAIT

    def expect(self) -> None:
        super().expect()
        self._began, self._wait = math.inf, LEAST_SECRET_WAIT

    def is_over(self) -> bool:
        moment = time.monotonic()
        self._began = min(self._began, moment)
        if not self._is_expected or moment < self._began + self._wait:
            return not self._is_expected
        if not super().is_over():
            self._is_expected = self._wait < MOST_SECRET_WAIT
            self._wait *= 2
            self._note(_LONGER if self._is_expected else _NO_LONGER)
        return not self._is_expected
