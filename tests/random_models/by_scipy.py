"""A description solved by SciPy: stops around pulses, events at thresholds, and Filippov's sliding."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

FUNCTIONS = {name: getattr(np, name) for name in ("maximum", "minimum", "where", "clip", "exp", "abs")}
FUNCTIONS["relu"] = lambda value: np.maximum(value, 0.0)
BELOW, ABOVE, SLIDING = "below", "above", "sliding"
MOST_EVENTS = 60


class NoReference(Exception):
    """The independent tools have no answer, so hivjax's cannot be judged."""


@dataclass(frozen=True)
class Path:
    """Arrays over (output time, column). The columns are the states, then infections and cost so far."""

    values: np.ndarray
    slopes: np.ndarray
    peaks: np.ndarray  # the largest value so far
    events: int = 0
    slid: bool = False


class Equations:
    """The right-hand side, in time since the start.

    `controls` is `(times, {name: values})`, linear between the times. `frozen` fixes the time that rates see.
    """

    def __init__(self, model, controls=None, frozen=None):
        self.model, self.controls, self.frozen = model, controls, frozen
        self.scope = FUNCTIONS | model.values | model.efforts
        self.states = list(model.initial)
        self.start = np.array([*model.initial.values(), 0.0, 0.0])
        self.unit = np.array([*[model.person] * (len(self.states) + 1), 1.0])
        self.stoichiometry = np.zeros((len(self.start), len(model.flows) + 1))
        for column, flow in enumerate(model.flows.values()):
            moves = [(state == flow.target) - (state == flow.source) for state in self.states]
            self.stoichiometry[:-1, column] = [*moves, flow.infection]
        self.stoichiometry[-1, -1] = 1
        thresholds = model.thresholds.values()
        self.normals = np.array([self.indicator(each.states) for each in thresholds]).reshape(
            -1, len(self.start)
        )
        self.levels = np.array([model.values[each.level] for each in thresholds])
        self.middle = 0.0  # of the present piece, where a box pulse is read so that its edges are clean

    def indicator(self, states):
        return np.array([*(state in states for state in self.states), 0, 0], dtype=float)

    def pieces(self):
        """The intervals on which nothing jumps in time, each with whether it ends at an output time."""
        model = self.model
        outputs = {time - model.start for time in model.times}
        stops = {0.0, *outputs}
        for pulse in model.pulses.values():
            date, width = model.values[pulse.date] - model.start, model.values[pulse.width]
            stops |= {date + widths * width for widths in pulse.landmarks}
        if self.controls:
            stops |= set(self.controls[0] - model.start)
        for begin, end in itertools.pairwise(sorted(stop for stop in stops if 0 <= stop <= model.duration)):
            self.middle = (begin + end) / 2
            yield begin, end, end in outputs

    def field(self, s, y, above):
        model, scope = self.model, self.scope
        scope.update(zip(self.states, y.tolist(), strict=False))
        scope.update(zip(model.thresholds, above, strict=True))
        for name, pulse in model.pulses.items():
            now = model.start + (self.middle if pulse.shape == "box" else s)
            scope["t"] = now if self.frozen is None else self.frozen
            scope[name] = float(model.signal(name, scope))
        if self.controls:
            times, efforts = self.controls
            scope.update({name: np.interp(model.start + s, times, each) for name, each in efforts.items()})
        return self.stoichiometry @ np.array(model.rates(scope), dtype=float)

    def jumps(self, s, y, above, which):
        """The field, and its change as each of `which` turns true. Changes add, as no flow reads two."""
        base = self.field(s, y, above)
        turned = ([side or k == index for k, side in enumerate(above)] for index in which)
        return base, np.array([self.field(s, y, sides) - base for sides in turned]).reshape(-1, len(y))

    def filippov(self, s, y, modes):
        """The slope, and for each sliding threshold the share of time above it that keeps the state on it."""
        above = [mode == ABOVE for mode in modes]
        if SLIDING not in modes:
            return self.field(s, y, above), np.empty(0)
        sliding = [k for k, mode in enumerate(modes) if mode == SLIDING]
        base, jumps = self.jumps(s, y, above, sliding)
        normals = self.normals[sliding]
        shares = np.linalg.solve(normals @ jumps.T, -normals @ base)
        slope = base + shares @ jumps
        slope[normals[normals.sum(axis=1) == 1].any(axis=0)] = 0  # exactly, or rounding moves an empty state
        return slope, shares

    def settle(self, s, y, touching):
        """Each threshold's mode: the state's side of it, or if `touching` it, where the field leads."""
        gaps = self.normals @ y - self.levels
        choices = [
            (SLIDING, ABOVE, BELOW) if touches else (ABOVE if gap > 0 else BELOW,)
            for gap, touches in zip(gaps, touching, strict=True)
        ]
        for modes in itertools.product(*choices):
            try:
                slope, shares = self.filippov(s, y, modes)
            except np.linalg.LinAlgError:
                continue
            leaving = zip(modes, self.normals @ slope, touching, strict=True)
            if np.all(np.abs(shares - 0.5) <= 0.5 + 1e-10) and all(
                mode == SLIDING or (speed > 0) == (mode == ABOVE) for mode, speed, on in leaving if on
            ):
                return modes
        raise NoReference("no way on from a threshold")

    def events(self, modes):
        """For each threshold, a function that falls through zero just after its mode ends."""

        def event(k):
            def margin(s, y):
                if modes[k] == SLIDING:
                    return 0.5 + 1e-8 - abs(self.filippov(s, y, modes)[1][modes[:k].count(SLIDING)] - 0.5)
                gap = self.normals[k] @ y - self.levels[k]
                return (gap if modes[k] == ABOVE else -gap) + 1e-11 * max(self.levels[k], self.model.person)

            margin.terminal, margin.direction = True, -1
            return margin

        return [event(k) for k in range(len(modes))]


def _solve(slope, interval, y, **options):
    solution = solve_ivp(slope, interval, y, **options)
    if not solution.success or not np.isfinite(solution.y).all():
        raise NoReference(solution.message)
    return solution


def path(model, controls=None, rtol=1e-11):
    equations = Equations(model, controls)
    y = peak = equations.start
    touching = equations.normals @ y == equations.levels
    # Short steps, since SciPy misses a threshold that is crossed and crossed back within one.
    longest = model.duration / (100 if model.thresholds else 10)
    options = {"method": "DOP853", "rtol": rtol, "atol": 1e-2 * rtol * equations.unit, "max_step": longest}
    rows, events, slid = [], 0, False
    for s, end, is_output in equations.pieces():
        while s < end:
            modes = equations.settle(s, y, touching)

            def slope(s, y, modes=modes):
                return equations.filippov(s, y, modes)[0]

            solution = _solve(slope, (s, end), y, events=equations.events(modes), **options)
            s, y = solution.t[-1], solution.y[:, -1].copy()
            peak = np.maximum(peak, solution.y.max(axis=1))
            touching = [
                mode == SLIDING or len(met) > 0 for mode, met in zip(modes, solution.t_events, strict=True)
            ]
            for normal, level in zip(equations.normals[touching], equations.levels[touching], strict=True):
                y[np.argmax(normal * (1 + np.abs(y)))] -= normal @ y - level
            events, slid = events + solution.status, slid or SLIDING in modes
            if events > MOST_EVENTS:
                raise NoReference("a threshold is crossed again and again")
        if is_output:
            rows.append((y, slope(s, y), peak))
    return Path(*map(np.array, zip(*rows, strict=True)), events, slid)


def smoothed_path(model, layers):
    """A second opinion on `path`, with no events: each jump is a ramp across a thin layer, under Radau.

    Filippov's solution is the limit as `layers`, one thickness for each threshold, go to zero.
    """
    equations = Equations(model)

    def slope(s, y):
        base, jumps = equations.jumps(s, y, [False] * len(layers), range(len(layers)))
        gaps = equations.normals @ y - equations.levels
        return base + np.clip(gaps / layers, 0, 1) @ jumps

    y, rows = equations.start, []
    options = {"method": "Radau", "rtol": 1e-9, "atol": 1e-11 * equations.unit}
    for begin, end, is_output in equations.pieces():
        y = _solve(slope, (begin, end), y, max_step=model.duration / 100, **options).y[:, -1]
        if is_output:
            rows.append(y)
    return np.array(rows)


def seed_grows(model, time):
    """Whether a few cases multiply in the disease-free population, with rates frozen at `time`.

    A tiny seed in each infected state is followed for a short while. Seeds so small do not interact, so in
    the long run they grow if the matrix of what each became has a spectral radius above 1.
    """
    equations = Equations(model, frozen=time)
    people, seed = sum(model.initial.values()), 1e-12 * model.person
    infected = equations.indicator([state for strain in model.strains for state in strain.states]) > 0

    def slope(s, y):
        return equations.field(s, y, equations.normals @ y > equations.levels)

    def without_infection(s, y):  # masked, so that rounding in the solver seeds no epidemic
        return slope(s, y * ~infected)

    everybody, long = people * equations.indicator([model.susceptible]), (0, 1000 * model.duration)
    settling = _solve(without_infection, long, everybody, method="LSODA", rtol=1e-8, atol=1e-10 * people)
    free = settling.y[:, -1] * ~infected
    options = {"method": "DOP853", "rtol": 1e-10, "atol": np.where(infected, 1e-11 * seed, np.inf)}
    later = [
        _solve(slope, (0, model.duration / 100), free + seed * where, **options).y[infected, -1] / seed
        for where in np.eye(len(free))[infected]
    ]
    return np.abs(np.linalg.eigvals(later)).max() > 1
