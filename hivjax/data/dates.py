"""The year of a table that has none, from elsewhere in its file."""

import re

from hivjax.data.sheets import Sheet

_YEAR = r"(?:19|20)\d\d"
# "Estimates for 2021", but no citation's year, and no end of a span.
_STATED = re.compile(
    rf"\b(?:for|as (?:of|at)|refers? to|(?:estimates?|figures|values|numbers) in) "
    rf"(?:the )?(?:(?:year|end of|end|mid)[ -])?({_YEAR})\b(?! ?(?:[-–/]|to|and|,) ?\d)",
    re.IGNORECASE,
)
_IN_A_NAME = re.compile(rf"(?<!\d)({_YEAR})(?:[01]\d[0-3]\d)?(?!\d)")


def year_in_notes(sheet: Sheet, book: list[Sheet]) -> tuple[int, str] | None:
    """The one year that other sheets give for this one, in rows that start with its name, and where."""
    found: dict[int, str] = {}
    for other in book:
        for row in other.rows if other is not sheet else ():
            if next(filter(None, row), "").casefold().rstrip(":") == sheet.name.casefold():
                years = (int(year) for cell in row for year in _STATED.findall(cell))
                found |= dict.fromkeys(years, f"the note on it in sheet {other.name!r}")
    return found.popitem() if len(found) == 1 else None


def year_in_name(sheet: Sheet) -> tuple[int, str] | None:
    for name, where in ((sheet.name, "the sheet's name"), (sheet.path.stem, "the file's name")):
        if years := set(_IN_A_NAME.findall(name)):
            return (int(years.pop()), where) if len(years) == 1 else None
    return None
