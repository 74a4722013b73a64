from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hivjax.cli import options
from hivjax.errors import HivjaxError

_SOURCE = "The folder of a fit, a catalogue name, a model's .py file or a study's .toml file."
_BUDGET = "The most to spend in each year: an amount, or a share of today's spending, as 80%."
_PROGRAMMES = "A spreadsheet of programmes to fund.  [default: the model's own]"
_WILLINGNESS = "Stop where one more unit of the objective, such as a DALY, costs more than this."
_PACE = "The most that an effort {} in a year; for programmes, a share of today's spending on each, as 20%."
_PAUSE = "A programme that stops in the pause scenario. Repeatable.  [default: each falls to its floor]"
_PAUSE_LENGTH = "How long the pause lasts, in the model's unit of time.  [default: a year]"
_TARGET = "As '95-95-95 by 2030', 'I <= 50 always' or 'I <= 50 by 2030 with probability 0.9'. Repeatable."
_MINIMISE = "A total such as new_infections, or programme_cost for the least money.  [default: objective]"


def _option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, show_default=False)


def plan(
    source: Annotated[str, Argument(metavar="FIT|MODEL|STUDY", help=_SOURCE)],
    out: options.Out = Path("results"),
    years: Annotated[str | None, _option("FIRST:LAST", "The years to plan, both included.")] = None,
    budget: Annotated[str | None, _option("AMOUNT", _BUDGET)] = None,
    total_budget: Annotated[str | None, _option("AMOUNT", "The most to spend over all the years.")] = None,
    programme_budget: Annotated[
        list[str] | None, _option("NAME=AMOUNT", "The most that one programme spends a year. Repeatable.")
    ] = None,
    budget_probability: Annotated[
        float | None, _option("P", "Hold budgets in this share of the draws.  [default: for their mean]")
    ] = None,
    target: Annotated[list[str] | None, _option("TEXT", _TARGET)] = None,
    minimise: Annotated[str | None, _option("NAME", _MINIMISE)] = None,
    tail: Annotated[float | None, _option("SHARE", "Plan for this worst share of the draws (CVaR).")] = None,
    max_rise: Annotated[str | None, _option("EFFORT", _PACE.format("rises"))] = None,
    max_fall: Annotated[str | None, _option("EFFORT", _PACE.format("falls"))] = None,
    willingness_to_pay: Annotated[float | None, _option("AMOUNT", _WILLINGNESS)] = None,
    curve: Annotated[list[str] | None, _option("AMOUNT", "Another budget to compare. Repeatable.")] = None,
    programmes: Annotated[Path | None, _option("FILE", _PROGRAMMES)] = None,
    pause: Annotated[list[str] | None, _option("NAME", _PAUSE)] = None,
    pause_length: Annotated[float | None, _option("TIME", _PAUSE_LENGTH)] = None,
    horizon: Annotated[float | None, _option("YEAR", "The last year in which the objective counts.")] = None,
    holdout: Annotated[
        float | None, _option("SHARE", "Draws kept to judge the plan.  [default: 0.2]")
    ] = None,
    draws: options.Draws = None,
    sets: options.Sets = None,
    seed: options.Seed = None,
    design: options.Design = None,
    max_iterations: options.MaxIterations = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    threads: options.Threads = None,
    export: options.Export = None,
) -> None:
    """Find one policy for all draws, within budgets and targets.

    From a fit it takes 500 draws unless --draws says otherwise. Amounts are in the model's money.
    Try: hivjax plan malawi --years 2026:2040 --budget 80% --out malawi-cut
    """
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import fit_folder, load_study

    section: dict[str, Any] = {"years": years, "horizon": horizon, "minimise": minimise, "tail": tail}
    amounts = {"budget": budget, "total_budget": total_budget, "max_rise": max_rise, "max_fall": max_fall}
    section |= {key: _amount(text) for key, text in amounts.items() if text is not None}
    section |= {"budget_probability": budget_probability, "willingness_to_pay": willingness_to_pay}
    section |= {"programme_budgets": dict(map(_named_amount, programme_budget or ())), "targets": target}
    section |= {"curve": curve and list(map(_amount, curve)), "holdout": holdout}
    section |= {"pause": pause, "pause_length": pause_length}
    if fit := fit_folder(source):
        section["fit"] = str(fit)
    choices = {"draws": draws, "seed": seed, "design": design, "max_iterations": max_iterations}
    study = load_study(source, sets, export=export, **choices, plan=section, programmes=programmes)
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Planning for {source}", device, threads):
        from hivjax.study.plan import plan_study

        plan_study(study, out, overwrite=overwrite)
    show_result(out)


def _amount(text: str) -> float | str:
    """Anything but a number is left for the study to read as a share, or to refuse."""
    try:
        return float(text)
    except ValueError:
        return text


def _named_amount(text: str) -> tuple[str, float | str]:
    name, _, amount = text.rpartition("=")
    if not (name.strip() and amount.strip()):
        raise HivjaxError(f"--programme-budget {text!r} is not NAME=AMOUNT; write it as testing=20e6")
    return name.strip(), _amount(amount)
