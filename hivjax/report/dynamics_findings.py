"""The sentences, tables and figures of reproduction numbers and equilibria. `drawn` is one over draws."""

from typing import Any

import numpy as np
import xarray as xr

from hivjax.economics.strata import part_of
from hivjax.errors import HivjaxError
from hivjax.report import analysis_tables as tables
from hivjax.report import bifurcation_findings as bifurcations
from hivjax.report import dynamics_figures as figures
from hivjax.report.contents import Report
from hivjax.report.text import listing, number, percent

_MOST_STRATA = 8  # of an axis, that are shown


def as_sentence(error: HivjaxError) -> str:
    return f"{str(error)[0].upper()}{str(error)[1:]}."


def add_r0(report: Report, central: xr.DataArray, drawn: xr.DataArray | None, when: str) -> None:
    verdict = "can" if central > 1 else "cannot"
    sentence = f"R0 is {number(float(central))}{when}, so a few cases {verdict} start an epidemic "
    sentence += "in the disease-free population."
    report.table("r0", tables.reproduction(central), "The basic reproduction number", show="file")
    if drawn is not None and drawn.notnull().any():
        row = tables.reproduction(drawn).iloc[0]
        sentence += (
            f" Over the draws its median is {number(row['r0'])} (95 % interval {number(row['lower'])} to "
            f"{number(row['upper'])}), and it is above 1 in {percent(row['share_above_1'])} of them."
        )
        report.table(
            "r0_draws", tables.tidy(drawn.to_dataset()).reset_index(), "R0 in each draw", show="file"
        )
        report.figure("r0", figures.reproduction(drawn), "R0 over the draws.")
    report.finding(sentence)


def add_strains(
    report: Report, basic: xr.DataArray, invasion: xr.DataArray | HivjaxError, drawn: xr.DataArray | None
) -> None:
    table: Any = tables.reproduction(basic)[["states", "r0"]]
    sentence = (
        f"By strain or disease, R0 is {listing(f'{number(v)} for {k}' for k, v in table['r0'].items())}."
    )
    if isinstance(invasion, HivjaxError):
        sentence += f" {as_sentence(invasion)}"
    else:
        invading = tables.reproduction(invasion)
        table["invasion"] = invading["invasion"]
        for strain, value, status in zip(
            invading.index, invading["invasion"], invading["status"], strict=True
        ):
            if np.isnan(value):
                sentence += f" {strain} has no invasion number, for {status}."
            else:
                verdict = "can" if value > 1 else "cannot"
                sentence += f" {strain} {verdict} invade the others (invasion number {number(value)})."
    report.finding(sentence)
    note = "An invasion number is a strain's reproduction number where the others have settled without it."
    report.table("r0_by_strain", table.reset_index(), "Strains and diseases", note=note, show="terminal")
    if drawn is not None and drawn.notnull().any():
        spread = tables.reproduction(drawn).drop(columns=["time", "states"]).reset_index()
        report.table("r0_by_strain_draws", spread, "R0 of each strain over the draws")
        basic = drawn
    report.figure("r0_by_strain", figures.reproduction(basic), "R0 of each strain or disease.")


def add_effective_by_strain(report: Report, found: xr.DataArray) -> None:
    title = "The effective number of each strain"
    report.table("effective_r_by_strain", tables.reproduction(found).reset_index(), title, show="file")
    caption = f"{title}. For one with no cases, it is the number that a first case would have."
    report.figure("effective_r_by_strain", figures.reproduction(found), caption)


def add_effective(report: Report, found: xr.DataArray) -> None:
    table = tables.reproduction(found).reset_index()
    report.table("effective_r", table, "The effective reproduction number over time", show="file")
    path: Any = table.set_index("time")["effective_r"].dropna()
    if path.empty:
        return
    sentence = f"The {'median ' * ('draw' in found.dims)}effective reproduction number is " + listing(
        f"{number(path.iloc[end], 3)} at time {path.index[end]:g}" for end in (0, -1)
    )
    if path.iloc[0] > 1 and (path < 0.999).any():
        sentence += f"; it is first below 1 at time {(path < 0.999).idxmax():g}"
    report.finding(sentence + ".")
    caption = "The effective reproduction number" + ": the median and a 95 % band" * ("draw" in found.dims)
    report.figure("effective_r", figures.reproduction(found), caption + ".")


def add_equilibria(report: Report, found: xr.Dataset, when: str) -> None:
    table = tables.equilibria(found)
    kinds = [f"{str(name).replace('_', '-')} is {kind}" for name, kind in table["stability"].items()]
    sentence = f"Of the equilibria{when}, {listing(kinds)}"
    if "endemic" in table.index:
        names = found.attrs["infected"]
        infected = sum(float(part_of(found, name).summed().sel(equilibrium="endemic")) for name in names)
        which = "most infected" if "endemic_2" in table.index else "endemic"
        where = (
            "its infected cells" if len(names) > _MOST_STRATA and "axes" in found.attrs else listing(names)
        )
        sentence += f". The {which} one has {number(infected)} in {where}"
    else:
        sentence += ". No endemic one was found"
    if list(table["stability"]).count("stable") > 1:
        sentence += ". More than one is stable, so where the epidemic settles depends on where it starts"
    report.finding(sentence + ".")
    note = "An equilibrium is stable if the real part of its leading eigenvalue is negative."
    upright = (
        tables.equilibria(found, _MOST_STRATA).T.rename_axis(index="quantity", columns=None).reset_index()
    )
    report.table(
        "equilibria", table.reset_index(), "Equilibria", note=note, show="terminal", readable=upright
    )
    values = found["eigenvalues"].drop_vars("time")
    parts = tables.tidy(xr.Dataset({"real": values.real, "imaginary": values.imag})).dropna().reset_index()
    report.table("eigenvalues", parts, "The eigenvalues at each equilibrium", show="file")
    report.figure("eigenvalues", figures.equilibria(found), "The Jacobian's eigenvalues at each equilibrium.")


def add_drawn_equilibria(report: Report, drawn: xr.Dataset) -> None:
    table = tables.equilibria(drawn).reset_index()
    totals = table.filter(regex=r"^[^[]*$") if "axes" in drawn.attrs else None
    report.table(
        "equilibria_draws", table, "Equilibria over the draws", note="States are medians.", readable=totals
    )


def add_diagram(report: Report, found: xr.Dataset) -> None:
    (along,) = found.attrs["along"]
    table = tables.equilibria(found)
    report.table("equilibrium_diagram", table.reset_index(), f"The equilibria along {along}", show="file")
    if table.empty:
        return
    if found.sizes["branch"]:
        report.finding(bifurcations.in_words(found))
        curves = tables.tidy(bifurcations.part(found, "branch")).dropna(subset="value")
        curves = curves.drop(columns="time", errors="ignore").rename(columns={"value": along}).reset_index()
        report.table("branches", curves, f"The branches of equilibria along {along}", show="file")
    if not (points := bifurcations.special_points(found).reset_index()).empty:
        note = (
            "a and b are the centre-manifold coefficients of Castillo-Chavez and Song (2004), with the "
            "infected entries of the right eigenvector w adding up to 1, and v · w = 1."
        )
        readable = points.filter(["point", along, "r0", *bifurcations.COEFFICIENTS, "frequency", "meaning"])
        note *= bifurcations.COEFFICIENTS[0] in readable
        report.table("bifurcations", points, f"Bifurcations along {along}", note=note, readable=readable)
    caption = f"The bifurcation diagram along {along}. Dashed branches are unstable."
    report.figure("equilibrium_diagram", figures.equilibria(found), caption)
