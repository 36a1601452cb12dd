"""Live streams beside their peers: pipes beside batch, MQTT beside a bare client; delay; memory.

A size of 0 leaves that part out.
"""

import argparse
import itertools
import multiprocessing
import re
import shutil
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from benchmarks import live_rig as rig
from benchmarks.environments import machine
from benchmarks.live_kills import overhearing
from benchmarks.tables import print_table

PROTECT = "protect plan.json --key key"
BROKER = "allow_anonymous true\nmax_queued_messages 1000000\nset_tcp_nodelay true"
EVENTS_PER_SECOND = 200
_PIECE = 250_000


def csv_pieces(count: int, first: int = 0) -> Iterator[bytes]:
    for start in range(first, first + count, _PIECE):
        piece = rig.events(min(_PIECE, first + count - start), start)
        yield piece.write_csv(include_header=start == 0).encode()


def forget_states(folder: Path) -> None:
    for name in ("producer", "consumer"):
        shutil.rmtree(folder / name, ignore_errors=True)


def seconds_for(script: str, folder: Path) -> float:
    forget_states(folder)
    script = script.replace("patternveil", " ".join(rig.command("")))
    start = time.perf_counter()
    with rig.Process(["bash", "-eo", "pipefail", "-c", script], folder, "timed") as process:
        process.running.wait()
        process.check()
    return time.perf_counter() - start


def pipes_beside_batch(folder: Path, count: int) -> None:
    for name, size in (("many.csv", count), ("few.csv", 100)):
        with (folder / name).open("wb") as file:
            file.writelines(csv_pieces(size))
    protect, match = f"patternveil {PROTECT}", "patternveil match targets.toml"
    piped = f"cat RAW | {protect} - --follow -o - {{}} | {match} - --follow -o m.csv {{}}"
    scripts = {
        "batch: protect, then match": f"{protect} RAW -o out.csv; {match} out.csv -o m.csv",
        "pipes": piped.format("", ""),
        "pipes, both with --state": piped.format(
            "--state producer --finish", "--state consumer --finish"
        ),
    }
    rates, found = {}, set()
    for name, script in scripts.items():
        few, many = (
            min(seconds_for(script.replace("RAW", raw), folder) for _ in range(2))
            for raw in ("few.csv", "many.csv")
        )
        rates[name] = count / max(many - few, 1e-3)
        found.add(tuple(sorted((folder / "m.csv").read_text().splitlines())))
    assert len(found) == 1, "the paths must find the same matches"
    batch = next(iter(rates.values()))
    print_table(
        f"From {count:,} raw events to matches, start-up excluded, best of two",
        ("Path", "Events/s", "Share of batch"),
        ((name, f"{rate:,.0f}", f"{rate / batch:.2f}") for name, rate in rates.items()),
    )


@contextmanager
def stream(
    folder: Path, link: str | None, options: str = "", output: str = "-"
) -> Iterator[tuple[IO[bytes], rig.Process, rig.Process]]:
    """A protector's input, the protector, and a matcher; joined by a topic, or else by a pipe."""
    forget_states(folder)
    protect = f"{PROTECT} - --follow --state producer --finish -o {link or '-'} {options}"
    match = f"match targets.toml {link or '- --follow --finish'} --state consumer -o {output}"
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        protector = stack.enter_context(rig.Process(rig.command(protect), folder, "p", **pipes))
        pipes["stdin"] = protector.running.stdout
        words = rig.command(match + " --producers 1" * bool(link))
        matcher = stack.enter_context(rig.Process(words, folder, f"m{time.time_ns()}", **pipes))
        if link:
            matcher.wait_until(lambda: "connected" in matcher.log)
        assert protector.running.stdin
        yield protector.running.stdin, protector, matcher


def bare_client(port: int, payloads: list[bytes], is_sender: bool, ready: Any, done: Any) -> None:
    """Paho as it comes, at QoS 1, doing nothing with the messages."""
    from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5
    from paho.mqtt.packettypes import PacketTypes
    from paho.mqtt.properties import Properties

    client, heard = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5), itertools.count(1)
    window = Properties(PacketTypes.CONNECT)
    window.ReceiveMaximum = 10_000
    client.on_connect = lambda *_: client.subscribe("other" if is_sender else "bare", qos=1)
    subscribed = threading.Event()
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda *_: next(heard) == len(payloads) and done.set()
    client.connect("127.0.0.1", port, properties=window)
    client.loop_start()
    subscribed.wait()
    ready.wait()
    for start in range(0, len(payloads) * is_sender, 1000):
        sent = [client.publish("bare", each, qos=1) for each in payloads[start : start + 1000]]
        sent[-1].wait_for_publish()
    done.wait(600)


def mqtt_beside_bare(folder: Path, broker: rig.Mosquitto, count: int) -> None:
    first, rest = b"".join(csv_pieces(100)), b"".join(csv_pieces(count, first=100))
    with stream(folder, f"mqtt://{broker.server}/ours", output="m.csv") as (raw, _, matcher):
        with overhearing("mqtt", broker.server, "ours") as heard:
            raw.write(first)
            raw.flush()
            matcher.wait_until(lambda: any(b'"sent"' in payload for payload in heard))
        start = time.perf_counter()
        with raw:
            raw.write(rest)
        matcher.wait(600)
        ours = count / (time.perf_counter() - start)
    spawning = multiprocessing.get_context("spawn")
    ready, done = spawning.Barrier(3), spawning.Event()
    payloads = [max(heard, key=len)] * count
    clients = [
        spawning.Process(target=bare_client, args=(broker.port, payloads, sends, ready, done))
        for sends in (False, True)
    ]
    for client in clients:
        client.start()
    ready.wait()
    start = time.perf_counter()
    assert done.wait(600)
    bare = count / (time.perf_counter() - start)
    for client in clients:
        client.join()
    print_table(
        f"{count:,} events through Mosquitto at QoS 1, one to a message",
        ("Path", "Events/s", "Share of bare"),
        [
            ("bare Paho publisher and subscriber", f"{bare:,.0f}", "1.00"),
            ("protect and match, both with --state", f"{ours:,.0f}", f"{ours / bare:.2f}"),
        ],
    )


def delays(folder: Path, link: str | None, options: str, seconds: float) -> list[str]:
    """From writing an event to reading its match. Each event's subject is its number."""
    arrivals: dict[int, float] = {}
    with stream(folder, link, options) as (raw, _, matcher):

        def listen() -> None:
            for line in matcher.running.stdout or ():
                if found := re.match(rb"every,(\d+),.*,lab,", line):
                    arrivals[int(found[1])] = time.perf_counter()

        def send(number: int) -> float:
            raw.write(b"%d,%d,lab,400\n" % (number, 1_700_000_000_000 + number))
            raw.flush()
            return time.perf_counter()

        threading.Thread(target=listen, daemon=True).start()
        raw.write(b"subject,time,kind,value\n")
        send(0)
        matcher.wait_until(lambda: arrivals)
        start, sent = time.perf_counter(), {}
        for number in range(1, int(seconds * EVENTS_PER_SECOND) + 1):
            time.sleep(max(start + number / EVENTS_PER_SECOND - time.perf_counter(), 0))
            sent[number] = send(number)
        matcher.wait_until(lambda: len(arrivals) > len(sent))
    cuts = statistics.quantiles((1000 * (arrivals[n] - sent[n]) for n in sent), n=100)
    return [f"{cuts[49]:.0f}", f"{cuts[98]:.0f}"]


def memory(folder: Path, count: int) -> None:
    def megabytes(process: rig.Process) -> str:
        status = Path(f"/proc/{process.running.pid}/status").read_text()
        return f"{int(re.findall(r'VmRSS:.*?([0-9]+)', status)[0]) / 1024:.0f}"

    rows, share = [], count // 5
    with stream(folder, None, output="m.csv") as (raw, protector, matcher):
        for done in range(0, 5 * share, share):
            raw.writelines(csv_pieces(share, done))
            state = (folder / "producer" / "state.sqlite").stat().st_size / 2**20
            rows.append(
                (f"{done + share:,}", megabytes(protector), megabytes(matcher), f"{state:.0f}")
            )
        raw.close()
        matcher.wait()
    heading = ("After events", "protect, MiB", "match, MiB", "protect's state, MiB")
    print_table("Resident memory over pipes, both with --state", heading, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=5_000_000, help="through batch and pipes")
    parser.add_argument("--messages", type=int, default=100_000, help="through MQTT")
    parser.add_argument("--seconds", type=float, default=10, help="for each delay")
    parser.add_argument("--long", type=int, default=10_000_000, help="events for the memory")
    given = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name, rig.Mosquitto(Path(name), BROKER) as broker:
        rig.lay_out(folder := Path(name))
        if given.events:
            pipes_beside_batch(folder, given.events)
        if given.messages:
            mqtt_beside_bare(folder, broker, given.messages)
        if given.long:
            memory(folder, given.long)
        if given.seconds:
            (folder / "targets.toml").write_text(rig.TARGETS + rig.EVERY_EVENT)
            print_table(
                f"From raw event to match at {EVENTS_PER_SECOND} events/s, both with --state",
                ("Path", "p50, ms", "p99, ms"),
                (
                    (
                        f"{path}, --tick {tick}",
                        *delays(folder, link, f"--tick {tick}", given.seconds),
                    )
                    for path, link in (("pipes", None), ("MQTT", f"mqtt://{broker.server}/delay"))
                    for tick in ("100ms", "20ms")
                ),
            )


if __name__ == "__main__":
    main()
