"""The catalogue. Each model is an attribute, such as `models.seiat`, and is built on first use."""

import importlib
from typing import TYPE_CHECKING

from hivjax.errors import HivjaxError, suggest

if TYPE_CHECKING:
    from hivjax.core.model import Model

NAMES = ("media_awareness", "media_treatment", "aware_sica", "seiat", "screen_treat", "national")


def get(name: str) -> "Model":
    if name not in NAMES:
        raise HivjaxError(f"the catalogue has no model {name!r}; {suggest(name, NAMES)}")
    return importlib.import_module(f"hivjax.models._{name}").model


def __getattr__(name: str) -> "Model":
    try:
        return get(name)
    except HivjaxError as error:
        if name in NAMES:
            raise
        raise AttributeError(str(error)) from None


def __dir__() -> list[str]:
    return [*NAMES, "NAMES", "get"]
