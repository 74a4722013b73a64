"""R0, the effective number and the equilibria of a study: their tables, figures and findings."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.reproduction import effective_r, r0
from hivjax.analysis.roles import find_roles, values_read
from hivjax.analysis.sensitivity import sensitivity
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, SolveError
from hivjax.report import analysis_tables as tables
from hivjax.report.text import listing, number, percent
from hivjax.study.analysis_section import AnalysisSection
from hivjax.study.folder import Folder

_MOST_DRAWS = 2000  # whose equilibria and effective numbers are found
_DIAGRAM_POINTS = 120


def add_dynamics(folder: Folder, section: AnalysisSection, draws: xr.Dataset | None) -> bool:
    """Add what the model has, and say why the rest is missing. Returns whether it has an R0."""
    model = folder.model
    several = len(find_roles(model).strains) > 1
    time = model.span[0] if section.time is None else section.time
    when = f" with the rates of time {time:g}" if model.system.functions.rates.reads_time else ""
    if model.controls:
        folder.assumption("R0, the equilibria and the outputs are for the controls at their baselines.")
    some = draws
    if draws is not None and draws.sizes["draw"] > _MOST_DRAWS:
        chosen = np.random.default_rng(folder.study.seed).choice(draws.sizes["draw"], _MOST_DRAWS, False)
        some = draws.isel(draw=np.sort(chosen))
        folder.diagnostic(f"The equilibria and the effective number are for a random {_MOST_DRAWS:,} draws.")

    def attempt(add: Any, *arguments: Any) -> bool:
        try:
            add(folder, *arguments)
        except SolveError as error:
            folder.finding(f"{str(error)[0].upper()}{str(error)[1:]}.")
            return False
        return True

    has_r0 = attempt(_add_r0, draws, time, when)
    if several and has_r0:
        attempt(_add_strains, some, time)
    attempt(_add_effective, some)
    if several:
        attempt(_add_effective_by_strain, some)
    settles = attempt(_add_equilibria, some, time, when)
    if along := section.diagram or (_usual_axis(model, time) if has_r0 and settles else None):
        _add_diagram(folder, along, time)
    return has_r0


def _add_r0(folder: Folder, draws: Any, time: float, when: str) -> None:
    from hivjax.report.dynamics_figures import reproduction

    central = r0(folder.model, time=time)
    verdict = "can" if central > 1 else "cannot"
    sentence = f"R0 is {number(float(central))}{when}, so a few cases {verdict} start an epidemic "
    sentence += "in the disease-free population."
    folder.table("r0", tables.reproduction(central), "The basic reproduction number", show="file")
    if draws is not None and (drawn := r0(folder.model, draws, time=time)).notnull().any():
        row = tables.reproduction(drawn).iloc[0]
        sentence += (
            f" Over the draws its median is {number(row['r0'])} (95 % interval {number(row['lower'])} to "
            f"{number(row['upper'])}), and it is above 1 in {percent(row['share_above_1'])} of them."
        )
        folder.table(
            "r0_draws", tables.tidy(drawn.to_dataset()).reset_index(), "R0 in each draw", show="file"
        )
        folder.figure("r0", reproduction(drawn), "R0 over the draws.")
    folder.finding(sentence)


def _add_strains(folder: Folder, draws: Any, time: float) -> None:
    from hivjax.report.dynamics_figures import reproduction

    model, basic = folder.model, r0(folder.model, time=time, by_strain=True)
    table: Any = tables.reproduction(basic)[["states", "r0"]]
    sentence = (
        f"By strain or disease, R0 is {listing(f'{number(v)} for {k}' for k, v in table['r0'].items())}."
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # the finding gives the reasons
            invading = tables.reproduction(r0(model, time=time, invasion=True))
    except SolveError as error:
        sentence += f" {str(error)[0].upper()}{str(error)[1:]}."
    else:
        table["invasion"] = invading["invasion"]
        for strain, value, status in zip(
            invading.index, invading["invasion"], invading["status"], strict=True
        ):
            if np.isnan(value):
                sentence += f" {strain} has no invasion number, for {status}."
            else:
                verdict = "can" if value > 1 else "cannot"
                sentence += f" {strain} {verdict} invade the others (invasion number {number(value)})."
    folder.finding(sentence)
    note = "An invasion number is a strain's reproduction number where the others have settled without it."
    folder.table("r0_by_strain", table.reset_index(), "Strains and diseases", note=note, show="terminal")
    if draws is not None and (drawn := r0(model, draws, time=time, by_strain=True)).notnull().any():
        spread = tables.reproduction(drawn).drop(columns=["time", "states"]).reset_index()
        folder.table("r0_by_strain_draws", spread, "R0 of each strain over the draws")
        basic = drawn
    folder.figure("r0_by_strain", reproduction(basic), "R0 of each strain or disease.")


def _add_effective_by_strain(folder: Folder, draws: Any) -> None:
    from hivjax.report.dynamics_figures import reproduction

    found, title = effective_r(folder.model, draws, by_strain=True), "The effective number of each strain"
    folder.table("effective_r_by_strain", tables.reproduction(found).reset_index(), title, show="file")
    caption = f"{title}. For one with no cases, it is the number that a first case would have."
    folder.figure("effective_r_by_strain", reproduction(found), caption)


def _add_effective(folder: Folder, draws: Any) -> None:
    from hivjax.report.dynamics_figures import reproduction

    found = effective_r(folder.model, draws)
    table = tables.reproduction(found).reset_index()
    folder.table("effective_r", table, "The effective reproduction number over time", show="file")
    path: Any = table.set_index("time")["effective_r"].dropna()
    if path.empty:
        return
    sentence = f"The {'median ' * (draws is not None)}effective reproduction number is " + listing(
        f"{number(path.iloc[end], 3)} at time {path.index[end]:g}" for end in (0, -1)
    )
    if path.iloc[0] > 1 and (path < 0.999).any():
        sentence += f"; it is first below 1 at time {(path < 0.999).idxmax():g}"
    folder.finding(sentence + ".")
    caption = "The effective reproduction number" + ": the median and a 95 % band" * (draws is not None)
    folder.figure("effective_r", reproduction(found), caption + ".")


def _add_equilibria(folder: Folder, draws: Any, time: float, when: str) -> None:
    from hivjax.report.dynamics_figures import equilibria as figure

    found = equilibria(folder.model, time=time)
    table = tables.equilibria(found)
    kinds = [f"{str(name).replace('_', '-')} is {kind}" for name, kind in table["stability"].items()]
    sentence = f"Of the equilibria{when}, {listing(kinds)}"
    if "endemic" in table.index:
        infected = table.loc["endemic", found.attrs["infected"]].sum()
        which = "most infected" if "endemic_2" in table.index else "endemic"
        sentence += f". The {which} one has {number(infected)} in {listing(found.attrs['infected'])}"
    else:
        sentence += ". No endemic one was found"
    if list(table["stability"]).count("stable") > 1:
        sentence += ". More than one is stable, so where the epidemic settles depends on where it starts"
    folder.finding(sentence + ".")
    note = "An equilibrium is stable if the real part of its leading eigenvalue is negative."
    upright = table.T.rename_axis(index="quantity", columns=None).reset_index()
    folder.table(
        "equilibria", table.reset_index(), "Equilibria", note=note, show="terminal", readable=upright
    )
    values = found["eigenvalues"].drop_vars("time")
    parts = tables.tidy(xr.Dataset({"real": values.real, "imaginary": values.imag})).dropna().reset_index()
    folder.table("eigenvalues", parts, "The eigenvalues at each equilibrium", show="file")
    folder.figure("eigenvalues", figure(found), "The Jacobian's eigenvalues at each equilibrium.")
    if draws is not None:
        drawn = tables.equilibria(equilibria(folder.model, draws, time=time)).reset_index()
        folder.table("equilibria_draws", drawn, "Equilibria over the draws", note="States are medians.")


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
    direct = values_read(system, lambda *txup: [system.rates(*txup)[name] for name in infections])
    name = min(elasticity["parameter"].values, key=lambda n: (n not in direct, abs(elasticity.loc[n] - 1)))
    own = model.parameters[name]
    ends = own, own / float(found["value"]) ** (1 / float(elasticity.loc[name]))
    if own > 0 and max(ends) > 10 * min(ends):
        return {str(name): np.geomspace(min(ends) / 4, 2 * max(ends), _DIAGRAM_POINTS)}
    return {str(name): np.linspace(0, 2 * max(ends, key=abs), _DIAGRAM_POINTS + 1)[1:]}


def _add_diagram(folder: Folder, along: Any, time: float) -> None:
    from hivjax.report.dynamics_figures import equilibria as figure

    found = equilibria(folder.model, along=along, time=time)
    title = f"The equilibria along {next(iter(along))}"
    table = tables.equilibria(found)
    folder.table("equilibrium_diagram", table.reset_index(), title, show="file")
    if not table.empty:
        folder.figure("equilibrium_diagram", figure(found), f"{title}. Dashed branches are unstable.")
