"""Which names and codes mean the same place."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

from hivjax.data.cells import words
from hivjax.errors import HivjaxError, suggest

_WORLD = "WLD"
_WORLD_CODES = {_WORLD, "OWID_WRL", "03M49WLD"}
_SPELLED_OUT = {"st": "saint", "rep": "republic", "dem": "democratic", "peoples": "people"}

# Former and everyday names that ISO 3166 does not list.
_OTHER_NAMES = {
    _WORLD: ["World", "Global"],
    "BRN": ["Brunei"],
    "CIV": ["Ivory Coast"],
    "COD": ["DR Congo", "DRC", "Congo-Kinshasa"],
    "COG": ["Congo-Brazzaville"],
    "CPV": ["Cape Verde"],
    "FSM": ["Micronesia"],
    "GBR": ["UK"],
    "HKG": ["Hong Kong SAR, China"],
    "LAO": ["Lao PDR"],
    "MKD": ["Macedonia", "The former Yugoslav Republic of Macedonia"],
    "MMR": ["Burma"],
    "PSE": ["Palestine", "West Bank and Gaza"],
    "RUS": ["Russia"],
    "SWZ": ["Swaziland"],
    "TLS": ["East Timor", "Timor"],
    "TUR": ["Turkey"],
    "VEN": ["Venezuela, RB"],
}


class Label(NamedTuple):
    """An area as one file writes it."""

    name: str
    code: str


def _name_key(name: str) -> frozenset[str]:
    """Word order is dropped, so that "Korea, Rep." is "Republic of Korea"."""
    return frozenset(_SPELLED_OUT.get(word, word) for word in words(name).split()) - {"the", "of", "and"}


@cache
def _countries() -> tuple[dict[frozenset[str], str], dict[str, str], frozenset[str]]:
    """ISO alpha-3 codes by name and by any code, and every word of the names."""
    import pycountry

    names = {name: code for code, others in _OTHER_NAMES.items() for name in others}
    by_code: dict[str, str] = dict.fromkeys(_WORLD_CODES, _WORLD)
    for country in pycountry.countries:
        fields: dict[str, str] = dict(country)
        code = fields["alpha_3"]
        names |= {fields[kind]: code for kind in ("name", "official_name", "common_name") if kind in fields}
        by_code |= {code: code, fields["alpha_2"]: code, fields["numeric"].lstrip("0"): code}
    spellings = frozenset(word for name in names for word in name.casefold().replace(",", "").split())
    return {_name_key(name): code for name, code in names.items()}, by_code, spellings


def country_code(text: str) -> str | None:
    """The ISO alpha-3 code of a country's name or alpha-3 code."""
    by_name, by_code, _ = _countries()
    is_code = len(text) >= 3 and not words(text).isdigit()
    return by_name.get(_name_key(text)) or (
        by_code.get(words(text).upper().replace(" ", "_")) if is_code else None
    )


def is_country_word(word: str) -> bool:
    """Whether a word, with its accents, is part of a country's name."""
    return word.casefold() in _countries()[2]


def _country_of(label: Label) -> str | None:
    if not label.code:
        return country_code(label.name)
    # A short code counts only if the name agrees: Georgia with code GA or 13 is the US state.
    coded = _countries()[1].get(label.code.upper().lstrip("0"))
    agrees = coded and (not label.name or coded == country_code(label.name))
    return country_code(label.code) or (coded if agrees else None)


def unify(labels: Iterable[Label]) -> dict[Label, Label]:
    """Map each label to the one that stands for its place: the first name met, and the ISO code.

    Regions with different codes stay apart whatever their names, since publishers draw them differently.
    """
    labels = list(dict.fromkeys(labels))
    codes_of = defaultdict(set)
    for label in labels:
        if label.code:
            codes_of[words(label.name)].add(label.code.upper())
    places: dict[str, Label] = {}
    unified = {}
    for label in labels:
        code = _country_of(label) or label.code.upper()
        if not code and len(namesakes := codes_of[words(label.name)]) == 1:
            (code,) = namesakes
        unified[label] = places.setdefault(code or words(label.name), Label(label.name or code, code))
    return unified


def find(wanted: str, unified: Mapping[Label, Label]) -> Label | None:
    """The place with this name or code, in any letter case."""
    country = country_code(wanted) or (_countries()[1].get(wanted.upper()) if wanted.isalpha() else None)
    folded = wanted.casefold()
    for matches in (
        lambda label, place: folded in (label.code.casefold(), place.code.casefold()),
        lambda label, place: folded == label.name.casefold(),
        lambda label, place: words(wanted) == words(label.name) or place.code == country,
    ):
        found = list(dict.fromkeys(place for label, place in unified.items() if matches(label, place)))
        if len(found) > 1:
            choices = " or ".join(f"{place.code or place.name!r}" for place in found)
            raise HivjaxError(f"area {wanted!r} names {len(found)} different places; ask for {choices}")
        if found:
            return found[0]
    return None


def not_found(wanted: str, unified: Mapping[Label, Label], files: str) -> HivjaxError:
    names = list(dict.fromkeys(label.name or label.code for label in unified if any(label)))
    # The nearest spelling to a real country is another country, which is no help.
    hint = "that country has no rows there" if country_code(wanted) else suggest(wanted, names)
    return HivjaxError(f"area {wanted!r} is not in {files}; {hint}")
