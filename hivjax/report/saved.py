"""The result folder's format, and reading a finished one. docs/result-folder.md describes it."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TextIO

from hivjax.errors import HivjaxError
from hivjax.files import as_text, from_text
from hivjax.report.text import cells

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
MANIFEST = "result.json"  # put in place last: a folder without it is not a result
UNFINISHED = "unfinished"
STUDY, DRAWS, REPORT, WORKBOOK = "study.toml", "draws.csv", "report.html", "tables.xlsx"
LATEX, FORMULAS = "formulas.tex", "formulas.json"
LATEX_TABLES = "tables.tex"
LISTS = ("findings", "diagnostics", "warnings", "assumptions", "tables", "figures", "files")


@dataclass(frozen=True)
class Result:
    """A result folder and its manifest."""

    folder: Path
    manifest: dict[str, Any]

    def file(self, name: str) -> Path:
        """A file that the manifest names. It must lie inside the folder, which may have come from anyone."""
        path = self.folder / PurePosixPath(name)
        if self.folder.resolve() not in path.resolve().parents:
            raise HivjaxError(
                f"{self.folder / MANIFEST} names {name!r}, outside its folder; run the study again"
            )
        return path

    def shown(self, entry: dict[str, Any], rows: int) -> tuple[list[str], list[bool], list[list[str]]]:
        """The first rows of a table, as `text.cells` gives them."""
        headings, numeric, body = entry.get("readable") or cells(self.table(entry, rows))
        return headings, numeric, body[:rows]

    @staticmethod
    def length(entry: dict[str, Any]) -> int:
        """The rows that there are to show."""
        return len(entry["readable"][2]) if "readable" in entry else entry["rows"]

    def table(self, entry: dict[str, Any], rows: int | None = None) -> "pd.DataFrame":
        text = entry["text_columns"]
        try:
            table = read_csv(
                self.file(entry["file"]),
                dtype=dict.fromkeys(map(as_text, text), str),
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                nrows=rows,
            ).rename(columns=from_text)
            return table.assign(**{name: table[name].fillna("").map(from_text) for name in text})
        except (FileNotFoundError, KeyError, ValueError) as error:
            raise HivjaxError(
                f"{self.folder / entry['file']} is missing or damaged; restore it, or run the study again"
            ) from error


def open_result(folder: str | Path) -> Result:
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        if (folder / UNFINISHED).is_dir():
            raise HivjaxError(f"{folder} is unfinished; run the command that began it again, to go on")
        raise HivjaxError(
            f"{folder} is not a result folder (it has no {MANIFEST}); give one that --out wrote"
        )
    return Result(folder, read_manifest(folder / MANIFEST))


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_text("utf-8"))
        version = int(manifest["format"])
        whole = version > FORMAT or all(isinstance(manifest[key], list) for key in LISTS)
    except (ValueError, KeyError, TypeError):
        version, manifest, whole = 0, {}, False
    if not whole:
        raise HivjaxError(f"{path} is damaged, or was not written by hivjax; use another folder")
    if version > FORMAT:
        raise HivjaxError(
            f"{path} has format {version}, and this hivjax reads up to {FORMAT}; upgrade hivjax"
        )
    return manifest


def read_csv(path: Path, **options: Any) -> "pd.DataFrame":
    """With every digit, which pandas must be asked for before 3.1."""
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    return pd.read_csv(path, **options)


def write_table(table: "pd.DataFrame", path: Path | TextIO) -> list[str]:
    """The one CSV writer: numbers keep every digit, and text stays text. Returns the columns of text."""
    table = table.rename(columns=str)
    text = [name for name in table if table[name].dtype.kind not in "biuf"]
    safe = {name: table[name].astype("category").map(as_text, na_action="ignore") for name in text}
    table = table.assign(**safe).rename(columns=as_text)
    # Python may leave a lone carriage return unquoted, and what follows it would then start a row.
    words = [*table.columns, *(word for column in safe.values() for word in column.unique())]
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in str(word) for word in words) else csv.QUOTE_MINIMAL
    table.to_csv(path, index=False, lineterminator="\n", quoting=quoting)
    return text
