from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from hivjax.cli.options import option
from hivjax.errors import HivjaxError


def report(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="A finished result folder.")],
    export: Annotated[list[str] | None, option("--export", "latex", "Also write tables.tex.")] = None,
) -> None:
    """Make a folder's report.html and tables.xlsx again.

    Only the folder is read: nothing is solved, and its model file is not run.
    """
    from hivjax.files import write_whole
    from hivjax.report.latex_tables import render_tables
    from hivjax.report.page import render_report
    from hivjax.report.saved import LATEX_TABLES, REPORT, WORKBOOK, open_result
    from hivjax.report.text import listing
    from hivjax.report.workbook import render_workbook
    from hivjax.study.transaction import list_as_ours, locked

    if others := [each for each in export or () if each != "latex"]:
        raise HivjaxError(
            f"report can export only latex, not {others[0]!r}; "
            "for figures as pdf or svg, run the study again with --export"
        )
    open_result(folder)  # leave no lock file in a folder that is not ours
    with locked(folder):
        result = open_result(folder)
        made = {REPORT: render_report(result).encode(), WORKBOOK: render_workbook(result)}
        if export:
            made[LATEX_TABLES] = render_tables(result).encode("ascii")
            list_as_ours(folder, LATEX_TABLES)
        for name, content in made.items():
            write_whole(folder / name, content)
    echo(f"Wrote {listing(str(folder / name) for name in made)}.")
