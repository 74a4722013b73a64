"""A piece of wording taken apart: what is counted, in what unit, of whom, and the words left over."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hivjax.data.cells import words
from hivjax.subgroups import GROUPS

PEOPLE, PERCENT = "people", "%"

# Applied in order; each takes its words out of the label.
_IDEAS = (
    ("", r"(first|second|third) 9[05]( of)?( 9[05])*( targets?)?|treatment cascade|uninfected population"),
    ("", r"general population"),
    ("pmtct", r"pmtct|(to prevent|for preventing) (vertical|mother to child) transmission"),
    ("pregnant", r"pregnant women"),
    ("need", r"need(ing)?"),
    ("deaths_among_diagnosed", r"deaths among diagnosed"),
    ("plhiv", r"living with hiv( aids)?|k?plhiv|plwh(a|iv)?"),
    ("new_infections", r"new (hiv )?infections?|newly (hiv )?infected"),
    ("aids_deaths", r"(aids|hiv)( related)? deaths|deaths (due to |from )?(hiv aids|aids|hiv)"),
    ("diagnoses", r"(new )?(hiv )?diagnoses|newly diagnosed"),
    ("diagnosed", r"(knows?|knowing|knowledge of|aware of) (their )?(hiv )?status|diagnosed"),
    ("suppressed", r"(virally )?suppressed( viral loads?)?|viral (load )?suppression"),
    ("on_art", r"antiretrovirals?( therapy| treatment)?|(kp)?art|arvs?|on treatment"),
    ("prevalence", r"prevalence"),
    ("incidence", r"incidence"),
    ("population", r"population( size)?|size estimates?|pse"),
)
_FILLER = re.compile(
    r"\b(estimated?|estimates|annual|total|hiv aids|hiv|people|persons|of|the|among|with|who|are|is|have|and"
    r"|on|in|receiving|received|achieve|effective regimen|all|ages?|aged|years( old)?|yrs|both sexes"
    r"|sex both|sex)\b"
)
_UNITS = (
    ("per 100000", r"per 100 ?000|per 100k"),
    ("per 1000", r"per 1 ?000(?! \d{3})|per thousand"),
    (PERCENT, r"percent(age)?|per cent|pct|coverage|proportion|^share(?= of)|fractions?"),
    ("cases", r"cases"),
    (PEOPLE, r"numbers?|counts?|^(people|persons|personas|personnes|pessoas|orang)$"),
    ("rate", r"rates?"),
)
_SCALES = (
    (1e3, r"(?<!per )(?<!\d )(thousands?|1?000s|000|(x|in) ?1 ?000)"),
    (1e6, r"(?<!per )(?<!\d )millions?"),
)
_SEXES = (("women", r"women|females?|girls"), ("men", r"men|males?|boys"))
_AGES = (
    ("all", r"all ages|adults and children"),
    (r"\1+", r"(\d\d?|100) ?(?:years )?(?:plus|and older|and over|or older|and above|or over)"),
    (r"<\1", r"(?:under|less than) (\d\d?)"),
    (r"\1-\2", r"(\d\d?) (?:to )?(\d\d?)"),
)
_AGE_WORDS = {
    "adolescents": r"adolescents?",
    "young people": r"young|youth",
    "adults": r"adults?",
    "children": r"children|child",
}

# Ideas to the name of a count and of a percentage. "Living with HIV" is implied beside a cascade step.
NAMES: dict[frozenset[str], tuple[str, str | None]] = {
    frozenset(ideas.split()): names
    for ideas, names in {
        "new_infections": ("new_infections", None),
        "plhiv": ("plhiv", None),
        "aids_deaths": ("aids_deaths", None),
        "deaths_among_diagnosed": ("deaths_among_diagnosed", None),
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
# In prose, "the nearest thousand" and "two million people" multiply nothing.
_MULTIPLIER = re.compile(
    r"(?:^|\b(?:in|are) |[(\[,:;-] ?|\b(?=x ?1))['x ]{0,2}"
    r"(?:thousands?|millions?|1?,?000'?s|(?<![\d][,:;-])000|1,?000(?=\)|$))\b",
    re.IGNORECASE,
)
CASCADE = frozenset({"diagnosed", "on_art", "suppressed"})


class Meaning(NamedTuple):
    """`rest` holds the words that were not understood."""

    ideas: frozenset[str]
    unit: str
    scale: float
    sex: str
    age: str
    group: str
    rest: str

    @property
    def known(self) -> bool:
        return self.ideas in NAMES and not self.rest

    @property
    def nameless(self) -> bool:
        """True of "Cases" and "Women, ages 15+", which do not say what is counted."""
        return not self.ideas and not self.rest

    @property
    def narrows(self) -> bool:
        return bool(self.sex or self.group or self.age not in ("", "all"))


@lru_cache(maxsize=16384)
def understand(label: str) -> Meaning:
    label = re.sub(r"/ ?(?=1(00)?[ ,.]?000\b)", " per ", label)
    text = whole = words(re.sub(r"(?:≥|>=) ?(\d+)", r"\1+", label))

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

    # "ART clients" buy no sex.
    served = re.search(r"\bclients?\b", whole) and not re.search(r"^clients$|sex work|sw\b", whole)
    groups = [g for g, (pattern, _) in GROUPS.items() if not (served and g == "clients") and take(pattern)]
    ideas = {idea for idea, pattern in _IDEAS if take(pattern)} - {""}
    if ideas & CASCADE:
        if "plhiv" not in ideas and re.search(r"\bof (the |total |general )*population", whole):
            ideas.add("of everyone")
        ideas.discard("plhiv")
    if len(ideas) > 1:
        ideas.discard("population")
    elif ideas == {"population"} and re.search(r"\bhiv population\b|\bpopulation with hiv\b", whole):
        ideas = {"plhiv"}
    units = [unit for unit, pattern in _UNITS if take(pattern)]
    scales = [scale for scale, pattern in _SCALES if take(pattern)]
    scales += [100.0] if re.search(r"\bfractions?\b", whole) else []
    sexes = [sex for sex, pattern in _SEXES if take(pattern)]
    ages = [match.expand(age) for age, pattern in _AGES if (match := take(pattern))]
    bands = [age for age in ages if age != "all"]
    age_words = [word for word, pattern in _AGE_WORDS.items() if take(pattern)]
    if {"adults", "children"} <= set(age_words):
        age_words = []
    elif re.search(r"\b(girls|boys)\b", whole) and not re.search(r"\b(wo)?men\b", whole):
        age_words.append("children")
    left = _FILLER.sub(" ", text).split() + groups[1:] + bands[1:]
    return Meaning(
        frozenset(ideas),
        units[0] if units else "",
        scales[0] if scales else 1.0,
        sexes[0] if len(sexes) == 1 else "",
        next(iter(bands + ages + age_words), ""),
        groups[0] if len(groups) == 1 else "",
        " ".join(left),
    )


@lru_cache(maxsize=4096)
def multipliers(prose: str) -> tuple[tuple[frozenset[str], float], ...]:
    """Each multiplier that a title or note states, with the counts that it is said of, if any."""
    ends = [found.end() for found in _MULTIPLIER.finditer(prose)]
    # "Thousands of people" is a unit, and "thousands of lives were saved" is not.
    tails = {end: re.split(r"[,;.()]", prose[end:])[0] for end in ends}
    ends = [end for end, tail in tails.items() if not (tail.startswith(" of ") and understand(tail).rest)]
    if not ends and not understand(prose).rest:
        ends = [len(prose)]
    stated = []
    for start, end in pairwise([0, *ends]):
        clause = prose[start:end]
        if (scale := understand(clause).scale) >= 1e3:
            ideas = (understand(part).ideas for part in re.split(r"[,;]| and ", clause))
            stated.append((frozenset(name for each in ideas for name in counts_of(each)), scale))
    return tuple(stated)


def counts_of(ideas: frozenset[str]) -> frozenset[str]:
    return frozenset(NAMES[ideas][:1]) if ideas in NAMES else ideas
