from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hivjax.cli import options

_KEEP = "A state, output or control to keep. Repeatable.  [default: all]"
_TARGET = "A bound for each draw, as 'I <= 50 always' or 'I <= 20 by 2030'. Repeatable."
_BUDGET = "The most that each draw spends over the span."
_STARTS = "Search from this many starts, and keep the best.  [default: 1]"
_SAVE = "Summaries over time; each draw's final values only; or summaries and a Zarr store of everything."


def run(
    source: options.Source,
    out: options.Out = Path("results"),
    draws: options.Draws = None,
    sets: options.Sets = None,
    strategies: options.Strategies = None,
    method: options.Method = None,
    target: Annotated[list[str] | None, options.option("--target", "TEXT", _TARGET)] = None,
    total_budget: Annotated[float | None, options.option("--total-budget", "AMOUNT", _BUDGET)] = None,
    starts: Annotated[int | None, options.option("--starts", "N", _STARTS)] = None,
    seed: options.Seed = None,
    design: options.Design = None,
    tolerance: options.Tolerance = None,
    intervals: options.Intervals = None,
    max_iterations: options.MaxIterations = None,
    keep: Annotated[list[str] | None, Option("--keep", metavar="NAME", help=_KEEP)] = None,
    save: Annotated[str | None, Option("--save", metavar="summary|final|all", help=_SAVE)] = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    export: options.Export = None,
) -> None:
    """Optimise every strategy for every draw, and say which is worth its cost.

    A model with no controls or no cost is simulated. Without --draws, the model's own values are used.
    From a fit's folder it takes 500 posterior draws, and starts where the data end.
    If a long run is broken off, the same command goes on from where it stopped.
    """
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import fit_folder, load_study

    choices = {"draws": draws, "strategies": strategies, "method": method, "seed": seed, "design": design}
    choices |= {"tolerance": tolerance, "intervals": intervals, "max_iterations": max_iterations}
    choices |= {"targets": target, "total_budget": total_budget, "starts": starts}
    study = load_study(source, sets, export=export, **choices, keep=keep, save=save, precision=precision)
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Running {source}", None if scheduler else device, threads):  # GPUs may be workers' only
        from hivjax.study.posterior import with_posterior
        from hivjax.study.run import run_study

        where: dict[str, Any] = {"device": device, "threads": threads, "client": scheduler}
        fit = fit_folder(source)
        with with_posterior(study, fit, heading="Strategies for", after_data=True) as (study, cautions):
            run_study(study, out, overwrite=overwrite, cautions=cautions, **where)
    show_result(out)
