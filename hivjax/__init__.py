"""HIV transmission models on JAX: ensembles, optimal control, fitting and health economics.

Names are imported on first use, so that reading data or asking the command for help never loads JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hivjax import services, settings

settings.apply()
services.provide(
    model_page="hivjax.report.page:render_model",
    plan_figure="hivjax.report.plan_figures:policy",
    allocation_figure="hivjax.report.allocation_figures:by_programme",
    fit_figures="hivjax.report.fit_figures",
    formulas_latex="hivjax.report.formulas.latex:document",
    formulas_markdown="hivjax.report.formulas.notebook:markdown",
    catalogue="hivjax.models",
    read_programmes="hivjax.study.programmes_reader:read_programmes",
    read_data="hivjax.data:read_data",
)

__version__ = "0.6.0"

if TYPE_CHECKING:
    from hivjax import economics as economics
    from hivjax import fitting as fitting
    from hivjax import models as models
    from hivjax.analysis.attribution import infections_by_group as infections_by_group
    from hivjax.analysis.equilibria import equilibria as equilibria
    from hivjax.analysis.reproduction import effective_r as effective_r
    from hivjax.analysis.reproduction import r0 as r0
    from hivjax.analysis.sensitivity import sensitivity as sensitivity
    from hivjax.control.compare import compare as compare
    from hivjax.control.optimize import optimize as optimize
    from hivjax.control.switching import switch_times as switch_times
    from hivjax.core.axes import axes as axes
    from hivjax.core.calibration import Series as Series
    from hivjax.core.model import Model as Model
    from hivjax.core.parts import Control as Control
    from hivjax.core.parts import Flow as Flow
    from hivjax.core.parts import Spread as Spread
    from hivjax.core.parts import Total as Total
    from hivjax.core.programmes import Programme as Programme
    from hivjax.core.programmes import Programmes as Programmes
    from hivjax.core.sampling import sample as sample
    from hivjax.data import read_data as read_data
    from hivjax.economics import frontier as frontier
    from hivjax.errors import HivjaxError as HivjaxError
    from hivjax.errors import HivjaxWarning as HivjaxWarning
    from hivjax.errors import SolveError as SolveError
    from hivjax.execution.pure import pure as pure
    from hivjax.execution.results import period_totals as period_totals
    from hivjax.execution.simulate import simulate as simulate
    from hivjax.execution.store import open_store as open_store
    from hivjax.fitting import fit as fit
    from hivjax.fitting import open_fit as open_fit
    from hivjax.planning import Plan as Plan
    from hivjax.planning import Target as Target
    from hivjax.planning import plan as plan
    from hivjax.programmes import with_programmes as with_programmes
    from hivjax.report.views import plot as plot
    from hivjax.report.views import summary as summary
    from hivjax.symbolic.derivation import derive as derive

_PACKAGES = ("economics", "fitting", "models")
_HOMES = {
    "axes": "core.axes",
    "Series": "core.calibration",
    "fit": "fitting",
    "open_fit": "fitting",
    "compare": "control.compare",
    "optimize": "control.optimize",
    "switch_times": "control.switching",
    "plan": "planning",
    "Plan": "planning",
    "Target": "planning",
    "Model": "core.model",
    "Control": "core.parts",
    "Flow": "core.parts",
    "Spread": "core.parts",
    "Total": "core.parts",
    "Programme": "core.programmes",
    "Programmes": "core.programmes",
    "with_programmes": "programmes",
    "sample": "core.sampling",
    "read_data": "data",
    "frontier": "economics",
    "pure": "execution.pure",
    "period_totals": "execution.results",
    "simulate": "execution.simulate",
    "open_store": "execution.store",
    "r0": "analysis.reproduction",
    "effective_r": "analysis.reproduction",
    "infections_by_group": "analysis.attribution",
    "equilibria": "analysis.equilibria",
    "sensitivity": "analysis.sensitivity",
    "derive": "symbolic.derivation",
    "HivjaxError": "errors",
    "HivjaxWarning": "errors",
    "SolveError": "errors",
    "plot": "report.views",
    "summary": "report.views",
}
__all__ = sorted([*_PACKAGES, *_HOMES])  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"hivjax.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"hivjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hivjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
