"""A result's tables in LaTeX, as the report shows them, for a manuscript."""

from collections.abc import Sequence

from hivjax.report.latex_text import escaped, typeset_numbers
from hivjax.report.saved import Result

MAX_ROWS = 500
_PREAMBLE = r"""% Run LaTeX twice: longtable lines up the headings on the second run.
\documentclass[a4paper]{article}
\usepackage[landscape,margin=15mm]{geometry}
\usepackage{array,longtable}
\begin{document}
\small"""
_PAGE, _GAP, _NARROWEST = 150, 3, 10  # letters across a page, between columns, and in one that wraps


def render_tables(result: Result) -> str:
    """A document that compiles as it is, with an environment for each table that can be copied out."""
    parts = [_PREAMBLE]
    for entry in result.manifest["tables"]:
        if entry["show"] != "file":
            note, length = entry["note"], result.length(entry)
            note += f" These are the first {MAX_ROWS} of {length:,} rows." * (length > MAX_ROWS)
            parts.append(_table(entry["title"], note, *result.shown(entry, MAX_ROWS)))
    return "\n\n".join([*parts, "\\end{document}\n"])


def _table(
    title: str, note: str, headings: Sequence[str], numeric: Sequence[bool], rows: Sequence[Sequence[str]]
) -> str:
    headings = [each.replace("_", " ") for each in headings]
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    fitting = (n for n in range(_PAGE, _NARROWEST, -1) if sum(min(n, w) + _GAP for w in widths) <= _PAGE)
    widest = next(fitting, _NARROWEST)

    def column(width: int, is_number: bool) -> str:
        if width > widest:
            side = "left" if is_number else "right"
            return rf">{{\ragged{side}\arraybackslash}}p{{{0.5 * widest:.1f}em}}"
        return "r" if is_number else "l"

    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(typeset_numbers, cells)) + r" \\"

    return "\n".join(
        [
            rf"\begin{{longtable}}{{{''.join(map(column, widths, numeric))}}}",
            rf"\caption{{{escaped(f'{title}. {note}')}}} \\ \hline",
            rf"{row(headings)} \hline \endfirsthead",
            rf"\hline {row(headings)} \hline \endhead",
            *map(row, rows),
            r"\hline",
            r"\end{longtable}",
        ]
    )
