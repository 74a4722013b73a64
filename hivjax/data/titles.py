"""What the prose round a table says about its numbers: titles, notes, and the sheet's and file's names.

A title's sex, ages and key population apply to the rows below. One with other unknown words is kept as a
label, unless it reads as a heading for the document. A place other than the area asked for is a label too.
A multiplier applies only to counts, and only to those that it names, if any. One that is not known, such as
"in lakhs", is kept as a label.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from hivjax.data.areas import country_code
from hivjax.data.cells import words
from hivjax.data.meaning import multipliers, understand
from hivjax.data.who import OTHER_CAUSE, Qualifier, Who, adds_to, narrows, who_of

NOTE = re.compile(r"#(?!\S+[!?]$|N/A)|\*|(sources?|(foot)?notes?|data from|last updated)\b", re.IGNORECASE)
# Their numbers would pass for ages.
_DATES = re.compile(
    r"https?://\S+|\d+([-/.:])\d+\1\d+(T[\d:.]+Z?)?|\d+:\d+|\b(19|20)\d\d([-/]\d\d(\d\d)?)?\b"
    r"|\b(table|figure|annex|page|version|sheet)s? ?\d[\d.-]*",
    re.IGNORECASE,
)
# A title with one of these is about the document, and its unknown words are likely to be so too.
_DOCUMENT = re.compile(
    r"\b(report(ed)?|export(ed)?|download(ed)?|generated|created|prepared|printed|updated|extract(ed)?"
    r"|accessed|sources?|ministry|department|office|institute|programme|unaids|unicef|copyright"
    r"|council|commission|agency|confidential|draft|made up|example|sample|database|indicators)\b"
)
_IDLE = re.compile(
    rf"{_DOCUMENT.pattern}|\b(a|an|at|as|by|for|from|to|or|per|title|table|data|figures|values|statistics"
    r"|csv|tsv|details|summary|overview|results|trends?|series|time|yearly|year|date|last|latest|uncertainty|bounds|aids"
    r"|epidemic|epidemiological|epidemiology|national|global|country|countries|regions?|area|world|health"
    r"|development|surveillance|surveys?|testing|test|treat|treatment|care|cascade|deaths|infections"
    r"|model(l?ed)?|inputs?|outputs?|spectrum|burden|progress|towards?|targets?|key|over|impact|prevention"
    r"|response|profile|situation|calibration|vih|sida|d[eou]|del|au|en|e[lmt]|l[ae]s?"
    r"|projections|provisional|final|only|groups?|gender|(mon|tues|wednes|thurs|fri|satur|sun)day|[ap]m"
    r"|(jan|febr)uary|march|april|may|june|july|august|(septem|octo|novem|decem)ber|\d+)\b"
)
_PLACE = re.compile(
    r"\b(?:in|for|of) ((?:the )?[A-ZÀ-Þ][\w'-]+(?: [A-ZÀ-Þ][\w'-]+)*)\b(?<!ers)(?<!nts)(?<!sts)(?<!ees)"
)
# "Estimates for children are not available" may be about other series, or a gap in this one.
_OF_OTHERS = re.compile(r"\b(not (yet )?(available|published|shown)|unavailable)\b")
# "Includes children" widens, and marks no part.
_WIDENS = re.compile(r"(?<!not )\binclud(es?|ing) (children|infants|pregnant women)[ .]*$", re.IGNORECASE)
_LOCAL = re.compile(r"\b(for|in|covers?) (\w+ ){1,3}(county|district|province|city)\b|\bsub ?national\b")
_IN_A_NAME = re.compile(
    r"\b(urban|rural|pregnant|antenatal|anc|prisons?|drivers|truckers|miners|fisher\w+|migrants?|refugees?"
    rf"|donors|military|students|agyw|femmes|hommes|enfants|mujeres|hombres|mulheres|homens)\b|{OTHER_CAUSE.pattern}"
)
_BAND = r"[1-6]?[05]-[1-9][49]"  # of ages, which a version or a month and day seldom look like
_LONGEST = 500


class Prose(NamedTuple):
    qualifiers: tuple[Qualifier, ...] = ()
    unit: str = ""
    doubtful: bool = False  # it has words that were neither understood nor kept
    place: str = ""  # one that it names, over a table with no areas


def _undated(text: str) -> str:
    return " ".join(_DATES.sub(" ", text[:_LONGEST]).split())


def _without_countries(text: str) -> str:
    parts = text.split()
    for size in range(min(6, len(parts)), 0, -1):
        for at in range(len(parts) - size + 1):
            phrase = " ".join(parts[at : at + size])
            if len(phrase) > 3 and country_code(phrase):
                return _without_countries(" ".join(parts[:at] + parts[at + size :]))
    return text


def _stated_unit(text: str) -> str:
    meaning = understand(text)
    return text if multipliers(text) or meaning.unit not in ("", "people", "cases") else ""


def _who(text: str, name: str) -> tuple[Qualifier, ...]:
    meaning = understand(text)
    parts = (meaning.group, meaning.sex, "" if meaning.age == "all" else meaning.age)
    return tuple(Qualifier(name, part) for part in parts if part)


def read_title(title: str, areas: frozenset[str], name: str = "title") -> Prose:
    """`areas` are the words of the table's own areas. A table with none may be of any place."""
    # Exports list what was selected between bars, where "All races" says nothing.
    parts = (part.strip(' "') for part in title.split("|"))
    text = _undated(
        ", ".join(
            part
            for part in parts
            if who_of([Qualifier("", part)], Who()).labels or "|" not in title or understand(part).narrows
        )
    )
    meaning, unit = understand(text), _stated_unit(text)
    placeless = text if areas else _PLACE.sub(" ", text)
    rest = _without_countries(understand(placeless).rest)
    unknown = " ".join(word for word in _IDLE.sub(" ", rest).split() if word not in areas)
    if narrows(text) or (unknown and not _DOCUMENT.search(words(text))):
        return Prose((Qualifier(name, text.strip(" ,.:-")),), unit)
    places = [] if areas else [p for p in _PLACE.findall(text) if _IDLE.sub("", understand(p).rest).strip()]
    doubtful = bool(unknown) or (meaning.scale >= 1e3 and not multipliers(text))
    return Prose(_who(text, name) if meaning.narrows else (), unit, doubtful, next(iter(places), ""))


def subject(title: str) -> str:
    """A title less its number, dates, country and "by sex": what may be left is an indicator."""
    text = re.sub(
        r"\bby( (sex|gender|age|group|year|country|and))+\b", " ", _undated(title).replace(",", " ")
    )
    return _without_countries(re.sub(r"(?<=\d) (?=000\b)", "", " ".join(text.split())))


def read_name(text: str, name: str) -> Prose:
    """A sheet's or a file's name is mostly codes, so only what is recognised counts."""
    text = re.sub(rf"(?<![\d-])(?={_BAND}(?![\d-]))", " ages ", text)
    text = re.sub(r"\b(sw|tg|rate|count)\b", " ", words(_undated(text.replace("_", " "))))
    if not re.search(r"\b(ages?|aged|adults|children|(wo)?men)\b|^[\d ]+(plus)?$", text):
        text = re.sub(r"\b\d\d?\b", " ", text)
    found = _IN_A_NAME.search(text)
    kept = (Qualifier(name, found[0]),) if found else ()
    scale = re.search(r"(?<!per )(?<!\d )\b(thousand|million)s?\b", text)
    who = (q._replace(name="age") if re.fullmatch(_BAND, q.text) else q for q in _who(text, name))
    return Prose((*who, *kept), scale[0] if scale else "")


@lru_cache(maxsize=4096)
def read_note(note: str) -> Prose:
    """The short sentences of a note that mark a part of the population; longer ones discuss methods."""
    sentences = [_undated(each) for each in re.split(r"(?<=[a-z)])[.;] ", note[: 4 * _LONGEST])]
    short = [each for each in sentences if len(each.split()) <= 20 and not _OF_OTHERS.search(each)]
    parts = (each for each in short if adds_to(_WIDENS.sub("", each), Who()))
    kept = tuple(Qualifier("note", each.strip(" #*.")) for each in parts)
    units = [
        each
        for each in short
        if multipliers(each) or understand(each).scale == 100 or understand(each).unit.startswith("per")
    ]
    unclear = (
        _LOCAL.search(words(each)) or (re.search(r"(?i)\b(thousand|million)s\b", each) and each not in units)
        for each in sentences
    )
    long = (understand(each).narrows for each in sentences if each not in short)
    return Prose(kept, "; ".join(units), any(long) or any(unclear))
