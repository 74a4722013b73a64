"""Print float32's errors for docs/scale.md: `python experiments/benchmarks/precision.py [MODEL ...]`."""

import sys
import warnings

import numpy as np

import hivjax as hj


def worst(found, exact, names):
    """The largest error in any member that both solved, against that member's peak."""
    solved = (found["status"] == "ok") & (exact["status"] == "ok")
    errors = []
    for name in names:
        size = abs(exact[name]).max(set(exact[name].dims) & {"time"})
        errors.append((abs(found[name] - exact[name]) / size.where(size > 0)).where(solved).max())
    return f"{np.nanmax(errors):.0e}, with {found.attrs['failed']} of {solved.size} failed"


def simulated(model):
    draws = hj.sample(model, 256)
    single, exact = hj.simulate(model, draws, precision="float32"), hj.simulate(model, draws, rtol=1e-10)
    return worst(single, exact, [*model.states, "new_infections"])


def optimised(model):
    return worst(hj.optimize(model, precision="float32"), hj.optimize(model), ["objective"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HivjaxWarning)  # failures are counted instead
    for error in (simulated, optimised):
        for name in sys.argv[1:] or (name for name in hj.models.NAMES if hj.models.get(name).controls):
            print(f"{name}, {error.__name__}: {error(getattr(hj.models, name))}", flush=True)
