"""MQTT 5 at QoS 1.

A broker may drop what it has acknowledged, when it crashes or a queue is full. So consumers publish
receipts, and a producer sends again what one of them lacks.
"""

import json
import queue
import time
from collections import deque
from contextlib import suppress
from typing import Any

from patternveil.errors import InputError
from patternveil.extras import needing_extra
from patternveil.runtime.addresses import Address
from patternveil.runtime.inbox import Inbox
from patternveil.runtime.mqtt_connection import (
    MOST_UNACKNOWLEDGED,
    PARTING_SECONDS,
    SESSION_SECONDS,
    Connection,
    properties_of,
)
from patternveil.runtime.records import json_object
from patternveil.runtime.sinks import BrokerSink
from patternveil.runtime.sources import Batch, Context, Reading

with needing_extra("mqtt"):
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.packettypes import PacketTypes

RECEIPTS = "patternveil/receipts/"
# How many of its latest messages a producer can send again.
KEPT_MESSAGES = 200_000
MOST_UNCONFIRMED = 10_000
_PUBLISH_WINDOW = 1000
_STATUS_SECONDS = 1.0
_CONFIRMED_STATUS_SECONDS = 60.0
_RECEIPT_SECONDS = 0.2
_POLL_SECONDS = 0.02

# Its connection, packet id, QoS and payload. Keeping Paho's messages would slow the collector.
_Arrival = tuple[int, int, int, bytes | None]


class MqttSource:
    is_exhausted = False

    def __init__(
        self,
        address: Address,
        reading: Reading,
        context: Context,
        saved: dict[str, Any],
        keeps_order: bool,
    ) -> None:
        self.name = address.url
        self._inbox = Inbox(
            self.name, reading, context, saved, can_ask=True, keeps_order=keeps_order
        )
        self._arrived: deque[_Arrival] = deque()
        self._unacknowledged: list[_Arrival] = []
        self._next_receipts = 0.0
        self._is_closed = self.is_behind = self.is_current = False
        self._is_stored = True
        self._connection = Connection(address, context, address.topic, is_input=True)
        self._connection.client.on_message = self._on_message
        self._connection.start()

    def _on_message(self, _: Client, __: object, message: MQTTMessage) -> None:
        # Waiting here stops reading from the socket, which is the only brake on QoS 0.
        while len(self._arrived) >= 2 * MOST_UNACKNOWLEDGED and not self._is_closed:
            time.sleep(_POLL_SECONDS)
        payload = None if message.topic.startswith(RECEIPTS) else bytes(message.payload)
        self._arrived.append((self._connection.generation, message.mid, message.qos, payload))

    def read(self) -> list[Batch]:
        self._connection.check()
        since = self._connection.subscribed_at
        taken = [self._arrived.popleft() for _ in range(len(self._arrived))]
        self.is_behind = len(taken) >= MOST_UNACKNOWLEDGED // 2
        self._unacknowledged += taken
        self._is_stored = False
        payloads = (payload for *_, payload in taken if payload is not None)
        batches = self._inbox.accept(payloads, since is not None)
        # MQTT cannot say whether more is queued. A full window, or a young connection, hints so.
        is_settled = since is not None and time.monotonic() > since + PARTING_SECONDS
        is_flooded = len(taken) >= MOST_UNACKNOWLEDGED // 100
        self.is_current = is_settled and not is_flooded and not self._inbox.has_gaps
        return batches

    def position(self) -> dict[str, Any]:
        return self._inbox.position()

    def acknowledge(self) -> None:
        for generation, mid, qos, _ in self._unacknowledged:
            if generation == self._connection.generation:
                self._connection.client.ack(mid, qos)
        self._unacknowledged.clear()
        self._is_stored = True
        if self._connection.is_up and time.monotonic() >= self._next_receipts:
            self._send_receipts()

    def close(self) -> None:
        """A producer may be waiting for the last receipt, so it is worth a short wait."""
        self._is_closed = True
        deadline = time.monotonic() + PARTING_SECONDS
        if self._is_stored and self._inbox.confirm_all():
            while not self._connection.is_up and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
            for receipt in self._send_receipts():
                with suppress(RuntimeError):
                    receipt.wait_for_publish(max(deadline - time.monotonic(), _POLL_SECONDS))
        self._connection.close()

    def _send_receipts(self) -> list[Any]:
        """A receipt is retained for a producer that is away. A request is not, as it goes stale."""
        self._next_receipts = time.monotonic() + _RECEIPT_SECONDS
        expiring = properties_of(PacketTypes.PUBLISH, MessageExpiryInterval=SESSION_SECONDS)
        return [
            self._connection.client.publish(
                RECEIPTS + producer,
                json.dumps({"patternveil": 1, "have": have, "resend": is_wanted}),
                qos=1,
                retain=self._connection.can_retain and not is_wanted,
                properties=expiring,
            )
            for producer, have, is_wanted in self._inbox.receipts()
        ]


class MqttSink(BrokerSink):
    def __init__(self, address: Address, context: Context, plan: str | None) -> None:
        if {"+", "#"} & set(address.topic):
            raise InputError(f"{address.url}: an output's topic cannot hold + or #.")
        super().__init__(context, plan)
        self._address, self._context = address, context
        self._requests: deque[int] = deque(maxlen=1000)
        self._confirmed = 0
        self._acknowledged: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._last_sent = self._last_request = 0.0
        self._connection = Connection(
            address, context, RECEIPTS + self.job.producer, is_input=False
        )
        self._connection.client.on_message = self._on_receipt
        self._connection.client.on_publish = self._on_publish
        self._connection.start()

    def close(self) -> None:
        self._connection.close()

    def needed_from(self) -> int:
        return self.job.delivered - KEPT_MESSAGES

    def deliver(self) -> None:
        job = self.job
        while self._may_go_on():
            position = self._first_wanted()
            if position < job.written and self._connection.is_up:
                self._publish_from(position)
                continue
            self._send_status()
            is_ahead = job.written - self._confirmed > MOST_UNCONFIRMED
            if position == job.written and not (is_ahead and self._context.settings.confirmed):
                return
            time.sleep(_POLL_SECONDS)

    def settle(self) -> None:
        """Stay for a consumer's receipt, as one that lacks messages needs the producer."""
        self._last_request = time.monotonic()
        while self._confirmed < self.job.written and self._may_go_on():
            self.deliver()
            if not self._connection.is_up:
                self._last_request = time.monotonic()
            is_quiet = time.monotonic() > self._last_request + PARTING_SECONDS
            if is_quiet and not self._context.settings.confirmed:
                return
            time.sleep(_POLL_SECONDS)

    def _may_go_on(self) -> bool:
        self._connection.check()
        self._context.metrics["output_connected"] = self._connection.is_up
        return not self._context.is_stopping()

    def _first_wanted(self) -> int:
        """A request moves the sending back, as far as messages are kept."""
        while self._requests:
            have = self._requests.popleft()
            if have < self.job.oldest:
                self._send_status(at_once=True)
            self.job.delivered = min(self.job.delivered, max(have, self.job.oldest))
        return self.job.delivered

    def _publish_from(self, position: int) -> None:
        messages = self.messages_after(position)
        topic, client = self._address.topic, self._connection.client
        size = max(map(len, messages)) + len(topic.encode()) + 10
        if size > self._connection.largest_packet:
            raise InputError(
                f"{self._address.url}: a packet has up to {size:,} bytes, and the broker takes "
                f"{self._connection.largest_packet:,}. Raise its limit, and run this again."
            )
        # Paho reports each status as published too, and its id will be used again.
        while not self._acknowledged.empty():
            self._acknowledged.get()
        for start in range(0, len(messages), _PUBLISH_WINDOW):
            window = messages[start : start + _PUBLISH_WINDOW]
            mids = {client.publish(topic, message, qos=1).mid for message in window}
            if not self._await_acknowledgements(mids):
                return
            self.job.delivered += len(window)
            self._last_sent = self._last_request = time.monotonic()

    def _await_acknowledgements(self, mids: set[int]) -> bool:
        """Paho sends unacknowledged messages again by itself when it has reconnected."""
        while mids:
            try:
                mids.discard(self._acknowledged.get(timeout=_POLL_SECONDS))
            except queue.Empty:
                if not self._may_go_on():
                    return False
        self._connection.check()
        return True

    def _send_status(self, at_once: bool = False) -> None:
        """At QoS 0, so that none piles up for a consumer that is away."""
        is_confirmed = self._confirmed >= self.job.delivered
        pause = _CONFIRMED_STATUS_SECONDS if is_confirmed else _STATUS_SECONDS
        is_due = at_once or time.monotonic() > self._last_sent + pause
        if is_due and self.job.delivered and self._connection.is_up:
            self._last_sent = time.monotonic()
            status = self.envelope.status(self.job.delivered, self.job.oldest + 1)
            self._connection.client.publish(self._address.topic, status)

    def _on_publish(self, _: Client, __: object, mid: int, reason: Any, ___: object) -> None:
        if reason.is_failure:
            self._connection.fault = f"the broker refused a message: {reason}."
        self._acknowledged.put(mid)

    def _on_receipt(self, _: Client, __: object, message: MQTTMessage) -> None:
        receipt = json_object(bytes(message.payload)) or {}
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            have = int(receipt["have"])
            self._confirmed = max(self._confirmed, have)
            if receipt.get("resend") is True:
                self._requests.append(have)
