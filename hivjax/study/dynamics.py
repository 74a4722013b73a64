"""R0, the effective number and the equilibria of a study.

To bound the time, a model with axes and over 22 cells of states gets equilibria and effective numbers for a
random 1,000,000 / cells² draws, and past 223 cells for none. `equilibria` and `effective_r` take any draws.
"""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.reproduction import effective_r, r0
from hivjax.analysis.roles import find_roles, values_read
from hivjax.analysis.sensitivity import sensitivity
from hivjax.analysis.steady import MOST_CELLS
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, SolveError
from hivjax.names import variable_of
from hivjax.report import dynamics_findings as findings
from hivjax.study.analysis_section import AnalysisSection
from hivjax.study.folder import Folder

_MOST_DRAWS = 2000  # whose equilibria and effective numbers are found
_FEWEST_DRAWS, _MOST_WORK = 20, 1_000_000  # with axes, in draws times the square of the cells
_DIAGRAM_POINTS = 120


def add_dynamics(folder: Folder, section: AnalysisSection, draws: xr.Dataset | None) -> bool:
    """Add what the model has, and say why the rest is missing. Returns whether it has an R0."""
    model = folder.model
    several = len(find_roles(model).strains) > 1
    time = model.span[0] if section.time is None else section.time
    when = f" with the rates of time {time:g}" if model.system.functions.rates.reads_time else ""
    if model.controls:
        folder.assumption("R0, the equilibria and the outputs are for the controls at their baselines.")
    some, size = draws, model.system.states.size
    most = min(_MOST_DRAWS, _MOST_WORK // size**2) if model.axes else _MOST_DRAWS
    if draws is not None and most < _FEWEST_DRAWS:
        some = None
        folder.diagnostic(
            "The model is large, so the equilibria and the effective number leave out the draws."
        )
    elif draws is not None and draws.sizes["draw"] > most:
        chosen = np.random.default_rng(folder.study.seed).choice(draws.sizes["draw"], most, False)
        some = draws.isel(draw=np.sort(chosen))
        folder.diagnostic(f"The equilibria and the effective number are for a random {most:,} draws.")

    @contextlib.contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            folder.finding(findings.as_sentence(error))
        else:
            found.add(what)

    found: set[str] = set()
    with attempt("r0"):
        findings.add_r0(
            folder, r0(model, time=time), None if draws is None else r0(model, draws, time=time), when
        )
    if several and "r0" in found:
        with attempt("strains"):
            basic, invasion = r0(model, time=time, by_strain=True), _invasion(model, time)
            findings.add_strains(
                folder, basic, invasion, None if some is None else r0(model, some, time=time, by_strain=True)
            )
    with attempt("effective"):
        findings.add_effective(folder, effective_r(model, some))
    if several:
        with attempt("effective by strain"):
            findings.add_effective_by_strain(folder, effective_r(model, some, by_strain=True))
    if size > MOST_CELLS:
        folder.finding(f"The equilibria are left out, since the model has more than {MOST_CELLS:,} cells.")
    else:
        with attempt("equilibria"):
            findings.add_equilibria(folder, equilibria(model, time=time), when)
            if some is not None:
                findings.add_drawn_equilibria(folder, equilibria(model, some, time=time))
    is_usual = {"r0", "equilibria"} <= found and most >= _DIAGRAM_POINTS
    if along := section.diagram or (_usual_axis(model, time) if is_usual else None):
        findings.add_diagram(folder, equilibria(model, along=along, time=time))
    return "r0" in found


def _invasion(model: Model, time: float) -> xr.DataArray | SolveError:
    try:
        with warnings.catch_warnings(action="ignore"):  # the finding gives the reasons
            return r0(model, time=time, invasion=True)
    except SolveError as error:
        return error


def _usual_axis(model: Model, time: float) -> dict[str, np.ndarray] | None:
    """The parameter that raises R0 most nearly in proportion, over a range that should cross R0 = 1."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the section on sensitivity gives the same ones
            found = sensitivity(model, times=time)
    except HivjaxError:
        return None
    elasticity = found["elasticity"].where(found["elasticity"] > 0.1).dropna("parameter")
    if not elasticity.size:
        return None
    # Of several that tie, such as births and transmission, the one in an infection flow is the usual choice.
    system = model.system
    infections = [name for name, flow in system.flows.items() if flow.infection]
    direct = values_read(system, lambda *txup: system.network.amounts(system.rates(*txup), infections))
    name = min(
        elasticity["parameter"].values,
        key=lambda n: (variable_of(n) not in direct, abs(elasticity.loc[n] - 1)),
    )
    own = model.values[system.values.index[name]]
    ends = own, own / float(found["value"]) ** (1 / float(elasticity.loc[name]))
    if own > 0 and max(ends) > 10 * min(ends):
        return {str(name): np.geomspace(min(ends) / 4, 2 * max(ends), _DIAGRAM_POINTS)}
    return {str(name): np.linspace(0, 2 * max(ends, key=abs), _DIAGRAM_POINTS + 1)[1:]}
