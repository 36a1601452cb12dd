"""HTML in which text stays text: whatever is not already `Html` is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Finished markup."""


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. `class_` and `aria_label` stand for `class` and `aria-label`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>{joined(children)}</{name}>")


def table(rows: Sequence[Sequence[str]]) -> Html:
    """The first row is the heading."""
    heading, *body = rows
    return tag(
        "table",
        tag("thead", tag("tr", *(tag("th", cell) for cell in heading))),
        tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in body)),
    )


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def for_notebook(*parts: str) -> str:
    """The classes keep a notebook from setting text between dollar signs as mathematics."""
    return str(tag("div", *parts, class_="tex2jax_ignore mathjax_ignore"))
