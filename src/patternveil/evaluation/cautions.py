"""Ways in which a policy can say something other than its owner meant, seen without any events."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from patternveil.events.areas import Area
from patternveil.privacy.declarations import DeclaredLocation
from patternveil.privacy.domains import LocationDomain
from patternveil.privacy.policy import ZONE_OF_HOUR, Policy
from patternveil.query import syntax as s

_BY_ZONE = {"HOUR", "WEEKDAY", "DAY", "DAY_OF_YEAR", "DATE_TRUNC"}
# A cover should be this many times the size of the place that it hides.
_ROOMY = 4
# A share of a cover's width and height.
_NEAR_THE_CENTRE = 0.02
_AROUND_A_POINT_METRES = 1.0


class Caution(NamedTuple):
    kind: str
    text: str
    mend: str


def cautions(policy: Policy, pattern: str) -> Iterator[Caution]:
    nodes = list(s.walk(policy.patterns[pattern].query.syntax))
    yield from _of_the_clock(policy, nodes)
    found = (
        caution
        for name, (attribute, place) in _places(policy, nodes).items()
        for caution in _of_a_place(policy, attribute, name, place)
    )
    yield from dict.fromkeys(found)


def _of_the_clock(policy: Policy, nodes: list[s.Node]) -> Iterator[Caution]:
    stream = policy.declarations.stream
    calls = sorted({node.function for node in nodes if isinstance(node, s.Call)} & _BY_ZONE)
    casts = (node for node in nodes if isinstance(node, s.Cast) and node.to in ("DATE", "VARCHAR"))
    calls += ["CAST"] * any(cast.operand.type is s.Type.TIME for cast in casts)
    is_drafted = stream.local_zone == "UTC" and f"# CONFIRM: {ZONE_OF_HOUR}" in policy.source
    if calls and (is_drafted or not stream.model_fields_set & {"timezone", "local_timezone"}):
        yield Caution(
            "zone",
            f"{' and '.join(calls)} of a time is taken in UTC, as the policy names no zone. If the "
            "times have an offset or are Unix times, the noise misses the local hours.",
            'Set local_timezone in [stream], such as "Asia/Singapore", or "UTC" if that is meant.'
            + " Then delete the CONFIRM comment above it." * is_drafted,
        )


def _places(policy: Policy, nodes: list[s.Node]) -> dict[str, tuple[str, Area]]:
    """The areas and points that a query tests a location against, each with that location."""
    places = {}
    for node in nodes:
        match node:
            case s.InArea(s.Column(attribute), area):
                places[f"the area {area}"] = attribute, policy.schema.areas[area]
            case s.Call("DISTANCE", arguments):
                columns = [each.name for each in arguments if isinstance(each, s.Column)]
                for point in filter(None, map(_point, arguments if columns else ())):
                    around = Area(center=point, radius=_AROUND_A_POINT_METRES)
                    places[f"the point {point}"] = columns[0], around
    return places


def _point(node: s.Node) -> tuple[float, float] | None:
    match node:
        case s.Call("POINT", (s.Literal(float() | int() as x), s.Literal(float() | int() as y))):
            return (x, y) if abs(x) <= 180 and abs(y) <= 90 else None
    return None


def _of_a_place(policy: Policy, attribute: str, name: str, place: Area) -> Iterator[Caution]:
    declared, domain = policy.schema.attributes.get(attribute), policy.domains.get(attribute)
    if not isinstance(declared, DeclaredLocation) or not isinstance(domain, LocationDomain):
        return
    own = domain.cells_touching(place)
    covers = {
        f"the cover {cover}": (policy.schema.areas[cover], members)
        for zone, members in zip(declared.zones, domain.groups, strict=False)
        for cover in zone
    } or {f"the bounds of {attribute}": (Area(box=declared.bounds), domain.groups[0])}
    for cover, (area, members) in covers.items():
        if not (shared := np.isin(own, members).sum()):
            continue
        if len(members) < _ROOMY * shared:
            share = shared / len(members)
            text = f"{name} fills {share:.0%} of {cover}, so the plan shows where it is."
            mend = f"Unless the place is common knowledge, make {cover} far larger than it."
            yield Caution("place", text, mend)
        elif _is_centred_on(area, place):
            text = f"the centre of {cover} goes into plan.json, and it lies at {name}."
            mend = f"Unless the place is common knowledge, move {cover} so that it is off centre."
            yield Caution("place", text, mend)


def _is_centred_on(cover: Area, place: Area) -> bool:
    if cover.blocks:
        return False
    low, high = np.reshape(cover.extent, (2, 2))
    x, y = ((low + high) / 2).reshape(2, 1)
    return bool(place.touches(x, y, *(_NEAR_THE_CENTRE * (high - low)))[0])
