"""Each check takes a seed, and returns how close hivjax came or raises `Wrong`. `judge` gives the verdict."""

import os
import traceback
import warnings
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hivjax as hj

from . import bounds, by_casadi, by_scipy, strata, transformations
from .by_hivjax import build, build_under
from .generator import Dice, generate

PATH_TOLERANCE, KERNEL_TOLERANCE, SLOPE_TOLERANCE, OPTIMUM_TOLERANCE = 1e-4, 1e-5, 1e-3, 1e-4
R0_TOLERANCE, BOUND_TOLERANCE, PRICE_TOLERANCE = 0.002, 1e-4, 0.01


class Wrong(Exception):
    """hivjax gave a number that is not right."""


class Verdict(NamedTuple):
    """
    | outcome | meaning |
    | --- | --- |
    | ok | right, and with no warning |
    | wrong | a wrong number, and no warning |
    | warned | a `HivjaxWarning`, though the model is correct; the detail says if a number was wrong too |
    | refused | a `HivjaxError` |
    | crashed | any other exception |
    | unjudged | SciPy or CasADi had no answer |
    """

    outcome: str
    detail: str


def judge(check, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hj.HivjaxWarning)
        try:
            verdict = Verdict("ok", CHECKS[check](seed))
        except Wrong as error:
            verdict = Verdict("wrong", str(error))
        except hj.HivjaxError as error:
            verdict = Verdict("refused", str(error))
        except by_scipy.NoReference as error:
            verdict = Verdict("unjudged", str(error))
        except Exception:
            verdict = Verdict("crashed", traceback.format_exc(limit=-3))
    said = [each.message for each in caught if issubclass(each.category, hj.HivjaxWarning)]
    if said and verdict.outcome in ("ok", "wrong"):
        return Verdict("warned", f"{said[0]} [otherwise {verdict.outcome}: {verdict.detail}]")
    return verdict


def sizes(model, path):
    """What an error is measured against: each value's own size at that time, however large others are.

    The floors are a thousandth of its own peak so far, a hundredth of a person, and its change in a
    fiftieth of the span, since a state that runs out at a steady pace is not known to a share of what's left.
    """
    floor = 1e-3 * path.peaks + 0.01 * by_scipy.Equations(model).unit
    return np.maximum(np.abs(path.values), np.maximum(floor, np.abs(path.slopes) * model.duration / 50))


def _columns(model):
    return [*model.initial, "infections so far", "objective"]


def _table(model, result, xp=np):
    """A result in the layout of `Path.values`. The final objective fills its column."""
    states = [xp.asarray(result[state]) for state in model.initial]
    infections = xp.cumsum(xp.asarray(result["new_infections"]))
    return xp.stack([*states, infections, xp.full(len(model.times), xp.asarray(result["objective"]))], axis=1)


def _with_final_objective(table):
    table = np.array(table)
    table[..., -1] = table[..., -1:, -1]
    return table


def _reference(model, controls=None):
    """SciPy's values in the layout of `_table`, and their sizes."""
    path = by_scipy.path(model, controls)
    return _with_final_objective(path.values), _with_final_objective(sizes(model, path))


def _simulate(model, draws=None):
    # The start is asked for, so that the first total begins there.
    result = hj.simulate(build(model), draws, model.efforts, [model.start, *model.times])
    return result.isel(time=slice(1, None))


def _compare(what, got, right, allowed, **axes):
    """The worst error as a share of what is allowed. `axes` label the arrays' axes, in order."""
    shares = np.nan_to_num(np.abs(got - right) / allowed, nan=np.inf)
    worst = np.unravel_index(np.argmax(shares), shares.shape)
    if shares[worst] > 1:
        place = ", ".join(
            f"{axis} {labels[k]}" for (axis, labels), k in zip(axes.items(), worst, strict=True)
        )
        raise Wrong(
            f"{what} ({place}) is {got[worst]:.8g}, not {right[worst]:.8g}: "
            f"{shares[worst]:.3g} times the error allowed"
        )
    return f"{shares[worst]:.2g} of the error allowed"


def _compare_paths(what, model, got, right, allowed):
    return _compare(what, got, right, allowed, time=model.times, column=_columns(model))


def paths(seed):
    model = generate(seed)
    right, size = _reference(model)
    return _compare_paths("the path", model, _table(model, _simulate(model)), right, PATH_TOLERANCE * size)


def _draws(model, seed, count=3):
    """Members that meet their pulses and thresholds at different times."""
    rng = Dice(seed, "draws").rng
    return {
        name: each.value
        + (0.04 * model.duration if each.date else 0.2 * each.value) * rng.uniform(-1, 1, count)
        for name, each in model.quantities.items()
        if not each.typed_in
    }


def _members(model, draws):
    """Each draw's values, and their sizes, by SciPy."""
    members = (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))
    return map(np.array, zip(*(_reference(model.with_values(each)) for each in members), strict=True))


def _simulate_members(model, draws):
    result = _simulate(model, draws)
    return np.array([_table(model, result.isel(draw=k)) for k in range(result.sizes["draw"])])


def _compare_members(what, model, got, right, allowed):
    return _compare(what, got, right, allowed, draw=range(len(got)), time=model.times, column=_columns(model))


def ensemble(seed):
    model = generate(seed)
    draws = _draws(model, seed)
    right, size = _members(model, draws)
    return _compare_members("the path", model, _simulate_members(model, draws), right, PATH_TOLERANCE * size)


def kernels(seed):
    model = generate(seed)
    _, size = _reference(model)
    with mock.patch.dict(os.environ):
        os.environ.pop("HIVJAX_KERNELS", None)
        with_kernels = _table(model, _simulate(model))
        os.environ["HIVJAX_KERNELS"] = "off"
        without = _table(model, _simulate(model))
    return _compare_paths("the path without kernels", model, without, with_kernels, KERNEL_TOLERANCE * size)


def rewritings(model, seed):
    """By name, functions that write the model another way; and the states' names after `renamed`."""
    dice = Dice(seed, "rewritings")
    # The states take each other's names, so that nothing can be read from a name or from their order.
    pool = [*model.initial, "I_0x0", "I_0x1", "s"]
    names = dict(zip(model.initial, map(str, dice.rng.permutation(pool)), strict=False))
    flow, by = dice.pick(model.flows), dice.pick([-0.37, 3.0, 150.0]) * model.duration
    person = model.person * dice.pick([1e-6, 1e-3, 1e3])
    unit = dice.pick([unit for unit in transformations.UNITS_A_YEAR if unit != model.time_unit])
    return {
        "reordered": lambda each: transformations.reordered(each, Dice(seed, "order").rng),
        "with a flow split": lambda each: transformations.split(each, flow, 0.3),
        "shifted": lambda each: transformations.shifted(each, by),
        "in another unit of people": lambda each: transformations.in_people_unit(each, person),
        "in another unit of time": lambda each: transformations.in_time_unit(each, unit),
        "renamed": lambda each: transformations.renamed(each, names),
    }, names


def _under_rewritings(model, seed, compare):
    """All the rewritings at once, for one compile; if that is wrong, each alone to name the cause."""
    steps, names = rewritings(model, seed)
    rewritten = model
    for step in steps.values():
        rewritten = step(rewritten)
    try:
        return compare("rewritten", rewritten, list(names.values()))
    except Wrong:
        for how, step in steps.items():
            compare(how, step(model), list(names.values() if how == "renamed" else names))
        raise


def invariance(seed):
    model = generate(seed)
    _, size = _reference(model)
    original = _table(model, _simulate(model))

    def compare(how, other, states):
        order = [*map(list(other.initial).index, states), -2, -1]
        got = _table(other, _simulate(other))[:, order]
        got[:, :-1] *= model.person / other.person
        return _compare_paths(f"the path {how}", model, got, original, 2 * PATH_TOLERANCE * size)

    return _under_rewritings(model, seed, compare)


class Differences:
    """SciPy's slopes by a few values, the awkward ones first, over (value, time, column).

    A slope is by a value's logarithm, or for a date by tenths of the span.
    """

    def __init__(self, model, seed, count=5, step=1e-4):
        dice, values = Dice(seed, "differences"), model.values | model.initial
        free = [name for name, each in model.quantities.items() if not each.typed_in]
        awkward = [name for name in free if name.startswith(("level", "date", "width", "quota", "capacity"))]
        starts = [state for state, value in model.initial.items() if value > 0]
        chosen = [*awkward, model.strains[0].transmission, starts[-1], *dice.rng.permutation(free)]
        self.names = list(dict.fromkeys(map(str, chosen)))[:count]
        self.at = np.array([values[name] for name in self.names])
        dates = [name in model.quantities and model.quantities[name].date for name in self.names]
        self.scales = np.where(dates, model.duration / 10, self.at)

        self.values, size = _reference(model)

        def one_sided(step):
            moved = zip(self.names, self.at + step * self.scales, strict=True)
            return (
                np.array([_reference(model.with_values({k: v}))[0] for k, v in moved]) - self.values
            ) / step

        up, down = one_sided(step), one_sided(-step)
        self.size, self.slopes = size, (up + down) / 2
        # Where the two sides differ, as at a corner, anything between them is right.
        self.allowed = SLOPE_TOLERANCE * (size + np.abs(self.slopes)) + np.abs(up - down) / 2


def _pure(model, differences, mode):
    """The table as a function of the chosen values' moves, each in its own scale."""
    run = hj.pure(build(model), [model.start, *model.times], mode=mode)

    def table(moves):
        values = differences.at + moves * differences.scales
        found = run(dict(zip(differences.names, values, strict=True)), model.efforts)
        return _table(model, {name: each[1:] if each.ndim else each for name, each in found.items()}, jnp)

    return table, jnp.zeros(len(differences.names))


def _unless_failed(slopes):
    """`hj.pure` cannot raise, so NaN throughout is its refusal."""
    if np.isnan(slopes[..., :-1]).all():
        raise hj.SolveError("hj.pure gave NaN throughout")
    return slopes


def forward(seed):
    model = generate(seed)
    right = Differences(model, seed)
    table, origin = _pure(model, right, "forward")
    got = np.moveaxis(jax.jit(jax.jacfwd(table))(origin), -1, 0)
    axes = {"by": right.names, "time": model.times, "column": _columns(model)}
    return _compare("the slope", _unless_failed(got), right.slopes, right.allowed, **axes)


def reverse(seed):
    model = generate(seed)
    right = Differences(model, seed)
    table, origin = _pure(model, right, "reverse")
    gradient = jax.jit(jax.grad(lambda moves, weights: table(moves)[-1] @ weights))
    got = np.stack([gradient(origin, weights) for weights in np.eye(len(_columns(model)))], axis=1)
    axes = {"by": right.names, "column": _columns(model)}
    return _compare("the final slope", _unless_failed(got), right.slopes[:, -1], right.allowed[:, -1], **axes)


def elasticities(seed):
    model = generate(seed)
    right = Differences(model, seed)
    # An elasticity exists only where the value is not zero, so take a state that stays well above its floor.
    clear = (right.values / right.size).min(axis=0)[:-2]
    column = Dice(seed, "elasticities").pick(np.flatnonzero(clear >= min(0.1, clear.max())))
    state, value = list(model.initial)[column], right.values[:, column]
    if clear[column] < 1e-3:
        raise by_scipy.NoReference("every state is empty at some time")
    found = hj.sensitivity(
        build(model), state, parameters=right.names, times=model.times, controls=model.efforts
    )
    found = found.sel(parameter=right.names).transpose("parameter", "time", ...)
    slopes, allowed = right.slopes[..., column], right.allowed[..., column]
    axes = {"by": right.names, "time": model.times}
    _compare(
        f"the slope of {state}", found["derivative"].values * right.scales[:, None], slopes, allowed, **axes
    )
    factor = (right.at / right.scales)[:, None] / value
    got = found["elasticity"].values
    return _compare(f"the elasticity of {state}", got, slopes * factor, allowed * np.abs(factor), **axes)


def optimum(seed):
    model = generate(seed, without=("pulses", "thresholds", "drains"))
    bound = by_scipy.path(model, by_casadi.best_controls(model), rtol=1e-9).values[-1, -1]
    best = hj.optimize(build(model), "+".join(model.controls)).squeeze("strategy")
    claimed, efforts = float(best["objective"]), {name: best[name].values for name in model.controls}
    for name, effort in efforts.items():
        if not np.all((effort >= -1e-12) & (effort <= model.controls[name].upper + 1e-12)):
            raise Wrong(f"{name} runs from {effort.min()} to {effort.max()}, outside its bounds")
    true = by_scipy.path(model, (best["time"].values, efforts), rtol=1e-9).values[-1, -1]
    if not abs(claimed - true) <= OPTIMUM_TOLERANCE * true:
        raise Wrong(f"the optimum is given as {claimed:.8g}, but its controls cost {true:.8g}")
    if true > (1 + OPTIMUM_TOLERANCE) * bound:
        raise Wrong(f"the optimum is {true:.8g}, but IPOPT's controls cost {bound:.8g}")
    return f"{true / bound - 1:+.2g} of IPOPT's"


def _bounded_optimum(seed, kind):
    model = generate(seed, without=("pulses", "thresholds", "drains"))
    bound = bounds.binding(model, kind, Dice(seed, kind))
    right, (built, options) = by_casadi.best_under(model, bound), build_under(model, bound)
    best = hj.optimize(built, "+".join(model.controls), **options).squeeze(("strategy", "constraint"))
    controls = best["time"].values, {name: best[name].values for name in model.controls}
    for name, effort in controls[1].items():
        if not np.all((effort >= -1e-12) & (effort <= model.controls[name].upper + 1e-12)):
            raise Wrong(f"{name} runs from {effort.min()} to {effort.max()}, outside its bounds")
    course = bounds.Course(model, controls)
    reached, room = course.reached(bound), BOUND_TOLERANCE * abs(bound.value)
    comparisons = {
        "the objective": (best["objective"], right.objective, OPTIMUM_TOLERANCE * right.objective),
        "its controls' cost": (course.cost, right.objective, OPTIMUM_TOLERANCE * right.objective),
        "what its controls reach": (reached, bound.value, room),
        "constraint_reached": (best["constraint_reached"], reached, room),
        "constraint_bound": (best["constraint_bound"], bound.value, 1e-8 * room),
        "shadow_price": (best["shadow_price"], right.price, PRICE_TOLERANCE * right.price),
    }
    got, expected, allowed = np.array([[*map(float, each)] for each in comparisons.values()]).T
    verdict = _compare(f"under {bound}, a figure", got, expected, allowed, which=list(comparisons))
    if not best["constraint_active"].any():
        raise Wrong(f"{bound} binds, but is never called active")
    return verdict


def state_bound(seed):
    return _bounded_optimum(seed, "state")


def mixed_bound(seed):
    return _bounded_optimum(seed, "mixed")


def terminal_bound(seed):
    return _bounded_optimum(seed, "terminal")


def total_budget(seed):
    return _bounded_optimum(seed, "budget")


def _with_disease_free_state(seed):
    """The model with no importation or quota, and a time at which to freeze it, perhaps within a pulse."""
    model = generate(seed, without=("importation", "drains"))
    if any(0 < model.values[each.level] < 2 * len(each.states) for each in model.thresholds.values()):
        # A threshold among the first cases is rightly warned of.
        model = generate(seed, without=("importation", "drains", "thresholds"))
    inside = [
        model.values[pulse.date] + model.values[pulse.width] / 2
        for pulse in model.pulses.values()
        # One that removes the susceptible for ever would leave nobody to infect.
        if all(
            flow.source != model.susceptible or flow.target
            for flow in model.flows.values()
            if "pulse" in flow.rate
        )
    ]
    return model, Dice(seed, "frozen").pick([model.start, *inside])


def _r0(model, time):
    return float(hj.r0(build(model), time=time, controls=model.efforts))


def _transmitting(model, factor):
    return {strain.transmission: factor * model.values[strain.transmission] for strain in model.strains}


def r0(seed):
    """R0 is proportional to transmission, so dividing that by R0 must put a seed on the brink of growing."""
    model, time = _with_disease_free_state(seed)
    number = _r0(model, time)
    if not 0 < number < np.inf:
        raise Wrong(f"R0 is {number}")
    for scaled in (number, 1 - R0_TOLERANCE, 1 + R0_TOLERANCE):
        grows = by_scipy.seed_grows(model.with_values(_transmitting(model, scaled / number)), time)
        if grows != (scaled > 1):
            fate = "grows" if grows else "dies out"
            raise Wrong(
                f"R0 is {number:.6g}, but with transmission scaled to make it {scaled:.6g} a seed {fate}"
            )
    return f"R0 is {number:.6g}"


def r0_invariance(seed):
    model, _ = _with_disease_free_state(seed)
    original = _r0(model, model.start)

    def compare(how, other, states):
        return _compare(f"R0 {how}", np.array(_r0(other, other.start)), np.array(original), 1e-6 * original)

    return _under_rewritings(model, seed, compare)


def stability(seed):
    model, time = _with_disease_free_state(seed)
    right = "unstable" if by_scipy.seed_grows(model, time) else "stable"
    found = hj.equilibria(build(model), time=time, controls=model.efforts)
    got = found["stability"].sel(equilibrium="disease_free").item()
    # With no births the disease-free states can form a line, along which an eigenvalue is zero.
    closed = all(flow.source for flow in model.flows.values())
    if got != right and not (closed and (got, right) == ("neutral", "stable")):
        raise Wrong(f"the disease-free state is called {got}, but a seed shows it {right}")
    return got


def axes_paths(seed):
    """The model over two axes, against SciPy on the same written out cell by cell."""
    model = generate(seed)
    cells = strata.stratify(model, seed)
    result = hj.simulate(strata.with_axes(model, cells), None, model.efforts, [model.start, *model.times])
    result, whole = result.isel(time=slice(1, None)), strata.written_out(model, cells)
    found = {
        strata.name_of(s, cell): result[s].values[:, *cell] for s in model.initial for cell in cells.cells
    }
    found |= {"new_infections": result["new_infections"].sum(["a", "b"]), "objective": result["objective"]}
    right, size = _reference(whole)
    return _compare_paths("the path", whole, _table(whole, found), right, PATH_TOLERANCE * size)


def axes_r0(seed):
    model, time = _with_disease_free_state(seed)
    cells = strata.stratify(model, seed)
    if cells.shares is None:  # ageing with no births would empty the first label, whose rates are then 0/0
        size = cells.shape[cells.move_axis]
        cells = replace(cells, shares=np.roll(np.eye(size), 1, axis=1))
    got = float(hj.r0(strata.with_axes(model, cells), time=time, controls=model.efforts))
    right = _r0(strata.written_out(model, cells), time)
    return _compare("R0 with axes", np.array(got), np.array(right), 1e-6 * right)


CHECKS = {
    check.__name__: check
    for check in (
        *(paths, ensemble, kernels, invariance),
        *(forward, reverse, elasticities, optimum),
        *(state_bound, mixed_bound, terminal_bound, total_budget),
        *(r0, r0_invariance, stability),
        *(axes_paths, axes_r0),
    )
}
