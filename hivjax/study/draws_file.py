"""Reading a CSV file of draws."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.errors import HivjaxError
from hivjax.files import from_text
from hivjax.report.saved import read_csv
from hivjax.report.text import split_names


def read_draws_file(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise HivjaxError(f"there is no file of draws {path}; check its name")
    options: dict[str, Any] = {"skipinitialspace": True, "index_col": False}
    try:
        header = read_csv(path, header=None, nrows=1, dtype=str, keep_default_na=False, **options).iloc[0]
        if len(names := split_names(",".join(header), ",")) < len(header):  # I[FSW,acute] with no quotes
            options |= {"header": None, "skiprows": 1, "names": names}
        # A row that is longer than the header, as decimal commas make it, would otherwise be cut short.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = read_csv(path, **options).rename(columns=str.strip)
    except (ValueError, pd.errors.ParserWarning) as error:
        raise HivjaxError(
            f"{path} cannot be read ({error}); save it as UTF-8 CSV with decimal points"
        ) from None
    if "chain" in table:
        return table.drop(columns=["chain", "draw"], errors="ignore")
    if "draw" in table:
        column = list(table).index("draw")
        labels = read_csv(path, usecols=[column], dtype=str, keep_default_na=False, **options).iloc[:, 0]
        labels = labels.str.strip()
        for label in labels.tail(1):
            if label.lower() in ("total", "grand total", "sum", "mean", "average", "median"):
                raise HivjaxError(f"{path} ends with a row named {label!r}, which is no draw; remove it")
        # Labels such as 007, 1.10 and NA are text, though pandas would take them for numbers and a gap.
        if table["draw"].dtype.kind not in "iuf" or labels.tolist() != [*map(str, table["draw"].tolist())]:
            table["draw"] = labels.map(from_text)
    return table
