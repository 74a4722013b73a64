import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from hivjax.cli import options
from hivjax.errors import HivjaxError

_Out = Annotated[Path, Option("--out", metavar="FILE", help="The .xlsx or .csv file to write.")]
_Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace a file that is there, unless it is an input.")
]


def programmes(
    source: options.Source,
    out: _Out = Path("programmes.xlsx"),
    sets: options.Sets = None,
    overwrite: _Overwrite = False,
) -> None:
    """Write a model's programmes as a spreadsheet, to fill in and give to plan."""
    from hivjax.execution.progress import track
    from hivjax.study.inputs import reads
    from hivjax.study.reading import fit_folder, load_study

    study = load_study(source, sets)
    if out.suffix.lower() not in (".xlsx", ".csv") or out.is_dir():
        raise HivjaxError(f"--out {out} is no spreadsheet; give a file's name that ends in .xlsx or .csv")
    if reads(source, study, out):
        raise HivjaxError(f"{out} is an input of {source}, and would be lost; choose another --out")
    if os.path.lexists(out) and not overwrite:
        raise HivjaxError(f"{out} already exists; choose another --out, or add --overwrite")

    with track(f"Writing {out}"):
        from hivjax.study.building import build_model
        from hivjax.study.programmes import build_programmes
        from hivjax.study.programmes_template import write_template

        model = build_model(study)
        found = build_programmes(study, model)
        write_template(out, model, found)
    content = ", ".join(found) if found else f"an example, since {model.name} has no programmes of its own"
    # A model that is made to be fitted describes no country until it is.
    needs_fit = (
        model.calibration is not None and not fit_folder(source) and not (study.plan and study.plan.fit)
    )
    plan = shlex.join(["hivjax", "plan", "FIT" if needs_fit else source, "--programmes", str(out)])
    echo(f"Wrote {out}, with {content}.\nFill it in, then add your years and budget to: {plan}")
    if needs_fit:
        echo(f"FIT is the folder from: {shlex.join(['hivjax', 'fit', source])} --data FILE --out FIT")
