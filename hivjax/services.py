"""What a lower layer asks of a higher one, such as a model's page in a notebook.

Nothing imports downwards for these. The package says at import where each is found, and it is loaded on use.
"""

import importlib
from typing import Any

_HOMES: dict[str, str] = {}


def provide(**homes: str) -> None:
    """Each home is a module, or "module:name"."""
    _HOMES.update(homes)


def service(name: str) -> Any:
    module, _, attribute = _HOMES[name].partition(":")
    found = importlib.import_module(module)
    return getattr(found, attribute) if attribute else found
