from pathlib import Path

from hivjax.cli import options


def compare(
    source: options.Source,
    out: options.Out = Path("comparison"),
    sets: options.Sets = None,
    strategies: options.Strategies = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Set Pontryagin's sweep beside autodiff, on one model."""
    from hivjax.cli.printing import show_result, working
    from hivjax.study.reading import load_study
    from hivjax.study.staging import require_free

    study = load_study(source, sets, strategies=strategies)
    require_free(out, overwrite=overwrite)
    working(f"Solving {source} by both methods.")

    from hivjax.study.compare import compare_study

    compare_study(study, out, overwrite=overwrite)
    show_result(out)
