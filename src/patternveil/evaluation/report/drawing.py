"""Inline SVG that fits any width while its text keeps its size.

Places are shares of a plot, from its top left corner. Lines and dots are drawn in an inner picture
that is stretched to the plot, with strokes that do not stretch.
"""

from collections.abc import Iterable, Sequence

from patternveil.markup import Html, joined, tag

Place = tuple[float, float]

_UNITS = 1000


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"


def plot(description: str, height: int, *parts: str) -> Html:
    return tag("svg", *parts, class_="plot", height=height, role="img", aria_label=description)


def _path(steps: str, style: str) -> Html:
    box = f"0 0 {_UNITS} {_UNITS}"
    return tag("svg", tag("path", d=steps, class_=style), viewBox=box, preserveAspectRatio="none")


def _written(places: Iterable[Place]) -> list[str]:
    return [f"{x * _UNITS:.0f} {y * _UNITS:.0f}" for x, y in places]


def line(places: Iterable[Place], style: str) -> Html:
    return _path("M" + "L".join(_written(places)), f"line {style}")


def dots(places: Iterable[Place], style: str) -> Html:
    return _path("".join(f"M{at}h.01" for at in dict.fromkeys(_written(places))), f"dots {style}")


def band(left: float, right: float, style: str) -> Html:
    return tag("rect", x=percent(left), width=percent(right - left), height="100%", class_=style)


def label(text: str, x: float, y: float, anchor: str, dx: int = 0, dy: int = 0) -> Html:
    return tag("text", text, x=percent(x), y=percent(y), dx=dx, dy=dy, text_anchor=anchor)


def level(y: float, text: str) -> Html:
    """A grid line, named in the left margin."""
    return joined([line([(0, y), (1, y)], "grid"), label(text, 0, y, "end", -8, 4)])


def legend(entries: Sequence[tuple[str, str]]) -> Html:
    """Each entry is a style and what it stands for."""
    keys = (tag("span", tag("i", class_=style), text) for style, text in entries)
    return tag("p", *keys, class_="legend")


def bar(share: float, mark: float | None = None) -> Html:
    """A bar from 0 to 1, with a tick at `mark`."""
    parts = [tag("span", style=f"width:{percent(min(share, 1))}")]
    if mark is not None:
        parts.append(tag("b", style=f"left:{percent(min(mark, 1))}"))
    return tag("div", *parts, class_="bar")


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def aside(*text: str) -> Html:
    return tag("p", *text, class_="aside")
