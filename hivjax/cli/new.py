import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from hivjax.errors import HivjaxError


def new(folder: Annotated[Path, Argument(metavar="[FOLDER]", help="Where to write them.")] = Path()) -> None:
    """Write a starter model.py and study.toml, with comments."""
    from importlib import resources

    if folder.is_file():
        raise HivjaxError(f"{folder} is a file; give a folder, as in hivjax new mine")
    starters = {folder / name: f"{name}.txt" for name in ("model.py", "study.toml")}
    for path in starters:
        if path.exists() or path.is_symlink():
            raise HivjaxError(f"{path} already exists; move it, or name another folder: hivjax new FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    for path, starter in starters.items():
        with path.open("xb") as file:
            file.write(resources.files("hivjax.cli").joinpath("starter", starter).read_bytes())
    model, study = starters
    echo(f"Wrote {model} and {study}. Next: hivjax run {shlex.quote(str(study))} --out results")
