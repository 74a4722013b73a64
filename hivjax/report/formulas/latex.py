"""A derivation as a LaTeX document, in ASCII and with the standard packages only."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from hivjax.report.description import describe_model
from hivjax.report.formulas.layout import PAGE, Typesetter
from hivjax.report.formulas.markup import Display, Passage, Typeset, respelt, width
from hivjax.report.latex_text import escaped, typeset_numbers
from hivjax.report.text import number
from hivjax.symbolic.derivation import Derivation
from hivjax.units import plural, unit_name

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath,array,graphicx,longtable}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\jot}{1.2ex}
\setlength{\tabcolsep}{4pt}
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{#1}}
\begin{document}
\raggedright"""
_COLUMNS = {"value": 2, "unit": 2, "description": 3.6, "source": 2.6}  # shares of the width
_TABLES = {"parameter": "Parameters", "state": "States, with their starting values", "control": "Controls"}
_MOST_LISTED = 36  # cells of one name


def document(
    derivation: Derivation, typeset: Sequence[Typeset] | None = None, title: str | None = None
) -> str:
    layout, model = Typesetter(derivation.notation), derivation.model
    parts = [_PREAMBLE, rf"{{\LARGE {escaped(title or model.description or model.name)}\par}}"]
    unit = plural(unit_name(model.time_unit))
    about = f"Derived by hivjax from the flows of {model.name}. Time is in {unit}."
    parts.append(escaped(about + f" Source: {model.source}" * bool(model.source)))
    for chapter in typeset or layout.typeset(derivation.chapters):
        parts.append(rf"\section{{{escaped(chapter['title'])}}}".replace("R0", "$R_0$"))
        parts.append(_passages(chapter["passages"]))
    return "\n\n".join([*parts, *_tables(derivation, layout), "\\end{document}\n"])


def _mathematics(text: str, room: float = PAGE, slack: float = 1.5) -> str:
    """What cannot be broken, such as a very long name, is made smaller."""
    spelt = respelt(text, lambda each: escaped(each, math.inf))
    return (
        rf"\resizebox{{{room:.1f}em}}{{!}}{{$\displaystyle {spelt}$}}"
        if width(text) > room + slack
        else spelt
    )


def _passages(passages: Sequence[Passage]) -> str:
    """No blank line stands before a display, where it would leave a gap."""
    text = ""
    for passage, before in zip(passages, [{}, *passages], strict=False):
        if "displays" in passage:
            text += _aligned(passage["displays"])
            continue
        parts = passage.get("sentence", [])
        sentence = "".join(
            f"${_mathematics(each)}$" if i % 2 else _spaced(each) for i, each in enumerate(parts)
        )
        text += "\n" * ("sentence" in before) + sentence + "\n"
    return text.rstrip()


def _spaced(text: str) -> str:
    return " " * text.startswith(" ") + escaped(text) + " " * text.endswith(" ")


def _aligned(displays: Sequence[Display]) -> str:
    left = min(max(width(each["left"]) for each in displays), PAGE / 3)
    rows = []
    for display in displays:
        first, *rest = (_mathematics(" ".join(line), PAGE - left - 1) for line in display["lines"])
        rows += [
            f"{_mathematics(display['left'], left)} &= {first}",
            *(rf"&\quad {{}} {each}" for each in rest),
        ]
    return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}\n"


def _tables(derivation: Derivation, layout: Typesetter) -> Iterator[str]:
    described = describe_model(derivation.model, {})["values"]
    yield r"\clearpage\section{Symbols and values}"
    for kind, title in _TABLES.items():
        rows = [each for row in described if row["kind"] == kind for each in _rows(row, derivation, layout)]
        if rows:
            yield _table(title, rows)


def _rows(row: dict[str, Any], derivation: Derivation, layout: Typesetter) -> Iterator[dict[str, Any]]:
    name, model = row["name"], derivation.model
    yield row | {"symbol": layout.printer(derivation.notation.symbols[name]), "unit": row["units"]}
    if row["kind"] != "control":
        values = model.values[model.system.values.rows(name)]
        if len(values) <= _MOST_LISTED and values.min() < values.max():
            for cell, value in zip(derivation.notation.cells(name), values, strict=True):
                yield {"symbol": layout.printer(cell), "value": number(value, 6)}


def _table(title: str, rows: Sequence[dict[str, Any]]) -> str:
    """Symbols get the room that they need, and the columns of text that are in use share the rest."""
    widest = min(max(4, *(width(row["symbol"]) for row in rows)), PAGE / 3)
    used = {
        key for row in rows for key in _COLUMNS if row.get(key) or (key == "source" and row.get("assumed"))
    }
    shares = {key: share for key, share in _COLUMNS.items() if key in used}
    unit = (PAGE - 1 - widest) / max(sum(shares.values()), 5)
    ems = {key: share * unit for key, share in shares.items()}

    def cell(row: dict[str, Any], key: str) -> str:
        text, longest = row.get(key, ""), int(ems[key] / 0.55)
        if key == "source" and row.get("assumed"):
            return r"\textbf{assumed} " + escaped(text.removeprefix("assumed").lstrip(":;,"), longest)
        return typeset_numbers(text) if key == "value" else escaped(text, longest)

    columns = "".join(f"L{{{each:.1f}em}}" for each in (widest, *ems.values()))
    lines = [
        rf"\begin{{longtable}}[l]{{{columns}}}",
        rf"\multicolumn{{{1 + len(ems)}}}{{l}}{{\textbf{{{title}}}}} \\[1ex] \hline",
        " & ".join(["symbol", *ems]) + r" \\ \hline \endhead",
    ]
    for row in rows:
        symbol = f"${_mathematics(row['symbol'], widest, slack=0)}$"
        lines.append(" & ".join([symbol, *(cell(row, key) for key in ems)]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{longtable}"])
