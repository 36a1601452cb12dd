"""Running a protector: live or on finite files, with a state and its ledger."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from patternveil.errors import InputError
from patternveil.events.sources import Progress
from patternveil.events.writing import write_unseen
from patternveil.privacy.findings import Finding, Findings
from patternveil.privacy.keys import Key, key_fingerprint, stream_key
from patternveil.privacy.plan import Plan
from patternveil.privacy.release import Release
from patternveil.privacy.snapshot import plan_fingerprint
from patternveil.producer.answered import answered_table, check_answered_path, write_answered
from patternveil.producer.batch import Batch
from patternveil.producer.cautions import warn_at_start, warn_of_empty_scopes
from patternveil.producer.detecting import detector_for
from patternveil.runtime.addresses import is_broker
from patternveil.runtime.context import Context
from patternveil.runtime.devices import check_topics
from patternveil.runtime.driving import Flow, digest_of, drive, running, send_finite
from patternveil.runtime.endpoints import open_sink
from patternveil.runtime.protect_flow import ProtectFlow
from patternveil.runtime.settings import Settings
from patternveil.runtime.sinks import is_file
from patternveil.runtime.state.accounts import Accounts
from patternveil.runtime.state.database import open_state
from patternveil.runtime.state.jobs import job_id
from patternveil.runtime.state.overview import jobs_in


def run_protector(
    plan: Plan, key: Key, settings: Settings, progress: Progress | None = None
) -> list[Finding]:
    """Returns what was wrong with the input, for the producer's eyes."""
    if settings.is_live:
        _check_live(settings)
        check_topics(plan, settings)
    with protecting(plan, key, settings, "embedded") as run:
        if settings.is_live:
            run.drive(ProtectFlow(run.plan, run.key, run.findings, run.context))
        else:
            run.send_files(progress)
    return run.findings.listed()


def _check_live(settings: Settings) -> None:
    has_broker = any(map(is_broker, settings.inputs))
    if has_broker and not settings.state:
        raise InputError(
            "a protector that reads from a broker needs a state, or a restart could give an event "
            "a second noise. Add --state DIR."
        )
    if (has_broker or settings.follow) and len(settings.inputs) > 1:
        raise InputError(
            "a protector follows one input, as the bytes in each would decide how several "
            "interleave. Run a protector for each."
        )


@dataclass(frozen=True)
class Protecting:
    """One run of `protect`. `key` is the stream's own."""

    plan: Plan
    key: Key
    context: Context
    accounts: Accounts
    findings: Findings

    def drive(self, flow: Flow) -> None:
        sink = open_sink(self.context, plan_fingerprint(self.plan))
        drive(flow, self.context, sink, self.accounts)

    def send_files(self, progress: Progress | None) -> None:
        plan, findings = self.plan, self.findings
        release = partial(Release.under, plan, self.key, findings, detector_for(plan), True)
        batch = Batch(plan, release, self.context.settings.inputs, findings, progress)
        if self.accounts.is_atomic:
            batch.write(self.send)
        else:
            self.send(batch.recorded() if self.context.job.is_durable else batch.pieces())

    def send(self, batch: Iterable[pl.DataFrame]) -> None:
        output = self.context.settings.output
        has_table = self.plan.window and not is_broker(output) and is_file(output)
        if has_table:
            check_answered_path(output)
        if self.accounts.is_atomic:
            write_unseen(self.accounts.of_batch(batch), output)
        else:
            send_finite(self.accounts.of_batch(batch), self.context, plan_fingerprint(self.plan))
        if has_table:
            write_answered(answered_table(self.findings), output)


@contextmanager
def protecting(plan: Plan, key: Key, settings: Settings, engine: str) -> Iterator[Protecting]:
    """A live stream is one job whatever its inputs are. Finite files are known by their content."""
    if settings.state and plan.version > 1 and _was_version_1(plan, key, settings.state):
        settings.note("this state began under the same plan in version 1, and goes on under that.")
        plan = plan.as_version_1
    key = stream_key(key, plan.stream_id)
    warn_at_start(plan, key)
    is_recorded = settings.state is not None and not settings.is_live
    content = digest_of(settings.inputs) if is_recorded else None
    purpose = _purpose(plan, key, content or engine)
    findings = Findings()
    with (
        running(settings, purpose) as context,
        closing(Accounts(plan, key, context.job, settings, findings, content)) as accounts,
    ):
        if settings.is_live and not context.job.is_stored:
            _refuse_stranding(context)
        yield Protecting(plan, key, context, accounts, findings)
    warn_of_empty_scopes(plan, findings)


def _purpose(plan: Plan, key: Key, work: str) -> object:
    return ["protect", plan_fingerprint(plan), key_fingerprint(key), work]


def open_outputs(plan: Plan, key: Key, folder: Path) -> list[str]:
    """Those of a state's live streams under this plan and key that have not ended."""
    both = (plan, stream_key(key, plan.stream_id)), (plan.as_version_1, key)
    with open_state(folder) as state:
        return [
            job.output
            for job in jobs_in(state)
            if job.is_open
            and job.id in {job_id(_purpose(*each, "embedded"), job.output) for each in both}
        ]


def _refuse_stranding(context: Context) -> None:
    """A broker has handed its events over for good, so only the job that took them has them."""
    brokers = set(filter(is_broker, context.settings.inputs))
    for job in jobs_in(context.job.state):
        if job.is_open and brokers & {*job.inputs} and (job.waiting or job.has_open_draws):
            raise InputError(
                f"{context.settings.state}: this input's stream to {job.output} is still open "
                "under another plan, key or output, and what waits in it would be lost. Release "
                f"that first: patternveil state {context.settings.state} --drain OLD_PLAN"
            )


def _was_version_1(plan: Plan, key: Key, folder: Path) -> bool:
    """A script may plan anew at each start, and its stream must go on after an upgrade."""
    with open_state(folder) as state:
        known = set(state.database.execute("SELECT plan, key FROM releases"))
    is_begun = any(each == plan_fingerprint(plan) for each, _ in known)
    return not is_begun and (plan_fingerprint(plan.as_version_1), key_fingerprint(key)) in known
