"""Whether shares are percentages or fractions, where a sheet does not say.

Unmarked shares that are all at most 1 are fractions if they are headed "proportion", include a step of the
cascade above 0.2, or have sample sizes that fit only a fraction. Otherwise they stay as written. Either way
there is a warning. In a sheet with too many shares over 1, each measure is judged alone.
"""

import math
import statistics
from collections import defaultdict

from hivjax.data.indicators import Indicator
from hivjax.data.meaning import PERCENT, understand
from hivjax.data.records import Record, Share

_OF_THE_CASCADE = ("diagnosed_percent", "on_art_percent", "suppressed_percent")
_STRAYS = 0.05  # of a sheet's fractions may be over 1: slips, or counts over too small a denominator

# The factor that gives percentages, or None to leave them be; and what to tell the user.
_Verdict = tuple[float | None, Share | None]


def settle_shares(
    records: list[Record], marked: set[Indicator], proportions: set[Indicator], unit: str | None
) -> list[Record]:
    """`marked` series say "%" or "percent", and `proportions` say that. `unit` is the user's option."""
    kinds = {r.series for r in records}
    kinds = {
        s for s in kinds if s.scale == 1 and s.measure and (s.unit == PERCENT or s.measure == "prevalence")
    }
    told = understand(unit).scale if unit and understand(unit).unit == PERCENT else None
    columns: dict[bool, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        if record.series in kinds and not record.value.percent:
            columns[record.series in marked][record.series.measure].append(record)
    verdicts: dict[Indicator, _Verdict] = {}
    for is_marked, measures in columns.items():
        together = [record for shares in measures.values() for record in shares]
        headed = any(record.series in proportions for record in together)
        shared = _of_small(together, is_marked, headed, told)
        for shares in measures.values():
            verdict = shared or _beside_percentages(shares, is_marked, headed, told)
            verdicts |= dict.fromkeys((record.series for record in shares), verdict)
    return [_settled(r, *verdicts[r.series]) if r.series in verdicts else r for r in records]


def _of_small(shares: list[Record], is_marked: bool, headed: bool, told: float | None) -> _Verdict | None:
    """None if too many are over 1 for them all to be fractions."""
    small = [record for record in shares if record.value.value <= 1]
    strays = len(shares) - len(small)
    if strays > (0 if is_marked else _STRAYS * len(shares)):
        return None
    if told:
        return told, None
    largest = max(record.value.value for record in small)
    if largest <= 0:
        return 1.0, None
    if not is_marked and (headed or _are_fractions(small)):
        return 100.0, Share.FRACTION
    if strays:
        return None
    if largest < 1 and any(map(_is_of_cascade, shares)):
        return None, Share.SMALL
    return None, None if is_marked else Share.UNSTATED


def _beside_percentages(shares: list[Record], is_marked: bool, headed: bool, told: float | None) -> _Verdict:
    """One measure of a sheet that has larger shares. It takes more than a header to make these fractions."""
    values = [record.value.value for record in shares]
    # A prevalence under 1 % is common, so one that says "%" is believed.
    believed = is_marked and not _is_of_cascade(shares[0])
    if not believed and (verdict := _of_small(shares, is_marked, False, told)):
        return (1.0, Share.SMALL) if verdict[0] is None and verdict[1] else verdict
    if max(values) > 100 and not told:
        return None, None
    small = [record for record in shares if 0 < record.value.value <= 1]
    hinted = headed or told == 100 or _are_fractions(small)
    return 1.0, Share.SMALL if not is_marked and hinted and 2 * len(small) >= len(shares) else None


def _settled(record: Record, scale: float | None, note: Share | None) -> Record:
    series = record.series
    if record.value.percent:
        return record
    if scale == 100 and record.value.value > 1:
        # It may be a percentage or a slip, so it is neither scaled nor left in the series.
        series = series._replace(indicator=f"{series.indicator}_unit_unclear", unit="", measure="")
        return record._replace(series=series._replace(standard=False), share=Share.STRAY)
    if scale and (series.unit, series.scale) != (PERCENT, scale):
        series = series._replace(unit=PERCENT, scale=scale)
    return record if series is record.series and not note else record._replace(series=series, share=note)


def _is_of_cascade(record: Record) -> bool:
    return record.series.measure.startswith(_OF_THE_CASCADE)


def _are_fractions(shares: list[Record]) -> bool:
    if any(_is_of_cascade(r) and 0.2 < r.value.value < 1 for r in shares):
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
