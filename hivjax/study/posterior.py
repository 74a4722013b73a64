"""From a fit's folder to a study that stands alone, with the fit as its values and its file of draws."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.compiler.programs import hasty_jit
from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.core.parts import Spread
from hivjax.core.sampling import sample
from hivjax.errors import HivjaxError
from hivjax.names import variable_of
from hivjax.report.saved import STUDY, write_table
from hivjax.report.text import listing
from hivjax.study.building import build_model, named_cells
from hivjax.study.reading import load_study
from hivjax.study.schema import Study

if TYPE_CHECKING:
    from hivjax.fitting.result import Fit

DRAWS_FROM_A_FIT = 500


@contextlib.contextmanager
def with_posterior(
    study: Study, source: Path | None, *, heading: str, after_data: bool = False
) -> Iterator[tuple[Study, list[str]]]:
    """The study with the fit in `source` (if any) written in, and what a reader should know about that fit.

    Its file of draws lasts until the block ends.

    Args:
        heading: The default title, less the area, as in "A plan for".
        after_data: Start where the data end, from each draw's states, so that no control acts in the past.
    """
    if source is None:
        yield study, []
        return
    from hivjax.fitting.result import open_fit

    if isinstance(study.draws, Path):
        raise HivjaxError("the study has both a fit and a file of draws; leave out one of them")
    base = build_model(Study(model=study.model))
    fit = open_fit(source, base)
    n = study.draws or min(DRAWS_FROM_A_FIT, fit.draws.sizes["draw"])
    theirs = load_study(source) if (source / STUDY).is_file() else Study(model=study.model)
    model, until = fit.model, _last_time(fit, None if study.span == theirs.span else study.span)
    if after_data:
        model, draws = fit.starting_at(_end_of_data(fit, until), until=until, n=n)
    else:
        draws = fit.thin(n)
    table = read_draws(model, draws[[name for name in draws if "draw" in draws[name].dims]]).columns

    # What the fit's own study said of a fitted name was its starting value or its prior.
    own_values = {name: value for name, value in study.values.items() if value != theirs.values.get(name)}
    own_spreads = {
        name: spec for name, spec in study.uncertainty.items() if spec != theirs.uncertainty.get(name)
    }
    for name in (name for name in (*own_values, *own_spreads) if named_cells(base, [name]) & table.keys()):
        raise HivjaxError(
            f"{name!r} was fitted, so its draws come from the fit; to set it, fit again with --set"
        )
    fitted = zip(base.system.value_names, model.values.tolist(), base.values, strict=True)
    values = {n: value for n, value, was in fitted if value != was and np.isfinite(value) and n not in table}
    overridden = named_cells(base, own_values) - own_values.keys()
    values = {cell: value for cell, value in values.items() if cell not in overridden}

    # Only costs and effects are made uncertain unasked. Varying anything else would undo the fit.
    of_policy, uncertainty = policy_parameters(base), {}
    spreads = {**base.uncertainty, **study.uncertainty}
    for name in (name for whole in of_policy for name in spreads if variable_of(name) == whole):
        if (cells := named_cells(base, [name])) <= table.keys():
            continue
        if name in study.uncertainty:
            uncertainty[name] = spreads[name]
        elif isinstance(spreads[name], Spread):
            uncertainty[name] = {"spread": spreads[name].fraction}
        else:
            drawn = read_draws(base, sample(base, n, study.seed, uncertainty={name: spreads[name]})).columns
            finer = [other for other in spreads if named_cells(base, [other]) < cells]
            cells -= named_cells(base, [*values, *own_values, *finer])
            table |= {cell: column for cell, column in drawn.items() if cell in cells and cell not in table}
    cautions = [f"The fit that this rests on has a problem. {problem}" for problem in fit.problems]
    past = [name for name in (*own_values, *own_spreads) if variable_of(name) not in of_policy]
    past += [f"the baseline of {name}" for name in _moved_baselines(study, base, fit.model)]
    if past and not after_data:
        cautions.append(f"Changing {listing(past)} also changes the past, which may no longer fit the data.")

    notes = [*(study.plan and study.plan.assumptions or ()), *fit.assumptions]
    span = list(model.span) if model.span != base.span else None
    changes = {
        "values": values | own_values,
        "uncertainty": uncertainty | own_spreads,
        "title": (study.title if study.title != theirs.title else None)
        or f"{heading} {fit.area or base.name}",
        "span": span if after_data else study.span or span,
        "fit": None,
        "plan": study.plan and study.plan.model_copy(update={"fit": None, "assumptions": notes or None}),
    }
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "posterior.csv"
        write_table(pd.DataFrame(table), file)
        yield study.model_copy(update=changes | {"draws": file}), cautions


def policy_parameters(model: Model) -> list[str]:
    """The parameters that leave the epidemic as it is at today's effort: costs, effects and weights."""
    system, own = model.system, model.values
    trials = np.tile(own, (len(model.parameters) + 1, 1))  # the first is the model's own
    for trial, rows in zip(trials[1:], map(system.values.rows, model.parameters), strict=True):
        # Unevenly, since a change to all cells alike may cancel.
        trial[rows] += (0.1 * np.abs(own[rows]) + 0.01) * np.linspace(1, 2, len(own[rows]))
    states = system.states.split(np.linspace(1, 2, system.states.size))
    today = system.controls.split(model.baseline)

    def epidemic(values: jax.Array) -> jax.Array:
        p, start = system.start(values)
        rates = jax.vmap(lambda t: system.cells.by_link(system.rates(t, states, today, p)))
        return jnp.concatenate(
            [
                rates(jnp.linspace(*model.span, 201)).ravel(),
                system.states.join(start),
                system.switches.moving(p),
            ]
        )

    # One at a time, since together they would take gigabytes for a model with axes.
    found = map(hasty_jit(epidemic), trials)
    usual = next(found)
    same = [np.allclose(trial, usual, rtol=1e-12, atol=0, equal_nan=True) for trial in found]
    return [name for name, unchanged in zip(model.parameters, same, strict=True) if unchanged]


def _moved_baselines(study: Study, base: Model, fitted: Model) -> list[str]:
    baselines = {name: control.baseline for name, control in base.controls.items()}
    baselines |= {name: each.baseline for name, each in study.controls.items() if each.baseline is not None}
    return [name for name, control in fitted.controls.items() if baselines[name] != control.baseline]


def _last_time(fit: "Fit", span: list[float] | None) -> float:
    """The fitted starting values belong to the fit's first time, so only the end may move."""
    first, last = fit.model.span
    if span is not None and span[0] != first:
        raise HivjaxError(
            f"span starts at {span[0]:g}, but the fit's starting values are for {first:g}; "
            f"write span = [{first:g}, {span[1]:g}]"
        )
    return last if span is None else span[1]


def _end_of_data(fit: "Fit", until: float) -> float:
    end = float(fit.comparison["time"].to_numpy().max())
    if end >= until:
        raise HivjaxError(
            f"the fit's data run to {end:g} and the span to {until:g}, which leaves no time to act in; "
            f"lengthen it, as in --set span=[{fit.model.span[0]:g},{end + 20:g}]"
        )
    return end
