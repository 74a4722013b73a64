"""Whether shares are percentages or fractions, where a sheet does not say."""

import math
import statistics
from collections import defaultdict

from hivjax.data.indicators import Indicator
from hivjax.data.meaning import PERCENT, understand
from hivjax.data.records import Record
from hivjax.errors import warn

_OF_THE_CASCADE = ("diagnosed_percent", "on_art_percent", "suppressed_percent")


def settle_shares(
    records: list[Record], marked: set[Indicator], proportions: set[Indicator], unit: str | None
) -> list[Record]:
    """`marked` series say "%" or "percent", and `proportions` say that. `unit` is the user's option."""
    kinds = {r.series for r in records}
    kinds = {
        s for s in kinds if s.scale == 1 and s.measure and (s.unit == PERCENT or s.measure == "prevalence")
    }
    columns: dict[bool, list[Record]] = defaultdict(list)
    for record in records:
        if record.series in kinds and not record.value.percent:
            columns[record.series in marked].append(record)
    changes: dict[Indicator, Indicator] = {}
    for is_marked, shares in columns.items():
        top = max(shares, key=lambda record: record.value.value)
        largest, series = top.value.value, {record.series for record in shares}
        said = f"{top.place} is the largest share there"
        if unit and understand(unit).unit == PERCENT:
            scale = understand(unit).scale if largest <= 1 else 1.0
        elif not 0 < largest <= 1:
            scale = 1.0
            if largest > 100:
                continue
        elif not is_marked and (series & proportions or _are_fractions(shares)):
            scale = 100.0
            warn(
                f"{said}, so they are read as fractions, and this as {100 * largest:g} %; if "
                "not, set unit to '%'"
            )
        else:
            if largest < 1 and any(each.measure.startswith(_OF_THE_CASCADE) for each in series):
                warn(f"{said}, and is read as {largest:g} %; if they are fractions, set unit to 'fraction'")
            elif not is_marked:
                warn(f"{said}, and has no unit; set unit to '%' or 'fraction'")
            continue
        changes |= {
            s: s._replace(unit=PERCENT, scale=scale) for s in series if s.unit != PERCENT or scale != 1
        }
    return (
        [r._replace(series=changes[r.series]) if r.series in changes else r for r in records]
        if changes
        else records
    )


def _are_fractions(shares: list[Record]) -> bool:
    if any(r.series.measure.startswith(_OF_THE_CASCADE) and 0.2 < r.value.value < 1 for r in shares):
        return True
    surveys = [r for r in shares if r.sample_size > 0 and 0 < r.value.value < 1]
    # Read as a percentage, a survey's interval would be ten times as wide as its sample allows a fraction's.
    widths = [
        (r.upper.value - r.lower.value) / (4 * math.sqrt(r.value.value * (1 - r.value.value) / r.sample_size))
        for r in surveys
        if r.upper.value > r.lower.value
    ]
    if widths:
        return statistics.median(widths) < 4
    return bool(surveys) and statistics.median(r.value.value * r.sample_size / 100 for r in surveys) < 0.9
