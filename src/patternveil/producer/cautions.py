"""What a producer must hear of a release that goes ahead."""

import warnings

from patternveil.events.notes import note
from patternveil.privacy.channels.value import ValueChannel
from patternveil.privacy.findings import Findings
from patternveil.privacy.keys import Key, is_default
from patternveil.privacy.plan import Plan


def warn_at_start(plan: Plan, key: Key) -> None:
    """`key` is the stream's own."""
    if is_default(key) and plan.stream.subject is None:
        warnings.warn(
            "this stream has no subject and uses the default key. If another such stream does too, "
            "their equal noise shows where they differ: give each a key file of its own.",
            stacklevel=3,
        )
    has_cover = any(getattr(plan.attributes.get(c.attribute), "cover", None) for c in plan.channels)
    risks = {
        "a slot that two runs answer, as with daily files": plan.presence,
        "a later version 1 plan with another slot or cover": plan.presence or has_cover,
        "another stream with the same subjects under the default key": is_default(key),
    }
    if plan.version == 1 and (found := [risk for risk, applies in risks.items() if applies]):
        note(
            "this version 1 plan keeps its noise, under which no ε bounds what these show: "
            f"{'; '.join(found)}. `patternveil plan` makes a plan without that risk."
        )


def warn_of_empty_scopes(plan: Plan, findings: Findings) -> None:
    for number, channel in plan.channels_of(ValueChannel).items() if findings.has_rows else ():
        if channel.scope and number not in findings.scopes_met:
            warnings.warn(
                f"no row of this run fits {channel.scope}, so that scope put no noise on "
                f"{channel.attribute}. If rows should fit, check the policy's spelling and letter "
                "case against the events before you share the release.",
                stacklevel=3,
            )
