"""`fit`: from a model and data to a checked posterior."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax.core.calibration import Series
from hivjax.core.model import Model
from hivjax.core.parts import finite_number, whole_number
from hivjax.core.sampling import describe, quantiles
from hivjax.core.variables import Variable
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.fitting import diagnostics, laplace, prediction
from hivjax.fitting.identifiability import find_unfixed
from hivjax.fitting.posterior import Expansion, Posterior
from hivjax.fitting.priors import Priors, read_priors
from hivjax.fitting.problem import Estimation, set_up, with_cells
from hivjax.fitting.result import Fit, PoorFitWarning, evenly
from hivjax.names import variable_of

METHODS = ("nuts", "laplace")
MAX_STEPS = 8192  # over the whole of the data
MAX_DRAWS = 200_000
_PREDICTED_DRAWS = 1024
_PRIOR_LEVELS = (np.arange(500) + 0.5) / 500


def fit(
    model: Model,
    data: Any,
    *,
    area: str | None = None,
    free: Mapping[str, Any] | Sequence[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Sequence[str] = (),
    series: Mapping[str, Series | str] | None = None,
    years: tuple[float | None, float | None] | None = None,
    origin: float = 0.0,
    method: str = "nuts",
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 400,
    acceptance: float = 0.9,
    starts: int = 8,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Calibrate a model to data. The result can be passed wherever `draws=` is taken.

    A poor fit is returned with a warning, and says what is wrong in its `problems`. The best fit is the
    posterior mode in unbounded coordinates. Other data for the same model and series, over about as many
    years, need no new compiling.

    A name with axes stands for each of its cells in a prior, and for their sum in a series. `treat[FSW]` or
    `I[FSW]` names a part of it, and the prior of a smaller part wins. To estimate one value for all cells,
    use a parameter with no axes. A state whose initial condition is a function is freed whole or not at all.

    The limits are 500 free cells, 2,000 data times, 8,192 steps, 200,000 draws, and 10,000 for a censored
    count.

    Args:
        data: Paths for `read_data`, its result, or a DataFrame with a `year` or `time` column and either
            `indicator` and `value` or a column for each series. It may have `lower`, `upper`,
            `censoring`, `sex`, `age_group`, `group`, `sample_size` and `unit`. `time` is in the model's
            `time_unit`. Files are read by whole years, so give finer data as a DataFrame. Data outside the
            model's span are refused.
        area: The area's name or code, if the data hold several.
        free: By parameter or state, its prior: a continuous NumPyro distribution, `(low, high)` or `Spread`.
            A list of names takes the model's own priors or uncertainty. By default, what the model's
            `Calibration` frees.
        priors: More free values, or other priors for some, with the rest left as they are.
        fixed: Values or cells to hold as the model has them, though they would otherwise be freed or set.
        series: By indicator, an output's name or a `Series`. By default the model's calibration decides;
            without one, indicators are matched to outputs of the same name, with log-normal errors.
            A `*` in a name stands for any text, and an indicator with several strata for each of them. Such
            series share any estimated `sd` or `dispersion`, and those that the model cannot tell apart are
            left out, with a warning. Where their values at one time and from one survey share some people,
            only the one with the fewest cells is fitted.
        years: The first and last year to use.
        origin: The data's year at the model's time 0. Calendar years are turned into the model's unit: with
            `origin=2000`, the year 2002 ends at time 24 of a model in months. Such a model needs an origin.
        method: "nuts" samples the posterior. "laplace" approximates it about the best fit, far faster.
        draws: Draws kept, for each chain.
        chains: How many, run on all cores. "laplace" makes one.
        warmup: Steps of adaptation, for each chain.
        acceptance: The sampler's target. Raise it, towards 1, if there are divergences.
        starts: How many starting points the search for the best fit tries.
        seed: The same seed gives the same draws with any number of threads.
    """
    if method not in METHODS:
        raise HivjaxError(f"unknown method {method!r}; {suggest(method, METHODS)}")
    chains, seed = (
        whole_number(chains, "chains", most=64),
        whole_number(seed, "seed", least=0, most=2**63 - 1),
    )
    draws = whole_number(draws, "draws", least=10, most=MAX_DRAWS // (chains if method == "nuts" else 1))
    warmup = whole_number(warmup, "warmup", least=20, most=MAX_DRAWS)
    starts = whole_number(starts, "starts", most=10_000)
    if not 0.5 <= finite_number(acceptance, "acceptance") < 1:
        raise HivjaxError(f"acceptance is {acceptance:g}; give a share from 0.5 to below 1, such as 0.95")
    hardware = Hardware(threads=threads)
    if not jax.config.values["jax_enable_x64"]:
        raise HivjaxError("fitting needs 64-bit floats; unset JAX_ENABLE_X64")
    problem = set_up(model, data, area, series, years, origin, fixed)
    given, generator = problem.priors(free, priors), np.random.default_rng(seed)
    points = laplace.starting_points(len(given), starts, generator)
    with track("Finding the best fit", show=progress):
        problem, posterior, peaks = _find_best(problem, read_priors(problem.model, given), points, hardware)
    if method == "laplace":
        with track("Drawing from the Laplace approximation", show=progress):
            result = _approximate(problem, posterior, given, peaks, draws, generator, hardware)
    else:
        from hivjax.fitting import nuts

        first = laplace.chain_starts(posterior, peaks[0], chains, generator)
        options = {"warmup": warmup, "draws": draws, "acceptance": acceptance, "seed": seed}
        found = nuts.sample(posterior, peaks, first, hardware=hardware, progress=progress, **options)
        with track("Checking the fit", show=progress):
            result = _gather(problem, posterior, given, peaks, found, hardware)
    for sentence in result.problems:
        warn(sentence, PoorFitWarning)
    return result


def _approximate(
    problem: Estimation,
    posterior: Posterior,
    given: Mapping[str, Any],
    peaks: list[Expansion],
    draws: int,
    generator: np.random.Generator,
    hardware: Hardware,
) -> Fit:
    """By Laplace. Its draws are cheap, so it tries again if some outrun the steps that suit the best fit."""

    def attempt(problem: Estimation, posterior: Posterior, peaks: list[Expansion]) -> Fit:
        found = {"point": laplace.draw(posterior, peaks[0], draws, generator)[None]}
        return _gather(problem, posterior, given, peaks, found, hardware)

    result, steps = attempt(problem, posterior, peaks), 2 * problem.likelihood.steps
    is_coarse = diagnostics.MAX_STEP_ERROR < result.diagnostics["step_error"] < np.inf
    if not is_coarse or steps * (len(problem.likelihood.stops) - 1) > MAX_STEPS:
        return result
    points = np.array([peak.point for peak in peaks])
    return attempt(*_find_best(problem.with_steps(steps), posterior.priors, points, hardware))


def _find_best(
    problem: Estimation, priors: Priors, points: np.ndarray, hardware: Hardware
) -> tuple[Estimation, Posterior, list[Expansion]]:
    """Each start's peak, best first. Steps are shortened until they match `simulate` at the best."""
    while True:
        posterior = jax.device_put(Posterior(problem.likelihood, priors))
        if posterior.is_large:  # each takes many seconds to compile, so they do that side by side
            first = partial(prediction.predict, problem, priors, points[:1], hardware)
            hardware.each(lambda compile: compile(), [first, partial(posterior.expand, points[0])])
        peaks = laplace.peaks_from(posterior, points, hardware)
        exact = prediction.predict(problem, priors, peaks[0].point[None], hardware)
        if not exact.solved.any() and not np.isfinite(peaks[0].energy):
            raise HivjaxError(
                f"model {problem.model.name!r} cannot be solved at the priors' medians or any other start; "
                "check the priors, and that simulate works with such values"
            )
        error = prediction.step_errors(problem, exact, peaks[0].predicted[None])[0]
        if np.isfinite(peaks[0].energy) and error <= prediction.STEP_TOLERANCE:
            return problem, posterior, peaks
        steps = 4 * problem.likelihood.steps
        if steps * (len(problem.likelihood.stops) - 1) > MAX_STEPS:
            raise HivjaxError(
                f"model {problem.model.name!r} is too stiff to fit in {MAX_STEPS:,} steps, or its likelihood "
                "is not finite; slow its fastest rates, or narrow their priors"
            )
        problem = problem.with_steps(steps)


def _gather(
    problem: Estimation,
    posterior: Posterior,
    given: Mapping[str, Any],
    peaks: list[Expansion],
    found: dict[str, np.ndarray],
    hardware: Hardware,
) -> Fit:
    model, priors, best, points = problem.model, posterior.priors, peaks[0], found.pop("point")
    values, centre = priors.values(points), {n: float(v) for n, v in priors.values(best.point).items()}
    axes = ("chain", "draw")
    coords = dict(zip(axes, map(np.arange, points.shape), strict=False))
    known, owners = model.system.values, {n: variable_of(n) for n in given if n not in problem.noise}

    def dataset(arrays: Mapping[str, np.ndarray], dims: Sequence[str]) -> xr.Dataset:
        errors = {name: (dims, arrays[name]) for name in problem.noise}
        return xr.Dataset(known.gather({cell: arrays[cell] for cell in owners}, dims) | errors)

    prior = {name: quantiles(model, name, each, _PRIOR_LEVELS) for name, each in given.items()}
    stats = xr.Dataset({name: (axes, array) for name, array in found.items()}, coords)
    summary = diagnostics.summarise({name: values[name] for name in given}, centre, sampled=bool(found))
    narrowed = points.reshape(-1, posterior.size).std(axis=0)
    summary["sd_against_prior"] = [narrowed[priors.names.index(name)] for name in given]
    summary["prior"] = [describe(each) for each in given.values()]
    summary["units"] = [model.units.get(owners.get(name, ""), "") for name in given]

    few = points.reshape(-1, posterior.size)[evenly(points[..., 0].size, _PREDICTED_DRAWS)]
    exact = prediction.predict(problem, priors, few, hardware)
    negativity.report(exact.attrs)
    comparison, curves = prediction.compare(problem, exact)
    checked = evenly(len(few), 100)
    errors = prediction.step_errors(problem, exact.take(checked), posterior.predict(few[checked]))
    unfixed = find_unfixed(priors, best)
    figures = diagnostics.measure(summary, stats, comparison) | {
        "log_posterior": -best.energy,
        "starts": len(peaks),
        "starts_at_best": sum(peak.energy < best.energy + 0.1 for peak in peaks),
        "steps": problem.likelihood.steps,
        "step_error": float(np.quantile(errors, 0.95, method="higher")),
        "unsolved": float(np.mean(~exact.solved)),
    }
    checks = diagnostics.judge(figures)
    checks += diagnostics.judge_best(problem, priors, peaks, centre, unfixed, points if found else None)
    sources = dict.fromkeys(map(variable_of, problem.from_data), "the data, or as given") | {
        name: f"{_fitted(known[name], given)}; {model.sources.get(name, 'assumed')}"
        for name in dict.fromkeys(owners.values())
    }
    # A variable is still assumed if any of its cells is.
    informed = {*owners, *problem.from_data}
    assumed = tuple(n for n in model.assumed if n not in sources or not informed.issuperset(known[n].cells))
    model = with_cells(model, {cell: centre[cell] for cell in owners}, sources=sources, assumed=assumed)
    tables = {"estimates": summary, "comparison": comparison, "curves": curves, "unfixed": unfixed}
    constants = known.gather({c: np.array(v) for c, v in problem.from_data.items() if c not in owners}, ())
    return Fit(
        area=problem.area,
        posterior=dataset(values, axes).assign_coords(coords),
        prior=dataset(prior, ["draw"]),
        sample_stats=stats,
        diagnostics=figures,
        checks=checks,
        errors=tuple(problem.noise),
        constants={name: value if value.ndim else float(value) for name, value in constants.items()},
        fitted_model=model,
        assumptions=problem.assumptions,
        **tables,
    )


def _fitted(variable: Variable, priors: Mapping[str, Any]) -> str:
    cells = [cell for cell in variable.cells if cell in priors]
    part = f" in {len(cells)} of its {variable.size} cells" * (len(cells) < variable.size)
    texts = list(dict.fromkeys(describe(priors[cell]) for cell in cells))
    return f"fitted{part}, from " + (f"the prior {texts[0]}" if len(texts) == 1 else "priors by cell")
