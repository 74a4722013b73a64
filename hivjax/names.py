"""Shared names, and reading those of cells, such as `I[FSW]`, `I[FSW,acute]` and `I[stage=acute]`."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

from hivjax.errors import HivjaxError, suggest

COST = "programme_cost"  # the total of what a model spends


def variable_of(name: str) -> str:
    return name.partition("[")[0].strip()


def split_names(text: str, mark: str) -> list[str]:
    """Split at each mark that is outside square brackets, since a label may hold any."""
    cuts = [found.start() for found in re.finditer(rf"\[[^][]*]|{re.escape(mark)}", text) if found[0] == mark]
    return [text[first + 1 : last] for first, last in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def broadest_first(names: Iterable[str]) -> list[str]:
    """The order in which to set values, so that a name with more labels has the last word."""
    return sorted(names, key=lambda name: name.count("[") + name.count(","))


def places_of(name: str, axes: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Labels go by position if there is one for each axis, and otherwise to the axis that has them."""
    if not axes:
        raise HivjaxError(
            f"{name!r} names a label, but {variable_of(name)!r} has no axes; "
            "leave the label out, or give it an axis in the model, as in group(0.3)"
        )
    if not name.rstrip().endswith("]"):
        example = ",".join(labels[0] for labels in axes.values())
        raise HivjaxError(f"{name!r} is no cell's name; write it like {variable_of(name)}[{example}]")
    given = [each.strip() for each in name.partition("[")[2].rstrip()[:-1].split(",")]
    by_position = dict(zip(axes, given, strict=True)) if len(given) == len(axes) else {}
    if by_position and all(label in axes[axis] for axis, label in by_position.items()):
        return {axis: axes[axis].index(label) for axis, label in by_position.items()}
    places: dict[str, int] = {}
    for position, text in enumerate(given):
        named, _, label = (each.strip() for each in text.rpartition("="))
        homes = [axis for axis, labels in axes.items() if label in labels and named in ("", axis)]
        meant = named or (list(axes)[position] if by_position else "")
        if not homes and meant in axes:
            raise HivjaxError(
                f"in {name!r}, axis {meant!r} has no label {label!r}; {suggest(label, axes[meant])}"
            )
        if not homes:
            hint = suggest(named, axes) if named else suggest(label, itertools.chain(*axes.values()))
            raise HivjaxError(f"in {name!r}, {text!r} is on none of its axes ({', '.join(axes)}); {hint}")
        if len(homes) > 1:
            raise HivjaxError(
                f"in {name!r}, {label!r} is on several axes; say which, as in {homes[0]}={label}"
            )
        if homes[0] in places:
            raise HivjaxError(f"in {name!r}, axis {homes[0]!r} has two labels; name one cell at a time")
        places[homes[0]] = axes[homes[0]].index(label)
    return places
