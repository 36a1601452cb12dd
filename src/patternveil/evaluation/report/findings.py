"""The section on the audit."""

from patternveil.evaluation.audit import Audit
from patternveil.evaluation.audit.results import Remark
from patternveil.evaluation.report.drawing import aside
from patternveil.evaluation.report.samples import Sample
from patternveil.markup import Html, bullets, joined, table, tag


def findings(audit: Audit, audited: Sample) -> Html:
    parts = [remark_box(each) for each in audit.findings]
    for lead, rows in audit.tables():
        parts += [tag("p", lead, class_="lead"), tag("div", table(rows), class_="figures")]
    how = (
        f"The consumer was played on {audited} of the input, each guess on cases that it had not "
        "learnt from. Precision is the share of its picks that are right, and recall the share of "
        "the secrets that it picks. An AUC of 0.5 is a coin toss. "
    )
    more = "The audit command takes more trials, and so measures ε more closely."
    return joined([*parts, aside(how if audit.attacks else "", more)])


def remark_box(remark: Remark) -> Html:
    return tag(
        "div",
        tag("h3", tag("span", remark.severity, class_="badge"), remark.about),
        tag("p", remark.text[0].upper() + remark.text[1:]),
        bullets(remark.details) if remark.details else "",
        tag("p", tag("b", "To mend it: "), remark.mend),
        class_=f"remark {remark.severity}",
    )
