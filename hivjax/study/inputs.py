"""Keeping a command from replacing the files that it reads."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from hivjax import models
from hivjax.errors import HivjaxError
from hivjax.report.saved import MANIFEST, STUDY
from hivjax.study import transaction
from hivjax.study.schema import Study

_Identity = tuple[int, int] | Path


def require_safe(out: Path, source: str, study: Study, *, overwrite: bool) -> None:
    """Refuse a used `out`, and first one in which the result would take the place of an input.

    That holds even with `overwrite`. Inputs include whatever the model file imports or opens from Python,
    which is learnt by running it once more.
    """
    if at_risk := set(_identities(transaction.replaceable(out))):
        _refuse_any(_named_inputs(source, study), at_risk, out)
        if study.model_file is not None:
            from hivjax.study.model_file import files_read_by

            _refuse_any(files_read_by(study.model_file), at_risk, out)
    transaction.require_free(out, overwrite=overwrite)


def reads(source: str, study: Study, file: Path) -> bool:
    """Whether `file` is one that the study names."""
    return not set(_identities([file])).isdisjoint(_identities(_named_inputs(source, study)))


def _named_inputs(source: str, study: Study) -> Iterator[Path]:
    named = [None if source in models.NAMES else source, study.model_file, study.plan and study.plan.fit]
    named += [study.draws] if isinstance(study.draws, Path) else []
    named += [study.programmes_file]
    named += study.fit.data if study.fit else []
    for path in (Path(os.path.expanduser(each)) for each in named if each):
        yield from (path / MANIFEST, path / STUDY) if path.is_dir() else (path,)


def _refuse_any(inputs: Iterable[Path], at_risk: set[_Identity], out: Path) -> None:
    for path in inputs:
        # A link or a folder on the way to a file matters as much as the file.
        ways = {path.absolute(), Path(os.path.realpath(path))} if os.path.exists(path) else ()
        if not at_risk.isdisjoint(_identities(step for way in ways for step in (way, *way.parents))):
            raise HivjaxError(
                f"this command reads {path}, which belongs to the result in {out} and would be lost with it; "
                f"choose another --out, such as {_unused_beside(out)}"
            )


def _identities(paths: Iterable[Path]) -> Iterator[_Identity]:
    """The same for one file under any spelling, link or mount."""
    for path in paths:
        if os.path.exists(path):
            found = path.stat()
            yield (found.st_dev, found.st_ino) if found.st_ino else path.resolve()  # some disks number none


def _unused_beside(out: Path) -> Path:
    out, number = out if out.name not in ("", "..") else out.resolve(), 2
    while os.path.lexists(other := out.parent / f"{out.name}-{number}"):
        number += 1
    return other
