"""Print the table of float32's errors in docs/scale.md."""

import warnings

import numpy as np

import hivjax as hj

N_SIMULATED, N_OPTIMISED = 256, 32


def worst(found, exact, names):
    """The largest error in any member that both solved, against that member's peak."""
    solved = (found["status"] == "ok") & (exact["status"] == "ok")
    errors = []
    for name in names:
        size = abs(exact[name]).max(set(exact[name].dims) & {"time"})
        errors.append((abs(found[name] - exact[name]) / size.where(size > 0)).where(solved).max())
    return np.nanmax(errors)


def compare(model):
    draws = hj.sample(model, N_SIMULATED)
    exact, single = hj.simulate(model, draws, rtol=1e-10), hj.simulate(model, draws, precision="float32")
    errors = [worst(single, exact, names) for names in (model.states, ["new_infections"])]
    failed = [f"{single.attrs['failed']} of {single['status'].size}"]

    draws = draws.isel(draw=slice(N_OPTIMISED))
    exact, single = hj.optimize(model, draws=draws), hj.optimize(model, draws=draws, precision="float32")
    errors.append(worst(single, exact, ["objective"]))
    failed.append(f"{single.attrs['failed']} of {single['status'].size} ({exact.attrs['failed']})")
    return [*(f"{error:.0e}" for error in errors), *failed]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HivjaxWarning)  # failures are counted in the table
    print("| model | states | new infections | optimal objective | simulations failed | optima failed |")
    print("| --- " * 6 + "|")
    for name in hj.models.NAMES:
        print("|", " | ".join([f"`{name}`", *compare(getattr(hj.models, name))]), "|", flush=True)
