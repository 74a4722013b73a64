"""The cells that a programme names, as in `S[women+FSW,15-24]+U`."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hivjax.core.variables import Selection, Variable, Variables
from hivjax.errors import HivjaxError, suggest
from hivjax.names import split_names, variable_of

Rows = tuple[tuple[str, tuple[int, ...]], ...]  # by variable, among its own cells


def selections(names: Iterable[str], known: Variables, what: str, kind: str) -> Iterator[Selection]:
    for name in (part.strip() for each in names for part in split_names(each, "+")):
        if (variable := known.get(variable_of(name))) is None:
            raise HivjaxError(
                f"{what} names {name!r}, which is no {kind}; {suggest(variable_of(name), known)}"
            )
        yield from map(variable.select, _spelt_out(name, variable))


def rows_of(chosen: Iterable[Selection]) -> Rows:
    """A cell that is named twice counts once."""
    found: dict[str, set[int]] = {}
    for each in chosen:
        found.setdefault(each.variable.name, set()).update(each.rows.tolist())
    return tuple((name, tuple(sorted(rows))) for name, rows in found.items())


def group_of(chosen: Iterable[Selection]) -> str:
    """Whom these cells are, by the axes on which they all name a label: "FSW", "women 15-24" or "all"."""
    parts, words = list(chosen), []
    for axis in parts[0].variable.axes if parts else ():
        places = {each.places.get(axis.name, -1) for each in parts}
        if -1 not in places and len(places) < len(axis):
            words.append("+".join(str(axis.labels[place]) for place in sorted(places)))
    return " ".join(words) or "all"


def mask(variable: Variable, rows: Iterable[int]) -> np.ndarray:
    """1 at those cells and 0 elsewhere, in the shape that a model's functions see."""
    return np.isin(np.arange(variable.size), list(rows)).astype(float).reshape(variable.shape)


def _spelt_out(name: str, variable: Variable) -> list[str]:
    if not (inside := re.fullmatch(r"[^\[]*\[(.*\+.*)\]", name)):
        return [name]
    labels = sorted((str(label) for axis in variable.axes for label in axis.labels), key=len, reverse=True)
    # A label may hold a plus of its own, as "50+" does.
    one = re.compile(rf"\s*((?:{'|'.join(map(re.escape, labels))})(?=\s*(?:\+|$))|[^+]+)\s*\+?")
    parts = (part.rpartition("=") for part in inside[1].split(","))
    choices = [[axis + sign + label for label in one.findall(text) or [text]] for axis, sign, text in parts]
    return [f"{variable.name}[{','.join(each)}]" for each in itertools.product(*choices)]
