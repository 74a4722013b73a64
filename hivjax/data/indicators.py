"""From a publisher's wording to a series' name, unit and subgroup.

A label gets a standard name only if every one of its words is understood. So "new infections averted"
keeps its own name, and is never taken for new infections. Every subgroup and label is in the name, so that
no part can pass for the whole.
"""

import re
from typing import NamedTuple

from hivjax.data.cells import words
from hivjax.data.meaning import NAMES, PEOPLE, PERCENT, Meaning, counts_of, multipliers, understand
from hivjax.data.who import Qualifier, Who, adds_to, is_other_cause, narrows, who_of
from hivjax.subgroups import ALL, GROUPS

_USUAL_UNIT = {"prevalence": PERCENT, "incidence": "per 1000"}
_SCALE_WORDS = {100.0: "fraction", 1e3: "thousands", 1e6: "millions"}
# Values that say nothing without their column's name.
_BARE = re.compile(r"[\d ]+|.|yes|no|true|false|others?|unknown|missing|none|not \w+|percent.*|per .*|rate")


class Indicator(NamedTuple):
    indicator: str
    unit: str
    age_group: str
    scale: float
    standard: bool
    sex: str = "all"
    group: str = "all"  # a key of `subgroups.GROUPS`
    labels: str = ""  # all else that says who or what it is about, as "name: value; name: value"
    measure: str = ""  # the standard name, with no subgroup in it; empty if it has none


class Wording(NamedTuple):
    """Everything that a sheet says about one series."""

    label: str
    qualifiers: tuple[Qualifier, ...] = ()
    unit: str = ""
    notes: tuple[Qualifier, ...] = ()  # prose, kept only if it narrows the series further
    sheet_units: tuple[str, ...] = ()  # from titles, notes or an option, so maybe meant for other columns


def standard_series(
    measure: str, unit: str, *, sex: str = "all", age: str = "all", group: str = "all", labels: str = ""
) -> Indicator:
    """Each label is in the name, so that no part can pass for the whole."""
    who = Who(sex, age, group, split_labels(labels))
    return _series(measure, unit, who, 1.0, measure)._replace(labels=labels)


def split_labels(labels: str) -> tuple[Qualifier, ...]:
    return tuple(Qualifier(*each.rpartition(": ")[::2]) for each in labels.split("; ") if each)


def slug(text: str) -> str:
    return words(text).replace(" plus", "plus").replace(" ", "_")


def _series(name: str, unit: str, who: Who, scale: float, measure: str, said: Who | None = None) -> Indicator:
    """`said` is what `name` itself already says."""
    implied = GROUPS[who.group][1] if who.group in GROUPS else ""
    parts = [who.group, ALL if who.sex == implied else who.sex, who.age]
    parts = [part for part in parts if part != ALL and part not in (said or ())]
    parts += [f"{n} {text}" if _BARE.fullmatch(words(text)) else text for n, text in who.labels]
    name = "_".join([name, *dict.fromkeys(map(slug, parts))])
    labels = "; ".join(f"{words(n) or 'column'}: {re.sub('[;:] ', ', ', text)}" for n, text in who.labels)
    sex = implied or ALL if who.sex == ALL else who.sex
    return Indicator(name, unit, who.age, scale, bool(measure), sex, who.group, labels, measure)


def _standard_name(ideas: frozenset[str], unit: str) -> tuple[str, str]:
    count, percent = NAMES[ideas]
    rate = next(iter(ideas & _USUAL_UNIT.keys()), None)
    if rate == "prevalence" and unit == "cases":
        return "diagnosed", PEOPLE  # surveillance counts as cases only those who have been diagnosed
    if rate and unit in ("", "rate", _USUAL_UNIT[rate]):
        return rate, "" if unit == "rate" else unit
    if unit == PERCENT and percent:
        return percent, unit
    if unit in ("", "cases", PEOPLE):
        return count, PEOPLE
    return f"{rate or count}_{slug(unit)}", unit


def _sheet_unit_fits(main: Meaning, sheet: Meaning) -> bool:
    """In "Prevalence (%) and deaths", the unit is not that of the deaths."""
    if sheet.unit == PERCENT and not sheet.ideas:
        return main.ideas not in NAMES or bool(NAMES[main.ideas][1]) or "incidence" in main.ideas
    return sheet.ideas <= main.ideas or bool(main.ideas & sheet.ideas & _USUAL_UNIT.keys())


def _sheet_unit(main: Meaning, texts: tuple[str, ...]) -> str:
    is_rate = main.unit == "rate" or main.ideas & _USUAL_UNIT.keys()
    for text in texts:
        # Under "Cases and rates per 100,000", only the rates are.
        both = re.search(r"\b(cases|numbers?|counts?) and (\w+ )?(rates?|percent\w*)\b", words(text))
        if (sheet := understand(text)).unit and _sheet_unit_fits(main, sheet) and (is_rate or not both):
            return sheet.unit
    return ""


def _sheet_scale(main: Meaning, texts: tuple[str, ...]) -> float:
    """ "Population in millions" does not multiply the deaths."""
    stated = [each for text in texts for each in multipliers(text)]
    own = [scale for counts, scale in stated if counts & counts_of(main.ideas)]
    return next(iter(own + [scale for counts, scale in stated if not (counts and main.ideas)]), 1.0)


def name_series(said: Wording) -> Indicator:
    label = said.label
    if words(label) == "deaths" and any(words(q.text) in ("hiv", "hiv aids") for q in said.qualifiers):
        label = "AIDS deaths"
    if words(said.unit) in ("deaths", "infections"):
        said = said._replace(unit=PEOPLE)
    main, stated = understand(label), understand(said.unit)
    own = Who(main.sex or ALL, main.age or ALL, main.group or ALL)
    who = who_of([*said.qualifiers, *([Qualifier("unit", said.unit)] if stated.narrows else [])], own)
    who = who._replace(labels=who.labels + tuple(note for note in said.notes if adds_to(note.text, who)))
    if main.ideas == {"population"}:  # "People with HIV" narrows no other measure
        infected = (q for q in said.qualifiers if "with hiv" in words(q.text) and q not in who.labels)
        who = who._replace(labels=(*who.labels, *infected))

    others = [understand(q.text) for q in said.qualifiers if not q.name or q not in who.labels]
    parts = [*others, main, stated]
    units = [part.unit for part in parts if part.unit]
    # "Number" and "Rate" are the vaguest: AIDSinfo files its rates under both.
    unit = next((unit for unit in units if unit != "rate"), "")
    unit = next((unit for unit in units if unit.startswith("per")), unit)
    unit = unit or _sheet_unit(main, said.sheet_units) or next(iter(units), "")
    scale = max(part.scale for part in parts)

    about_hiv = re.search(r"hiv|aids|\bart\b", words(label))
    # A unit that is not understood, such as "per 100", must not pass for the usual one.
    if main.known and not stated.rest and (about_hiv or not any(map(is_other_cause, who.labels))):
        name, unit = _standard_name(main.ideas, unit)
        if scale == 1 and unit == PEOPLE:
            scale = _sheet_scale(main, said.sheet_units)
        # An unknown header beside a named series may be its standard error as well as a part of it.
        if any(not q.name and not narrows(q.text) for q in who.labels):
            return _series(name, unit if stated.unit or any(o.unit for o in others) else "", who, scale, "")
        return _series(name, unit, who, scale, name)

    unit = PEOPLE if unit == "cases" else unit
    if scale == 1 and unit in ("", PEOPLE):
        scale = _sheet_scale(main, said.sheet_units)
    name = "_".join([label, *(slug(other.unit) for other in others if other.unit.startswith("per"))])
    name += f"_{slug(said.unit)}" if main.known and said.unit else ""
    if main.known and name == label and who == own:
        name += "_other"
    unit = said.unit if stated.rest else _SCALE_WORDS[scale] if scale != 1 else unit
    return _series(name, unit, who, 1.0, "", own)
