"""Amounts that may be given as a share of today's spending, as in "80%"."""

import contextlib
from collections.abc import Callable
from typing import Any

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError

Amount = float | str


def read_amount(given: Any, what: str, today: Callable[[], float]) -> float:
    """A number as it is, or a percentage of `today()`, which is worked out only if it is needed."""
    if not isinstance(given, str):
        return finite_number(given, what)
    number, mark, rest = given.partition("%")
    share = None
    with contextlib.suppress(ValueError):
        share = float(number) / 100 if mark and not rest.strip() else None
    if share is None:
        raise HivjaxError(
            f"{what} is {given[:40]!r}; give one finite number, or a share of today's spending, as '80%'"
        )
    if number.strip()[0] in "+-":
        raise HivjaxError(f"{what} is {given!r}; give the share that is left, as '80%' for a cut of a fifth")
    return finite_number(share, what) * today()
