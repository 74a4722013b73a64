"""A check on results that users may have cut before passing them on."""

from typing import Any

import numpy as np

from hivjax.errors import HivjaxError


def require_unbroken_totals(result: Any) -> None:
    """A total holds the amount since the output time before, so only the last times can be left out."""
    if not hasattr(result, "data_vars") or "time" not in result.dims or "span" not in result.attrs:
        raise HivjaxError("totals need a result over time; give what simulate or optimize returned")
    times = result["time"].values
    if not np.array_equal(times, result["time"].attrs.get("solved_at", times)[: len(times)]):
        raise HivjaxError(
            "some of this result's times were left out, and their share of its totals with them; "
            "pass it with all its times, or ask simulate for the times= that you want"
        )
