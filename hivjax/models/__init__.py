"""The catalogue. Each model is an attribute, such as `models.seiat`, and is built on first use."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax.errors import HivjaxError, suggest

if TYPE_CHECKING:
    from hivjax.core.model import Model
    from hivjax.models._populations import KeyPopulation as KeyPopulation
    from hivjax.models._populations import populations_with as populations_with

NAMES = (
    "media_awareness",
    "media_treatment",
    "aware_sica",
    "seiat",
    "screen_treat",
    "national",
    "populations",
)
# Made-up data from `national`, in the shape of published estimates, for examples and tests.
SIMULATED_COUNTRY = Path(__file__).with_name("simulated_country.csv")
# The same from `populations`, with surveys and studies of key populations.
SIMULATED_GROUPS = Path(__file__).with_name("simulated_groups.csv")
_OF_POPULATIONS = ("KeyPopulation", "populations_with")


def get(name: str) -> "Model":
    if name not in NAMES:
        raise HivjaxError(f"the catalogue has no model {name!r}; {suggest(name, NAMES)}")
    return importlib.import_module(f"hivjax.models._{name}").model


def __getattr__(name: str) -> Any:
    if name in _OF_POPULATIONS:
        return getattr(importlib.import_module("hivjax.models._populations"), name)
    try:
        return get(name)
    except HivjaxError as error:
        if name in NAMES:
            raise
        raise AttributeError(str(error)) from None


def __dir__() -> list[str]:
    return [*NAMES, *_OF_POPULATIONS, "NAMES", "SIMULATED_COUNTRY", "SIMULATED_GROUPS", "get"]
