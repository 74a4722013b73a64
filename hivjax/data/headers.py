"""What a header says about its column: a role, a year, a bound."""

import re

from hivjax.data.cells import parse_year, words
from hivjax.data.indicators import understand

_PLACE = r"(area|country|entity|location|geography|geo|region|economy|setting|ref area|country (or )?\w+)"
_ROLES = {
    "code": rf"code|fips|iso ?(alpha)? ?[23]?( code)?|{_PLACE} (code|id|iso ?3?)|spatial dim value code",
    "ignored": r"((foot ?)?notes?|comments?|remarks?|(data )?sources?|formatted|data denominator|language)"
    r"|parent .*|.* (type|level)|(subgroup|dim\d|data source) .*(code|id)",
    "year": r"years?|yr|(calendar|report|reporting) year|time( period)?|period|date|annee|ano|jahr|tahun",
    "area": rf"{_PLACE}( name)?|countries|pays|pais",
    "indicator": r"(indicator|series|variable)( name)?|indicators|measure",
    "indicator_code": r"(indicator|series) (code|g ?id|id)",
    "unit": r"units?|unit of measure|metric",
    "subgroup": r"sub ?group|group|age( group)?|sex|gender|race( ethnicity)?|transmission category|dim\d",
}
_ROLE_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}

_GAP = r"[\s_.:,()\[\]-]"
_INTERVAL = rf"(?:{_GAP}*(?:estimates?|bounds?|limit|value|[cu]i|95 ?%?))*"
_BOUNDS = {
    "lower": rf"(?:[cu]i{_GAP}*)?(?:lower|low|lo|lb|lcl|lci|min|minimum){_INTERVAL}",
    "upper": rf"(?:[cu]i{_GAP}*)?(?:upper|high|hi|ub|ucl|uci|max|maximum){_INTERVAL}",
    "value": rf"(?:(?:central|point|best|data|obs){_GAP}*)?(?:estimates?|values?|val)",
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
_LONGEST_HEADER = 500


def column_role(header: str) -> str | None:
    """The role of a column of labels, such as "year" or "area"; None if the header names none."""
    key = words(header)
    return next((role for role, pattern in _ROLE_PATTERNS.items() if pattern.fullmatch(key)), None)


def split_bound(text: str) -> tuple[str | None, str]:
    """("lower", "deaths") from "deaths_lower"; the role is None if the text names none."""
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
        if not label or column_role(rest) == "ignored" or understand(label).known:
            return year, rest
    if not re.search(r"\d[-/.]\d+[-/.]\d", text) and (year := parse_year(text)):
        return year, ""
    return None, text


def censored_role(header: str) -> str | None:
    """Which number a column of `<` and `>` belongs to: "lower" for "lower_censoring"."""
    match = re.fullmatch(r"(?:(value|lower|upper) )?censoring", words(header))
    return (match[1] or "value") if match else None
