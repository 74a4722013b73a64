"""The parameters that a programme adds to a model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hivjax.core.estimates import Estimate
from hivjax.core.model import Model
from hivjax.core.programmes import NUMBERS, Programme, Programmes
from hivjax.errors import HivjaxError
from hivjax.names import variable_of
from hivjax.programmes.effects import size_names


class Entry(NamedTuple):
    estimate: Estimate
    unit: str
    description: str


def stated(programme: Programme) -> frozenset[str]:
    """The numbers that it has. A coverage or spending of zero is as good as none, except in an overhead."""
    given = {key: getattr(programme, key) for key in NUMBERS}
    return frozenset(key for key, each in given.items() if each and (each.value or programme.is_overhead))


def entries(model: Model, programmes: Programmes, people: Mapping[str, np.ndarray]) -> dict[str, Entry]:
    """`people` are those counted today at the model's own values."""
    found: dict[str, Entry] = {}
    for name, programme in programmes.items():
        own = _described(model, name, programme, programmes.currency)
        for key, words in (("targeted", "people targeted today"), ("places", "places today")):
            if (counted := people.get(f"{name}_{key}")) is not None:
                estimate = Estimate(counted.item(), counted.item(), counted.item(), "counted in the model")
                own[f"{name}_{key}"] = Entry(estimate, "people", f"{name}: {words}")
        for clash in own.keys() & found.keys():
            raise HivjaxError(f"two programmes need the name {clash!r}; rename {name!r}")
        found |= own
    return found


def _described(model: Model, name: str, programme: Programme, currency: str) -> dict[str, Entry]:
    about = {
        "unit_cost": (currency, "cost of a person covered for a year, or of one event"),
        "coverage": ("share", "coverage today"),
        "spending": (f"{currency} a year", "spending today"),
        "saturation": ("share", "the most coverage that money can buy"),
    }
    found = {
        f"{name}_{key}": Entry(getattr(programme, key), unit, f"{name}: {words}")
        for key, (unit, words) in about.items()
        if key in stated(programme)
    }
    for key, parameter in size_names(name, programme).items():
        kind, size = programme.effects[key]
        if kind == "ratio":
            found[parameter] = Entry(size, "ratio", f"{name}: {key} in those covered, against those not")
        else:
            unit = model.units.get(variable_of(key), "")
            found[parameter] = Entry(size, unit, f"{name}: what full coverage adds to {key}")
    return found
