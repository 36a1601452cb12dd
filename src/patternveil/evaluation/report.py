"""The report of a run: one HTML file that needs no network."""

from html import escape

from patternveil.evaluation.explanation import Explanation
from patternveil.evaluation.scores import PRODUCER_ONLY, Score

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 50rem; margin: 2rem auto; padding: 0 1rem }
.notice { background: #fdecea; border-left: 4px solid #b3261e; padding: .5rem 1rem }
th, td { padding: .25rem .75rem; text-align: right } tr > :first-child { text-align: left }
"""


def report_html(explanation: Explanation, score: Score) -> str:
    heading, *rows = score.table()
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Patternveil report</title>',
        f"<style>{_STYLE}</style><h1>Patternveil report</h1>",
        f'<p class="notice">These figures are {escape(PRODUCER_ONLY)}.</p>',
        f"<h2>What the consumer finds</h2><table><tr>{_each('th', heading)}</tr>",
        *(f"<tr>{_each('td', row)}</tr>" for row in rows),
        "</table><p>The floor is the best F1 at ε = 0, where no protected value is read.</p>",
    ]
    for title, statements in explanation.sections.items():
        parts.append(f"{_each('h2', [title])}<ul>{_each('li', statements)}</ul>")
    return "\n".join([*parts, "</html>\n"])


def _each(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
