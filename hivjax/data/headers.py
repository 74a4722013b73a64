"""What a header says about its column: a role, a year, a bound."""

import re
from functools import lru_cache

from hivjax.data.cells import parse_year, words
from hivjax.data.meaning import understand

_PLACE = (
    r"(area|country|entity|location|geography|geo|region|economy|setting|ref area|geographic area"
    r"|country (or )?\w+|geo name short)"
)
_ROLES = {
    "code": r"code|fips|iso ?(alpha)? ?[23]?( alpha)?( code)?|alpha 3 code|spatial dim value code"
    rf"|{_PLACE} (code|id|iso ?3?)",
    # Bookkeeping, which says nothing of who is counted.
    "ignored": r"ignored?|dataflow|formatted|precision|rank|level rank|sdrid|is (total|preferred"
    r"|latest year)|(indicator|characteristic|sort|display|row|column) order"
    r"|(alpha 2|numeric|dhs country|sdmx|m49) code|fact value (numeric.*|translation id)|date modified"
    r"|parent .*|survey year label|lat(itude)?|lon(g|gitude)?|url|link",
    "use": r"(used?|included?)( data)? (in|for)( the)? fit(ting)?",
    # Prose, which may.
    "note": r"((\w+ )?(foot ?)?notes?|(fact )?comments?|remarks?|(data )?sources?|citation|references?)"
    r"|(value|location|loc|period|area|indicator|survey|dim\d|dim time|dim geo code) (type|level)( name| id)?"
    r"|obs(ervation)? (status|conf\w*)|flags?|time period .+|characteristic category|freq(uency)?"
    r"|(updated|modified|created|entered|checked|extracted)( \w+)?",
    "year": r"years?|yr|(calendar|report|reporting|survey) year|time( period)?|period|date|annee"
    r"|ano|jahr|tahun"
    r"|dim time|year id",
    "area": rf"{_PLACE}( name)?|countries|pays|pais",
    "indicator": r"(indicator|series|variable|measure)( name)?|indicators|indicador|indicateur",
    "indicator_code": r"(indicator|series) (code|g ?id|id)",
    "unit": r"units?|unit (of )?measure(ment)?|metric( name)?|fact value uo ?m|unidad|unite|satuan",
    "multiplier": r"(unit )?mult(iplier)?|scale|magnitude",
    "sample_size": r"sample( size)?|(data )?denominator (un)?weighted|data denominator|unweighted n",
    "first_age": r"age (min|from|start|lower)|(min|start|lower) age",
    "last_age": r"age (max|to|end|upper)|(max|end|upper) age",
    "subgroup": r"sub ?group|group|(current )?age( group| grp| band| range)?( name)?|(sex|gender"
    r"|cause)( name)?"
    r"|race( ethnicity)?|transmission category|dim\d|label|key population|kp|variant|scenario|stratum"
    r"|(\w+ )?quintile|wave|round|quarter|month|week",
}
# Spaces between words are optional, for headers such as "COUNTRYNAME".
_ROLE_PATTERNS = {
    role: re.compile(re.sub(r"(?<=[a-z()]) (?=[a-z(])", " ?", pattern)) for role, pattern in _ROLES.items()
}

_GAP = r"[\s_.:,()\[\]-]"
_INTERVAL = rf"(?:{_GAP}*(?:estimates?|bounds?|limit|value|[cu]i|95 ?%?))*"
_BOUNDS = {
    "lower": rf"(?:[cu]i{_GAP}*)?(?:lower|low|lo|lb|lcl|lci|min|minimum){_INTERVAL}",
    "upper": rf"(?:[cu]i{_GAP}*)?(?:upper|high|hi|ub|ucl|uci|max|maximum){_INTERVAL}",
    "value": rf"(?:(?:central|point|best|data|obs){_GAP}*)?(?:estimates?|values?|val|median|valor|valeur)",
}
# "High risk" is not a bound, so a bound that comes first must be spelt out.
_LEADING = {"lower": r"lower|low(?=.(?:estimate|bound))", "upper": r"upper|high(?=.(?:estimate|bound))"}
_BOUND_PATTERNS = [
    (role, re.compile(rf"(?:^|[\s_.:,-]+[(\[]?|[(\[])(?:{pattern})[)\]]?$", re.IGNORECASE))
    for role, pattern in _BOUNDS.items()
] + [
    (role, re.compile(rf"^(?:{pattern}){_INTERVAL}[\s_.:,-]+", re.IGNORECASE))
    for role, pattern in (_LEADING | {"value": "estimate"}).items()
]
_AFTER_YEAR = r"(?:[\s_.]+(?P<after>\D.*))?"
_YEAR_FIRST = re.compile(rf"(?P<before>)(?:x|y|yr)?(?P<year>\d{{4}}){_AFTER_YEAR}", re.IGNORECASE)
_YEAR_LATER = re.compile(rf"(?P<before>\D+)[\s_](?P<year>\d{{4}}){_AFTER_YEAR}")
_ID = re.compile(
    r"(?:(.*?) )?(?:val )?(?:g ?id|id|idx|index|(?:value )?code|no)|(?:id|code|kode|cod|codigo) (.+)"
)
_LONGEST_HEADER = 500


def header_words(header: str) -> str:
    """Exports run words together, as in "IsTotal" and "LocID"."""
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))


def id_stem(header: str) -> str | None:
    """ "sex" from "sex_id"; None if the header is no id's."""
    key = header_words(header[:_LONGEST_HEADER])
    found = _ID.fullmatch(re.sub(r"^(?!covid|\w*[aou]id$(?<!dataid))(\w{3,})id$", r"\1 id", key))
    return found and (found[1] or found[2] or "")


def is_id_of(header: str, other: str) -> bool:
    """Whether `other` heads the column that spells out these ids, as "Location" does for "LocID"."""
    stem = id_stem(header)
    return bool(stem) and id_stem(other) is None and f" {stem}" in f" {header_words(other)}"


@lru_cache(maxsize=4096)
def column_role(header: str) -> str | None:
    """The role of a column of labels, such as "year" or "area"; None if the header names none."""
    key = header_words(header)
    return next((role for role, pattern in _ROLE_PATTERNS.items() if pattern.fullmatch(key)), None)


@lru_cache(maxsize=4096)
def split_bound(text: str) -> tuple[str | None, str]:
    """("lower", "deaths") from "deaths_lower"; the role is None if the text names none."""
    text = re.sub(r"(?i)^([cu]i)(?=low|high|upp)", r"\1 ", text)
    for role, pattern in _BOUND_PATTERNS if len(text) <= _LONGEST_HEADER else ():
        if match := pattern.search(text):
            return role, (text[: match.start()] + text[match.end() :]).strip()
    return None, text


def split_year(text: str) -> tuple[int | None, str]:
    """(1990, "lower") from "1990_lower". The rest must be a bound, note or indicator: titles have years."""
    match = _YEAR_FIRST.fullmatch(text) or _YEAR_LATER.fullmatch(text[:_LONGEST_HEADER])
    if match and (year := parse_year(match["year"])):
        rest = " ".join(filter(None, (match["before"], match["after"])))
        label = split_bound(rest)[1]
        if not label or column_role(rest) in ("ignored", "note") or understand(label).known:
            return year, rest
    if not re.search(r"\d[-/.]\d+[-/.]\d", text) and (year := parse_year(text)):
        return year, ""
    return None, text


def censored_role(header: str) -> str | None:
    """Which number a column of `<` and `>` belongs to: "lower" for "lower_censoring"."""
    match = re.fullmatch(r"(?:(value|lower|upper) )?censoring", words(header))
    return (match[1] or "value") if match else None
