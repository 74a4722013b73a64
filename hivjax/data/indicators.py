"""From a publisher's wording to an indicator's name, unit and age group.

A label gets a standard name only if every one of its words is understood. So "new infections averted"
keeps its own name, and is never taken for new infections.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hivjax.data.cells import words

PEOPLE, PERCENT = "people", "%"

# Applied in order; each takes its words out of the label.
_IDEAS = (
    ("", r"(first|second|third) 9[05]( of)?( 9[05])*( targets?)?|treatment cascade|uninfected population"),
    ("pmtct", r"pmtct|(to prevent|for preventing) (vertical|mother to child) transmission"),
    ("pregnant", r"pregnant women"),
    ("need", r"need(ing)?"),
    ("plhiv", r"living with hiv( aids)?|plhiv|plwh(a|iv)?"),
    ("new_infections", r"new (hiv )?infections?|newly (hiv )?infected"),
    ("aids_deaths", r"(aids|hiv)( related)? deaths|deaths (due to|from) (hiv aids|aids|hiv)"),
    ("diagnoses", r"(new )?(hiv )?diagnoses|newly diagnosed"),
    ("diagnosed", r"(knows?|knowing|knowledge of|aware of) (their )?(hiv )?status|diagnosed"),
    ("suppressed", r"(virally )?suppressed( viral loads?)?|viral (load )?suppression"),
    ("on_art", r"antiretrovirals?( therapy| treatment)?|art|arvs?|on treatment"),
    ("prevalence", r"prevalence"),
    ("incidence", r"incidence"),
    ("population", r"population"),
)
_FILLER = re.compile(
    r"\b(estimated?|estimates|annual|total|hiv|people|persons|of|the|among|with|who|are|is|have|and|on|in"
    r"|receiving|received|achieve|effective regimen|rate|all|ages?|aged|years|both sexes)\b"
)
_UNITS = (
    ("per 100000", r"per 100 ?000|per 100k"),
    ("per 1000", r"per 1 ?000|per thousand"),
    (PERCENT, r"percent(age)?|per cent|pct|coverage"),
    ("cases", r"cases"),
    (PEOPLE, r"numbers?|counts?|^people$|^persons$"),
)
_SCALES = ((1e3, r"thousands|1?000s"), (1e6, r"millions"))
_SEXES = (("women", r"(young )?(women|females?|girls)"), ("men", r"(young )?(men|males?|boys)"))
_AGES = (
    ("all", r"all ages|adults and children"),
    (r"\1+", r"(\d\d?) ?(?:years )?(?:plus|and older|and over|or older)"),
    (r"<\1", r"under (\d\d?)"),
    (r"\1-\2", r"(\d\d?) (?:to )?(\d\d?)"),
)
_AGE_WORDS = r"adults?|children|young people|adolescents"

# Ideas to the name of a count and of a percentage. "Living with HIV" is implied beside a cascade step.
_NAMES: dict[frozenset[str], tuple[str | None, str | None]] = {
    frozenset(ideas.split()): names
    for ideas, names in {
        "new_infections": ("new_infections", None),
        "plhiv": ("plhiv", None),
        "aids_deaths": ("aids_deaths", None),
        "population": ("population", None),
        "diagnoses": ("diagnoses", None),
        "diagnosed": ("diagnosed", "diagnosed_percent"),
        "on_art": ("on_art", "on_art_percent"),
        "suppressed": ("suppressed", "suppressed_percent"),
        "diagnosed on_art": ("on_art", "on_art_percent_of_diagnosed"),
        "on_art suppressed": ("suppressed", "suppressed_percent_of_on_art"),
        "prevalence": ("plhiv", "prevalence"),
        "incidence": ("new_infections", None),
        "pmtct need": ("pmtct_need", None),
        "pmtct need pregnant on_art": ("pmtct_need", None),
        "pmtct on_art": ("pmtct_on_art", "pmtct_on_art_percent"),
        "pregnant on_art": ("pmtct_on_art", "pmtct_on_art_percent"),
        "pmtct pregnant on_art": ("pmtct_on_art", "pmtct_on_art_percent"),
    }.items()
}
_USUAL_UNIT = {"prevalence": PERCENT, "incidence": "per 1000"}


class Meaning(NamedTuple):
    """A label taken apart. `rest` holds the words that were not understood."""

    ideas: frozenset[str]
    unit: str
    scale: float
    sex: str
    age: str
    rest: str

    @property
    def known(self) -> bool:
        return self.ideas in _NAMES and not self.rest

    @property
    def nameless(self) -> bool:
        """True of "Cases" and "Women, ages 15+", which do not say what is counted."""
        return not self.ideas and not self.rest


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


def standard_series(
    measure: str, unit: str, *, sex: str = "all", age: str = "all", group: str = "all", labels: str = ""
) -> Indicator:
    """Each label is in the name, so that no part can pass for the whole."""
    parts = (*(each for each in (group, sex, age) if each != "all"), *filter(None, labels.split("; ")))
    name = "_".join([measure, *(_slug(each.rpartition(": ")[2]) for each in parts)])
    return Indicator(name, unit, age, 1.0, True, sex, group, labels, measure)


def understand(label: str) -> Meaning:
    text = words(label)

    def take(pattern: str) -> re.Match[str] | None:
        nonlocal text
        match = re.search(rf"\b(?:{pattern})\b", text)
        if match:
            # A second, different age range is left in, so that the label is not taken as understood.
            first = match.groups() if r"(\d" in pattern else None
            text = " ".join(
                match.re.sub(lambda m: m[0] if first and m.groups() != first else " ", text).split()
            )
        return match

    ideas = {idea for idea, pattern in _IDEAS if take(pattern)} - {""}
    if ideas & {"diagnosed", "on_art", "suppressed"}:
        if "plhiv" not in ideas and re.search(r"\bof (the |total )*population", words(label)):
            ideas.add("of everyone")
        ideas.discard("plhiv")
    if len(ideas) > 1:
        ideas.discard("population")
    units = [unit for unit, pattern in _UNITS if take(pattern)]
    scales = [scale for scale, pattern in _SCALES if take(pattern)]
    sexes = [sex for sex, pattern in _SEXES if take(pattern)]
    ages = [match.expand(age) for age, pattern in _AGES if (match := take(pattern))]
    age_word = take(_AGE_WORDS)
    age = ages[-1] if ages else re.sub("adult$", "adults", age_word[0]) if age_word else ""
    rest = " ".join(_FILLER.sub(" ", text).split())
    sex = sexes[0] if len(sexes) == 1 else ""
    return Meaning(frozenset(ideas), units[0] if units else "", scales[0] if scales else 1.0, sex, age, rest)


def _standard_name(ideas: frozenset[str], unit: str) -> tuple[str, str]:
    count, percent = _NAMES[ideas]
    rate = next(iter(ideas & _USUAL_UNIT.keys()), None)
    if rate == "prevalence" and unit == "cases":
        return "diagnosed", PEOPLE  # surveillance counts as cases only those who have been diagnosed
    if rate and unit in ("", _USUAL_UNIT[rate]):
        return rate, unit
    if unit == PERCENT and percent:
        return percent, unit
    if unit in ("", "cases", PEOPLE):
        return str(count), PEOPLE
    return f"{rate or count}_{_slug(unit)}", unit


def _slug(text: str) -> str:
    return words(text).replace(" plus", "plus").replace(" ", "_")


def name_series(label: str, qualifiers: Sequence[str], unit_label: str) -> Indicator:
    """Name a series from its label, the subgroups or headers that qualify it, and its stated unit."""
    main, stated = understand(label), understand(unit_label)
    others = [understand(text) for text in qualifiers]
    parts = [*others, main, stated]
    unit = next((part.unit for part in parts if part.unit), "")
    age = next((part.age for part in parts if part.age not in ("", "all")), "all")
    suffixes = [next((part.sex for part in parts if part.sex), ""), "" if age == "all" else age]
    for text, other in zip(qualifiers, others, strict=True):
        if not other.nameless and not re.match(r"(all|both|total)\b", words(text)):
            suffixes.append(text)
    # A unit that is not understood, such as "per 100", must not pass for the usual one.
    standard = main.known and not stated.rest
    scale = max(part.scale for part in parts) if standard else 1.0
    if standard:
        name, unit = _standard_name(main.ideas, unit)
    else:
        name = label
        suffixes = [other.unit for other in others if other.unit.startswith("per")] + suffixes
        suffixes += [unit_label] if main.known else []
        unit = unit_label if stated.rest or stated.scale != 1 else PEOPLE if unit == "cases" else unit
    slugs = dict.fromkeys(_slug(suffix) for suffix in suffixes if suffix)
    name = "_".join([name, *(slug for slug in slugs if f"_{slug}_" not in f"_{_slug(name)}_")])
    return Indicator(name, unit, age, scale, standard)
