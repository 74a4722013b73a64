"""`summary` and `plot`: one line for any result."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from hivjax.errors import HivjaxError, suggest, warn
from hivjax.names import variable_of
from hivjax.report import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By a result's attrs["analysis"]: its "module.function" in this package, for a plot and for a summary.
_PLOTS: dict[str, str] = {
    "reproduction": "dynamics_figures.reproduction",
    "equilibria": "dynamics_figures.equilibria",
    "sensitivity": "sensitivity_figures.sensitivity",
}
_SUMMARIES: dict[str, str] = {
    "reproduction": "analysis_tables.reproduction",
    "equilibria": "analysis_tables.equilibria",
    "sensitivity": "analysis_tables.sensitivity",
}
_MOST_PANELS = 12


def summary(result: Any, table: Literal["bifurcations"] | None = None) -> pd.DataFrame:
    """A result as a short table.

    For `simulate`, each variable's final value or grand total. A count with axes has rows for its total and
    for each label, as `I` and `I[FSW]`; a ratio has one for each cell. Fits and plans have their own tables.

    For `optimize`, the strategies from the lowest mean `objective` up, on the draws that all of them solved.
    One with more controls cannot do worse, so that order does not say which is worth its cost. `gain` is the
    fall in the objective from no control, draw by draw, and `gain_percent` is given if every objective is
    positive. `chance_best` is the share of draws in which a strategy is lowest; those within 2e-5 (relative)
    of the lowest share the draw.

    Intervals, from `lower` to `upper`, hold the middle 95 % of the solved draws.

    Args:
        table: "bifurcations" lists the special points of `equilibria(along=...)`, and not its equilibria.
    """
    if table is not None:
        if table != "bifurcations":
            raise HivjaxError(f"table is {table!r}; give 'bifurcations', or leave it out")
        from hivjax.report.bifurcation_findings import special_points

        return special_points(result)
    if own := _own_view(result, "summary", _SUMMARIES):
        return own()
    result = _ensemble(result)
    if "strategy" in result.dims and "objective" in result:
        return summaries.rank(result).set_index("strategy")
    rows = _summarise(result, None).endpoints
    solved = summaries.by_member(result, "status") == "ok"
    counts = dict(zip(summaries.strategies_of(result), solved.sum(axis=1), strict=True))
    rows = rows.assign(solved=[counts[name] for name in rows["strategy"]], draws=solved.shape[1])
    if "strategy" in result.dims:
        return rows.set_index(["strategy", "variable"])
    return rows.drop(columns="strategy").set_index("variable")


def plot(result: Any, variables: str | Sequence[str] | None = None) -> "Figure":
    """A result's usual figure, as a matplotlib `Figure`. A notebook shows it; `.savefig(path)` saves it.

    Args:
        variables: For `simulate` and `optimize`, what to draw: by default the states and controls,
            as medians with 95 % bands for the strategy with the lowest objective and for no control.
            A count with axes also gets a panel for each axis, under that strategy, with lines for up to 8
            labels and a heat map for more. A ratio or a control is drawn by cell, with no total.
            "I[FSW]" draws one stratum.
    """
    if own := _own_view(result, "plot", _PLOTS):
        if variables is not None:
            raise HivjaxError("variables is for results of simulate and optimize; leave it out here")
        return own()
    from hivjax.report.run_figures import paths

    result = _ensemble(result)
    known = summaries.variables_of(result)
    if variables is None:
        states, controls = (summaries.variables_of(result, [kind]) for kind in ("state", "control"))
        variables = [*states[:_MOST_PANELS], *controls] or known[:_MOST_PANELS]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names or [""]:
        if variable_of(str(name)) not in known:
            raise HivjaxError(f"the result has no variable {name!r} to plot; {suggest(name, known)}")
    order = summaries.rank(result)["strategy"] if "objective" in result else summaries.strategies_of(result)
    return paths(
        _summarise(result, names).paths, result, list(summaries.views_of(result, names)), list(order)
    )


def _own_view(result: Any, verb: str, views: dict[str, str]) -> Any:
    if isinstance(result, xr.Dataset | xr.DataArray):
        if (view := views.get(result.attrs.get("analysis", ""))) is None:
            return None
        module, function = view.split(".")
        return lambda: getattr(importlib.import_module(f"hivjax.report.{module}"), function)(result)
    return None if isinstance(result, pd.DataFrame | pd.Series) else getattr(result, verb, None)


def _ensemble(result: Any) -> xr.Dataset:
    whole = isinstance(result, xr.Dataset) and "status" in result and "span" in result.attrs
    if not whole or "time" not in result.dims:
        raise HivjaxError(
            f"this {type(result).__name__} is not a whole result; give what simulate, optimize or another "
            "hivjax function returned, and pick variables with hj.plot(result, ['S', 'I'])"
        )
    if extra := set(result["status"].dims) - {"strategy", "draw"}:
        raise HivjaxError(f"the result is also over {extra.pop()!r}; pick one value of it with .sel(...)")
    return summaries.as_ensemble(result)


def _summarise(result: xr.Dataset, names: Sequence[str] | None) -> summaries.Summary:
    from hivjax.core.results import require_unbroken_totals

    totals = summaries.variables_of(result, ["total"])
    if any(variable_of(name) in totals for name in names or totals):
        require_unbroken_totals(result)
    found = summaries.summarise(result, names)
    if found.sampled:
        warn(f"quantiles are from a random {found.sampled:,} of the draws, to bound memory; means are exact")
    return found
