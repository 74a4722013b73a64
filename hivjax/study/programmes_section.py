"""A study's `[programmes]`: a spreadsheet, settings, and a table of changes for each programme."""

import os
from pathlib import Path
from typing import Any

from hivjax.errors import HivjaxError, suggest

SETTINGS = {"overlap": str, "overlaps": dict, "currency": str}
_KEYS = {"file": str, **SETTINGS}


def located(section: Any, folder: Path) -> Any:
    """With its spreadsheet's path made absolute. A path alone stands for the section."""
    section = {"file": section} if isinstance(section, str | Path) else section
    if isinstance(section, dict) and isinstance(file := section.get("file"), str | Path):
        return {**section, "file": str((folder / os.path.expanduser(file)).resolve())}
    return section


def checked(given: Any) -> Any:
    """Each programme's own keys are checked with the model."""
    section = located(given, Path())
    for key, value in section.items() if isinstance(section, dict) else ():
        if key in _KEYS and not isinstance(value, _KEYS[key]):
            wanted = "text" if _KEYS[key] is str else "a table by parameter"
            raise HivjaxError(f"programmes.{key} is {value!r:.60}; give {wanted}")
        if key not in _KEYS and not (value is False or isinstance(value, dict)):
            raise HivjaxError(
                f"programmes.{key} is {value!r:.60}; give a programme's table, as in "
                f"programmes.{key}.unit_cost=60, or false to drop it. For a setting, {suggest(key, _KEYS)}"
            )
    return section


def changes_in(section: dict[str, Any]) -> dict[str, Any]:
    """By programme. TOML has no None, so false takes a programme, a field or an effect away."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        return None if value is False else value

    return {name: plain(table) for name, table in section.items() if name not in _KEYS}
