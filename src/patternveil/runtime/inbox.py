"""From messages that may repeat, overtake or go missing, to each event once and in order."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.frames import in_pieces
from patternveil.events.names import cells_named
from patternveil.events.values import cell_text
from patternveil.runtime.context import Context
from patternveil.runtime.devices import OTHER_TRAFFIC, Delivery, Opener
from patternveil.runtime.messages import Message
from patternveil.runtime.records import checked
from patternveil.runtime.sources import Batch, Reading

# Beyond this many, messages that follow a gap are left to be sent again.
MOST_HELD = 10_000
_FIRST_ASK_SECONDS = 0.5
_LONGEST_ASK_SECONDS = 8.0
_LOST_SECONDS = 2.0
_UNANSWERED_SECONDS = 10.0
# `astuple` would copy each event, and fail on one that is deeply nested.
_FIELDS_OF = attrgetter(*Message.__match_args__)


@dataclass
class _Producer:
    have: int = 0
    sent: int = 0
    # The first message that the producer can still send again.
    oldest: int = 0
    held: dict[int, Message] = field(default_factory=dict)
    stalled_since: float = 0.0
    next_ask: float = 0.0
    is_noted: bool = False

    def restart_wait(self) -> None:
        self.stalled_since, self.is_noted = time.monotonic(), False
        self.next_ask = self.stalled_since + _FIRST_ASK_SECONDS

    def in_order(self) -> Iterator[Message]:
        while message := self.held.pop(self.have + 1, None):
            self.have += 1
            yield message


class Inbox:
    """`can_ask` says whether producers hear requests. `keeps_order` keeps it across producers."""

    def __init__(
        self,
        name: str,
        reading: Reading,
        context: Context,
        saved: dict[str, Any],
        *,
        can_ask: bool,
        keeps_order: bool,
    ) -> None:
        self._name, self._reading, self._settings = name, reading, context.settings
        # A protector's input is raw, so nothing of it is counted for others to see.
        self._metrics = context.metrics.copy() if keeps_order else context.metrics
        self._own_name = context.job.producer
        self._can_ask, self._keeps_order = can_ask, keeps_order
        self._count: int = saved.get("count", 0)
        self._starts_anew: bool = saved.get("starts_anew", True)
        self._producers: dict[str, _Producer] = {}
        for producer, (have, held) in saved.get("producers", {}).items():
            messages = {each.seq: each for each in (Message(*fields) for fields in held)}
            self._producers[producer] = _Producer(have, max([have, *messages]), held=messages)
            self._producers[producer].restart_wait()
        self._gaps = {name for name, each in self._producers.items() if each.held}
        self._unconfirmed = set(self._producers)
        self._wanted: set[str] = set()
        self._opener = Opener(reading.stream, reading.keys, takes_releases=not keeps_order)

    @property
    def has_gaps(self) -> bool:
        return bool(self._gaps)

    def position(self) -> dict[str, Any]:
        producers = {
            name: [each.have, list(map(_FIELDS_OF, each.held.values()))]
            for name, each in self._producers.items()
        }
        return {"count": self._count, "starts_anew": self._starts_anew, "producers": producers}

    def receipts(self) -> list[tuple[str, int, bool]]:
        """For producers heard from: how much has come, and whether to send the rest again."""
        names, self._unconfirmed = self._unconfirmed | self._wanted, set()
        wanted, self._wanted = self._wanted, set()
        return [(name, self._producers[name].have, name in wanted) for name in names]

    def confirm_all(self) -> bool:
        """Make a receipt due to each producer. Returns whether there is any."""
        self._unconfirmed = set(self._producers)
        return bool(self._producers)

    @property
    def held(self) -> int:
        """The messages that wait behind a gap."""
        return sum(len(self._producers[name].held) for name in self._gaps)

    def accept(self, deliveries: Iterable[Delivery], is_connected: bool) -> list[Batch]:
        """Gaps wait unless it `is_connected`."""
        ready: list[Message] = []
        self._reading.rejects.forget_old_origins()
        for delivery in deliveries:
            if self._is_own(delivery):
                continue
            try:
                message = self._opener.opened(delivery)
            except InputError as error:
                self.set_aside(delivery, str(error))
                continue
            if message.producer != self._own_name:
                message.origin = delivery.origin
                ready += self._sequenced(message) if message.producer else [message]
        for name in sorted(self._gaps):
            if is_connected:
                ready += self._chase(name, self._producers[name])
            else:
                self._producers[name].restart_wait()
        missing = (self._producers[name] for name in self._gaps)
        self._metrics["messages_missing"] = sum(p.sent - p.have - len(p.held) for p in missing)
        if not self._keeps_order:
            ready.sort(key=attrgetter("producer"))
        runs = groupby(ready, attrgetter("producer", "is_known_new"))
        return [self._batch(list(run)) for _, run in runs]

    def set_aside(self, delivery: Delivery, cause: str) -> None:
        self._count += 1
        where = f"{self._name}, {delivery.origin or f'message {self._count}'}"
        # Other traffic is no business of ours, and may hold a gateway's secrets.
        self._reading.rejects.add(where, cause, b"" if cause == OTHER_TRAFFIC else delivery.payload)

    def _is_own(self, delivery: Delivery) -> bool:
        """A broker may have two names. A bare payload is never opened, so this comes first."""
        is_output = delivery.topic and self._settings.output.endswith(f"/{delivery.topic}")
        return bool(is_output) and self._own_name.encode() in delivery.payload

    def _sequenced(self, message: Message) -> list[Message]:
        name = message.producer
        producer = self._producers.get(name) or self._producers.setdefault(name, _Producer())
        self._unconfirmed.add(name)
        producer.sent = max(producer.sent, message.sent, message.seq)
        producer.oldest = max(producer.oldest, message.oldest)
        ready = []
        if message.seq == producer.have + 1:
            producer.have += 1
            ready = [message, *producer.in_order()] if producer.held else [message]
        elif 0 < message.seq <= producer.have or message.seq in producer.held:
            self._metrics["repeats_dropped_total"] += 1
        elif message.seq and (len(producer.held) < MOST_HELD or not self._can_ask):
            producer.held[message.seq] = message
        if producer.sent == producer.have:
            self._gaps.discard(name)
        elif ready or name not in self._gaps:
            self._gaps.add(name)
            producer.restart_wait()
        return ready

    def _chase(self, name: str, producer: _Producer) -> list[Message]:
        """Ask again at growing intervals, and give up only on what can no longer come."""
        moment = time.monotonic()
        waited = moment - producer.stalled_since
        if self._can_ask and moment >= producer.next_ask:
            self._wanted.add(name)
            producer.next_ask = moment + min(waited, _LONGEST_ASK_SECONDS)
        first_held = min(producer.held, default=producer.sent + 1)
        if waited >= _LOST_SECONDS or (not self._can_ask and len(producer.held) > MOST_HELD):
            available = min(producer.oldest, first_held) if self._can_ask else first_held
            if available > producer.have + 1:
                return self._skip(name, producer, available)
        if waited >= _UNANSWERED_SECONDS:
            if self._settings.skip_gaps:
                return self._skip(name, producer, first_held)
            if not producer.is_noted:
                producer.is_noted = True
                self._settings.note(
                    f"{self._name}: waiting for producer {name} to send message "
                    f"{producer.have + 1:,} again. Run its command, or add --skip-gaps here."
                )
        return []

    def _skip(self, name: str, producer: _Producer, available: int) -> list[Message]:
        lost = f"messages {producer.have + 1:,} to {available - 1:,} of producer {name}"
        if not producer.have:
            self._settings.note(f"{self._name}: {lost} were before this consumer's time.")
        elif self._settings.skip_gaps:
            self._settings.note(f"{self._name}: going on without {lost}.")
        else:
            raise InputError(
                f"{self._name}: {lost} are lost. To go on without them, add --skip-gaps."
            )
        producer.have = available - 1
        producer.restart_wait()
        ready = list(producer.in_order())
        if producer.sent <= producer.have:
            self._gaps.discard(name)
        return ready

    def _batch(self, messages: list[Message]) -> Batch:
        columns = self._reading.keys
        records: list[list[object]] = []
        for message in messages:
            if message.event is not None:
                self._count += 1
                if message.origin:
                    self._reading.rejects.origins[self._name, self._count] = message.origin
                records.append([*_cells_of(message.event, columns), self._count])
        pieces = [*in_pieces(iter(records), columns, self._name)]
        starts_anew, self._starts_anew = self._starts_anew, False
        return Batch(
            checked(pieces, self._reading, is_json=True) if pieces else pl.DataFrame(),
            messages[0].producer,
            messages[0].plan,
            clock=max((each.clock for each in messages if each.clock is not None), default=None),
            ends=any(each.ends for each in messages),
            starts_anew=starts_anew,
            may_repeat=not (messages[0].producer or messages[0].is_known_new),
        )


def _cells_of(event: Mapping[str, Any], columns: Sequence[str]) -> list[str | None]:
    if not all(map(event.__contains__, columns)):
        event = cells_named(columns, event)
    texts = (cell_text(event[name]) for name in columns)
    # JSON can spell half of a surrogate pair, which is no text.
    return [t if t is None or t.isascii() else t.encode(errors="replace").decode() for t in texts]
