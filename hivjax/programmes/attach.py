"""`with_programmes`: a model from today on, with a control for each programme's spending."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core import checks
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model, rebuilt, require_model
from hivjax.core.parts import Control, Named, finite_number, whole_number
from hivjax.core.programmes import Programme, Programmes
from hivjax.core.sampling import sample
from hivjax.core.variables import explained
from hivjax.errors import HivjaxError, warn
from hivjax.names import variable_of
from hivjax.programmes.accounts import Account, Funded, open_account
from hivjax.programmes.cells import group_of, selections
from hivjax.programmes.coverage import Headcount, Purchase
from hivjax.programmes.effects import Affected, find_affected
from hivjax.programmes.equations import FundedEquations
from hivjax.programmes.numbers import Entry, entries, stated
from hivjax.programmes.places import Places, find_places
from hivjax.programmes.today import Census, take_census
from hivjax.services import service
from hivjax.units import years_in


def with_programmes(
    model: Model,
    programmes: Programmes | Mapping[str, Any] | str | PathLike[str] | None = None,
    *,
    today: float,
    draws: Any = None,
    seed: int = 0,
) -> tuple[Model, xr.Dataset | None]:
    """The model from `today` on with its programmes attached, and draws to go with it.

    Each programme becomes a control of its own name: **a multiple of today's spending**, with baseline 1. For
    one with no spending today it is a multiple of unit cost x people targeted today, with baseline 0. So a
    draw's `spending` is the control times a constant, and reads no state. At baseline each draw starts at its
    own coverage of today. Spending then stays the same, so coverage drifts with the people targeted.

    The model gains the outputs `coverage_<name>` and `spending_<name>`, and the parameters
    `<name>_unit_cost`, `_coverage`, `_spending` and `_saturation` (those given), `_targeted` and `_places`
    (people today), and `_ratio_<parameter>` or `_adds_<parameter>`. Its `programmes` become a
    `hivjax.programmes.Funded`: the same descriptions, with `today` and each one's `Account`. Where nobody may
    be taken off their places, the output `unpaid_<name>` is the yearly cost of those who have no place.
    `programme_cost` leaves that out, and counts the model's own controls only if they have `spending`.
    `programmes.accounts[name]` has the `money` a year at a control of 1, its `lower` and `upper` limits, and
    the `group`.

    Args:
        programmes: A `Programmes`, a mapping by name, or a spreadsheet's path; by default the model's own.
        today: A time in the model's span, before its end. Until then the model runs as it is.
        draws: As for `simulate`. Those returned also hold each draw's states and people targeted today, and
            draws of the programmes' uncertain numbers. With None, None is returned.
        seed: For the draws of those numbers.
    """
    return fund(model, programmes, today, draws, seed)


def fund(
    model: Model,
    programmes: Any,
    today: float,
    draws: Any,
    seed: int,
    left_out: Callable[[int], np.ndarray] = lambda count: np.zeros(count, dtype=bool),
) -> tuple[Model, xr.Dataset | None]:
    """`left_out` marks the draws that do not count towards the accounts' mean money, given their number."""
    chosen = _read_programmes(require_model(model), programmes)
    today, seed = finite_number(today, "today"), whole_number(seed, "seed", least=0)
    if not model.span[0] <= today < model.span[1]:
        raise HivjaxError(
            f"today is {today:g}, but model {model.name!r} runs from {model.span[0]:g} to {model.span[1]:g}; "
            "give a time before its end, or lengthen it with model.replace(span=...)"
        )
    years, members = years_in(model.time_unit), read_draws(model, draws)
    places, targeted = _find_people(model, chosen, years)
    occupants = {name: Headcount.of(model.system, each.states, years) for name, each in places.items()}
    counted = {f"{name}_targeted": each for name, each in targeted.items()}
    counted |= {f"{name}_places": each for name, each in occupants.items()}
    centre = take_census(model, read_draws(model, None), today, counted)

    purchases = []
    for name, each in chosen.items():
        if each.places and each.spending and not centre.people[f"{name}_places"]:
            raise HivjaxError(
                f"programme {name!r} has nobody in its places at time {today:g}, so its spending does not "
                "say what a place costs; give its unit_cost instead"
            )
        is_new = not (stated(each) & {"coverage", "spending"} or centre.people.get(f"{name}_places"))
        purchases.append(Purchase(name, stated(each), is_new, targeted.get(name), places.get(name)))
    affected = find_affected(model.system, chosen, [each.name for each in purchases if each.is_new])
    _check_affected(model, affected)
    numbers = entries(model, chosen, centre.people)
    _check_names(model, chosen, numbers)

    values = {name: np.array(each.estimate.value) for name, each in numbers.items()}
    fields = _from_today(model, today, centre, numbers, chosen, purchases)
    equations = FundedEquations(model.system, tuple(purchases), affected, years)
    funded = rebuilt(_traced(_Request(equations, tuple(numbers), model, fields)), fields)
    if draws is not None:
        census = take_census(model, members, today, counted)
        draws = _draws_today(funded, members, census, numbers, seed)
        priced = ~left_out(len(members))
        values |= {name: draws[name].values[priced] for name in numbers if name in draws}
    accounts = {each.name: _account(model, chosen[each.name], each, centre, values) for each in purchases}
    controls = {**model.controls, **{name: each.control for name, each in accounts.items()}}
    return rebuilt(funded, {"controls": controls, "programmes": Funded(chosen, today, accounts)}), draws


def _read_programmes(model: Model, given: Any) -> Programmes:
    if isinstance(model.programmes, Funded):
        raise HivjaxError(
            f"model {model.name!r} has its programmes attached; start from the one without them"
        )
    if isinstance(given, str | PathLike):
        given = service("read_programmes")(given)
    chosen = model.programmes if given is None else checks.programmes(given)
    if not chosen:
        raise HivjaxError(
            f"there are no programmes for model {model.name!r}; give hj.Programmes({{...}}), "
            "or fill in the spreadsheet that `hivjax programmes` writes"
        )
    return chosen


def _find_people(
    model: Model, programmes: Programmes, years: float
) -> tuple[dict[str, Places], dict[str, Headcount]]:
    """By programme: its places, and whom it targets."""
    system, places, targeted = model.system, dict[str, Places](), {}
    for name, programme in programmes.items():
        with explained(f"programme {name!r}"):
            names = list(programme.targets)
            if programme.places:
                own = find_places(system, programme, years)
                for other in (other for other, each in places.items() if {*each.states} & {*own.states}):
                    raise HivjaxError(f"some places are those of {other!r} too; join the two programmes")
                places[name] = own
                names = names or [*own.states, *(system.flows[flow].source or "" for flow in own.rationed)]
            if names:
                targeted[name] = Headcount.of(system, names, years)
    return places, targeted


def _check_affected(model: Model, affected: Sequence[Affected]) -> None:
    functions = model.system.functions
    fixed = [*functions.starts.values(), functions.terminal_cost, *functions.switch_times]
    read = {name for each in functions.all if each not in fixed for name in each.reads}
    for each in affected:
        name, own = each.variable.name, np.ravel(model.parameters[each.variable.name])
        what = f"programme {each.parts[0].acting[0].programme!r} has an effect on {name!r}"
        if name not in read:
            raise HivjaxError(f"{what}, which no flow, output or running cost reads; name another parameter")
        if name in model.system.switches.moved_by:
            raise HivjaxError(f"{what}, which sets the time of a switch; name a rate instead")
        if any(own[row] < 0 for part in each.parts if part.adds for row in part.rows):
            raise HivjaxError(f"{what}, which is negative, and an addition stops at zero; give a ratio")


def _check_names(model: Model, programmes: Programmes, numbers: Collection[str]) -> None:
    system = model.system
    taken = {*system.values, *system.controls, *system.outputs, *checks.RESERVED, "none"}
    for name in programmes:
        added = [
            name,
            f"coverage_{name}",
            f"spending_{name}",
            f"unpaid_{name}",
            *(n for n in numbers if n.startswith(name + "_")),
        ]
        for clash in (each for each in added if each in taken):
            raise HivjaxError(
                f"programme {name!r} needs the name {clash!r}, which is in use in model {model.name!r}; "
                "rename the programme"
            )


def _from_today(
    model: Model,
    today: float,
    centre: Census,
    numbers: Mapping[str, Entry],
    programmes: Programmes,
    purchases: Sequence[Purchase],
) -> dict[str, Any]:
    """The funded model's fields, apart from its functions. The bounds of its controls are yet to come."""
    units = {name: each.unit for name, each in numbers.items() if each.unit}
    descriptions = {name: each.description for name, each in numbers.items()}
    for (name, programme), purchase in zip(programmes.items(), purchases, strict=True):
        units[name] = "× unit cost × people targeted today" if purchase.is_new else "× today's spending"
        descriptions[name] = programme.description or f"spending on {name}"
        units[f"spending_{name}"] = programmes.currency
        if not programme.is_overhead:
            units[f"coverage_{name}"], descriptions[f"coverage_{name}"] = "share", f"{name}: coverage"
        if programme.keeps_people_on:
            units[f"unpaid_{name}"] = f"{programmes.currency} a year"
            descriptions[f"unpaid_{name}"] = f"{name}: cost of the people beyond the places bought"
    estimates = {name: each.estimate for name, each in numbers.items()}
    sources = dict.fromkeys(model.states, f"the model at time {today:g}") if today > model.span[0] else {}
    sources |= {name: each.source for name, each in estimates.items() if each.source}
    uncertainty = {name: each for name, each in model.uncertainty.items() if not _is_state(model, name)}
    kept = ("name", "switch_times", "calibration", "discount", "time_unit", "description", "source", "notes")
    return {
        **{key: getattr(model, key) for key in kept},
        "controls": {**model.controls, **{each.name: Control(0, 1, each.baseline) for each in purchases}},
        "span": (today, model.span[1]),
        "initial": {name: each.labelled(centre.states[name]) for name, each in model.system.states.items()},
        "parameters": {**model.parameters, **{name: each.value for name, each in estimates.items()}},
        "uncertainty": uncertainty | {name: each for name, each in estimates.items() if each.is_uncertain},
        "units": {"programme_cost": programmes.currency, **model.units, **units},
        "descriptions": {**model.descriptions, **descriptions},
        "sources": {**model.sources, **sources},
        "assumed": (*model.assumed, *(name for name, each in estimates.items() if not each.source)),
    }


def _is_state(model: Model, name: str) -> bool:
    return variable_of(name) in model.initial


@dataclass(frozen=True)
class _Request:
    equations: FundedEquations
    numbers: tuple[str, ...]
    model: Model = field(compare=False)
    fields: Mapping[str, Any] = field(compare=False)


@functools.lru_cache(maxsize=16)
def _traced(request: _Request) -> Model:
    """A model whose traces serve every request that differs from this one in numbers and words alone."""
    return rebuilt(request.model, {**request.fields, **request.equations.fields()})


def _draws_today(
    funded: Model, members: Draws, census: Census, numbers: Mapping[str, Entry], seed: int
) -> xr.Dataset:
    columns = {name: column for name, column in members.columns.items() if not _is_state(funded, name)}
    found = funded.system.values.gather(columns | census.people, ["draw"])
    for name, state in funded.system.states.items():
        found[name] = xr.DataArray(census.states[name], state.coords, ("draw", *state.dims))
    if uncertain := {name: each.estimate for name, each in numbers.items() if each.estimate.is_uncertain}:
        drawn = sample(funded, len(members), seed, uncertainty=uncertain).drop_vars("draw")
        found |= {name: drawn[name] for name in uncertain}
    return xr.Dataset(found, {"draw": [0] if members.labels is None else members.labels})


def _account(
    model: Model, programme: Programme, purchase: Purchase, centre: Census, values: Mapping[str, np.ndarray]
) -> Account:
    name, p = purchase.name, Named("parameter", list(values), values.values())
    with explained(f"programme {name!r}"):
        enough = purchase.baseline
        if purchase.targeted and not (programme.effects or programme.places or programme.floor):
            warn(f"programme {name!r} has no effects, so a plan will close it; give it some, or a floor")
        if purchase.targeted and centre.people[f"{name}_targeted"].item() <= 0:
            warn(f"programme {name!r} targets nobody today, so its money may buy nothing; check its targets")
        elif purchase.targeted:
            enough = float(np.nanmedian(purchase.saturating(p))) * centre.growth(f"{name}_targeted")
        group = group_of(selections(programme.targets, model.system.reported, "targets", "state or output"))
        return open_account(
            name, programme, float(np.nanmean(purchase.money(p))), purchase.baseline, enough, group
        )
