"""A PJNZ's results as records."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from hivjax.data.areas import Label
from hivjax.data.cells import Number
from hivjax.data.indicators import PEOPLE, standard_series
from hivjax.data.records import Extract, Record
from hivjax.data.sheets import Sheet
from hivjax.data.spectrum.archive import unpack


def read_pjnz(path: Path) -> list[Extract]:
    import pycountry

    members = unpack(path)
    text = (members[".dp"] + members[".pjn"]).decode("utf-8", "replace")

    def rows(tag: str) -> list[list[str]]:
        start = text.find(f"\n<{tag}>")
        block = text[start + 1 : text.find("\n<", start + 1)] if start > 0 else ""
        return [row[3:] for row in csv.reader(io.StringIO(block, newline=""))]

    years = range(int(rows("FirstYear MV2")[2][0]), int(rows("FinalYear MV2")[2][0]) + 1)
    version = float(re.split(" ", rows("ValidVers MV")[2][0])[0])
    last = 1900 + int(float(rows("ValidDate MV")[2][0]) / 365.25) - 1
    country = dict(pycountry.countries.get(numeric=rows("Projection Parameters")[2][0].zfill(3)) or {})
    area = Label(country.get("common_name", country["name"]), country["alpha_3"])
    sheet, absent = Sheet(path, "", ",", [[""]], [1]), Number(math.nan)
    timing = "mid-year" if version < 6.2 else "end of year"
    women = 84 if rows("BigPop MV3") else 246
    blocks = {
        "population": (rows("BigPop MV3") or rows("BigPop MV2"), [*range(3, 84), *range(women, women + 81)]),
        "plhiv": (rows("HIV MV"), [2]),
        "new_infections": (rows("NewInfections MV"), [2]),
        "aids_deaths": (rows("AidsDeathsByAge MV2"), range(3, 165)),
        "on_art": (rows("OnART MV"), [2]),
    }
    records = []
    for name, (block, wanted) in blocks.items():
        totals = np.array([block[row][: len(years)] for row in wanted], float).sum(0).tolist()
        series = standard_series(name, PEOPLE)
        records += [
            Record(area, series, y, Number(v), absent, absent, sheet, 0, 0, timing=timing, projected=y > last)
            for y, v in zip(years, totals, strict=True)
        ]
    return [Extract(records, [area], False)]
