"""Running a user's model file."""

import functools
import os
import runpy
import sys
import traceback
from pathlib import Path

from hivjax.core.model import Model
from hivjax.errors import HivjaxError, suggest

_listeners: list[set[Path]] = []


def run_model_file(path: Path) -> Model:
    """Run a user's Python file and take its `model`, or else the only `Model` in it."""
    if not path.is_file():
        near = [each.name for each in path.parent.glob("*.py")]
        hint = suggest(path.name, near) if near else "hivjax new writes one"
        raise HivjaxError(f"there is no model file {path}; {hint}")
    sys.path.insert(0, str(path.parent))  # as Python does for a script, so that it can import its neighbours
    try:
        names = runpy.run_path(str(path), run_name="model_file")
    except SyntaxError as error:
        raise HivjaxError(f"{Path(error.filename or path).name}, line {error.lineno}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frames += traceback.extract_tb(error.__cause__.__traceback__) if error.__cause__ else []
        lines = [each.lineno for each in frames if each.filename == str(path)]
        where = f"{path.name}, line {lines[-1]}" if lines else path.name
        kind = "" if isinstance(error, HivjaxError) else f"{type(error).__name__}: "
        raise HivjaxError(f"{where}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
    found = {id(value): value for value in names.values() if isinstance(value, Model)}
    if isinstance(names.get("model"), Model):
        return names["model"]
    if len(found) != 1:
        raise HivjaxError(f"{path.name} defines {len(found) or 'no'} models; name one: model = hj.Model(...)")
    return found.popitem()[1]


def files_read_by(path: Path) -> set[Path]:
    """What a model file opens or imports as it runs, such as a table of rates or an earlier result."""
    _listen_for_opened_files()
    _listeners.append(opened := set[Path]())
    try:
        run_model_file(path)
    finally:
        _listeners.pop()
    # A module that was compiled earlier is imported without its source being opened.
    sources = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
    return opened | {Path(source) for source in sources if isinstance(source, str)}


@functools.cache
def _listen_for_opened_files() -> None:
    """Python never removes such a hook, so it is added once, and only when there is something to lose."""

    def hear(event: str, details: tuple[object, ...]) -> None:
        if _listeners and event == "open" and isinstance(file := details[0], str | bytes | os.PathLike):
            _listeners[-1].add(Path(os.path.abspath(os.fsdecode(file))))

    sys.addaudithook(hear)
