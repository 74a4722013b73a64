"""Targets in words, as `run` and `plan` take them."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator

from hivjax.errors import HivjaxError
from hivjax.report.text import split_names

if TYPE_CHECKING:
    from hivjax.control.targets import Target

CASCADE = ("diagnosed_percent", "on_art_percent_of_diagnosed", "suppressed_percent_of_on_art")
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = r"\w+(?:\[[^][]*])?"
_TARGET = re.compile(
    rf"(?:(?P<step>\d+)-(?P=step)-(?P=step)"
    rf"|(?P<names>{_NAME}(?: ?, ?{_NAME})*) ?(?P<sign>[<>])= ?(?P<bound>{NUMBER}))"
    # "always from 2030" reads better than "always by 2030", and means the same.
    rf"(?P<always> always)?(?: (?(always)(?:by|from)|by) (?P<by>{NUMBER}))?(?: until (?P<until>{NUMBER}))?"
    rf"(?: with probability (?P<probability>{NUMBER}))?"
)


def read_target(text: str) -> dict[str, Any]:
    """The arguments of a `Target`, from words such as "95-95-95 by 2030 with probability 0.9"."""
    if not (found := _TARGET.fullmatch(" ".join(text.split()))):
        raise HivjaxError(
            f"the target {text[:80]!r} cannot be read; write it in quotes, as '95-95-95 by 2030', "
            "'I <= 50 always' or 'new_infections <= 5000 by 2030 with probability 0.9'"
        )
    names = CASCADE if found["step"] else tuple(name.strip() for name in split_names(found["names"], ","))
    bound = {"at_most" if found["sign"] == "<" else "at_least": float(found["step"] or found["bound"])}
    rest = {key: float(found[key]) for key in ("by", "until", "probability") if found[key]}
    return {"output": names, **bound, **rest} | ({"always": True} if found["always"] else {})


def build_targets(texts: Sequence[str] | None) -> "list[Target]":
    from hivjax.control.targets import Target

    return [Target(**read_target(text)) for text in texts or ()]


def _readable(texts: list[str]) -> list[str]:
    for text in texts:
        read_target(text)
    return texts


Targets = Annotated[list[str], AfterValidator(_readable)]
