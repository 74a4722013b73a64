from pathlib import Path

from hivjax.cli import options


def compare(
    source: options.Source,
    out: options.Out = Path("results"),
    sets: options.Sets = None,
    strategies: options.Strategies = None,
    tolerance: options.Tolerance = None,
    intervals: options.Intervals = None,
    max_iterations: options.MaxIterations = None,
    overwrite: options.Overwrite = False,
    device: options.Device = None,
    threads: options.Threads = None,
    export: options.Export = None,
) -> None:
    """Set the sweep, autodiff and Newton's method side by side."""
    from hivjax.cli.printing import show_result
    from hivjax.cli.working import working
    from hivjax.study.inputs import require_safe
    from hivjax.study.reading import fit_folder, load_study

    search = {"tolerance": tolerance, "intervals": intervals, "max_iterations": max_iterations}
    study = load_study(source, sets, export=export, strategies=strategies, **search)
    require_safe(out, source, study, overwrite=overwrite)
    with working(f"Solving {source} by each method", device, threads):
        from hivjax.study.compare import compare_study
        from hivjax.study.posterior import with_posterior

        fit, heading = fit_folder(source), "The methods compared for"
        with with_posterior(study, fit, heading=heading, after_data=True) as (study, cautions):
            compare_study(study, out, overwrite=overwrite, cautions=cautions)
    show_result(out)
