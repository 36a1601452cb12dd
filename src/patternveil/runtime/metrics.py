"""Prometheus metrics.

A protector's are functions of its release and its connection. It shows no count of records read or
set aside, and no use of processor or memory: hidden events would show in those.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from patternveil.errors import InputError
from patternveil.extras import needing_extra

_MEANINGS = {
    "rows_sent_total": "Released events or matches that have been passed on.",
    "clock_seconds": "The event time up to which the stream is released.",
    "output_connected": "Whether the output's broker is connected.",
    "events_read_total": "Events that the matcher has read.",
    "events_held": "Events that partial matches and the wait for late events hold.",
    "records_rejected_total": "Records that the matcher has set aside.",
    "repeats_dropped_total": "Messages that came more than once.",
    "messages_missing": "Messages that a producer has sent and that have not come.",
    "producers": "Producers whose streams are open.",
}

Metrics = defaultdict[str, float]


@contextmanager
def served_metrics(address: str | None) -> Iterator[Metrics]:
    """Whatever is put in the mapping is served, on loopback unless the address names a host."""
    metrics: Metrics = defaultdict(float, rows_sent_total=0)
    if address is None:
        yield metrics
        return
    parts = re.fullmatch(r"(?:([\w.-]+):)?(\d{1,5})", address)
    if not parts or not 0 < int(parts[2]) < 2**16:
        raise InputError(f"--metrics {address}: write a port such as 9464, or HOST:PORT.")
    with needing_extra("metrics"):
        from prometheus_client import CollectorRegistry, start_http_server
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
        from prometheus_client.registry import Collector

    class Current(Collector):
        def collect(self) -> Iterator[Any]:
            for name, value in metrics.copy().items():
                family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                yield family(f"patternveil_{name}", _MEANINGS[name], value)

    registry = CollectorRegistry()
    registry.register(Current())
    try:
        server, _ = start_http_server(int(parts[2]), parts[1] or "127.0.0.1", registry)
    except OSError as error:
        raise InputError(f"--metrics {address}: {error.strerror}. Name another port.") from None
    try:
        yield metrics
    finally:
        server.shutdown()
        server.server_close()
