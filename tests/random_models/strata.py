"""A description copied over the cells of two axes: as a model with axes, and written out as a description."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

import hivjax as hj

from .by_hivjax import FUNCTIONS
from .description import Flow, Quantity, total
from .generator import Dice


@dataclass(frozen=True)
class Strata:
    """Infection mixes along the axis `a`. People move along `move_axis`, by `shares` or else to the next."""

    shape: tuple[int, int]
    factors: dict[str, np.ndarray]  # of starting values and some rates; length 1 where they lack an axis
    mixing: np.ndarray
    move_axis: int
    shares: np.ndarray | None
    move_rate: float

    @property
    def cells(self):
        return list(np.ndindex(self.shape))


def stratify(model, seed):
    dice = Dice(seed, "strata")
    shape = dice.pick(
        [(2, 1), (3, 1), (2, 2), (3, 2), (2, 3)] if len(model.initial) < 7 else [(2, 1), (2, 2)]
    )
    rates = [name for name, each in model.quantities.items() if each.time == -1 and not each.typed_in]
    factors = {state: dice.rng.uniform(0.5, 1.5, shape) for state in model.initial}
    for name in rates:
        if dice.chance(0.5):
            factors[name] = dice.rng.uniform(0.7, 1.3, dice.pick([shape, (shape[0], 1), (1, shape[1])]))
    axis = int(shape[1] > 1 and dice.chance(0.5))
    shares = dice.rng.dirichlet(np.ones(shape[axis]), shape[axis]) if dice.chance(0.5) else None
    mixing = dice.rng.dirichlet(np.ones(shape[0]), shape[0])
    return Strata(shape, factors, mixing, axis, shares, dice.between(0.2, 3) / model.duration)


def _partners(model, flow):
    """The states that an infection reads from partners."""
    carriers = {state for strain in model.strains for state in strain.states}
    return carriers - {flow.source} if flow.infection else set()


def _rewritten(formula, words):
    return re.sub(r"\b[A-Za-z_]\w*", lambda word: words.get(word[0], word[0]), formula)


def name_of(name, cell):
    return f"{name}_at_{cell[0]}_{cell[1]}"


def written_out(model, strata):
    def value(name, number, cell):
        return number * float(np.broadcast_to(strata.factors[name], strata.shape)[cell])

    varied = [name for name in model.quantities if name in strata.factors]
    initial, quantities, flows, thresholds, costs = {}, dict(model.quantities), {}, {}, []
    quantities["k_move"] = Quantity(strata.move_rate, time=-1)
    for cell in strata.cells:
        own = {name: name_of(name, cell) for name in (*model.initial, *varied, *model.thresholds)}
        initial |= {own[state]: value(state, start, cell) for state, start in model.initial.items()}
        quantities |= {
            own[n]: replace(model.quantities[n], value=value(n, model.values[n], cell)) for n in varied
        }
        for name, threshold in model.thresholds.items():
            thresholds[own[name]] = replace(threshold, states=tuple(own[state] for state in threshold.states))
        for name, flow in model.flows.items():
            weights = list(enumerate(strata.mixing[cell[0]].tolist()))
            mixed = {
                s: total(f"{w} * {name_of(s, (i, cell[1]))}" for i, w in weights)
                for s in _partners(model, flow)
            }
            rate = _rewritten(flow.rate, own | mixed)
            flows[name_of(name, cell)] = Flow(
                own.get(flow.source), own.get(flow.target), rate, flow.infection
            )
        size, label = strata.shape[strata.move_axis], cell[strata.move_axis]
        shares = (np.eye(size, k=1) if strata.shares is None else strata.shares)[label].tolist()
        for state, other in itertools.product(model.initial, range(size)):
            if other != label and shares[other]:
                there = name_of(state, (cell[0], other) if strata.move_axis else (other, cell[1]))
                flows[f"{own[state]}_to_{other}"] = Flow(
                    own[state], there, f"{shares[other]} * k_move * {own[state]}"
                )
        costs.append(_rewritten(model.cost, own))
    changes = {"initial": initial, "quantities": quantities, "flows": flows, "thresholds": thresholds}
    return replace(model, **changes, cost=total(costs), strains=())


def with_axes(model, strata):
    axes = a, b = hj.axes(a=range(strata.shape[0]), b=[f"b{i}" for i in range(strata.shape[1])])
    parameters = {name: each.value for name, each in model.quantities.items() if not each.typed_in}

    def labelled(name, number):
        factors = xr.DataArray(strata.factors.get(name, [[1.0]]), dims=("a", "b"))
        return number * (factors if name in model.initial else factors.squeeze())

    def scope_of(t, x, u, p):
        scope = FUNCTIONS | model.values | {"t": t} | {n: given[n] for given in (x, u, p) for n in given}
        return scope | {name: model.signal(name, scope) for name in model.thresholds | model.pulses}

    def flows(t, x, u, p):
        scope, along, found = scope_of(t, x, u, p), axes[strata.move_axis], {}
        for name, flow in model.flows.items():
            rate = eval(
                flow.rate, scope | {state: a.mix(p.mixing, x[state]) for state in _partners(model, flow)}
            )
            found[name] = hj.Flow(flow.source, flow.target, rate * a(1) * b(1), infection=flow.infection)
        move = along.next if strata.shares is None else along.to(strata.shares)
        return found | {f"move_{s}": hj.Flow(s, s, strata.move_rate * x[s], move=move) for s in x}

    return hj.Model(
        name="random",
        flows=flows,
        axes=axes,
        initial={state: labelled(state, start) for state, start in model.initial.items()},
        parameters={n: labelled(n, value) for n, value in parameters.items()}
        | {"mixing": a.pairs(strata.mixing)},
        controls={name: hj.Control(0, control.upper) for name, control in model.controls.items()},
        running_cost=lambda *txup: (eval(model.cost, scope_of(*txup)) * a(1) * b(1)).sum(),
        span=(model.start, model.times[-1]),
        time_unit=model.time_unit,
    )
