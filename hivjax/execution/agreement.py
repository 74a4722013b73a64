"""How far apart two results of one job are."""

import math

import numpy as np
import xarray as xr

_OF_THE_SEARCH = ("iterations", "residual", "grid_error")  # how an optimum was found, not what it is


def relative_gap(stored: xr.Dataset, fresh: xr.Dataset) -> float:
    """The worst relative difference, or infinity if the two are not results of the same things."""
    if set(stored.variables) != set(fresh.variables):
        return math.inf
    worst = 0.0
    for name in set(fresh.variables) - set(_OF_THE_SEARCH):
        old, new = stored[name].values, fresh[name].values
        if name in fresh.coords or new.dtype.kind != "f":
            if not np.array_equal(old, new):
                return math.inf
        elif not np.array_equal(np.isnan(old), np.isnan(new)):
            return math.inf
        else:
            size = abs(fresh[name])
            scale = size + 0.01 * size.max("time") if "time" in size.dims else size  # a path may cross zero
            differing = abs(old - new) > 0
            with np.errstate(divide="ignore"):
                worst = np.max(abs(old - new)[differing] / scale.values[differing], initial=worst)
    return float(worst)
