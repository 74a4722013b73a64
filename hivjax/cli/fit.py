from pathlib import Path
from typing import Annotated

from hivjax.cli import options
from hivjax.cli.options import option
from hivjax.errors import HivjaxError

Data = Annotated[
    list[Path] | None, option("--data", "FILE", "A CSV, xlsx or PJNZ file, as downloaded. Repeatable.")
]
Years = Annotated[str | None, option("--years", "FIRST:LAST", "The years to fit; either may be left out.")]
Origin = Annotated[float | None, option("--origin", "YEAR", "The year at the model's time 0.  [default: 0]")]
Free = Annotated[list[str] | None, option("--free", "NAME", "A value to estimate. Repeatable.")]
Method = Annotated[str | None, option("--method", "nuts|laplace", "Sample, or approximate.  [default: nuts]")]
Draws = Annotated[int | None, option("--draws", "N", "Draws for each chain.  [default: 1000]")]
Chains = Annotated[int | None, option("--chains", "N", "Chains, run in parallel.  [default: 4]")]
Warmup = Annotated[int | None, option("--warmup", "N", "Steps of adaptation.  [default: 400]")]
Acceptance = Annotated[
    float | None, option("--acceptance", "X", "Raise it if NUTS diverges.  [default: 0.9]")
]
Starts = Annotated[
    int | None, option("--starts", "N", "Starts of the search for the best fit.  [default: 8]")
]


def fit(
    source: options.Source,
    data: Data = None,
    area: options.Area = None,
    out: options.Out = Path("results"),
    sets: options.Sets = None,
    years: Years = None,
    origin: Origin = None,
    free: Free = None,
    method: Method = None,
    draws: Draws = None,
    chains: Chains = None,
    warmup: Warmup = None,
    acceptance: Acceptance = None,
    starts: Starts = None,
    seed: options.Seed = None,
    indicator: options.Indicator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    prefer: options.Prefer = None,
    columns: options.Columns = None,
    translate: options.Translate = None,
    unit: options.Unit = None,
    as_of: options.AsOf = None,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    device: options.Device = None,
    export: options.Export = None,
) -> None:
    """Fit a model to data, and say how far the fit can be trusted.

    The models national and populations need no choices. For any other, a study file gives the priors and says
    which output matches which series. To try it without downloading anything, give --data simulated, or for
    populations --data simulated-groups.
    """
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.models import SIMULATED_COUNTRY, SIMULATED_GROUPS
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import load_study

    shipped = {"simulated": SIMULATED_COUNTRY, "simulated-groups": SIMULATED_GROUPS}
    files = data and [shipped.get(str(each), each) for each in data]
    section = {"data": files or None, "area": area, "origin": origin, "free": free or None, **_years(years)}
    section |= {"method": method, "draws": draws, "chains": chains, "warmup": warmup, "starts": starts}
    section |= {"indicator": indicator, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    section |= options.described(columns, translate, unit, as_of)
    study = load_study(
        source, sets, export=export, seed=seed, fit=section | {"prefer": prefer, "acceptance": acceptance}
    )
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Fitting {source}", device, threads):
        from hivjax.study.fit import fit_study

        fit_study(study, out, overwrite=overwrite)
    show_result(out)


def _years(text: str | None) -> dict[str, float | None]:
    try:
        first, last = (float(end) if end.strip() else None for end in (text or ":").split(":"))
    except ValueError:
        raise HivjaxError(f"--years is {text!r}; write it as 2001:2018, or as :2018") from None
    return {"first_year": first, "last_year": last}
