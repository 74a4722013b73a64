"""Who may write to a result folder, and how a result appears in it whole or not at all.

Work goes to `unfinished/`. Writing the manifest there commits it: the files then move up, the manifest
last, and if that is cut short the next process to open the folder completes it.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hivjax import files
from hivjax.errors import HivjaxError
from hivjax.report.saved import MANIFEST, UNFINISHED, Result, read_manifest

LOCK = ".hivjax.lock"
RESUMABLE = "chunks"  # the part of `unfinished/` that outlives a broken run
_CLAIM, _REPLACED = "claim.txt", "replaced.json"
_LITTER = {LOCK, ".DS_Store", "Thumbs.db", "desktop.ini"}


def locked(folder: Path) -> contextlib.AbstractContextManager[None]:
    busy = f"another process is writing to {folder}; wait for it, or choose another --out"
    return files.locked(folder / LOCK, busy)


def require_free(folder: Path, *, overwrite: bool) -> None:
    """Refuse a used folder. Quick and read-only, so a command can ask before it loads a model."""
    if folder.exists() and not folder.is_dir():
        raise HivjaxError(f"{folder} is a file; give --out a folder")
    if overwrite or not folder.exists() or (folder / UNFINISHED / _CLAIM).exists():
        return
    _refuse_finished(folder)
    if {each.name for each in folder.iterdir()} - _LITTER - {UNFINISHED}:
        raise HivjaxError(
            f"{folder} is already in use; choose another --out, or add --overwrite to write beside its files"
        )


def replaceable(folder: Path) -> Iterator[Path]:
    """All that writing a result to the folder could remove."""
    stage = folder / UNFINISHED
    manifests = [folder / MANIFEST]
    if (stage / _CLAIM).exists():
        yield stage
        manifests += [stage / MANIFEST, stage / _REPLACED]
    for manifest in filter(Path.is_file, manifests):
        yield manifest
        yield from (folder / name for name in read_manifest(manifest)["files"])


def _refuse_finished(folder: Path) -> None:
    if (folder / MANIFEST).is_file():
        command = read_manifest(folder / MANIFEST).get("command")
        raise HivjaxError(
            f"{folder} holds a finished result of hivjax {command}; "
            "choose another --out, or add --overwrite to delete that result"
        )


@contextlib.contextmanager
def begin(folder: Path, identity: str, *, overwrite: bool) -> Iterator[Path]:
    """Yield the folder to work in, with the chunks of an earlier run of the same `identity` still there."""
    require_free(folder, overwrite=overwrite)
    is_new, stage = not folder.exists(), folder / UNFINISHED
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        if (stage / _CLAIM).exists() and (stage / MANIFEST).exists():
            _publish(folder)
        if not overwrite:
            _refuse_finished(folder)
        _claim(stage, identity, overwrite=overwrite)
        try:
            yield stage
        except BaseException:
            if not _has_chunks(stage) and not (stage / MANIFEST).exists():
                _remove(stage)
                if is_new and {each.name for each in folder.iterdir()} <= {LOCK}:
                    shutil.rmtree(folder, ignore_errors=True)
            raise


def require_ours(folder: Path, name: str, otherwise: str = "choose another --out") -> None:
    """Refuse to take the place of anything that an earlier result did not write."""
    if os.path.lexists(folder / name):
        earlier = read_manifest(folder / MANIFEST)["files"] if (folder / MANIFEST).exists() else []
        if name not in earlier:
            raise HivjaxError(f"{folder / name} was not written by hivjax; move it, or {otherwise}")


def list_as_ours(folder: Path, name: str) -> None:
    """Before a file joins a finished result, or a break would leave one that looks like the user's."""
    require_ours(folder, name, "rename it")
    manifest = read_manifest(folder / MANIFEST)
    if name not in manifest["files"]:
        _write_manifest(folder, manifest | {"files": [*manifest["files"], name]})


def commit(folder: Path, manifest: dict[str, Any]) -> None:
    _write_manifest(folder / UNFINISHED, manifest)
    _publish(folder)


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    files.write_whole(folder / MANIFEST, json.dumps(manifest, indent=1, ensure_ascii=False).encode())


def _claim(stage: Path, identity: str, *, overwrite: bool) -> None:
    claim = stage / _CLAIM
    if not claim.exists() and stage.exists() and any(stage.iterdir()):
        raise HivjaxError(f"{stage} was not written by hivjax; move it, or choose another --out")
    stage.mkdir(exist_ok=True)
    same = claim.exists() and claim.read_text() == identity
    if _has_chunks(stage) and not same and not overwrite:
        raise HivjaxError(
            f"{stage.parent} holds an unfinished run of another model, study or seed, or of other versions; "
            "repeat that command to finish it, choose another --out, or add --overwrite to discard it"
        )
    for each in list(stage.iterdir()):
        if each != claim and not (same and each.name == RESUMABLE):
            _remove(each)
    if not same:
        claim.write_text(identity)


def _has_chunks(stage: Path) -> bool:
    return any(each.is_file() for each in (stage / RESUMABLE).rglob("*"))


def _publish(folder: Path) -> None:
    """Every step can be repeated."""
    stage = folder / UNFINISHED
    new = Result(folder, read_manifest(stage / MANIFEST))
    if (folder / MANIFEST).exists():
        (folder / MANIFEST).replace(stage / _REPLACED)
    if (stage / _REPLACED).exists():
        for name in set(read_manifest(stage / _REPLACED)["files"]) - set(new.manifest["files"]):
            _remove(new.file(name))
    for name in new.manifest["files"]:
        for source in (stage / name, stage / RESUMABLE / name):
            if source.exists():
                _remove(new.file(name))
                new.file(name).parent.mkdir(parents=True, exist_ok=True)
                source.replace(new.file(name))
    (stage / MANIFEST).replace(folder / MANIFEST)
    for each in list(stage.iterdir()):
        if each.name != _CLAIM:  # it goes last, since it shows that the rest is ours
            _remove(each)
    _remove(stage)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
