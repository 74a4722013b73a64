"""What a report holds: sentences, tables and figures."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivjax.report import saved
from hivjax.report.text import cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivjax.core.model import Model


class Report(ABC):
    """Things appear in it in the order in which they are added."""

    def __init__(self, model: "Model", formats: Sequence[str] = ()) -> None:
        """Figures are written in these `formats`, as well as PNG."""
        self.model, self._formats = model, formats
        self._entries: dict[str, list[Any]] = {key: [] for key in saved.LISTS}

    @abstractmethod
    def path(self, name: str) -> Path:
        """Where to write a file or folder of the result."""

    def finding(self, sentence: str, *, first: bool = False) -> None:
        """A plain sentence for the top of the report and the terminal."""
        findings = self._entries["findings"]
        findings.insert(0 if first else len(findings), sentence)

    def diagnostic(self, sentence: str, *, ok: bool = True) -> None:
        """A check on the result. One that is not `ok` is also flagged beside the findings."""
        self._entries["diagnostics"].append({"text": sentence, "ok": bool(ok)})

    def assumption(self, sentence: str) -> None:
        """Something that the result rests on, beyond the model's own values and notes."""
        self._entries["assumptions"].append(sentence)

    def table(
        self,
        name: str,
        table: pd.DataFrame,
        title: str,
        *,
        note: str = "",
        show: str = "report",
        readable: pd.DataFrame | None = None,
    ) -> None:
        """Write tables/NAME.csv, without the index, and a sheet of the workbook.

        Args:
            show: "terminal" (and the report), "report", or "file" for a long table that is only listed.
            readable: What to show in its place, such as fewer columns or an interval in one cell.
        """
        file = self._free_name("tables", name, ".csv")
        text = saved.write_table(table, self.path(file))
        entry = {"file": file, "title": title, "note": note, "show": show, "rows": len(table)}
        if readable is not None:
            entry["readable"] = cells(readable)
        self._entries["tables"].append(entry | {"text_columns": text})

    def figure(self, name: str, figure: "Figure", caption: str) -> None:
        from hivjax.report.style import save

        file = self._free_name("figures", name, ".png")
        for suffix in ("png", *self._formats):
            save(figure, self.path(file.removesuffix("png") + suffix), suffix)
        self._entries["figures"].append({"file": file, "caption": caption})

    def _free_name(self, group: str, name: str, suffix: str) -> str:
        """Safe on any file system, those that ignore case included."""
        stem = re.sub(r"[^\w+-]+", "_", name).strip("_")[:80] or "unnamed"
        taken = {each.casefold() for each in self._entries["files"]}
        names = (f"{group}/{stem}{f'-{n}' * (n > 1)}{suffix}" for n in range(1, len(taken) + 2))
        return next(each for each in names if each.casefold() not in taken)
