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
from hivjax.data.meaning import understand
from hivjax.data.roles import ValueColumn, is_label_column, settle_roles
from hivjax.data.sheets import Sheet
from hivjax.data.titles import NOTE
from hivjax.errors import HivjaxError

_HEADER_WITHIN = 200
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)


class NoTable(HivjaxError):
    """The sheet holds no table that can be named. In a workbook, the other sheets are still read."""


class NoYears(NoTable):
    """The sheet holds a table, which could be read if its year were known."""


@dataclass(frozen=True)
class Layout:
    titles: list[str]
    body: list[int]  # the rows that hold data
    labels: dict[str, list[int]]  # columns by role
    censoring: dict[str, int]
    values: list[ValueColumn]
    headers: list[str]  # each column's lowest
    asides: dict[int, str]  # by row, the notes and subheadings among and below the data


def find_layout(sheet: Sheet, *, dated: bool = False) -> Layout:
    """If `dated`, the user has given the year, and the table need not."""
    top, start = _header_rows(sheet, dated)
    headers = _stack_headers(sheet.rows[top:start])
    roles = {i: role for i, parts in enumerate(headers) if parts and (role := _role(parts))}
    names = [parts[-1] if parts else "" for parts in headers]
    body, asides = _body(sheet, top, start, roles)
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
            (unknown if is_label_column(column, cells[i]) else values).append(column)
    if any(column.year for column in values):
        if labels.pop("year", None):  # the corner above the labels of a wide table
            unknown += [ValueColumn(i, "", None, None) for i, role in roles.items() if role == "year"]
        unknown += [column for column in values if not column.year]
        values = [column for column in values if column.year]
    elif not labels["year"]:
        labels["year"] = _year_column(sheet, values + unknown, cells, dated)
        values, unknown = ([c for c in group if [c.index] != labels["year"]] for group in (values, unknown))
    values = settle_roles([sheet.rows[row] for row in body], names, labels, values, unknown)
    for role in ("year", "area", "indicator"):
        if len(labels[role]) > 1:
            raise NoTable(
                f"{sheet.at(start - 1, labels[role][0])} and cell "
                f"{sheet.address(start - 1, labels[role][1])} "
                f"both head a column of {role}s; rename or remove one"
            )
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
    return Layout(titles, body, dict(labels), censoring, _areas_in_headers(paired, labels), names, asides)


def _areas_in_headers(values: list[ValueColumn], labels: dict[str, list[int]]) -> list[ValueColumn]:
    if labels["area"] or labels["code"] or not all(country_code(column.label) for column in values):
        return values
    return [replace(column, label="", area=column.label) for column in values]


def _is_wide_header(row: list[str], below: list[list[str]]) -> bool:
    years = [year for cell in row if (year := split_year(cell)[0])]
    if any(is_number(cell) and not split_year(cell)[0] for cell in row) or NOTE.match(row[0]):
        return False
    if years and not any(map(column_role, row)):
        first = next(i for i, cell in enumerate(row) if split_year(cell)[0])
        if all(parse_year(other[first]) for other in below if any(map(is_number, other))):
            return False  # the years run down, and this row's values only look like years
    named = any(column_role(cell) in ("area", "code", "indicator") for cell in row)
    return len(set(years)) > 1 or (bool(years) and named and sum(map(bool, row)) > 2)


def _header_rows(sheet: Sheet, dated: bool) -> tuple[int, int]:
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
        yearless = [at for at, row in enumerate(rows[:_HEADER_WITHIN]) if _is_yearless_header(row)]
        if not wide and yearless and not dated:
            raise NoYears(f"{sheet} has no years; set as_of to the year that its numbers are for")
        if not (wide := wide or yearless):
            raise NoTable(f"{sheet} has no table; it needs a column headed 'year', or years as headers")
        top, start = wide[0], wide[0] + 1
    # A higher header row leaves the first column empty, or repeats the row below; a title does neither.
    # Nor does a title have subgroups in several cells.
    while top and not any(map(is_number, higher := rows[top - 1])):
        subgroups = [cell for cell in higher[1:] if understand(cell).nameless and understand(cell).narrows]
        if higher[0] not in ("", rows[top][0]) and len(subgroups) < 2:
            break
        top -= 1
    return top, start


def _is_one_year_header(row: list[str]) -> bool:
    return any(map(column_role, row)) and any(split_year(cell)[0] for cell in row)


def _is_yearless_header(row: list[str]) -> bool:
    counted = any(split_bound(cell) == ("value", "") or understand(cell).known for cell in row)
    keyed = any(column_role(cell) in ("area", "code", "indicator", "subgroup") for cell in row)
    return counted and keyed and not any(map(is_number, row))


def _continues_header(row: list[str], above: list[str], keys: list[int]) -> bool:
    """A row of bounds or units has no numbers, and nothing new under the labels."""
    return not any(map(is_number, row)) and all(
        is_missing(row[i]) or row[i] == above[i] or (not above[i] and column_role(row[i])) for i in keys
    )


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


def _body(sheet: Sheet, top: int, start: int, roles: dict[int, str]) -> tuple[list[int], dict[int, str]]:
    """The rows of data, without sums of areas or years and repeats of the header; and those of prose."""
    header = sheet.rows[top:start]
    years = [i for i, role in roles.items() if role == "year"]
    body, asides, remarks = [], {}, {}
    for at in range(start, len(sheet.rows)):
        row = sheet.rows[at]
        if years and parse_year(row[years[0]]):
            body.append(at)
        elif row in header:
            continue
        elif _TOTAL.fullmatch(first := next(filter(None, row))) and any(map(is_number, row)):
            column = row.index(first)
            of_parts = header[-1][column] and (
                roles.get(column, "subgroup") == "subgroup" or list(roles.values()).count("area") > 1
            )
            if of_parts and not years and words(first) == "total" and not _heads_years(sheet, start, column):
                body.append(at)
        elif NOTE.match(first) and sum(map(is_number, row)) <= 1:  # "Source: UNAIDS, 2025" has one
            asides[at] = " ".join(filter(None, row))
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
            elif years:
                remarks[at] = " ".join(filter(None, row))
        else:
            asides[at] = first
    if not body:
        raise NoTable(f"{sheet} has headers but no rows of numbers; check that it was saved whole")
    return body, asides | {at: text for at, text in remarks.items() if at > body[-1]}


def _heads_years(sheet: Sheet, start: int, column: int) -> bool:
    return year_in_column(sheet.rows[start][column]) is not None


def _value_column(index: int, parts: list[str]) -> ValueColumn:
    year, bound, label = None, None, []
    for part in parts:
        found_year, part = split_year(part)
        found_bound, part = split_bound(part)
        year, bound = found_year or year, found_bound or bound
        label.append(part)
    return ValueColumn(index, " ".join(filter(None, label)), year, bound)


def _year_column(
    sheet: Sheet, columns: list[ValueColumn], cells: dict[int, set[str]], dated: bool
) -> list[int]:
    def mostly_years(column: ValueColumn) -> bool:
        return 2 * sum(year_in_column(cell) is not None for cell in cells[column.index]) > len(
            cells[column.index]
        )

    found = [c.index for c in columns if not c.bound and not understand(c.label).known and mostly_years(c)]
    if len(found) != 1 and (found or not dated):
        raise NoTable(f"{sheet} does not say which column holds the years; head it 'year'")
    return found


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
