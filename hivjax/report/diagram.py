"""Laying out a model's flows as boxes and arrows, for the SVG template.

States stand in columns by their distance from the first. Flows from and to the outside world are short
arrows on their state, and flows with the same ends share one arrow. A move within a state is a loop on it.
"""

import cmath
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

Point = complex  # x + iy, with y downwards
_HEIGHT, _ROW, _STUB, _LOOP, _MARGIN = 32, 132, 26, 10, 14
_BOX_LETTER, _LABEL_LETTER, _LINE = 8.2, 5.8, 12  # in pixels, for the template's fonts
_CLEAR = 12  # between the end of a short arrow and any long one
_CROSSED = 12  # for each point of an arrow under a label, as square pixels of overlap
_BENDS = (0, 0.16, -0.16, 0.3, -0.3, 0.45, -0.45, 0.65, -0.65)


@dataclass(frozen=True)
class _Box:
    centre: Point
    width: float
    height: float = _HEIGHT

    def holds(self, point: Point, margin: float = 0) -> bool:
        gap = point - self.centre
        return abs(gap.real) < self.width / 2 + margin and abs(gap.imag) < self.height / 2 + margin

    def overlap(self, other: "_Box") -> float:
        gap = other.centre - self.centre
        across = (self.width + other.width) / 2 + 2 - abs(gap.real)
        return max(across, 0) * max((self.height + other.height) / 2 - abs(gap.imag), 0)


def lay_out(model: dict[str, Any]) -> dict[str, Any]:
    """From `describe_model`: the view box, and each box, arrow and label with its place."""
    states = {
        row["name"]: row | {"over": " × ".join(row.get("axes", ()))}
        for row in model["values"]
        if row["kind"] == "state"
    }
    groups: dict[tuple[Any, Any, str], list[str]] = defaultdict(list)
    for flow in (*model["flows"], *model.get("moves", ())):
        kind = "infection" if flow["infection"] else "death" if flow["death"] else "flow"
        along = f" ({flow['along']})" if "along" in flow else ""
        groups[flow["source"], flow["target"], kind].append(flow["name"] + along)
    links = [(source, target) for source, target, _ in groups if source and target and source != target]
    longest = max((len(name) for key, names in groups.items() if all(key) for name in names), default=0)
    texts = (max(_BOX_LETTER * len(name), _LABEL_LETTER * len(row["over"])) for name, row in states.items())
    boxes = _place(
        list(states),
        links,
        width=max(52, max(texts) + 18),
        gap=min(max(_LABEL_LETTER * longest + 30, 96), 170),
    )

    curves: dict[tuple[Any, Any, str], list[Point]] = {}
    for key in sorted(groups, key=lambda key: all(key) and key[0] != key[1]):
        source, target, kind = key
        if source == target:
            curves[key] = _loop(boxes[source], size=1 + 0.5 * sum(each[:2] == key[:2] for each in curves))
        elif source and target:
            curves[key] = _route(
                boxes[source],
                boxes[target],
                list(boxes.values()),
                list(curves.values()),
                sum({source, target} == set(link) for link in links) > 1,
            )
        else:
            curves[key] = _stub(boxes[source or target], leaving=bool(source), marked=kind != "flow")

    routes = {key: curve for key, curve in curves.items() if all(key) and key[0] != key[1]}
    passing = list(itertools.chain(*routes.values()))
    for source, target, kind in [key for key in curves if not all(key)]:
        box = boxes[source or target]
        stubs = [
            _stub(box, leaving=bool(source), marked=kind != "flow", upright=each) for each in (False, True)
        ]
        curves[source, target, kind] = min(
            stubs, key=lambda stub: any(abs(stub[bool(source)] - point) < _CLEAR for point in passing)
        )

    taken, arrows = list(boxes.values()), []
    for key, curve in curves.items():
        names = (
            groups[key] if len(groups[key]) < 4 else [*groups[key][:2], f"and {len(groups[key]) - 2} more"]
        )
        crossing = [point for other, route in routes.items() if other != key for point in route]
        text = _place_label(key, curve, names, taken, crossing)
        taken.append(text)
        path = "M" + " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in curve)
        turn = math.degrees(math.atan2((curve[-1] - curve[-2]).imag, (curve[-1] - curve[-2]).real))
        arrows.append(
            {"path": path, "tip": curve[-1], "turn": turn, "kind": key[2], "names": names, "label": text}
        )

    corners = [box.centre + sign * complex(box.width, box.height) / 2 for box in taken for sign in (1, -1)]
    points = [*corners, *itertools.chain(*curves.values())]
    xs, ys = [point.real for point in points], [point.imag for point in points]
    view = (
        min(xs) - _MARGIN,
        min(ys) - _MARGIN,
        max(xs) - min(xs) + 2 * _MARGIN,
        max(ys) - min(ys) + 2 * _MARGIN,
    )
    return {
        "view": [round(each) for each in view],
        "boxes": [
            {**states[name], "box": box, "infected": name in model["infected"]} for name, box in boxes.items()
        ],
        "arrows": arrows,
    }


def _place(states: list[str], links: list[tuple[str, str]], width: float, gap: float) -> dict[str, _Box]:
    column: dict[str, int] = {}
    for root in states:
        if root not in column:
            column[root], queue = 0, [root]
            for state in queue:
                for target in dict.fromkeys(t for s, t in links if s == state and t not in column):
                    column[target] = column[state] + 1
                    queue.append(target)
    across = 6 if max(column.values()) > 6 else 7  # a long chain folds, like lines of text
    row: dict[str, int] = {}
    top = 0
    for index in range(max(column.values()) + 1):
        if index % across == 0:
            top = max(row.values(), default=-1) + 1
        members = [state for state in states if column[state] == index]
        wishes = {
            state: min((row[s] for s, t in links if t == state and s in row), default=top)
            for state in members
        }
        free = top
        for state in sorted(members, key=wishes.__getitem__):
            row[state] = max(free, wishes[state] if index % across else top)
            free = row[state] + 1
    return {
        state: _Box(complex(column[state] % across * (width + gap), row[state] * _ROW), width)
        for state in states
    }


def _route(start: _Box, end: _Box, boxes: list[_Box], drawn: list[list[Point]], shared: bool) -> list[Point]:
    """The gentlest curve that passes behind no other box and does not lie on another arrow."""
    others = [box for box in boxes if box not in (start, end)]
    middles = [curve[len(curve) // 2] for curve in drawn]
    best: tuple[int, list[Point]] | None = None
    for bend in _BENDS[shared:]:
        pull = (start.centre + end.centre) / 2 - 1j * bend * (end.centre - start.centre)
        count = int(abs(end.centre - start.centre) / 2)
        steps = (n / count for n in range(count + 1))
        points = [(1 - s) ** 2 * start.centre + 2 * s * (1 - s) * pull + s**2 * end.centre for s in steps]
        points = [point for point in points if not (start.holds(point) or end.holds(point, 1))]
        points = [*points[:-2:3], points[-1]]
        clashes = sum(box.holds(point, 12) for box in others for point in points)
        clashes += sum(abs(points[len(points) // 2] - middle) < 9 for middle in middles)
        if best is None or clashes < best[0]:
            best = clashes, points
        if not clashes:
            break
    return best[1] if best else []


def _stub(box: _Box, *, leaving: bool, marked: bool, upright: bool = False) -> list[Point]:
    """Inflows come from above and outflows go below, slanted to stay clear of arrows within a column."""
    side = 1 if marked else -1
    down = 1 if leaving else -1
    edge = box.centre + complex(side * box.width * (0.05 if upright else 0.3), down * _HEIGHT / 2)
    outside = edge + _STUB * (
        complex(side * 0.05, down * 1.4) if upright else complex(side * 0.55, down * 0.85)
    )
    return [edge, outside] if leaving else [outside, edge]


def _loop(box: _Box, size: float) -> list[Point]:
    """On the upper right corner, which a plain inflow leaves free."""
    corner = box.centre + complex(box.width, -_HEIGHT) / 2
    return [corner + _LOOP * size * cmath.exp(1j * math.pi * (1 + step / 12)) for step in range(19)]


def _place_label(
    key: tuple[Any, Any, str], curve: list[Point], names: list[str], taken: list[_Box], crossing: list[Point]
) -> _Box:
    width, height = _LABEL_LETTER * max(map(len, names)), _LINE * len(names)
    if key[0] == key[1]:
        shifts = itertools.product((3, 15, 27, 39), (width / 2 - 12, 0, 12 - width / 2))
        places = [curve[6] + complex(across, -height / 2 - up) for up, across in shifts]
    elif all(key):
        places = [curve[int(share * len(curve))] for share in (0.5, 0.38, 0.62, 0.27, 0.73, 0.18, 0.82)]
        chord = curve[-1] - curve[0]
        if abs(chord.imag) < 0.3 * abs(chord.real):  # beside a level arrow, on the outside of its bend
            sag = (places[0] - (curve[0] + curve[-1]) / 2).imag
            places = [place + 1j * (height / 2 + 2) * (1 if sag > 1 else -1) for place in places]
        elif abs(chord.real) < 0.3 * abs(chord.imag):
            places = [place + math.copysign(width / 2 + 3, chord.imag) for place in places] + places
    else:
        edge, outside = curve if key[0] else curve[::-1]
        away = outside - edge
        outwards = math.copysign(1, away.real) * (width / 2 - 12)
        shifts = (
            complex(across, math.copysign(height / 2 + extra, away.imag))
            for extra in (1, 13)
            for across in (outwards, 0, -outwards)
        )
        places = [outside + shift for shift in shifts]
    near = [point for point in crossing if abs(point - places[0]) < width + height + _ROW]
    return min(
        (_Box(place, width, height) for place in places),
        key=lambda box: sum(map(box.overlap, taken)) + _CROSSED * sum(map(box.holds, near)),
    )
