"""The one writer of result folders, shared by every command."""

import contextlib
import json
import platform
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import tomli_w
import xarray as xr

import hivjax
from hivjax.errors import HivjaxError, HivjaxWarning, warn
from hivjax.report import saved
from hivjax.report.contents import Report
from hivjax.report.description import describe_model
from hivjax.report.text import listing
from hivjax.study import transaction
from hivjax.study.schema import Study

if TYPE_CHECKING:
    from hivjax.core.model import Model

_LIBRARIES = ("jax", "jaxlib", "diffrax", "numpyro", "numpy", "scipy")
_MOST_DRAWN = 2**22  # numbers of one variable with axes
_MODEL, _GIVEN_DRAWS = "model.py", "inputs/draws.csv"


class Folder(Report):
    """A result being written.

    `study` and `model` are saved when the folder closes, so a step may replace them until then.
    """

    def __init__(self, out: Path, stage: Path, study: Study, model: "Model") -> None:
        super().__init__(model, [each for each in dict.fromkeys(study.export or ()) if each != "latex"])
        self.study = study
        self._out, self._stage = out, stage
        self._uncertainty: dict[str, str] | None = None

    def draws(self, draws: xr.Dataset | None) -> None:
        """Write draws.csv, with a column for each cell, and note each name's distribution."""
        from hivjax.core.draws import read_draws

        if draws is None:
            return
        self._uncertainty = {
            str(name): draws[name].attrs.get("distribution", "drawn; see draws.csv") for name in draws
        }
        large = [name for name in draws if draws[name].ndim > 1 and draws[name].size > _MOST_DRAWN]
        if large:
            self.diagnostic(
                f"{saved.DRAWS} leaves out {listing(large)}, for size; the study gives them again."
            )
        columns = read_draws(self.model, draws.drop_vars(large)).columns
        saved.write_table(pd.DataFrame({"draw": draws["draw"].values} | columns), self.path(saved.DRAWS))

    def path(self, name: str) -> Path:
        if name not in self._entries["files"]:
            transaction.require_ours(self._out, name)
            self._entries["files"].append(name)
        (self._stage / name).parent.mkdir(parents=True, exist_ok=True)
        return self._stage / name

    def resumable(self, name: str, *, keep: bool = False) -> Path:
        """A path for `store=`. It survives a broken run, and goes at the end unless it is to be kept."""
        if keep:
            self.path(name)
        (self._stage / transaction.RESUMABLE).mkdir(exist_ok=True)
        return self._stage / transaction.RESUMABLE / name

    def _copy_inputs(self) -> None:
        if (source := self.study.model_file) is not None:
            shutil.copyfile(source, self.path(_MODEL))
            for helper in _imported_neighbours(source):
                shutil.copyfile(helper, self.path(helper.name))
        if isinstance(self.study.draws, Path):
            from hivjax.study.draws_file import read_draws_file

            saved.write_table(read_draws_file(self.study.draws), self.path(_GIVEN_DRAWS))
        if (sheet := self.study.programmes_file) is not None:
            if not sheet.is_file():
                raise HivjaxError(f"there is no file {sheet}; mend the file of [programmes]")
            shutil.copyfile(sheet, self.path(_given_programmes(sheet)))

    def _close(self, command: str, raised: Sequence[str]) -> None:
        from hivjax.report.latex_tables import render_tables
        from hivjax.report.page import render_report
        from hivjax.report.workbook import render_workbook

        if self.model.axes:
            values = pd.DataFrame({"cell": self.model.system.value_names, "value": self.model.values})
            self.table("values", values, "Each cell of the parameters and starting values", show="file")
        content = _resolved(self.study) | {"versions": versions()}
        self.path(saved.STUDY).write_text(tomli_w.dumps(content), "utf-8")
        name = self._out.resolve().name  # the folder may be handed on, so its place is left out
        again = ["hivjax", command, f"{name}/{saved.STUDY}", "--out", f"{name}-again"]
        report, workbook = self.path(saved.REPORT), self.path(saved.WORKBOOK)
        manifest = {
            "format": saved.FORMAT,
            "command": command,
            "title": self.study.title or self.model.description or self.model.name,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "reproduce": shlex.join(again),
            "seed": self.study.seed,
            "versions": content["versions"],
            **self._entries,
            "warnings": list(dict.fromkeys(raised)),
            "model": describe_model(self.model, self._uncertainty or {}),
        }
        result = saved.Result(self._stage, manifest)
        report.write_text(render_report(result), "utf-8")
        workbook.write_bytes(render_workbook(result))
        if saved.LATEX_TABLES in manifest["files"]:
            self.path(saved.LATEX_TABLES).write_text(render_tables(result), "ascii")
        transaction.commit(self._out, manifest)


@contextlib.contextmanager
def result_folder(
    out: str | Path,
    command: str,
    study: Study,
    model: "Model",
    *,
    overwrite: bool = False,
    cautions: Sequence[str] = (),
) -> Iterator[Folder]:
    """Claim `out`, and finish it with its study, report and workbook if the block ends without an error.

    Do the long work inside the block: the folder is locked there, and `warn` reaches the report.
    `cautions` are what is already known to be wrong with the inputs.
    """
    out, raised, show = Path(out), [], warnings.showwarning

    def record(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, HivjaxWarning):
            raised.append(str(message))
        show(message, category, *where, **more)

    unfitted = command != "fit" and study.fit is not None and bool(study.fit.data)
    if unfitted and study.versions:  # a fit saved it, so its user expects the posterior
        raise HivjaxError(
            f"this is a fit's study, and {command} would use the model's unfitted values; "
            "give the fit's folder instead"
        )
    if unfitted:
        study = study.model_copy(update={"fit": None})

    with transaction.begin(out, _identity(command, study, model), overwrite=overwrite) as stage:
        folder = Folder(out, stage, study, model)
        in_latex = [saved.LATEX_TABLES] * ("latex" in (study.export or ()))
        for name in (saved.STUDY, saved.REPORT, saved.WORKBOOK, *in_latex):
            folder.path(name)  # a clash is refused before the work, not after
        folder._copy_inputs()
        for caution in cautions:
            folder.diagnostic(caution, ok=False)
        with warnings.catch_warnings():
            warnings.simplefilter("always", HivjaxWarning)
            warnings.showwarning = record
            if unfitted:
                warn(f"{command} leaves out the [fit] section, so the model's values are not fitted ones")
            now = versions()
            if changed := [
                f"{name} {was}" for name, was in study.versions.items() if now.get(name, was) != was
            ]:
                warn(f"the study was made with other versions ({', '.join(changed)}); last digits may differ")
            yield folder
        folder._close(command, raised)


def versions() -> dict[str, str]:
    ours = {"hivjax": hivjax.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def _resolved(study: Study) -> dict[str, Any]:
    """The study as it is saved: with its defaults filled in, and pointing at the copies of its files."""
    empty = {key for key in ("values", "controls", "uncertainty") if not getattr(study, key)}
    content = study.model_dump(mode="json", exclude_none=True, exclude={"versions", *empty}, warnings=False)
    if study.model_file is not None:
        content["model"] = _MODEL
    if isinstance(study.draws, Path):
        content["draws"] = _GIVEN_DRAWS
    if (sheet := study.programmes_file) is not None:
        content["programmes"]["file"] = _given_programmes(sheet)
    if priors := content.get("fit", {}).get("priors"):
        content["fit"]["priors"] = _kept_in_order(priors)
    return content


def _given_programmes(sheet: Path) -> str:
    return "inputs/programmes" + sheet.suffix.lower()


def _kept_in_order(priors: dict[str, Any]) -> dict[str, Any]:
    """A fit's random numbers follow the order of its priors, and in TOML lists move ahead of tables."""
    kept, follows_table = {}, False
    for name, spec in priors.items():
        if follows_table and isinstance(spec, list):
            spec = {"distribution": "Uniform", "low": spec[0], "high": spec[1]}
        kept[name], follows_table = spec, isinstance(spec, dict)
    return kept


def _identity(command: str, study: Study, model: "Model") -> str:
    """All that the numbers depend on, so that chunks are never mixed across a change."""
    from hivjax.compiler.digest import digest

    given = study.draws.read_bytes() if isinstance(study.draws, Path) else None
    settings = json.dumps(
        [command, _resolved(study.model_copy(update={"export": None})), describe_model(model), versions()],
        sort_keys=True,
    )
    sheets = [sheet.read_bytes()] if (sheet := study.programmes_file) and sheet.is_file() else []
    return digest(settings, model.system.fingerprint, model.values, given, *sheets)


def _imported_neighbours(source: Path) -> list[Path]:
    beside = [path for path in source.parent.glob("*.py") if path.name != _MODEL]
    return [path for path in beside if getattr(sys.modules.get(path.stem), "__file__", None) == str(path)]
