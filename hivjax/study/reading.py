"""From what the user typed (a model's name, a file or a folder, and options) to a checked `Study`."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hivjax import models
from hivjax.errors import HivjaxError, suggest
from hivjax.names import split_names
from hivjax.report.saved import STUDY, open_result
from hivjax.study.programmes_section import located
from hivjax.study.schema import FORMAT, Study
from hivjax.study.section import explain

MAX_BYTES = 2**20
_SETTABLE = Study.model_fields.keys() - {"model", "format"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_study(source: str | Path, sets: Sequence[str] | None = None, **options: Any) -> Study:
    """Read a catalogue name, a model's .py file, a study's .toml file or a finished result folder.

    Args:
        sets: `beta=0.003` changes one of the model's values; `economics.discount=0.03` any key of a section.
        options: Keys that override the file's. `None` means not given, and a dict is merged into its section.
    """
    content, where = _read_source(str(source))
    if where:  # the file is checked alone first, so that a mistake is laid at the right door
        _check(content, where)
    for changes in (options, *map(_read_assignment, sets or ())):
        content = _merge(content, {**changes, "programmes": located(changes.get("programmes"), Path())})
    study = _check(content, "")
    return (
        study.model_copy(update={"draws": study.draws.resolve()}) if isinstance(study.draws, Path) else study
    )


def fit_folder(source: str) -> Path | None:
    """The folder that `source` names, if `hivjax fit` wrote it."""
    is_folder = source not in ("", *models.NAMES) and Path(source).is_dir()
    is_fit = is_folder and open_result(Path(source)).manifest["command"] == "fit"
    return Path(source).resolve() if is_fit else None


def _read_source(source: str) -> tuple[dict[str, Any], str]:
    path = Path(source)
    if source in models.NAMES:
        return {"model": source}, ""
    if path.suffix.lower() == ".py":
        return {"model": str(path.resolve())}, ""
    if source and path.is_dir():
        path = open_result(path).folder / STUDY
    elif path.suffix.lower() != ".toml":
        files = [name for name in (f"{source}.toml", f"{source}.py") if os.path.isfile(name)]
        raise HivjaxError(
            f"{source!r} is no catalogue model, .py file, .toml file or result folder; "
            + (f"did you mean {files[0]!r}?" if files else suggest(source, models.NAMES))
        )
    content = _read_toml(path)
    if isinstance(version := content.get("format"), int) and version > FORMAT:
        raise HivjaxError(
            f"{path} has format {version}, and this hivjax reads up to {FORMAT}; upgrade hivjax"
        )
    for key, suffix in (("model", ".py"), ("draws", ".csv")):
        if isinstance(name := content.get(key), str) and name.lower().endswith(suffix):
            content[key] = str((path.parent / name).resolve())
    if isinstance(plan := content.get("plan"), dict) and isinstance(plan.get("fit"), str):
        plan["fit"] = str((path.parent / plan["fit"]).resolve())
    if "programmes" in content:
        content["programmes"] = located(content["programmes"], path.parent)
    if isinstance(fit := content.get("fit"), dict):
        files = [fit["data"]] if isinstance(fit.get("data"), str) else fit.get("data")
        if isinstance(files, list):
            fit["data"] = [str(path.parent / each) if isinstance(each, str) else each for each in files]
        if isinstance(fit.get("prefer"), str):
            fit["prefer"] = str(path.parent / fit["prefer"])
    return content, f"{path}: "


def _read_toml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        near = [str(each) for each in path.parent.glob("*.toml")]
        raise HivjaxError(
            f"there is no file {path}; {suggest(path, near) if near else 'hivjax new writes one'}"
        )
    if path.stat().st_size > MAX_BYTES:
        raise HivjaxError(f"{path} is over 1 MiB, too large for a study; put draws in a .csv file")
    raw = path.read_bytes()
    try:
        text = raw.decode(next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise HivjaxError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise HivjaxError(f"{path} is not UTF-8 text; save the file as UTF-8")
    lines = re.split(r"\r\n|\r|\n", text)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = lines[int(found[1]) - 1] if found else text.strip().rpartition("\n")[2]
        fix = "use plain spaces and straight quotes in" if re.search("[\xa0“”‘]", line) else "mend"
        if re.search(r"=\s*[\d.]+\s*[/*]\s*[\d.(]", line):
            fix = "TOML does no arithmetic, so write the number itself in"
        if re.match(r"\s*\[?[\w.]+\[", line):
            fix = 'put quotes round the name of a cell, as in "treat[FSW]" = 0.5, in'
        raise HivjaxError(f"{path} is not valid TOML: {error}; {fix} {line.strip()[:80]!r}") from None
    except RecursionError:
        raise HivjaxError(f"{path} nests its lists too deeply for a study; flatten them") from None


def _read_assignment(assignment: str) -> dict[str, Any]:
    key, *rest = split_names(assignment, "=")
    key, text = key.strip(), "=".join(rest).strip()
    if not (key and text):
        raise HivjaxError(f"--set {assignment!r} is not NAME=VALUE; write it as --set beta=0.003")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            value = float(text)  # .5 and 5. are numbers to everyone but TOML
        except ValueError:
            value = text
    # A model's values are all numbers, so anything else can only be meant for a key of the study.
    if key in _SETTABLE and not isinstance(value, int | float):
        return {key: value}
    parts = [part.strip('"') for part in split_names(key, ".")]
    first, *rest = parts if len(parts) > 1 else ["values", *parts]
    for part in reversed(rest):
        value = {part: value}
    return {first: value}


def _merge(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(content)
    for key, change in changes.items():
        if isinstance(change, Mapping):
            old = merged.get(key)
            change = _merge(old if isinstance(old, Mapping) else {}, change) or old
        if change is not None:
            merged[key] = change
    return merged


def _check(content: Mapping[str, Any], where: str) -> Study:
    try:
        return Study.model_validate(content)
    except ValidationError as error:
        raise HivjaxError(where + explain(error)) from None
