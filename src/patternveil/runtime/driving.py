"""The loop of every run: take a step, store it, and only then send it.

Whatever a consumer has seen is thus in the state, with all that led to it. After a crash the stored
step is sent again as it was, and never worked out a second time.
"""

import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Protocol

import polars as pl

from patternveil.errors import InputError
from patternveil.events.formats import format_of
from patternveil.events.writing import recut, write_frames
from patternveil.runtime.addresses import is_broker
from patternveil.runtime.context import Context
from patternveil.runtime.endpoints import full_name, open_sink
from patternveil.runtime.metrics import served_metrics
from patternveil.runtime.rejects import RejectFile
from patternveil.runtime.settings import Settings
from patternveil.runtime.sinks import Sink, Step, is_file
from patternveil.runtime.state.accounts import Accounts
from patternveil.runtime.state.database import open_state
from patternveil.runtime.state.jobs import Job, Parts

_LEAST_REST, _MOST_REST = 20_000, 400_000
REJECTS_NAME = "rejects.jsonl"
LEFT_OPEN = "the input has ended, and the stream stays open in the state. --finish would end it."


class Flow(Protocol):
    # No rows, in the columns of its output. It has no columns while its input has yet to show them.
    blank: pl.DataFrame
    # Whether steps are sent only on ticks, so that the time their work took does not show.
    is_paced: bool

    @property
    def is_behind(self) -> bool:
        """Whether another step could be taken at once."""

    @property
    def is_done(self) -> bool: ...

    def step(self, most_rows: int) -> Step | None: ...

    def changes(self) -> Parts:
        """What must be stored to go on from here."""

    def acknowledge(self) -> None:
        """The step is stored."""

    def publish_metrics(self) -> None:
        """The step is sent."""


@contextmanager
def running(settings: Settings, purpose: object) -> Iterator[Context]:
    """Runs with one purpose and one output are the same job, and go on from each other."""
    signals: list[int] = []

    def stop_after_this_step(number: int, _: object) -> None:
        if signals:
            raise SystemExit(128 + number)
        signals.append(number)

    with ExitStack() as resources:
        state = resources.enter_context(open_state(settings.state))
        metrics = resources.enter_context(served_metrics(settings.metrics))
        path = settings.rejects
        if settings.state and settings.is_live:
            path = path or settings.state / REJECTS_NAME
        rejects = RejectFile(path, settings.note)
        resources.callback(rejects.summarise)
        for number in (signal.SIGTERM, signal.SIGINT) if settings.is_live else ():
            resources.callback(signal.signal, number, signal.signal(number, stop_after_this_step))
        job = Job(state, purpose, full_name(settings.output), settings.name)
        yield Context(settings, job, rejects, metrics, resources, lambda: bool(signals))


def drive(flow: Flow, context: Context, sink: Sink, accounts: Accounts | None = None) -> None:
    job, settings = context.job, context.settings
    is_started, overruns = False, 0
    sink.deliver()
    while not (flow.is_done or context.is_stopping()):
        begun = _micros()
        step = flow.step(sink.step_rows)
        # A header alone must not replace a file, if the ledger may yet refuse the release.
        if not job.written and accounts and accounts.may_refuse:
            step = step if step and (step.rows.height or step.ends) else None
        elif flow.blank.width and not (is_started or job.written or step):
            step = Step(flow.blank)
        if step:
            if accounts:
                accounts.record(step.rows)
            sink.stage(step)
        context.rejects.flush()
        changes = flow.changes() if job.is_durable else {}
        if step or changes:
            job.commit(changes, can_go_on=not (step and step.ends))
        flow.acknowledge()
        if flow.is_paced:
            overruns += (
                is_started and bool(step) and _micros() // settings.tick > begun // settings.tick
            )
            _await_tick(settings.tick)
        is_started = True
        sink.deliver()
        flow.publish_metrics()
        context.metrics["rows_sent_total"] += step.rows.height if step else 0
        if not (flow.is_paced or flow.is_behind or flow.is_done):
            # A step has a fixed cost, so a busy stream gets fewer and larger ones.
            time.sleep(min(max(4 * (_micros() - begun), _LEAST_REST), _MOST_REST) / 1e6)
    sink.deliver()
    job.note_delivery()
    sink.settle()
    if overruns:
        settings.note(
            f"{overruns:,} step{'s' * (overruns > 1)} took longer than a tick, as with a backlog. "
            "If that happens while the stream keeps up, raise --tick."
        )


def _micros() -> int:
    return time.monotonic_ns() // 1000


def _await_tick(tick: int) -> None:
    time.sleep((tick - _micros() % tick) / 1e6)


def digest_of(paths: Iterable[str]) -> str:
    digest = sha256()
    for path in paths:
        try:
            with Path(path).open("rb") as file:
                digest.update(file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    return digest.hexdigest()


def send_finite(frames: Iterable[pl.DataFrame], context: Context, plan: str | None) -> None:
    """Send rows that are the same in every run, passing over those that are already stored."""
    job, output = context.job, context.settings.output
    if not is_broker(output) and (not job.is_durable or format_of(output) in ("parquet", "xes")):
        job.state.database.commit()
        write_frames(frames, output)
        return
    if not is_broker(output) and _must_start_over(job, output):
        job.start_over()
    sink = open_sink(context, plan)
    sink.deliver()
    if not job.part("ended"):
        for rows, is_last in recut(_after(job.rows, frames), sink.step_rows):
            step = Step(rows, ends=is_last)
            sink.stage(step)
            job.rows += step.rows.height
            job.commit({"ended" if step.ends else "begun": b"1"}, can_go_on=False)
            sink.deliver()
            context.metrics["rows_sent_total"] += step.rows.height
    job.note_delivery()
    sink.settle()


def _must_start_over(job: Job, output: str) -> bool:
    """A finite job that is run again mends its file, and gives a pipe all its rows again."""
    if is_file(output):
        if job.rows and not (job.part("begun") or job.part("ended")):
            # An earlier release began it, with ties in another order.
            return True
        length = Path(output).stat().st_size if Path(output).exists() else 0
        return not job.delivered <= length <= job.written
    return bool(job.part("ended")) and job.delivered == job.written


def _after(skipped: int, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    for frame in frames:
        yield frame.slice(skipped)
        skipped = max(skipped - frame.height, 0)
