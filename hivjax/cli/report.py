from pathlib import Path
from typing import Annotated

from typer import Argument, echo


def report(folder: Annotated[Path, Argument(metavar="FOLDER", help="A finished result folder.")]) -> None:
    """Make a folder's report.html and tables.xlsx again.

    Only the folder is read: nothing is solved, and its model file is not run.
    """
    from hivjax.files import write_whole
    from hivjax.report.page import render_report
    from hivjax.report.saved import REPORT, WORKBOOK, open_result
    from hivjax.report.workbook import render_workbook
    from hivjax.study.transaction import locked

    open_result(folder)  # leave no lock file in a folder that is not ours
    with locked(folder):
        result = open_result(folder)
        write_whole(folder / REPORT, render_report(result).encode())
        write_whole(folder / WORKBOOK, render_workbook(result))
    echo(f"Wrote {folder / REPORT} and {folder / WORKBOOK}.")
