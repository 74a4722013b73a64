from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from hivjax.cli import options


def data(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="CSV, xlsx or PJNZ files, as downloaded.")],
    area: options.Area = None,
    indicator: options.Indicator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    prefer: options.Prefer = None,
    columns: options.Columns = None,
    translate: options.Translate = None,
    unit: options.Unit = None,
    as_of: options.AsOf = None,
) -> None:
    """List the areas, indicators and years in data files."""
    from hivjax.data import describe_data

    reading = {
        "indicator": indicator,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "prefer": prefer,
    }
    echo(describe_data(files, area, **reading, **options.described(columns, translate, unit, as_of)))
