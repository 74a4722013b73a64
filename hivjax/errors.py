"""The errors and warnings that users see. Each names the item and the fix, in one line."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType


class HivjaxError(ValueError):
    """Bad input, or a result that cannot be trusted."""


class SolveError(HivjaxError):
    """A single run failed. In an ensemble a failed run is marked in `status` instead."""


class HivjaxWarning(UserWarning):
    """The result stands, but read this before relying on it."""


def warn(message: str, category: type[HivjaxWarning] = HivjaxWarning) -> None:
    """Warn at the first caller outside hivjax, so that the user sees their own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("hivjax", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest match, or else the choices."""
    choices = list(known)
    wanted = str(name).casefold()
    folded = [choice.casefold() for choice in choices]
    if close := difflib.get_close_matches(wanted, folded, n=1):
        return f"did you mean {choices[folded.index(close[0])]!r}?"
    if not choices:
        return "there are none to choose from"
    return "choose from " + ", ".join(choices[:24]) + (", ..." if len(choices) > 24 else "")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise HivjaxError(
            f"{module} is not installed; it comes with the {extra!r} extra: "
            f"run pip install '.[{extra}]' in the hivjax checkout"
        ) from error
