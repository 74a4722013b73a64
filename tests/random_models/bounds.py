"""Random bounds that bind and can be met: between what the free optimum and a fixed effort reach."""

from dataclasses import replace

import numpy as np

from . import by_casadi, by_scipy
from .description import Bound, total

LEAST_GAP = 0.05  # between those two, as a share of the larger


class Course:
    """SciPy's path under some controls, at their own times and a thousand more."""

    def __init__(self, model, controls):
        even = np.linspace(model.start, model.times[-1], 1001)
        self.times = np.union1d(even, np.clip(controls[0], even[0], even[-1]))
        self.times = self.times[np.append(True, np.diff(self.times) > 1e-9 * model.duration)]
        values = by_scipy.path(replace(model, times=tuple(self.times[1:])), controls, rtol=1e-9).values
        self.cost = values[-1, -1]
        self.scope = dict(
            zip(model.initial, np.vstack([[*model.initial.values()], values[:, :-2]]).T, strict=True)
        )
        self.scope |= {name: np.interp(self.times, controls[0], each) for name, each in controls[1].items()}

    def reached(self, bound):
        """The figure that is to keep to the bound. A total is exact if it is linear in the controls."""
        level = eval(bound.formula, dict(self.scope))
        if bound.when == "always":
            return bound.sign * np.max(bound.sign * level)
        return np.trapezoid(level, self.times) if bound.when == "in total" else level[-1]


def binding(model, kind, dice):
    """`kind` is "state", "mixed", "terminal" or "budget".

    Full effort meets a bound on a state, and no effort meets the others.
    """
    on_state = kind in ("state", "terminal")
    if on_state:
        when = "always" if kind == "state" else "at the end"
        shapes = [Bound(state, when, np.nan, sign) for state in model.initial for sign in (1, -1)]
    elif kind == "mixed":
        shapes = [
            Bound(f"{u} * {state}", "always", np.nan) for u in model.controls for state in model.initial
        ]
    else:
        shapes = [Bound(total(f"{dice.between(1, 100)} * {u}" for u in model.controls), "in total", np.nan)]
    efforts = {name: np.array([control.upper * on_state]) for name, control in model.controls.items()}
    fixed = Course(model, (np.array([model.start]), efforts))
    free = Course(model, by_casadi.best_under(model, intervals=50).controls)
    share, found = dice.rng.uniform(0.2, 0.6), []
    for shape in shapes:
        loose, tight = free.reached(shape), fixed.reached(shape)
        size = max(abs(loose), abs(tight))
        if shape.sign * (loose - tight) > LEAST_GAP * size and (size > model.person or kind == "budget"):
            found.append(replace(shape, value=float(f"{loose + share * (tight - loose):.5g}")))
    if not found:
        raise by_scipy.NoReference(f"no {kind} bound binds")
    return dice.pick(found)
