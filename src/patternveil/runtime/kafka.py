"""Kafka. Offsets live in the state, so a consumer joins no group and is never rebalanced."""

import logging
import time
from contextlib import suppress
from typing import Any

from patternveil.errors import InputError
from patternveil.extras import needing_extra
from patternveil.runtime.addresses import Address, Credentials
from patternveil.runtime.context import Context
from patternveil.runtime.inbox import Inbox
from patternveil.runtime.sinks import BrokerSink
from patternveil.runtime.sources import Batch, Reading

with needing_extra("kafka"):
    from confluent_kafka import (
        OFFSET_BEGINNING,
        Consumer,
        KafkaError,
        KafkaException,
        Producer,
        TopicPartition,
    )

_READ_MESSAGES = 20_000
_METADATA_SECONDS = 30.0
_RETRY_SECONDS = 0.5
_POLL_SECONDS = 0.05
_QUIET_LOG = logging.Logger("librdkafka")
_QUIET_LOG.addHandler(logging.NullHandler())


def client_properties(address: Address, credentials: Credentials) -> dict[str, Any]:
    layer = "ssl" if address.uses_tls else "plaintext"
    given = {
        "bootstrap.servers": address.servers,
        "security.protocol": f"sasl_{layer}" if credentials.username else layer,
        "sasl.mechanism": credentials.username and "PLAIN",
        "sasl.username": credentials.username,
        "sasl.password": credentials.password,
        "ssl.ca.location": credentials.ca,
        "ssl.certificate.location": credentials.certificate,
        "ssl.key.location": credentials.key,
        "ssl.endpoint.identification.algorithm": "https",
        "socket.nagle.disable": "true",
    }
    return {name: value for name, value in given.items() if value} | credentials.properties


class _Watch:
    """The client reconnects with back-off by itself. This tells the user, or stops the run."""

    def __init__(self, address: Address, context: Context) -> None:
        self._address, self._settings = address, context.settings
        self.fault: str | None = None
        self.is_down = False

    def client(self, kind: Any, needed: dict[str, Any]) -> Any:
        credentials = Credentials.find(self._address, self._settings.credentials)
        properties = client_properties(self._address, credentials) | needed
        try:
            return kind(properties | {"error_cb": self.on_error, "logger": _QUIET_LOG})
        except KafkaException as error:
            raise InputError(f"{self._address.url}: {error.args[0].str()}") from None

    def on_error(self, error: KafkaError) -> None:
        is_untrusted = error.code() == KafkaError._SSL and "certificate" in error.str()
        if error.fatal() or error.code() == KafkaError._AUTHENTICATION or is_untrusted:
            self.fault = error.str()
        elif not self.is_down:
            self.is_down = True
            self._settings.note(f"{self._address.url}: {error.str()}. Trying again.")

    def on_success(self) -> None:
        if self.is_down:
            self._settings.note(f"{self._address.url}: connected.")
        self.is_down = False

    def check(self) -> None:
        if self.fault:
            raise InputError(f"{self._address.url}: {self.fault}")


class KafkaSource:
    is_exhausted = False

    def __init__(
        self,
        address: Address,
        reading: Reading,
        context: Context,
        saved: dict[str, Any],
        keeps_order: bool,
    ) -> None:
        self.name, self._address, self._settings = address.url, address, context.settings
        self._keeps_order = keeps_order
        self._inbox = Inbox(
            self.name, reading, context, saved, can_ask=False, keeps_order=keeps_order
        )
        self._offsets = {int(number): at for number, at in saved.get("offsets", {}).items()}
        self._assigned: set[int] = set()
        self._at_end: set[int] = set()
        self._next_metadata = 0.0
        self.is_behind = self.is_current = False
        self._watch = _Watch(address, context)
        self._consumer = self._watch.client(
            Consumer,
            {
                "group.id": f"patternveil-{context.job.state.id}",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                "auto.offset.reset": "earliest" if context.settings.skip_gaps else "error",
                "fetch.wait.max.ms": 20,
                "fetch.queue.backoff.ms": 20,
                "queued.max.messages.kbytes": 16_384,
            },
        )

    def close(self) -> None:
        self._consumer.close()

    def position(self) -> dict[str, Any]:
        return self._inbox.position() | {"offsets": dict(self._offsets)}

    def acknowledge(self) -> None:
        pass

    def read(self) -> list[Batch]:
        if time.monotonic() >= self._next_metadata:
            self._next_metadata = time.monotonic() + _RETRY_SECONDS
            with suppress(KafkaException):
                self._assign_new_partitions()
        messages, payloads = self._consumer.consume(_READ_MESSAGES, timeout=0), []
        for message in messages:
            if error := message.error():
                self._on_event(error, message.partition())
                continue
            self._watch.on_success()
            self._offsets[message.partition()] = message.offset() + 1
            self._at_end.discard(message.partition())
            payloads.append(message.value() or b"")
        self._watch.check()
        self.is_behind = len(messages) == _READ_MESSAGES
        is_up = bool(self._assigned) and not self._watch.is_down
        # The end is reported anew only by the fetch after a message. Were a protector's clock to
        # wait for that, its pause would show that a hidden event has come.
        keeps_up = self._keeps_order and self.is_current and not self.is_behind
        self.is_current = is_up and (keeps_up or self._at_end == self._assigned)
        return self._inbox.accept(payloads, is_up)

    def _on_event(self, error: KafkaError, partition: int) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            self._at_end.add(partition)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise InputError(
                f"{self.name}: partition {partition} no longer holds offset "
                f"{self._offsets.get(partition)}, the next to read. To go on from its oldest "
                "message, add --skip-gaps."
            )
        else:
            self._watch.on_error(error)

    def _assign_new_partitions(self) -> None:
        name, options = self._address.topic, self._address.options
        topic = self._consumer.list_topics(name, timeout=_RETRY_SECONDS).topics[name]
        if topic.error:
            if topic.error.code() in (
                KafkaError.TOPIC_AUTHORIZATION_FAILED,
                KafkaError.TOPIC_EXCEPTION,
            ):
                self._watch.fault = topic.error.str()
            return self._watch.on_error(topic.error)
        wanted = set(topic.partitions)
        if "partitions" in options:
            wanted = set(map(int, options["partitions"].split(",")))
        if absent := wanted - set(topic.partitions):
            raise InputError(f"{self.name}: the topic has no partition {min(absent)}.")
        if self._keeps_order and len(wanted) > 1:
            raise InputError(
                f"{self.name}: partitions interleave by their size in bytes, which would decide "
                "what comes late. Run a protector for each: add ?partitions=0 to the address."
            )
        if not self._offsets and options.get("start") == "latest":
            self._offsets = {number: self._end_of(number) for number in wanted}
        if new := wanted - self._assigned:
            starts = [TopicPartition(name, n, self._offsets.get(n, OFFSET_BEGINNING)) for n in new]
            self._consumer.incremental_assign(starts)
            self._assigned |= new
        self._next_metadata = time.monotonic() + _METADATA_SECONDS
        return self._watch.on_success()

    def _end_of(self, number: int) -> int:
        partition = TopicPartition(self._address.topic, number)
        return int(self._consumer.get_watermark_offsets(partition, timeout=10)[1])


class KafkaSink(BrokerSink):
    """All of a producer's messages have one key, so they share a partition and keep their order."""

    step_rows = 20_000

    def __init__(self, address: Address, context: Context, plan: str | None) -> None:
        super().__init__(context, plan)
        self._topic, self._context = address.topic, context
        self._watch = _Watch(address, context)
        self._producer = self._watch.client(
            Producer,
            {
                "enable.idempotence": True,
                "message.timeout.ms": 0,
                "delivery.report.only.error": True,
                "on_delivery": self._on_failure,
            },
        )

    def close(self) -> None:
        self._producer.purge()

    def deliver(self) -> None:
        job, key = self.job, self.job.producer.encode()
        self._producer.poll(0)
        while job.delivered < job.written and self._may_go_on():
            messages = self.messages_after(job.delivered)[: self.step_rows]
            try:
                for message in messages:
                    self._producer.produce(self._topic, message, key)
            except KafkaException as error:
                self._on_failure(error.args[0], None)
            while self._producer.flush(_POLL_SECONDS):
                if not self._may_go_on():
                    return
            self._watch.check()
            self._watch.on_success()
            job.delivered += len(messages)
        self._may_go_on()

    def settle(self) -> None:
        pass

    def _may_go_on(self) -> bool:
        self._watch.check()
        self._context.metrics["output_connected"] = not self._watch.is_down
        return not self._context.is_stopping()

    def _on_failure(self, error: KafkaError, _: object) -> None:
        self._watch.fault = (
            f"a message was refused: {error.str()}. Mend that, and run the same command again."
        )
