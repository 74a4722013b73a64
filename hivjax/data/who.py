"""Who a number is about, from the labels round it. A label is understood or kept, and never dropped."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from hivjax.data.cells import words
from hivjax.data.meaning import understand
from hivjax.subgroups import ALL, GROUPS, ages_of

OTHER_CAUSE = re.compile(
    r"\b(tuberculosis|tb|malaria|hepatitis|hbv|hcv|syphilis|gonorrho?ea|chlamydia|herpes|hsv|hpv|stis?|stds?"
    r"|cancers?|diabetes|hypertension|measles|dengue|cholera|influenza|an(a)?emia|all causes?)\b"
)
# Words that mark a part of a population, in prose where most words mark nothing.
NARROWING = re.compile(
    r"\b(among(st)?|only|exclud\w+|except|urban|rural|pregnan\w+|antenatal|anc|key populations?|migrants?"
    r"|refugees?|patients|attendees|donors|students|workers|drivers|soldiers|military|infants|\w{3,}men"
    r"|(un)?circumcised|married|black|white|hispanic|indigenous|heterosexuals?|homeless|communities|quintile|scenario"
    r"|prisons?|fisher\w+|miners|truckers|agyw|femmes|hommes|adultes|enfants|mujeres|hombres|adultos|ninos"
    r"|mulheres|homens|criancas|gestantes|embarazadas"
    rf"|cumulative|per \d+|per million)\b|{OTHER_CAUSE.pattern}"
)
# Numbers in these would pass for people.
_ODD_MULTIPLE = re.compile(
    r"\b(in (tens|hundreds|lakhs?|crores?|billions)|e[nm] mil(liers|lions|es|lones|hares|hoes))\b"
)
_TOTAL = re.compile(
    r"t|btsx|sex btsx|both( genders)?|overall|everyone|national|nationwide|(grand )?totale?|tous|todos|ambos"
    r"|ensemble|deux sexes|ambos (os )?sexos|semua"
    r"|(all|total|whole|general|entire) populations?|(age ?group )?years ?all"
    r"|all (races|ethnicities|races ethnicities|sexes|genders|areas|regions|(\w+ )?(categories|groups))"
)
_BLANK = re.compile(r"[\W_]*|#?n[./]?a\.?|nan|null|not applicable", re.IGNORECASE)
_SEX_CODES = {
    "women": r"f|w|(sex )?fmle|woman|femmes?|feminin[oe]?|femenino|mujer(es)?|mulher(es)?|perempuan",
    "men": r"m|(sex )?mle|man|hommes?|masculin[oe]?|hombres?|homens|laki laki",
}
_SEX_COLUMN = re.compile(r"sex|gender|dim ?\d")
_AGE_COLUMN = re.compile(r"\b(ages?|agegrp|agegroup|edad|idade)\b(?! (standard|adjust))")
_ANY_COLUMN = re.compile(
    r"((sub ?)?group|population|characteristic\w*|dim ?\d|category|title|section)?( \w+)?"
)
_CAUSE_COLUMN = re.compile(r"(cause|disease|condition|infection|pathogen)( name| of death)?")
# With these, a text names people other than those that it mentions, or its numbers are no years of age.
_MISLEADING = re.compile(r"\b(non?|not|exclud\w+|except|other|partners?|born|months?|weeks?|days?|cd4)\b")


class Qualifier(NamedTuple):
    name: str  # its column's header, or "title"; empty for the header over the numbers
    text: str


class Who(NamedTuple):
    sex: str = ALL
    age: str = ALL
    group: str = ALL
    labels: tuple[Qualifier, ...] = ()


def is_blank(text: str) -> bool:
    """Unlike a missing number, "Unknown" is a label: those people are not everyone."""
    return _BLANK.fullmatch(text) is not None


def is_other_cause(label: Qualifier) -> bool:
    return bool(_CAUSE_COLUMN.fullmatch(words(label.name)) or OTHER_CAUSE.search(words(label.text)))


def _coded_band(text: str) -> str:
    """Plain forms of `Y015_049`, `Y15T24`, `Y_GE15` and `AGEGROUP_YEARS15-24`."""
    if found := re.fullmatch(r"(?:y|(?:age ?group )?years) ?(\d+) ?(?:t? ?(\d+)|plus)", words(text)):
        first, last = int(found[1]), int(found[2] or 999)
        return f"{first}+" if last == 999 else f"{first}-{last}"
    return re.sub(r"^Y_?GE(\d+)$", r"\1+", text)


@lru_cache(maxsize=16384)
def _read(qualifier: Qualifier) -> Who:
    name, key = words(qualifier.name), words(qualifier.text)
    if is_blank(qualifier.text):
        return Who()
    if _CAUSE_COLUMN.fullmatch(name):
        return Who() if re.fullmatch(r"hiv|aids|hiv aids|hiv disease", key) else Who(labels=(qualifier,))
    if _TOTAL.fullmatch(key) or (key in (f"all {name}", f"all {name}s") and "key" not in key):
        return Who()
    for sex, codes in _SEX_CODES.items():
        if re.fullmatch(codes, key) and (len(key) > 1 or _SEX_COLUMN.match(name)):
            return Who(sex=sex)
    text = _coded_band(qualifier.text) if re.search(r"\d[\W_t]+\d|plus|ge\d", key) else qualifier.text
    meaning = understand(text)
    if _AGE_COLUMN.search(name):
        if band := ages_of(text.removesuffix(".0")):
            return Who(age=meaning.age if meaning.age.startswith("<") else str(band))
        if not meaning.nameless:
            return Who(age=text)
    if _MISLEADING.search(meaning.rest):
        return Who(labels=(qualifier,))
    age = meaning.age or ALL
    # Under "CD4 count" or "Years on ART", 0-4 is no age.
    aged = _AGE_COLUMN.search(f"{name} {key}") or re.search(
        r"years|adult|child|young|adolesc|men\b|male", key
    )
    unaged = any(map(str.isdigit, age)) and not (aged or _is_general(name))
    understood = meaning.nameless and not unaged
    # Words that a header could do without, such as "HIV" or "Received", still tell rows apart.
    empty = not (meaning.narrows or meaning.age or meaning.unit or meaning.scale != 1)
    if empty and name and not re.search(r"\b(all|total|both|and|estimates?|hiv|people|persons)\b", key):
        understood = False
    labels = () if understood else (qualifier,)
    return Who(meaning.sex or ALL, ALL if unaged else age, meaning.group or ALL, labels)


def _is_general(name: str) -> bool:
    found = _ANY_COLUMN.fullmatch(name)
    return bool(found and (found[1] or not name))


def _within(inner: str, outer: str) -> bool:
    a, b = ages_of(inner), ages_of(outer)
    if a and b:
        return b.first <= a.first and a.end <= b.end
    return bool(a) and understand(outer).nameless  # a band says more than "adults" does


def who_of(qualifiers: Iterable[Qualifier], start: Who) -> Who:
    """All that the qualifiers add to `start`. One that contradicts an earlier one is kept as a label."""
    sex, age, group, labels = start
    for qualifier in qualifiers:
        found = _read(qualifier)
        clash = any(ALL not in (a, b) and a != b for a, b in ((sex, found.sex), (group, found.group)))
        sex, group = (found.sex if sex == ALL else sex), (found.group if group == ALL else group)
        if found.age not in (ALL, age):
            if age == ALL or _within(found.age, age):
                age = found.age
            else:
                clash |= not _within(age, found.age)
        labels += found.labels or ((qualifier,) if clash else ())
    if group == "sex_workers" and sex != ALL:
        group = next(key for key in GROUPS if key.endswith("_sex_workers") and GROUPS[key][1] == sex)
    return Who(sex, age, group, tuple(dict.fromkeys(labels)))


def adds_to(note: str, who: Who) -> bool:
    """Whether a note marks a part of the population that the labels have not."""
    meaning = understand(note)
    sexed = who.sex != ALL or who.group != ALL
    return bool(
        (meaning.sex and not sexed)
        or (meaning.group and who.group == ALL)
        or (meaning.age not in ("", ALL) and who.age == ALL)
        or (narrows(note) and who.group == ALL and not who.labels)
    )


def narrows(text: str) -> bool:
    """Whether prose has a word for a part of a population, other than a sex, an age or a key population."""
    if _ODD_MULTIPLE.search(words(text)):
        return True
    meaning = understand(text)
    said = meaning.rest + (" pregnant" if "pregnant" in meaning.ideas else "")
    if meaning.narrows:
        said = re.sub(r"\bonly\b", "", said)
    elif meaning.rest and re.search(r"\bamong (?!(all )?(people|persons|adults and))", words(text)):
        return True
    return bool(NARROWING.search(said) or re.search(r"\b(key populations?|all causes?)\b", words(text)))
