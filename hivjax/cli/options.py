"""Options that commands share, so that each has one name and one meaning.

Those that a study file also holds default to None, which leaves the file's value in force.
"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hivjax.errors import HivjaxError


def option(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, show_default=False)


Source = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A catalogue name, a model's .py file, a study's .toml file, or a fit's or result's folder.",
    ),
]
Out = Annotated[Path, Option("--out", metavar="FOLDER", help="The result folder to write.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an earlier result there, but no input or other file.")
]
Sets = Annotated[
    list[str] | None,
    option(
        "--set",
        "NAME=VALUE",
        "Change a value (beta=0.003, 'treat[FSW]=0.5') or a study key (economics.discount=0.03). Repeatable.",
    ),
]
Draws = Annotated[int | None, option("--draws", "N", "How many sets of values to draw.")]
Seed = Annotated[int | None, option("--seed", "N", "The random seed.  [default: 0]")]
Design = Annotated[str | None, option("--design", "lhs|sobol|random", "How to draw.  [default: lhs]")]
Strategies = Annotated[
    list[str] | None, option("--strategy", "NAME", "A strategy such as u1+u3. Repeatable.  [default: all]")
]
Method = Annotated[
    str | None,
    option("--method", "sweep|gradient|newton", "How to optimise.  [default: sweeps, then Newton steps]"),
]
Tolerance = Annotated[
    float | None, option("--tolerance", "X", "The relative error allowed in an optimum.  [default: 1e-5]")
]
Intervals = Annotated[
    int | None, option("--intervals", "N", "The control grid's size.  [default: found by trial]")
]
MaxIterations = Annotated[
    int | None, option("--max-iterations", "N", "The cap for each optimum.  [default: 2000]")
]
Export = Annotated[
    list[str] | None,
    option("--export", "pdf|svg|latex", "Also write the figures as PDF or SVG, or tables.tex. Repeatable."),
]

Device = Annotated[str | None, option("--device", "cpu|gpu", "Where to compute.  [default: a GPU if found]")]
Precision = Annotated[
    str | None, option("--precision", "float64|float32", "The floats to compute in.  [default: float64]")
]
Threads = Annotated[int | None, option("--threads", "N", "CPU threads.  [default: one a core]")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Send the work to this Dask scheduler.")]

Area = Annotated[str | None, option("--area", "NAME", "A country or region, by name or ISO code.")]
Indicator = Annotated[str | None, option("--indicator", "NAME", "What a file holds, if it does not say.")]
Decimal = Annotated[str | None, option("--decimal", ".|,", "The decimal mark, if it is in doubt.")]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The text encoding, such as cp1252.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]
Prefer = Annotated[str | None, option("--prefer", "FILE", "The file that wins where two disagree.")]
Columns = Annotated[
    list[str] | None,
    option("--column", "HEADER=MEANING", "What a column holds, as in tahun=year. Repeatable."),
]
Translate = Annotated[
    list[str] | None,
    option("--translate", "TEXT=MEANING", "What a cell or title means, as in Homens=men. Repeatable."),
]
Unit = Annotated[
    str | None, option("--unit", "UNIT", "Such as thousands or fraction, if a file does not say.")
]
AsOf = Annotated[int | None, option("--as-of", "YEAR", "The year of a table that has none.")]


def described(
    columns: list[str] | None, translate: list[str] | None, unit: str | None, as_of: int | None
) -> dict[str, Any]:
    """The flags that describe a data file, as arguments of `read_data`."""
    given: dict[str, Any] = {"unit": unit, "as_of": as_of}
    for key, flag, texts in (("columns", "--column", columns), ("translate", "--translate", translate)):
        pairs = [text.rpartition("=") for text in texts or ()]
        for old, mark, new in pairs:
            if not (old.strip() and new.strip()):
                raise HivjaxError(
                    f"{flag} is {old + mark + new!r}; write the file's text, '=' and its meaning"
                )
        given[key] = {old: new for old, _, new in pairs} or None
    return given
