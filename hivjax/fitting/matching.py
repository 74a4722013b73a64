"""Pairing each series of the data with the cells of the model that it measures."""

import fnmatch
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hivjax.core import checks
from hivjax.core.calibration import SHARES, Series
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.execution.results import with_totals
from hivjax.fitting.strata import CellSum, Mismatch, part_for, source_in, who_in
from hivjax.fitting.table import STRATUM
from hivjax.names import variable_of

_WHOLES = {"%": 100.0, "per 1000": 1e3, "per 100000": 1e5}
_PROBES = 256


class Match(NamedTuple):
    """In the data's units the prediction is `factor × output`, over `base` if there is one."""

    series: Series
    rows: pd.DataFrame
    output: CellSum
    base: CellSum | None
    factor: float
    family: str  # names an estimated error, which the series of one pattern share


def match(
    model: Model, table: pd.DataFrame, given: Any, defaults: Mapping[str, Series]
) -> tuple[Model, dict[str, Match]]:
    """The model with observed flows as outputs, and the matches by indicator."""
    chosen = _chosen(model, list(table["given"].unique()), given, defaults)
    names = [variable_of(name) for each in chosen.values() for name in (each.output, each.of) if name]
    model = with_totals(model, [name for name in names if name not in model.system.reported])
    found: dict[str, Match] = {}
    for key, series in chosen.items():
        is_pattern = "*" in key and key not in set(table["given"])
        own = table[table["given"].isin(_like(key, table["given"].unique()) if is_pattern else [key])]
        groups: Any = list(own.groupby("indicator", sort=False)) or [(key, own)]
        if len(groups) == 1 and not is_pattern:
            ((name, rows),) = groups
            found[name] = each = _match_one(model, name, rows, series, key)
            if each.output.lacking:
                warn(f"series {name!r} is fitted though {each.output.lacking}; add those ages to the model")
            _check_placed(key, each)
        else:
            family = re.sub(r"[*_]+", "_", key).strip("_") or "all"
            # A series that is named by itself has the last word.
            found = (
                _match_strata(model, key, [each for each in groups if each[0] not in chosen], series, family)
                | found
            )
    return model, found


def _chosen(
    model: Model, present: list[str], given: Any, defaults: Mapping[str, Series]
) -> dict[str, Series]:
    known = [*model.system.reported, *model.system.flows]

    def is_known(name: object) -> bool:
        return (variable_of(str(name)) if model.axes else name) in known

    if given is None:
        matched = dict(defaults) or {name: Series(name) for name in present if is_known(name)}
        if not any(name in present or _like(name, present) for name in matched):
            raise HivjaxError(
                f"none of the data's indicators ({', '.join(map(str, present[:8])) or 'there are no rows'}) "
                f"matches an output of model {model.name!r}; say which does in series"
            )
        return matched
    matched = checks.mapping(given, "series")
    if not matched:
        raise HivjaxError("series is empty; match at least one indicator to an output")
    for name, each in matched.items():
        each = matched[name] = Series(each) if isinstance(each, str) else each
        if not isinstance(each, Series):
            raise HivjaxError(f"series {name!r} is {each!r}; give an output's name or a Series")
        if name not in present and not _like(name, present):
            raise HivjaxError(f"the data have no values of {name!r}; {suggest(name, map(str, present))}")
        for output in (each.output, each.of):
            if output is not None and not is_known(output):
                raise HivjaxError(f"the model has no output {output!r}; {suggest(output, known)}")
    return matched


def _like(pattern: str, names: Any) -> list[str]:
    """Only `*` is special, since a name may hold square brackets."""
    literal = re.sub(r"[?[]", r"[\g<0>]", str(pattern))
    return [name for name in names if "*" in literal and fnmatch.fnmatchcase(str(name), literal)]


def _check_placed(name: str, each: Match) -> None:
    """A model with no axes, or cells that the user has named, may well be of the data's people alone."""
    pairs = ((each.output, each.series.output), (each.base, each.series.of))
    output, base = (part if "[" not in str(text) else None for part, text in pairs)
    if output and base and output.variable.axes and (lost := {*base.unplaced} - {*output.unplaced}):
        raise Mismatch(
            f"series {name!r} is of one {min(lost)}, which {output.variable.name!r} has an axis for and "
            f"{base.variable.name!r} has not; give of= a count with the same axes"
        )
    for part in [part for part in (output, base) if part and part.variable.axes and part.unplaced][:1]:
        column, variable = part.unplaced[0], part.variable.name
        warn(
            f"series {name!r} has the {column} {each.rows[column].iloc[0]!r}, which no axis of {variable!r} "
            f"has a label for, so it is fitted as if that were everyone; if it is not, name its cells, "
            f"as in {variable}[a+b]"
        )


def _match_one(
    model: Model, name: str, rows: pd.DataFrame, series: Series, family: str, varying: Collection[str] = ()
) -> Match:
    first = rows.iloc[0] if len(rows) else None
    try:
        output, base = (
            text and part_for(model.system.reported[variable_of(text)], text, first, varying)
            for text in (series.output, series.of)
        )
    except Mismatch as error:
        cells = f"{variable_of(series.output)}[a+b]"
        fix = f"name its cells, as in {cells}, or add up the data's rows or split the model's cells"
        raise Mismatch(f"series {name!r} cannot be matched: {error}; {fix}") from None
    assert isinstance(output, CellSum) and not isinstance(base, str)
    for part in filter(None, (output, base)):
        if len(part.rows) > 1 and not model.system.adds_up(part.variable.name):
            raise HivjaxError(
                f"series {name!r} names {part.variable.name!r}, which has several cells and is no count "
                f"to add up; name one, as in {part.variable.cells[part.rows[0]]!r}, give the model an output "
                "for the whole, or give two counts, as in Series('infected', of='people')"
            )
    if (base is not None or series.likelihood in SHARES) and len(units := rows["unit"].unique()) > 1:
        raise HivjaxError(f"series {name!r} is in both {units[0]!r} and {units[1]!r}; give it one unit")
    if series.likelihood in SHARES and len(rows):
        rows = _as_percent(name, rows)
    unit = rows["unit"].iloc[0] if len(rows) else ""
    if base is not None:
        if unit not in (*_WHOLES, "", "fraction"):
            raise HivjaxError(f"series {name!r} is in {unit}, so it is no share; leave out its of=")
        return Match(series, rows, output, base, _WHOLES.get(unit, 1.0), family)
    factor = 100 / _whole(model, name, output) if series.likelihood in SHARES else 1.0
    return Match(series, rows, output, None, factor, family)


def _match_strata(model: Model, key: str, groups: Any, series: Series, family: str) -> dict[str, Match]:
    """Those that the model can tell apart."""
    firsts = [
        dict(rows.iloc[0]) | {"labels": who_in(rows["labels"].iloc[0])} for _, rows in groups if len(rows)
    ]
    varying = [column for column in (*STRATUM, "labels") if len({row[column] for row in firsts}) > 1]
    found, left_out = {}, {}
    for name, rows in groups:
        try:
            found[name] = each = _match_one(model, name, rows, series, family, varying)
        except Mismatch as error:
            left_out[name] = str(error)
            continue
        for part in filter(None, (each.output, each.base)):
            if columns := [column for column in part.unplaced if column in varying]:
                left_out[name] = f"{part.variable.name!r} has no axis for the {columns[0]} of {name!r}"
            elif part.lacking:
                left_out[name] = f"series {name!r} cannot be matched: {part.lacking}"
    found = {name: each for name, each in found.items() if name not in left_out}
    if left_out and not found:
        raise HivjaxError(next(iter(left_out.values())))
    if left_out:
        warn(
            f"{len(left_out)} of the {len(groups)} series of {key!r} are left out. "
            f"The first: {next(iter(left_out.values()))}"
        )
    for each in list(found.values())[:1]:
        _check_placed(key, each)
    return _counted_once(found)


def _counted_once(found: dict[str, Match]) -> dict[str, Match]:
    """Of the values at one time and from one source that share some people, that of the fewest cells."""
    taken: dict[tuple[float, str], list[set[int]]] = defaultdict(list)
    kept, overlapping = {}, {}
    for name, each in sorted(found.items(), key=lambda item: len(item[1].output.rows)):
        cells, is_new = set(each.output.rows.tolist()), []
        keys = [
            (time, source_in(labels))
            for time, labels in zip(each.rows["time"], each.rows["labels"], strict=True)
        ]
        for key in keys:
            shared = [other for other in taken[key] if other & cells]
            is_new.append(not shared)
            if any(not other < cells for other in shared):  # a total beside its parts is no surprise
                overlapping[name] = None
        for key in itertools.compress(keys, is_new):
            taken[key].append(cells)
        kept[name] = each._replace(rows=each.rows.loc[is_new])
    if overlapping:
        warn(
            f"values of {', '.join(list(overlapping)[:5])} are left out, "
            "as other series have some of their people"
        )
    return {name: kept[name] for name in found if len(kept[name].rows)}


def _as_percent(name: str, rows: Any) -> pd.DataFrame:
    """From a share in any unit, or from the number who were positive."""
    unit = rows["unit"].iloc[0]
    if unit == "people":
        whole = rows["sample_size"]
    elif unit in _WHOLES or unit == "fraction":
        whole = _WHOLES.get(unit, 1.0)
    else:
        raise HivjaxError(
            f"the values of {name!r} could be percentages, fractions or numbers of people; "
            "give the data a column 'unit' that says '%', 'fraction' or 'people'"
        )
    return rows.assign(
        unit="%", **{column: rows[column] * (100 / whole) for column in ("value", "lower", "upper")}
    )


def _whole(model: Model, name: str, output: CellSum) -> float:
    """An output's value when it takes in everybody: 100 for a percentage, and 1 for a fraction."""
    system, variable = model.system, output.variable.name
    if "%" in (units := model.units.get(variable, "")) or "percent" in units:
        return 100.0
    p, start = system.start(model.values)
    size = float(np.abs(system.states.join(start)).sum())
    if system.adds_up(variable):
        most = size if size <= 1 + 1e-9 and variable not in system.totals else np.inf
    else:
        shares = np.random.default_rng(0).dirichlet(np.full(system.states.size, 0.3), _PROBES)

        def level(x: jax.Array) -> jax.Array:
            return system.output(
                variable, model.span[1], system.states.split(x), system.controls.split(model.baseline), p
            )

        most = float(np.nanmax(jax.jit(jax.vmap(level))(size * shares)))
    if not most <= 100 + 1e-6:
        raise HivjaxError(
            f"series {name!r} is a share, and {variable!r} is none; "
            f"say what it is a share of, as in Series({variable!r}, of='people')"
        )
    return 1.0 if most <= 1 + 1e-9 else 100.0
