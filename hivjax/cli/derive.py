from pathlib import Path
from typing import Annotated

from hivjax.cli import options
from hivjax.errors import HivjaxError

_CHECK = "Your own r0, costate_STATE or control, to compare with the derived one. Repeatable."


def derive(
    source: options.Source,
    out: options.Out = Path("results"),
    sets: options.Sets = None,
    checks: Annotated[list[str] | None, options.option("--check", "'NAME = FORMULA'", _CHECK)] = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    threads: options.Threads = None,
    export: options.Export = None,
) -> None:
    """Write the equations, R0, costates and optimal controls as formulas, in LaTeX and a report."""
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import fit_folder, load_study

    study = load_study(
        source, sets, export=export, derive={"check": _formulas(checks or [])} if checks else None
    )
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Deriving the formulas of {source}", device, threads):
        from hivjax.study.derive import derive_study
        from hivjax.study.posterior import with_posterior

        fit = fit_folder(source)
        with with_posterior(study, fit, heading="The formulas of", after_data=False) as (study, cautions):
            derive_study(study, out, overwrite=overwrite, cautions=cautions)
    show_result(out)


def _formulas(checks: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in checks:
        name, _, formula = (part.strip() for part in text.partition("="))
        if not (name and formula):
            raise HivjaxError(f"--check {text[:60]!r} is not NAME = FORMULA; write --check 'r0 = beta / mu'")
        if name in found:
            raise HivjaxError(f"--check names {name!r} twice; check one version at a time")
        found[name] = formula
    return found
