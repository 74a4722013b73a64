"""Targets in words, as `run` and `plan` take them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator

from hivjax.control.target_words import read_target

if TYPE_CHECKING:
    from hivjax.control.targets import Target


def build_targets(texts: Sequence[str] | None) -> "list[Target]":
    from hivjax.control.targets import Target

    return [Target(**read_target(text)) for text in texts or ()]


def _readable(texts: list[str]) -> list[str]:
    for text in texts:
        read_target(text)
    return texts


Targets = Annotated[list[str], AfterValidator(_readable)]
