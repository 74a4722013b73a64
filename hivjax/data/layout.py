"""Where a sheet's table starts, and what each column holds.

Long and wide tables are one case: a number's year, indicator, subgroup and bound may each be written
above it, in the headers, or beside it, in a column of labels.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from hivjax.data.areas import country_code
from hivjax.data.cells import is_missing, is_number, parse_year, words, year_in_column
from hivjax.data.headers import censored_role, column_role, split_bound, split_year
from hivjax.data.indicators import understand
from hivjax.data.sheets import Sheet
from hivjax.errors import HivjaxError

_HEADER_WITHIN = 200
_NOTE = re.compile(r"#(?!\S+[!?]$|N/A)|\*|(sources?|(foot)?notes?|data from|last updated)\b", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)


class NoTable(HivjaxError):
    """The sheet holds no table that can be named. In a workbook, the other sheets are still read."""


@dataclass(frozen=True)
class ValueColumn:
    index: int
    label: str  # the headers, less the year and the bound
    year: int | None
    bound: str | None
    area: str = ""


@dataclass(frozen=True)
class Layout:
    titles: list[str]
    body: list[int]  # the rows that hold data
    labels: dict[str, list[int]]  # columns by role
    censoring: dict[str, int]
    values: list[ValueColumn]


def find_layout(sheet: Sheet) -> Layout:
    top, start = _header_rows(sheet)
    headers = _stack_headers(sheet.rows[top:start])
    roles = {i: role for i, parts in enumerate(headers) if parts and (role := _role(parts))}
    body = _body(sheet, top, start, roles)
    cells = {i: {sheet.rows[row][i] for row in body} for i in range(len(headers))}
    cells = {i: {cell for cell in column if not is_missing(cell)} for i, column in cells.items()}

    labels: dict[str, list[int]] = defaultdict(list)
    censoring, values, unknown = {}, [], []
    for i, parts in enumerate(headers):
        if i in roles:
            labels[roles[i]].append(i)
        elif parts and (role := censored_role(parts[-1])):
            censoring[role] = i
        elif parts or cells[i]:
            column = _value_column(i, parts)
            named = column.year or column.bound or understand(column.label).known
            (values if named or any(map(is_number, cells[i])) else unknown).append(column)
    if any(column.year for column in values):
        if labels.pop("year", None):  # the corner above the labels of a wide table
            unknown += [ValueColumn(i, "", None, None) for i, role in roles.items() if role == "year"]
        unknown += [column for column in values if not column.year]
        values = [column for column in values if column.year]
    elif not labels["year"]:
        labels["year"] = [_year_column(sheet, values + unknown, cells)]
        values, unknown = ([c for c in group if [c.index] != labels["year"]] for group in (values, unknown))
    for column in unknown:
        if role := _role_from_cells(column, cells[column.index], labels):
            labels[role].append(column.index)
    for role in ("year", "area", "indicator"):
        _keep_one(sheet, start - 1, role, labels)

    values = _drop_companions(values, labels)
    paired = _pair_bounds(sheet, top, start, [column for column in values if headers[column.index]])
    for column in values:
        if not headers[column.index]:
            row = next(row for row in body if is_number(sheet.rows[row][column.index]))
            raise NoTable(
                f"{sheet.at(row, column.index)} has no header; name its column, "
                "or put quotes round numbers that contain the delimiter"
            )
    if not values:
        raise NoTable(f"{sheet} has no column of numbers; give it years and values under a header row")
    titles = [" ".join(filter(None, row)) for row in sheet.rows[:top]]
    return Layout(titles, body, dict(labels), censoring, _areas_in_headers(paired, labels))


def _areas_in_headers(values: list[ValueColumn], labels: dict[str, list[int]]) -> list[ValueColumn]:
    if labels["area"] or labels["code"] or not all(country_code(column.label) for column in values):
        return values
    return [replace(column, label="", area=column.label) for column in values]


def _is_wide_header(row: list[str], below: list[list[str]]) -> bool:
    years = [year for cell in row if (year := split_year(cell)[0])]
    if any(is_number(cell) and not split_year(cell)[0] for cell in row) or _NOTE.match(row[0]):
        return False
    if years and not any(map(column_role, row)):
        first = next(i for i, cell in enumerate(row) if split_year(cell)[0])
        if all(parse_year(other[first]) for other in below if any(map(is_number, other))):
            return False  # the years run down, and this row's values only look like years
    named = any(column_role(cell) in ("area", "code", "indicator") for cell in row)
    return len(set(years)) > 1 or (bool(years) and named and sum(map(bool, row)) > 2)


def _header_rows(sheet: Sheet) -> tuple[int, int]:
    """The first header row and the first row of data."""
    rows = sheet.rows
    for at, row in enumerate(rows[:_HEADER_WITHIN]):
        filled = [cell for cell in row if cell]
        has_numbers = any(map(is_number, filled))
        if _is_wide_header(row, rows[at + 1 : at + 6]) or (
            len(filled) > 1 and not has_numbers and any(column_role(cell) == "year" for cell in filled)
        ):
            top, start = at, at + 1
            keys = [i for i, cell in enumerate(row) if column_role(cell)] or [0]
            while start < len(rows) and _continues_header(rows[start], row, keys):
                start += 1
            break
        numbers = [cell for cell in filled if is_number(cell) or is_missing(cell) or parse_year(cell)]
        headed = at and not any(map(is_number, rows[at - 1]))
        if (
            headed
            and len(numbers) > 1
            and any(map(year_in_column, numbers))
            and 2 * len(numbers) >= len(filled)
        ):
            top, start = at - 1, at  # the year column has no header that we know
            break
    else:
        # One year alone in a row could be a title, so this is tried last.
        wide = [at for at, row in enumerate(rows[:_HEADER_WITHIN]) if _is_one_year_header(row)]
        if not wide:
            raise NoTable(f"{sheet} has no table; it needs a column headed 'year', or years as headers")
        top, start = wide[0], wide[0] + 1
    # A higher header row leaves the first column empty, or repeats the row below; a title does neither.
    while top and rows[top - 1][0] in ("", rows[top][0]) and not any(map(is_number, rows[top - 1])):
        top -= 1
    return top, start


def _is_one_year_header(row: list[str]) -> bool:
    return any(map(column_role, row)) and any(split_year(cell)[0] for cell in row)


def _continues_header(row: list[str], above: list[str], keys: list[int]) -> bool:
    """A row of bounds or units has no numbers, and nothing new under the labels."""
    return not any(map(is_number, row)) and all(is_missing(row[i]) or row[i] == above[i] for i in keys)


def _stack_headers(rows: list[list[str]]) -> list[list[str]]:
    """Each column's headers from the top down. A merged cell reaches right to the next header."""
    stacks: list[list[str]] = []
    reach = [""] * len(rows)
    for cells in zip(*rows, strict=True):
        column = ["" if is_missing(cell) else cell for cell in cells]
        for level, cell in enumerate(column):
            if cell and cell != reach[level]:
                reach[level:] = [cell] + [""] * (len(rows) - level - 1)
        own = list(dict.fromkeys(filter(None, column)))
        stacks.append(list(dict.fromkeys(filter(None, reach))) if own else [])
        reach[-1] = ""
        if own and column_role(own[-1]):
            reach = [""] * len(rows)
    return stacks


def _role(parts: list[str]) -> str | None:
    return column_role(split_year(parts[-1])[1])


def _body(sheet: Sheet, top: int, start: int, roles: dict[int, str]) -> list[int]:
    """The rows of data, without notes, totals and repeats of the header."""
    header = sheet.rows[top:start]
    years = [i for i, role in roles.items() if role == "year"]
    body = []
    for at in range(start, len(sheet.rows)):
        row = sheet.rows[at]
        if years and parse_year(row[years[0]]):
            body.append(at)
        elif row in header or _is_note(row):
            continue
        elif any(is_number(cell) or (cell and is_missing(cell)) for cell in row):
            body.append(at)
        elif re.match(r"\d{4}[ ;,|]+[<>]?\d", row[0]):
            raise HivjaxError(
                f"{sheet.at(at, 0)} is not split into columns; use the delimiter of the other rows"
            )
        elif sum(map(bool, row)) > 1:
            if any(column_role(cell) == "year" for cell in row):
                raise HivjaxError(f"{sheet.at(at, 0)} starts a second table; give each its own sheet or file")
            if not years and any(map(country_code, row[:4])):
                body.append(at)  # an area with no values
    if not body:
        raise NoTable(f"{sheet} has headers but no rows of numbers; check that it was saved whole")
    return body


def _is_note(row: list[str]) -> bool:
    """A note may hold one number, as when "Source: UNAIDS, 2025" is cut at its comma."""
    first = next(filter(None, row))
    return bool(_TOTAL.fullmatch(first) or (_NOTE.match(first) and sum(map(is_number, row)) <= 1))


def _value_column(index: int, parts: list[str]) -> ValueColumn:
    year, bound, label = None, None, []
    for part in parts:
        found_year, part = split_year(part)
        found_bound, part = split_bound(part)
        year, bound = found_year or year, found_bound or bound
        label.append(part)
    return ValueColumn(index, " ".join(filter(None, label)), year, bound)


def _year_column(sheet: Sheet, columns: list[ValueColumn], cells: dict[int, set[str]]) -> int:
    def mostly_years(column: ValueColumn) -> bool:
        return 2 * sum(year_in_column(cell) is not None for cell in cells[column.index]) > len(
            cells[column.index]
        )

    found = [c.index for c in columns if not c.bound and not understand(c.label).known and mostly_years(c)]
    if len(found) != 1:
        raise NoTable(f"{sheet} does not say which column holds the years; head it 'year'")
    return found[0]


def _role_from_cells(column: ValueColumn, cells: set[str], labels: dict[str, list[int]]) -> str | None:
    """The role of a column of text whose header is missing or not known."""
    if not cells or all(map(is_number, cells)):
        return None
    if all(not split_bound(cell)[1] for cell in cells):
        return "subgroup"  # estimate, low and high in rows of their own
    if not labels["indicator"] and any(understand(split_bound(cell)[1]).known for cell in cells):
        return "indicator"
    places = not column.label or 2 * sum(country_code(cell) is not None for cell in cells) > len(cells)
    if places and not labels["code"] and 2 * sum(map(_is_code, cells)) > len(cells):
        return "code"
    if places and not labels["area"]:
        return "area"
    if all((meaning := understand(cell)).nameless and (meaning.sex or meaning.age) for cell in cells):
        return "subgroup"
    return None


def _is_code(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z]{3}|(UNA|OWID_)[A-Z_]+|[A-Z_]*\d[A-Z\d_]*", text))


def _keep_one(sheet: Sheet, header: int, role: str, labels: dict[str, list[int]]) -> None:
    """Of two columns with one role, a region gives way to a country and a date to a year."""
    columns = labels[role]
    if len(columns) > 1:
        vague = ("region", "region name", "date", "time", "period", "measure")
        columns = labels[role] = [i for i in columns if words(sheet.rows[header][i]) not in vague] or columns
    if len(columns) > 1:
        raise NoTable(
            f"{sheet.at(header, columns[0])} and cell {sheet.address(header, columns[1])} "
            f"both head a column of {role}s; rename or remove one"
        )


def _drop_companions(values: list[ValueColumn], labels: dict[str, list[int]]) -> list[ValueColumn]:
    """Leave out row numbers, and the ids and copies that exports put beside `indicator` and `value`."""
    values = [c for c in values if c.index or c.year or c.bound or words(c.label) not in ("", "no", "id")]
    if labels["indicator"] and any(c.bound == "value" and not c.label for c in values):
        return [c for c in values if (meaning := understand(c.label)).nameless or meaning.known]
    return values


def _owner(sheet: Sheet, header: int, bound: ValueColumn, values: list[ValueColumn]) -> ValueColumn | None:
    """The estimate of a bare `low` or `high`: the only one, or the one that the pair directly follows."""
    estimates = [column for column in values if column.bound in (None, "value")]
    if len({column.label for column in estimates}) <= 1:
        return estimates[0] if estimates else None
    at = values.index(bound) - (2 if bound.bound == "upper" else 1)
    run = [column.bound or "value" for column in values[max(at, 0) : at + 3]]
    if run != ["value", "lower", "upper"]:
        raise HivjaxError(
            f"{sheet.at(header, bound.index)} could be a bound of several columns; "
            "head it with its series, as in 'deaths_lower'"
        )
    return values[at]


def _pair_bounds(sheet: Sheet, top: int, start: int, values: list[ValueColumn]) -> list[ValueColumn]:
    """Give each bound the label of the estimate that it belongs to."""
    estimates = [column for column in values if column.bound in (None, "value")]
    spelling = {words(column.label): column.label for column in estimates}
    sizes = Counter((words(column.label), column.year) for column in values)
    paired = []
    for column in values:
        key = words(column.label)
        if column.bound in ("lower", "upper"):
            headed = (
                start - top > 1
                and sheet.rows[start - 2][column.index]
                and sheet.rows[start - 1][column.index]
            )
            if key in spelling:
                column = replace(column, label=spelling[key])
            elif headed and sizes[key, column.year] == 1 and understand(column.label).age:
                column = replace(column, bound="value")  # a stray label under a subgroup of its own
            elif not key and (owner := _owner(sheet, start - 1, column, values)):
                column = replace(column, label=owner.label)
        paired.append(column)
    seen: dict[tuple[str, int | None, str], int] = {}
    for column in paired:
        first = seen.setdefault((column.label, column.year, column.bound or "value"), column.index)
        if first != column.index:
            raise NoTable(
                f"{sheet.at(start - 1, column.index)} repeats the header of cell "
                f"{sheet.address(start - 1, first)}; head each column with its indicator"
            )
    return paired
