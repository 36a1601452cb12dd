"""Testing a plan from outside: a lower bound on its ε, and what a consumer finds in spite of it."""

from patternveil.evaluation.audit.auditing import audit
from patternveil.evaluation.audit.results import Audit

__all__ = ["Audit", "audit"]
