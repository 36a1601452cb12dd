"""How close the audit's lower bound comes to the certificate, where trials run out."""

from benchmarks.tables import print_table
from patternveil import Policy, audit, make_plan

NUMBER = 'attributes.x = {type = "number", min = 0, max = 100, step = 1}'
ENTRY = "PATTERN (A B) DEFINE A AS NOT x IN AREA 'home', B AS x IN AREA 'home'"


def grid(side: int) -> str:
    return (
        'attributes.x = {type = "location", longitude = "lon", latitude = "lat", '
        f"bounds = [0, 0, 1, 1], grid = [{side}, {side}]}}\nareas.home.box = [0, 0, 0.1, 0.1]"
    )


CASES = {
    "Two positions on a grid of 100 by 100": (grid(100), ENTRY, 4.0),
    "Two positions on a grid of 1,000 by 1,000": (grid(1000), ENTRY, 4.0),
    "Twenty numbers": (NUMBER, "PATTERN (A{20}) DEFINE A AS x > 50", 2.0),
    "One number": (NUMBER, "PATTERN (A) DEFINE A AS x > 50", 8.0),
}


def measured(declarations: str, query: str, epsilon: float) -> tuple[str, str]:
    policy = Policy.parse(
        f'stream = {{subject = "who", time = "at"}}\n{declarations}\n'
        f'private.secret = {{epsilon = {epsilon}, query = "{query}"}}'
    )
    bound = audit(policy, make_plan(policy), seed=1).patterns["secret"]
    return f"{bound.certificate:.3g}", f"{bound.lower_bound:.1f}"


def main() -> None:
    rows = ((name, *measured(*case)) for name, case in CASES.items())
    print_table(
        "An even split, and the default trials", ["Pattern", "Certificate", "Measured"], rows
    )


if __name__ == "__main__":
    main()
