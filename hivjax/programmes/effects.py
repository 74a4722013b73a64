"""From programmes' coverage to a model's parameters."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hivjax.core.network import added
from hivjax.core.parts import Named
from hivjax.core.programmes import Programme, Programmes
from hivjax.core.system import System
from hivjax.core.variables import Variable, explained
from hivjax.errors import HivjaxError
from hivjax.programmes.cells import mask, rows_of, selections
from hivjax.programmes.overlap import MOST_NESTED, Dose, mean_addition, mean_ratio
from hivjax.programmes.smooth import TINY

Coverages = Callable[[str], jax.Array]  # by programme


class Acting(NamedTuple):
    programme: str
    kind: str
    size: str  # the parameter that holds it
    may_lower: bool


class Alike(NamedTuple):
    """The cells of a parameter on which the same effects act, so that one number does for them all."""

    rows: tuple[int, ...]
    overlap: str
    acting: tuple[Acting, ...]

    @property
    def adds(self) -> bool:
        return any(each.kind == "adds" for each in self.acting)

    def doses(self, kind: str, p: Named, coverage: Coverages) -> list[Dose]:
        return [Dose(p[each.size], coverage(each.programme)) for each in self.acting if each.kind == kind]


@dataclass(frozen=True)
class Affected:
    """A parameter that programmes change. At today's coverage it has its own value."""

    variable: Variable
    parts: tuple[Alike, ...]

    def value(self, p: Named, now: Coverages, today: Coverages) -> jax.Array:
        additions, ratios = [], []
        for part in self.parts:
            where = 1.0 if len(part.rows) == self.variable.size else mask(self.variable, part.rows)
            if doses := part.doses("adds", p, now):
                before = mean_addition(part.overlap, part.doses("adds", p, today))
                additions.append(where * (mean_addition(part.overlap, doses) - before))
            if doses := part.doses("ratio", p, now):
                before = mean_ratio(part.overlap, part.doses("ratio", p, today))
                ratios.append(where * ((mean_ratio(part.overlap, doses) - before) / (before + TINY)))
        value = added([p[self.variable.name], *additions])
        # A new programme starts at this corner, where it would halve the gradient, and has no need of it.
        if falling := [
            row for part in self.parts if any(a.may_lower for a in part.acting) for row in part.rows
        ]:
            value = value - mask(self.variable, falling) * jnp.minimum(value, 0)
        return value * (1 + added(ratios)) if ratios else value


def size_names(name: str, programme: Programme) -> dict[str, str]:
    """The parameter that holds each effect, such as `prep_ratio_beta_FSW`."""
    found: dict[str, str] = {}
    for key, effect in programme.effects.items():
        size = "_".join([name, effect.kind, *re.findall(r"[^\W_]+", key, re.ASCII)])
        found[key] = size if size not in found.values() else f"{size}_{len(found) + 1}"
    return found


def find_affected(system: System, programmes: Programmes, new: Sequence[str]) -> tuple[Affected, ...]:
    """`new` are the programmes with no coverage today."""
    acting: dict[str, dict[int, list[Acting]]] = {}
    for name, programme in programmes.items():
        sizes = size_names(name, programme)
        with explained(f"programme {name!r}"):
            keys = _by_cell(system, {key: key for key in programme.effects}, "an effect")
        for (parameter, row), key in keys.items():
            kind, size = programme.effects[key]
            may_lower = kind == "adds" and (size.low < 0 or name not in new)
            acting.setdefault(parameter, {}).setdefault(row, []).append(
                Acting(name, kind, sizes[key], may_lower)
            )
    overlaps = _by_cell(system, programmes.overlaps, "overlaps")
    found = []
    for parameter, by_row in acting.items():
        alike: dict[tuple[str, tuple[Acting, ...]], list[int]] = {}
        for row, effects in sorted(by_row.items()):
            overlap = overlaps.get((parameter, row), programmes.overlap)
            if overlap == "nested" and sum(each.kind == "ratio" for each in effects) > MOST_NESTED:
                raise HivjaxError(
                    f"more than {MOST_NESTED} programmes are nested on {parameter!r}; "
                    "join some, or choose another overlap"
                )
            alike.setdefault((overlap, tuple(effects)), []).append(row)
        parts = tuple(Alike(tuple(rows), *key) for key, rows in alike.items())
        found.append(Affected(system.parameters[parameter], parts))
    return tuple(found)


def _by_cell(system: System, given: Mapping[str, str], what: str) -> dict[tuple[str, int], str]:
    """By parameter and row. The narrower name has the last word."""
    cells = {
        key: [
            (name, row)
            for name, rows in rows_of(selections([key], system.parameters, what, "parameter"))
            for row in rows
        ]
        for key in given
    }
    return {
        cell: given[key] for key in sorted(given, key=lambda key: -len(cells[key])) for cell in cells[key]
    }
