import math
from pathlib import Path
from typing import Annotated

from typer import Option

from hivjax.cli import options
from hivjax.errors import HivjaxError

_GRID = "NAME=LOW:HIGH[:COUNT]"
_MOST_POINTS = 10_000
_HELP = {
    "of": "r0, a state, an output, objective or optimum. Repeatable.  [default: r0 and new_infections]",
    "sensitivity": "A method to use, or none. Repeatable.  [default: all three]",
    "parameter": "A parameter or starting value to study. Repeatable.  [default: all that could matter]",
    "sweep": "Step through a value; NAME=1,2,5 lists them. Give it twice for a grid.",
    "diagram": "The equilibrium diagram's axis.  [default: a parameter that raises R0]",
    "samples": "The size of the samples.  [default: 1000 for PRCC, 4096 for Sobol]",
    "time": "The time at which to freeze rates that change.  [default: the span's start]",
    "formulas": "Whether the report shows the formulas.  [default: for up to 50 states and parameters]",
}
_FORMULAS = Option("--formulas/--no-formulas", help=_HELP["formulas"], show_default=False)


def _option(name: str, metavar: str) -> object:
    return options.option(f"--{name}", metavar, _HELP[name])


def analyze(
    source: options.Source,
    out: options.Out = Path("results"),
    draws: options.Draws = None,
    sets: options.Sets = None,
    of: Annotated[list[str] | None, _option("of", "NAME")] = None,
    methods: Annotated[list[str] | None, _option("sensitivity", "elasticity|prcc|sobol")] = None,
    parameters: Annotated[list[str] | None, _option("parameter", "NAME")] = None,
    sweep: Annotated[list[str] | None, _option("sweep", _GRID)] = None,
    diagram: Annotated[str | None, _option("diagram", _GRID)] = None,
    samples: Annotated[int | None, _option("samples", "N")] = None,
    time: Annotated[float | None, _option("time", "T")] = None,
    formulas: Annotated[bool | None, _FORMULAS] = None,
    strategies: options.Strategies = None,
    seed: options.Seed = None,
    design: options.Design = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    threads: options.Threads = None,
    export: options.Export = None,
) -> None:
    """Find R0, the equilibria and their stability, and what the results are sensitive to.

    A study with an [economics] section also has its strategies optimised and their cost-effectiveness found.
    """
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import fit_folder, load_study

    section = {"of": of, "parameters": parameters, "samples": samples, "time": time, "formulas": formulas}
    section["methods"] = [] if methods == ["none"] else methods
    study = load_study(
        source,
        sets,
        export=export,
        draws=draws,
        strategies=strategies,
        seed=seed,
        design=design,
        analysis=section,
    )
    # A grid on the command line replaces the file's, where other keys would be merged.
    grids = {"sweep": _grids("sweep", sweep, 2), "diagram": _grids("diagram", diagram and [diagram], 1)}
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Analysing {source}", device, threads):
        from hivjax.study.analysis_section import AnalysisSection
        from hivjax.study.analyze import analyze_study
        from hivjax.study.posterior import with_posterior

        analysis = (study.analysis or AnalysisSection()).model_copy(
            update={k: v for k, v in grids.items() if v}
        )
        study, fit = study.model_copy(update={"analysis": analysis}), fit_folder(source)
        acts = study.economics is not None or "optimum" in (analysis.of or ())
        with with_posterior(study, fit, heading="An analysis of", after_data=acts) as (study, cautions):
            analyze_study(study, out, overwrite=overwrite, cautions=cautions)
    show_result(out)


def _grids(option: str, given: list[str] | str | None, most: int) -> dict[str, list[float]]:
    grids = {}
    for text in given or ():
        name, _, values = (part.strip() for part in text.rpartition("="))
        if name in grids or len(grids) == most:
            raise HivjaxError(f"--{option} {text!r} is one too many; give up to {most} different names")
        try:
            grids[name] = _values(values if name else "")
        except ValueError:
            raise HivjaxError(
                f"--{option} {text!r} is not {_GRID} with a COUNT from 2 to {_MOST_POINTS:,}; "
                f"write it as --{option} beta=0.1:0.5:21, or list values as beta=0.1,0.2"
            ) from None
    return grids


def _values(text: str) -> list[float]:
    numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    if not all(map(math.isfinite, numbers)):
        raise ValueError(text)
    if ":" not in text:
        return numbers
    low, high, count = numbers if len(numbers) == 3 else (*numbers, 21)
    if count % 1 or not 2 <= count <= _MOST_POINTS:
        raise ValueError(text)
    return [float(f"{low + (high - low) * step / (count - 1):.14g}") for step in range(int(count))]
