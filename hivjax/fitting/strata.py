"""Which of a model's cells a series is about, from its sex, ages and group and the labels of the axes."""

import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hivjax.core.axes import Axis
from hivjax.core.variables import Variable
from hivjax.errors import HivjaxError
from hivjax.names import places_of
from hivjax.subgroups import ALL, GROUPS, SEXES, Ages, ages_of

_OLDEST = 120
_COLUMNS = {"group": "group", "sex": "sex", "ages": "age_group"}  # of the data, by trait
_AGE_AXIS = re.compile(r"(^|_)ages?($|_|gr|band|cl|cat)", re.IGNORECASE)
_AGE_WORDS = {"children": "0-14", "adults": "15+"}
_NEGATION = re.compile(r"\b(non|not|no|never|former|ex)\b")
_PART = re.compile(r"((high|low|medium|young|old)(er)?|risk|activity|urban|rural|[ ,-])*")
# A "study area" says whose number it is.
_PROVENANCE = re.compile(r"(?i)^(?!.*(area|site)).*(source|survey|study|method|variant|id$)|^number$|^use$")
_ANY_GROUP = "|".join(pattern for pattern, _ in GROUPS.values())
_COMPASS = {"NW", "NE", "SE"}  # beside which SW is no sex worker


class Mismatch(HivjaxError):
    """The model's cells do not add up to a series' people."""


class Traits(NamedTuple):
    """Each is None where nothing is said of it. A `group` is named without its sex."""

    sex: str | None = None
    ages: Ages | None = None
    group: str | None = None
    rest: str = ""  # words beside a group that may mean other people, as in FSW_partners

    @classmethod
    def of_label(cls, label: object) -> "Traits":
        text, sex, implied, group = str(label).lower().replace("_", " "), None, None, None
        for name, (pattern, its_sex) in GROUPS.items():
            if group is None and (found := re.search(rf"\b(?:{pattern})\b", text)):
                text, implied = text.replace(found[0], " "), its_sex or None
                group = re.sub("^(fe)?male_|_women$", "", name)
        for name, pattern in SEXES.items():
            if found := re.search(rf"\b(?:{pattern})\b", text):
                text, sex = text.replace(found[0], " "), name
        ages = ages_of(_AGE_WORDS.get(text := text.strip(" ,-"), text))
        if ages or _PART.fullmatch(text):
            return cls(sex or implied, ages, group)
        return cls(sex) if _NEGATION.search(text) else cls(sex, None, group, text if group else "")

    @classmethod
    def of_row(cls, row: Any) -> "Traits":
        """From the data's columns. A value that is not understood is kept, so that it matches nothing."""
        group, ages = cls.of_label(row["group"]), cls.of_label(row["age_group"]).ages
        if ages is None:
            raise Mismatch(f"its ages are {row['age_group']!r}, which is no band such as 15-24 or 50+")
        is_known = group.group and re.fullmatch(_ANY_GROUP, row["group"].lower().replace("_", " "))
        return cls(
            group.sex if row["sex"] == ALL else _sex(row["sex"]) or row["sex"],
            None if str(ages) == ALL else ages,
            None if row["group"] == ALL else group.group if is_known else row["group"],
        )


class CellSum(NamedTuple):
    """Some of a variable's cells, which are added up."""

    variable: Variable
    rows: np.ndarray
    unplaced: tuple[str, ...] = ()  # the columns that say who the data are about, and that no axis takes
    lacking: str = ""  # in words, any of the data's ages that the model has nobody of

    def of(self, result: xr.Dataset) -> np.ndarray:
        """Over (draw, time)."""
        array = result[self.variable.name].transpose(..., *self.variable.dims).values
        return array.reshape(*array.shape[:2], -1)[..., self.rows].sum(axis=-1)


def part_for(variable: Variable, name: str, row: Any, varying: Collection[str] = ()) -> CellSum:
    """The cells that `name` gives, narrowed to the people of a data's `row` along the axes that it leaves.

    A name has the last word on its axes, except in the columns that are `varying` between the series' rows.
    """
    named = _named(variable, name)
    chosen = np.ones(variable.sizes, bool)
    for i, axis in enumerate(variable.axes):
        chosen &= _along(named.get(axis.name, np.True_), i, variable)
    if row is None:
        return CellSum(variable, np.flatnonzero(chosen))
    if not variable.axes:
        stated = [column for column in _COLUMNS.values() if row[column] != ALL]
        return CellSum(variable, np.flatnonzero(chosen), (*stated, *["labels"] * bool(who_in(row["labels"]))))
    by_axis = _people_by_axis(variable.axes)
    settled = {
        trait
        for axis, people in zip(variable.axes, by_axis, strict=True)
        for trait, column in _COLUMNS.items()
        if axis.name in named and column not in varying and any(getattr(each, trait) for each in people)
    }
    wanted = Traits.of_row(dict(row) | dict.fromkeys(("age_group",) * ("ages" in settled), ALL))
    wanted, unplaced = wanted._replace(**dict.fromkeys(settled)), []
    for label in filter(None, who_in(row["labels"]).split("; ")):  # such as a district
        kind, _, text = label.rpartition(": ")
        if (marks := _labelled(variable, () if "labels" in varying else named, text, kind)) is None:
            unplaced.append("labels")
        else:
            chosen &= marks
    is_own_name = wanted.group and all(each.group != wanted.group for each in itertools.chain(*by_axis))
    if (
        is_own_name
        and (marks := _labelled(variable, () if "group" in varying else named, row["group"])) is not None
    ):
        chosen &= marks
        wanted = wanted._replace(group=None, sex=None if row["sex"] == ALL else wanted.sex)
    cells = [_merged(each, wanted.group) for each in itertools.product(*by_axis)]
    if not (rows := np.flatnonzero(chosen).tolist()):
        raise Mismatch(f"none of the cells of {name!r} has its labels")
    for trait, narrow in (("group", _of_group), ("sex", _of_sex), ("ages", _of_ages)):
        if getattr(wanted, trait) is None:
            continue
        if any(getattr(cell, trait) for cell in cells):
            rows = narrow(wanted, {i: cells[i] for i in rows}, variable)
        elif trait != "sex" or row["sex"] != ALL:
            unplaced.append(_COLUMNS[trait])
    lacking = _lacking(wanted.ages, [cells[i] for i in rows], variable)
    return CellSum(variable, np.array(rows, int), tuple(unplaced), lacking)


def who_in(labels: str) -> str:
    """The labels that say who was counted, without those that say where the number is from."""
    return "; ".join(each for each in labels.split("; ") if not _PROVENANCE.search(each.rpartition(": ")[0]))


def source_in(labels: str) -> str:
    return "; ".join(each for each in labels.split("; ") if each not in who_in(labels).split("; "))


def _labelled(variable: Variable, settled: Collection[str], text: str, kind: str = "") -> np.ndarray | None:
    """The cells with this label, on the axis that is named for its `kind` if there is one."""
    axes = [axis for axis in variable.axes if axis.name not in settled]
    own = [axis for axis in axes if axis.name.casefold() == kind.casefold()]
    for axis in own or axes:
        marks = np.array([str(label).casefold() == text.casefold() for label in axis.labels])
        if marks.any():
            return _along(marks, [each.name for each in variable.axes].index(axis.name), variable)
    if own:
        raise Mismatch(f"the axis {own[0].name!r} has no label {text!r}")
    return None


def _named(variable: Variable, name: str) -> dict[str, np.ndarray]:
    """By axis, the labels in a name such as `I[FSW]`, `I[women+FSW]` or `I[15-24]`, for several bands."""
    try:
        places = variable.select(name).places
        return {a.name: np.arange(len(a)) == places[a.name] for a in variable.axes if a.name in places}
    except HivjaxError:
        if not variable.axes or not name.rstrip().endswith("]"):
            raise
    labels, found = {axis.name: list(map(str, axis.labels)) for axis in variable.axes}, {}
    by_axis = zip(variable.axes, _people_by_axis(variable.axes), strict=True)
    aged = next((axis for axis, people in by_axis if all(each.ages for each in people)), None)
    for item in name.partition("[")[2].rstrip()[:-1].split(","):
        text, band = item.strip(), ages_of(item.rpartition("=")[2])
        if aged and band and not any(text in each for each in labels.values()):
            rows = _of_ages(Traits(ages=band), dict(enumerate(_people(aged))), variable)
            if lacking := _lacking(band, _people(aged), variable):
                raise Mismatch(lacking)
            places = [(aged.name, i) for i in rows]
        else:
            terms = re.split(r"(?<=[^\d+])\+|(?<=\d)\+(?=[^+])", text)
            places = [
                pair for term in terms for pair in places_of(f"{variable.name}[{term}]", labels).items()
            ]
        if len(axes := {axis for axis, _ in places}) > 1 or axes & found.keys():
            raise HivjaxError(f"in {name!r}, join the labels of one axis with +, and part axes with commas")
        axis = axes.pop()
        found[axis] = np.isin(np.arange(len(labels[axis])), [place for _, place in places])
    return found


def _people_by_axis(axes: Sequence[Axis]) -> list[list[Traits]]:
    """Beside an axis that is named for age, another's bands are of something else, such as duration."""
    has_age = any(_AGE_AXIS.search(axis.name) for axis in axes)
    return [
        [
            each._replace(ages=None) if has_age and not _AGE_AXIS.search(axis.name) else each
            for each in _people(axis)
        ]
        for axis in axes
    ]


def _people(axis: Axis) -> list[Traits]:
    if _COMPASS & {str(label).upper() for label in axis.labels}:
        return [Traits()] * len(axis)
    people = [
        Traits.of_label(label)._replace(sex=_sex(label) or Traits.of_label(label).sex)
        for label in axis.labels
    ]
    if not {each.sex for each in people} <= set(SEXES):  # M may be for middle
        people = list(map(Traits.of_label, axis.labels))
    is_age, starts = bool(_AGE_AXIS.search(axis.name)), [label for label in axis.labels if _is_number(label)]
    if len(starts) == len(axis):  # each is the first year of a band, and the last band is open
        firsts = list(map(float, starts))
        is_rising = is_age and firsts == sorted(firsts)
        return (
            [Traits(ages=Ages(*band)) for band in itertools.pairwise([*firsts, math.inf])]
            if is_rising
            else [Traits()] * len(axis)
        )
    is_plausible = all(each.ages and each.ages.first <= _OLDEST for each in people)
    return [
        each if is_age or is_plausible or each.sex or each.group else each._replace(ages=None)
        for each in people
    ]


def _is_number(label: object) -> bool:
    return bool(re.fullmatch(r"[\d.]+", str(label)))


def _sex(text: object) -> str | None:
    return {"f": "women", "w": "women", "m": "men"}.get(str(text).lower()) or Traits.of_label(text).sex


def _merged(labels: Sequence[Traits], group: str | None) -> Traits:
    """A sex that an axis states counts for more than an implied one. A cell may be in `group` and another."""
    ordered = sorted(labels, key=lambda each: (each.group is not None, each.group != group))
    sex, ages, found, _ = (next(filter(None, traits), None) for traits in zip(*ordered, strict=True))
    return Traits(sex, ages, found, next(each.rest for each in ordered if each.group == found))


def _of_group(wanted: Traits, cells: dict[int, Traits], variable: Variable) -> list[int]:
    for i, cell in cells.items():
        if cell.rest and wanted.group in (cell.group, Traits.of_label(cell.rest).group):
            raise Mismatch(f"{variable.cells[i]} may or may not be of its group, {wanted.group}")
    if not (rows := [i for i, cell in cells.items() if cell.group == wanted.group]):
        raise Mismatch(f"{variable.name!r} has no label for its group, {wanted.group}")
    return rows


def _of_sex(wanted: Traits, cells: dict[int, Traits], variable: Variable) -> list[int]:
    for i, cell in cells.items():
        if cell.sex is None and wanted.group is None:
            raise Mismatch(
                f"{variable.cells[i]} does not say its sex, so it may hold some of its {wanted.sex}"
            )
    if not (rows := [i for i, cell in cells.items() if cell.sex in (None, wanted.sex)]):
        raise Mismatch(f"{variable.name!r} has no such cell for {wanted.sex}")
    return rows


def _of_ages(wanted: Traits, cells: dict[int, Traits], variable: Variable) -> list[int]:
    band: Any = wanted.ages
    bands: dict[int, Any] = {i: cell.ages for i, cell in cells.items()}
    if None in bands.values():
        raise Mismatch(f"some cells of {variable.name!r} do not say their ages")
    inside = {i: each for i, each in bands.items() if each.first < band.end and band.first < each.end}
    if not inside:
        raise Mismatch(f"its ages are {band}, and {variable.name!r} has nobody of those")
    for each in inside.values():
        if each.first < band.first or each.end > band.end:
            edges = ", ".join(f"{first:g}" for first in sorted({each.first for each in bands.values()})[:20])
            raise Mismatch(f"its ages, {band}, cut across the model's band {each} (bands begin at {edges})")
    return list(inside)


def _lacking(band: Ages | None, cells: Sequence[Traits], variable: Variable) -> str:
    if band is None or not (bands := {cell.ages for cell in cells if cell.ages}):
        return ""
    reached = band.first
    for each in sorted(bands):
        reached = max(reached, each.end) if each.first <= reached else reached
    is_short = reached < min(band.end, _OLDEST)
    return f"its ages are {band}, and {variable.name!r} has nobody aged {reached:g}" * is_short


def _along(marks: Any, dim: int, variable: Variable) -> np.ndarray:
    return np.reshape(marks, [-1 if i == dim else 1 for i in range(len(variable.axes))])
