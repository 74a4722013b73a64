"""Other ways to write the same model."""

import re
from dataclasses import replace

UNITS_A_YEAR = {"year": 1.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}


def renamed(model, names):
    """`names` maps each state to its new name."""

    def rewrite(formula):
        return re.sub(r"\b[A-Za-z_]\w*", lambda word: names.get(word[0], word[0]), formula)

    def regroup(group):
        return replace(group, states=tuple(names[state] for state in group.states))

    return replace(
        model,
        initial={names[state]: value for state, value in model.initial.items()},
        flows={
            name: replace(
                flow, source=names.get(flow.source), target=names.get(flow.target), rate=rewrite(flow.rate)
            )
            for name, flow in model.flows.items()
        },
        thresholds={name: regroup(threshold) for name, threshold in model.thresholds.items()},
        strains=tuple(map(regroup, model.strains)),
        susceptible=names[model.susceptible],
        cost=rewrite(model.cost),
    )


def reordered(model, rng):
    def shuffled(items):
        return {str(name): items[name] for name in rng.permutation(list(items))}

    return replace(model, initial=shuffled(model.initial), flows=shuffled(model.flows))


def split(model, name, share):
    whole = model.flows[name]
    parts = {
        name: replace(whole, rate=f"{share} * ({whole.rate})"),
        f"{name}_rest": replace(whole, rate=f"(1 - {share}) * ({whole.rate})"),
    }
    return replace(model, flows=model.flows | parts)


def shifted(model, by):
    dates = {name: each.value + by for name, each in model.quantities.items() if each.date}
    return replace(
        model.with_values(dates), start=model.start + by, times=tuple(time + by for time in model.times)
    )


def in_people_unit(model, person):
    """`person` is one person in the new unit: 0.001 for thousands."""
    factor = person / model.person
    values = {name: each.value * factor**each.people for name, each in model.quantities.items()}
    values |= {state: value * factor for state, value in model.initial.items()}
    return replace(model.with_values(values), person=person)


def in_time_unit(model, unit):
    factor = UNITS_A_YEAR[unit] / UNITS_A_YEAR[model.time_unit]
    values = {name: each.value * factor**each.time for name, each in model.quantities.items()}
    times = tuple(time * factor for time in model.times)
    return replace(model.with_values(values), start=model.start * factor, times=times, time_unit=unit)
