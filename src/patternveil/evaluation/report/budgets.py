"""The section on budgets: what each private pattern may spend, and on which channels it does."""

from patternveil.evaluation.report.drawing import bar
from patternveil.markup import Html, joined, table, tag
from patternveil.privacy.plan import Plan


def budgets(plan: Plan) -> Html:
    return joined(_of_pattern(plan, name) for name in plan.budgets)


def _of_pattern(plan: Plan, name: str) -> Html:
    budget, certificate = plan.budgets[name], plan.certificates[name]
    costs = (
        [
            (count * each.certificate, count, each)
            for count, each in zip(own, plan.channels, strict=True)
        ]
        for own in budget.occurrences
    )
    whole = budget.epsilon or 1
    rows: list[list[str]] = [["channel", "events", "ε each", "ε in all", ""]]
    for cost, count, channel in max(costs, key=lambda own: sum(cost for cost, *_ in own)):
        if count:
            figures = f"{count:,}", f"{channel.certificate:.4g}", f"{cost:.4g}"
            rows.append([str(channel), *figures, bar(cost / whole)])
    total = f"costliest occurrence, of a budget of {budget.epsilon:g}"
    rows.append([total, "", "", f"{certificate:.4g}", bar(certificate / whole)])
    return joined([tag("h3", name), tag("div", table(rows), class_="figures barred totalled")])
