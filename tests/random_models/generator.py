"""A random model from a seed.

It is drafted in people and years from time 0, then put in other units and moved to its start. Each feature
has its own random stream, so leaving one out, or adding a new one, does not reshuffle the others.
"""

import re
import zlib
from dataclasses import replace

import numpy as np

from . import by_scipy
from .description import Control, Description, Flow, Pulse, Quantity, Strain, Threshold, total
from .transformations import UNITS_A_YEAR, in_people_unit, in_time_unit, shifted

# None of these changes a value that is not negative.
GUARDS = ("maximum({0}, 0.0)", "where({0} > 0, {0}, 0.0)", "clip({0}, 0.0, 1e30)", "relu({0})")
GUARDS += ("minimum({0}, 3 * {0})",)
SPELLINGS = ("{total} > {level}", "{total} >= {level}", "{level} < {total}", "{total} / {level} - 1 > 0")
SPELLINGS += ("maximum({total} - {level}, 0.0) > 0",)


class Dice:
    def __init__(self, seed, purpose):
        self.rng = np.random.default_rng([seed, zlib.crc32(purpose.encode())])

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, choices):
        return list(choices)[self.rng.integers(len(choices))]

    def between(self, low, high):
        """Uniform in the logarithm."""
        return _rounded(np.exp(self.rng.uniform(np.log(low), np.log(high))))


def _rounded(value):
    """Four digits, so that a seed's model is easy to read and is the same on any machine."""
    return float(f"{value:.4g}")


def _rate(value):
    return Quantity(_rounded(value), time=-1)


def _with(model, **additions):
    return replace(model, **{part: getattr(model, part) | more for part, more in additions.items()})


def _scaled(model, names, factor):
    """Flows with one more factor."""
    return {name: replace(model.flows[name], rate=f"{factor} * {model.flows[name].rate}") for name in names}


def _named(model, prefix):
    return [name for name in model.flows if name.startswith(prefix)]


def _infected(model):
    return list(dict.fromkeys(state for strain in model.strains for state in strain.states))


def _pilot(model, states):
    """The sum of some states at twenty even times."""
    times = tuple(np.linspace(0, model.duration, 21)[1:])
    values = by_scipy.path(replace(model, times=times), rtol=1e-8).values
    return values @ by_scipy.Equations(model).indicator(states)


def _skeleton(dice):
    """The susceptible, a chain of stages for each strain, and perhaps co-infection, immunity and births."""
    size, people, years = dice.pick(range(2, 13)), dice.between(100, 1e9), dice.pick([3, 5, 10, 20, 30])
    labels = "AB" if size > 2 and dice.chance(0.4) else "A"
    # P is partly protected, R has recovered, D counts deaths, and C has both strains.
    optional = "CPRD" if len(labels) == 2 else "PRD"
    extras = [state for state in optional if dice.chance(0.5)][: size - 1 - len(labels)]
    owners = [*labels, *(dice.pick(labels) for _ in range(size - 1 - len(labels) - len(extras)))]
    chains = {label: [f"{label}{k + 1}" for k in range(owners.count(label))] for label in labels}
    initial = dict.fromkeys(["S", *(state for chain in chains.values() for state in chain), *extras], 0.0)
    initial["S"] = people
    living = [state for state in initial if state != "D"]
    quantities, flows, strains = {}, {}, []

    def move(name, source, target, low, high):
        quantities[f"k_{name}"] = _rate(dice.between(low, high))
        flows[name] = Flow(source, target, f"k_{name} * {source}")
        return quantities[f"k_{name}"].value

    mortality = dice.between(0.01, 0.1) if dice.chance(0.6) else 0.0
    if mortality:
        births = _rounded(mortality * people * dice.between(0.7, 1.5))
        quantities |= {"mu": _rate(mortality), "births": Quantity(births, people=1, time=-1)}
        flows["birth"] = Flow(None, "S", "births")
        flows |= {f"death_{state}": Flow(state, None, f"mu * {state}") for state in living}
    if "P" in extras:
        initial["P"] = dice.pick([0.0, _rounded(people * dice.between(1e-4, 0.5))])
        quantities["leak"] = Quantity(dice.between(0.05, 0.9))
        move("uptake", "S", "P", 0.02, 0.5)
        move("lapse", "P", "S", 0.1, 2)
    if "R" in extras and dice.chance(0.5):
        move("waning", "R", "S", 0.02, 1)
    if dice.chance(0.6):
        mixing = total(living)
    else:
        mixing, quantities["size"] = "size", Quantity(people, people=1, typed_in=dice.chance(0.5))
    grave, recovered = "D" if "D" in extras else None, "R" if "R" in extras else "S"
    if "C" in extras:
        move("exit_C", "C", dice.pick([grave, "A1"]), 0.1, 2)

    for label, chain in chains.items():
        if dice.chance(0.9):
            initial[chain[0]] = dice.between(1, people / 20)
        infectious, surviving, exposure = [], 1.0, 0.0
        for stage, following in zip(
            chain, [*chain[1:], dice.pick([grave, recovered, recovered])], strict=True
        ):
            onward = move(f"exit_{stage}", stage, following, 0.1, 4)
            leaving = onward + mortality
            if dice.chance(0.2):
                leaving += move(f"aids_{stage}", stage, grave, 0.01, 0.3)
            if stage != chain[0] and dice.chance(0.15):
                move(f"relapse_{stage}", stage, chain[0], 0.01, 0.3)
            if dice.chance(0.7) or (stage == chain[-1] and not infectious):
                weight = dice.between(0.1, 2)
                infectious.append(f"{weight} * {stage}")
                exposure += weight * surviving / leaving
            surviving *= onward / leaving
        both = ["C"] if "C" in extras else []
        # R0 is roughly from 0.6 to 6, before protection and controls.
        quantities[f"beta_{label}"] = _rate(min(dice.between(0.6, 6) / exposure, 15))
        force = f"beta_{label} * {total(infectious + both)} / {mixing}"
        routes = [("S", chain[0], force)]
        if "P" in extras:
            routes.append(("P", chain[0], f"leak * {force}"))
        if both:
            routes += [(stage, "C", force) for other in labels if other != label for stage in chains[other]]
        for source, target, hazard in routes:
            flows[f"infect_{label}_{source}"] = Flow(source, target, f"{hazard} * {source}", infection=True)
        strains.append(Strain((*chain, *both), f"beta_{label}"))
    if not any(initial[chain[0]] for chain in chains.values()):
        initial["A1"] = 1.0

    times = tuple(np.linspace(0, years, dice.pick([1, 5, 10, 10]) + 1)[1:].tolist())
    return Description(initial, quantities, flows, tuple(strains), "S", 0.0, times)


def _importation(model, dice):
    """Infection from outside, most often into a population with no cases."""
    if not dice.chance(0.25):
        return model
    first = dice.pick(model.strains).states[0]
    hazard = _rate(dice.between(0.01, 10) / model.initial["S"])
    flow = Flow("S", first, "imported * S", infection=True)
    model = _with(model, quantities={"imported": hazard}, flows={"importation": flow})
    return model.with_values(dict.fromkeys(_infected(model), 0.0)) if dice.chance(0.7) else model


def _controls(model, dice):
    """Prevention, treatment or both, priced so that they are worth some effort."""
    burden = _rounded(1 / (_pilot(model, _infected(model)).mean() * model.duration))
    model = _with(model, quantities={"burden": Quantity(burden, people=-1, time=-1)})
    costs = [f"burden * {total(_infected(model))}"]
    for name in dice.pick([["prevent"], ["treat"], ["prevent", "treat"]]):
        upper = dice.pick([0.5, 0.9, 1.0])
        # The second has no slope at zero, so that a search can stall there.
        effect = name if dice.chance(0.8) else f"({name} ** 2 / (0.09 + {name} ** 2))"
        quantities = {f"price_{name}": _rate(dice.between(0.1, 5) / model.duration)}
        if name == "prevent":
            flows = _scaled(model, _named(model, "infect_"), f"(1 - {effect})")
        else:
            stage = dice.pick(_infected(model))
            quantities["cure"] = _rate(dice.between(0.1, 2))
            flows = {
                "treatment": Flow(stage, "R" if "R" in model.initial else "S", f"cure * {effect} * {stage}")
            }
        control = Control(upper, dice.pick([0.0, dice.between(0.02, 0.2)]))
        model = _with(model, quantities=quantities, flows=flows, controls={name: control})
        costs.append(f"price_{name} * {name} ** 2")
    return replace(model, cost=" + ".join(costs))


def _guards(model, dice):
    """Guards around a state or a whole rate, and perhaps a service with a capacity that is reached."""
    if not dice.chance(0.6):
        return model
    for _ in range(dice.pick([1, 2, 3])):
        name = dice.pick(_named(model, dice.pick(["infect_", "exit_"])))
        flow, guard = model.flows[name], dice.pick(GUARDS)
        read = [state for state in _infected(model) if re.search(rf"\b{state}\b", flow.rate)]
        if read and dice.chance(0.6):
            state = dice.pick(read)
            rate = re.sub(rf"\b{state}\b", guard.format(state), flow.rate)
        else:
            rate = guard.format(f"({flow.rate})")
        model = _with(model, flows={name: replace(flow, rate=rate)})
    stage = dice.pick(_infected(model))
    if dice.chance(0.4) and (most := _pilot(model, [stage]).max()) > 0.1:
        care = dice.between(0.1, 1)
        capacity = Quantity(_rounded(care * most * dice.between(0.02, 0.5)), people=1, time=-1)
        flow = Flow(stage, "S", f"minimum(care * {stage}, capacity)")
        model = _with(model, quantities={"care": _rate(care), "capacity": capacity}, flows={"clinic": flow})
    return model


def _pulses(model, dice):
    """Short campaigns and outbreaks, each strong enough that to miss it shows."""
    for k in range(dice.pick([0, 0, 0, 1, 1, 2])):
        name, width = f"pulse{k}", dice.between(0.003, 0.1)
        date = _rounded(model.duration * dice.rng.uniform(0.05, 0.9))
        quantities = {
            f"date{k}": Quantity(date, time=1, date=True, typed_in=dice.chance(0.5)),
            f"width{k}": Quantity(width, time=1, typed_in=dice.chance(0.7)),
            f"height{k}": _rate(dice.between(0.1, 1) / width),
        }
        source = dice.pick(["S", *_infected(model)])
        target = dice.pick([None, "S" if source != "S" else "P" if "P" in model.initial else None])
        flows = {f"campaign{k}": Flow(source, target, f"height{k} * {name} * {source}")}
        pulse = Pulse(dice.pick(["box", "triangle", "gaussian"]), f"date{k}", f"width{k}")
        model = _with(model, quantities=quantities, flows=flows, pulses={name: pulse})
    return model


def _if_solvable(changed, model):
    """A threshold that acts with a lag can be crossed ever faster, which events cannot follow."""
    try:
        return changed if by_scipy.path(changed, rtol=1e-8).events <= by_scipy.MOST_EVENTS / 3 else model
    except by_scipy.NoReference:
        return model


def _thresholds(model, dice):
    """Rates that jump at a level which the path reaches. One that pushes back hard makes it slide."""
    for k, kind in enumerate(dice.pick([[], [], [], ["infect"], ["exit"], ["infect", "exit"]])):
        if kind == "infect":
            strain = dice.pick(model.strains)
            watched = dice.pick([strain.states, strain.states[:1], (dice.pick(strain.states),), ("S",)])
            names = [name for name, flow in model.flows.items() if strain.transmission in flow.rate]
            factor = dice.between(0.05, 0.8) if dice.chance(0.8) else dice.between(1.2, 2)
        else:
            watched = (dice.pick(_infected(model)),)
            names = [f"exit_{watched[0]}"]
            factor = dice.between(1.5, 8) if dice.chance(0.8) else dice.between(0.2, 0.8)
        seen = _pilot(model, watched)
        if seen.max() < max(0.1, 1.2 * seen.min()):
            continue
        level = _rounded(seen.min() + np.ptp(seen) * dice.between(0.05, 0.8))
        quantities = {
            f"level{k}": Quantity(level, people=1, typed_in=dice.chance(0.3)),
            f"jump{k}": Quantity(factor),
        }
        changed = _with(
            model,
            quantities=quantities,
            flows=_scaled(model, names, f"where(high{k}, jump{k}, 1.0)"),
            thresholds={f"high{k}": Threshold(watched, f"level{k}", dice.pick(SPELLINGS))},
        )
        model = _if_solvable(changed, model)
    return model


def _drains(model, dice):
    """So many people a year leave a state while anybody is in it."""
    if not dice.chance(0.25):
        return model
    source = dice.pick(["S", dice.pick(_infected(model))])
    targets = [state for state in ("S", "P", "R") if state in model.initial and state != source]
    if "size" in model.quantities:  # otherwise an empty population would divide by zero
        targets.append(None)
    if not targets or (most := _pilot(model, [source]).max()) < 0.1:
        return model
    quantities = {
        "quota": Quantity(_rounded(most / model.duration * dice.between(0.3, 5)), people=1, time=-1),
        "nobody": Quantity(0.0, people=1, typed_in=True),
    }
    flows = {"drain": Flow(source, dice.pick(targets), "where(occupied, quota, 0.0)")}
    thresholds = {"occupied": Threshold((source,), "nobody")}
    return _if_solvable(_with(model, quantities=quantities, flows=flows, thresholds=thresholds), model)


def _units(model, dice):
    model = shifted(model, dice.pick([0.0, 1985.0, 2025.0, 2025.5, -7.25]))
    model = in_time_unit(model, dice.pick(["year", "year", *UNITS_A_YEAR]))
    return in_people_unit(model, dice.pick([1.0, 1.0, 1.0, 1e-3, 1 / sum(model.initial.values())]))


FEATURES = {
    "importation": _importation,
    "controls": _controls,
    "guards": _guards,
    "pulses": _pulses,
    "thresholds": _thresholds,
    "drains": _drains,
    "units": _units,
}


def generate(seed, without=()):
    """The seed's model, less the `FEATURES` named in `without`."""
    model = _skeleton(Dice(seed, "skeleton"))
    for name, add in FEATURES.items():
        if name not in without:
            model = add(model, Dice(seed, name))
    return model
