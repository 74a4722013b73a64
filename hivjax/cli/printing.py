"""Results in the terminal, as plain text that can be piped or pasted."""

import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path

from typer import echo, style

from hivjax.report.saved import REPORT, open_result

_MAX_ROWS = 40


def show_result(folder: Path) -> None:
    """A finished folder's main tables, findings and diagnostics. Its warnings were shown as they arose."""
    result = open_result(folder)
    for entry in result.manifest["tables"]:
        if entry["show"] == "terminal":
            show_table(entry["title"], *result.shown(entry, _MAX_ROWS))
            if (more := result.length(entry) - _MAX_ROWS) > 0:
                echo(f"... and {more} more rows in {folder / entry['file']}")
            show_text(entry["note"])
    echo()
    for finding in result.manifest["findings"]:
        show_text(finding)
    for check in result.manifest["diagnostics"]:
        show_text(("" if check["ok"] else "Poor: ") + check["text"])
    echo(f"\nWrote {folder}. Open {folder / REPORT} to read the report.")


def show_table(
    title: str, headings: Sequence[str], numeric: Sequence[bool], rows: Sequence[Sequence[str]]
) -> None:
    """No cell is ever cut short: a table wider than the terminal wraps."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    echo("\n" + style(title, bold=True))
    for row in (headings, ["-" * width for width in widths], *rows):
        padded = (
            text.rjust(w) if right else text.ljust(w)
            for text, w, right in zip(row, widths, numeric, strict=True)
        )
        echo("  ".join(padded).rstrip())


def show_text(text: str) -> None:
    if text:
        echo(
            textwrap.fill(text, min(shutil.get_terminal_size((110, 0)).columns, 110), break_on_hyphens=False)
        )
