"""The report of a run: one HTML file that needs no network and no script."""

from patternveil.evaluation.report.evidence import Evidence, Run, gather, or_why_not
from patternveil.evaluation.report.page import report_html

__all__ = ["Evidence", "Run", "gather", "or_why_not", "report_html"]
