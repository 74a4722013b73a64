"""`sensitivity`: how R0, an output or the optimal objective responds to a model's values."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis import indices
from hivjax.analysis.cases import cross, grid_points, named_axes, read_along, report, require_few, uncross
from hivjax.analysis.links import in_brief
from hivjax.analysis.roles import values_read
from hivjax.analysis.targets import (
    Evaluated,
    OptimalObjective,
    Quantity,
    read_target,
    require_few_names,
    with_controls,
)
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number, whole_number
from hivjax.core.sampling import MAX_DRAWS, describe, quantiles, resolve_uncertainty, sample, sobol_points
from hivjax.errors import HivjaxError, SolveError, suggest, warn
from hivjax.names import variable_of
from hivjax.status import OK

METHODS = ("elasticity", "sweep", "prcc", "sobol")
_OPTIONS = {
    "elasticity": ("draws", "parameters"),
    "sweep": ("draws", "along"),
    "prcc": ("draws", "parameters", "uncertainty", "n"),
    "sobol": ("parameters", "uncertainty", "n"),
}
_DEFAULT_N = {"prcc": 1000, "sobol": 4096}
_BATCH_NUMBERS = 2**22  # a Sobol study's outputs that are solved together


def sensitivity(
    model: Model,
    of: str = "r0",
    method: str | None = None,
    draws: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    along: Any = None,
    uncertainty: Any = None,
    n: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    times: Any = None,
    controls: Any = None,
    strategy: str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """How `of` responds to the parameters and starting values.

    | method | the question | variables |
    | --- | --- | --- |
    | "elasticity" | what does 1 % more of each do here? | `value`, `derivative`, `elasticity` |
    | "sweep" | what happens along one or two of them? | `value`, and an optimum's controls |
    | "prcc" | which way, and how steadily, does each push? | `prcc`, `p_value`, `lower`, `upper` |
    | "sobol" | what share of the variance is each one's? | `first`, `total`, `first_lower`, ... |

    Where the output does not vary, `constant` is true and the indices are zero. Failed draws are left out of
    PRCC and Sobol indices, and counted in `attrs["failed"]`.

    Elasticities include the movement of the disease-free equilibrium, or of a switch time. Those of the
    optimum hold the optimal controls fixed, which is exact by the envelope theorem. One that does not exist
    is NaN: where the output is zero but changing, or where two groups tie for R0 and the value favours one.
    At a corner in a parameter, as in `clip(p.efficacy, 0, 1)` at 1, it is either side's or their mean.

    PRCC has two-sided p-values from Student's t, and intervals from Fisher's z. Sobol indices use a scrambled
    Sobol sequence, with Saltelli's estimator for `first` and Jansen's for `total`. Their intervals, by the
    delta method for independent points, err on the wide side.

    Args:
        of: "r0", a state or output over time (a total is per period), "objective", or "optimum" (optimised
            again for each value, with the defaults of `optimize`). A name with several cells, such as "I" or
            "I[FSW]", is their sum.
        method: By default "sweep" if `along` is given, and otherwise "elasticity".
        draws: Elasticities and sweeps are repeated for each draw; PRCC uses them in place of its own sample,
            and gives one index to cells that share one value in each draw.
        parameters: The parameters and starting values to study. By default every parameter that could
            matter but calendar dates, or for PRCC and Sobol all that are uncertain. The rest keep the model's
            values. Each cell of a name with axes is studied by itself; "treat[FSW]" names one.
        along: `{name: values}` for one or two parameters, starting values or constant controls. A name with
            several cells sets them all.
        uncertainty: As for `sample`.
        n: PRCC makes `n` runs (1,000 by default); Sobol makes `n` (4,096; best a power of two) for each value
            and twice more.
        seed: As for `sample`.
        level: The confidence level of the intervals.
        times: Output times, or for R0 the time at which rates are frozen.
        controls: One policy, as for `simulate`.
        strategy: For "optimum", the controls in use, as in "u1+u3"; by default all.
    """
    target = read_target(
        require_model(model), of, times=times, controls=controls, strategy=strategy, progress=progress
    )
    method = method or ("elasticity" if along is None else "sweep")
    if method not in METHODS:
        raise HivjaxError(f"unknown method {method!r}; {suggest(method, METHODS)}")
    _check_options(method, draws=draws, parameters=parameters, along=along, uncertainty=uncertainty, n=n)
    if not 0 < finite_number(level, "level") < 1:
        raise HivjaxError(f"level is {level}; give a fraction between 0 and 1, such as 0.95")
    analysis = _Analysis(model, target, read_names(model, parameters), float(level))
    if method == "elasticity":
        result = analysis.elasticities(read_draws(model, draws))
    elif method == "sweep":
        result = analysis.sweep(read_draws(model, draws), along)
    elif draws is not None:
        result = analysis.prcc(read_draws(model, draws))
    else:
        n = whole_number(_DEFAULT_N[method] if n is None else n, "n", least=8, most=MAX_DRAWS)
        seed, uncertain = whole_number(seed, "seed", least=0), analysis.uncertain(uncertainty)
        if method == "prcc":
            result = analysis.prcc(read_draws(model, sample(model, n, seed, uncertainty=uncertain)))
        else:
            result = analysis.sobol(uncertain, n, seed)
        described = [describe(uncertain[name]) for name in result["parameter"].values]
        result = result.assign_coords(distribution=("parameter", described)).assign_attrs(seed=seed)
    if "constant" in result and result["constant"].all() and not result.attrs["failed"]:
        warn(f"{target.title} is constant: none of these values changes it, so every index is zero")
    texts = {
        "model": model.name,
        "of": of,
        "long_name": target.title,
        "units": model.units.get(variable_of(of), ""),
    }
    return result.assign_attrs(analysis="sensitivity", method=method, **texts)


def _check_options(method: str, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if method == "sobol" and "draws" in given:
        raise HivjaxError("Sobol indices need independent values; give uncertainty, or use prcc on draws")
    for name in given:
        if name not in _OPTIONS[method]:
            methods = " or ".join(each for each in METHODS if name in _OPTIONS[each])
            raise HivjaxError(f"{name} is for method {methods}, not {method}; choose that, or leave it out")
        if name in ("uncertainty", "n") and "draws" in given:
            raise HivjaxError(f"draws is a sample already; leave out either it or {name}")


def read_names(model: Model, parameters: Any) -> tuple[str, ...] | None:
    if parameters is None:
        return None
    known = model.system.values
    names = [parameters] if isinstance(parameters, str) or not np.iterable(parameters) else list(parameters)
    for name in names:
        if known.select(name) is None:
            raise HivjaxError(f"the model has no parameter or state {name!r}; {suggest(name, known)}")
    if not names:
        raise HivjaxError("parameters is empty; name some, or leave it out for all of them")
    return tuple(known.expand(dict.fromkeys(names), "parameters", "parameter or state"))


@dataclasses.dataclass(frozen=True)
class _Analysis:
    model: Model
    target: Quantity
    names: tuple[str, ...] | None
    level: float

    def elasticities(self, draws: Draws) -> xr.Dataset:
        names = self.names or self._relevant()
        for name in names:
            if callable(self.model.initial.get(variable_of(name))) and name not in draws.columns:
                raise HivjaxError(f"the start of {name!r} is a function; study the parameters that it reads")
        found = self.target.differentiate(draws, names)
        ok, value = found.status == OK, _masked(found)
        derivative = np.where(ok, found.derivative, np.nan)  # type: ignore
        change = derivative * draws.values()[[draws.variables.index[name] for name in names], None]
        with np.errstate(divide="ignore", invalid="ignore"):
            elasticity = np.where(change == 0, 0, change / np.where(value == 0, np.nan, value))
        constant = ((derivative == 0) | ((np.abs(elasticity) < 1e-12) & (change != 0))).all(axis=0)
        variables = {"value": value, "derivative": derivative, "elasticity": elasticity, "constant": constant}
        result = self._over_draws(variables, found.status, draws).assign_coords(parameter=list(names))
        result.attrs["failed"] = report(self.model, self.target.title, result["status"].values)
        if len(undefined := np.compress((~np.isfinite(elasticity) & ok).any(axis=(1, 2)), names)):
            warn(
                f"some elasticities of {self.target.title} by {', '.join(undefined[:6])} do not exist and "
                "are NaN: it is zero there, or has a corner, as R0 has where two groups or strains tie"
            )
        return result

    def sweep(self, draws: Draws, along: Any) -> xr.Dataset:
        target = self.target
        grids = read_along(self.model, along, draws, 2, controls=not isinstance(target, OptimalObjective))
        batch, points = cross(draws, grids), grid_points(draws, grids)[0]
        if efforts := {name: points[name] for name in grids if variable_of(name) in self.model.controls}:
            target = with_controls(target, efforts)
        found = (
            target.solve(batch, with_controls=True)
            if isinstance(target, OptimalObjective)
            else target.evaluate(batch)
        )
        result = self._over_draws({"value": _masked(found)}, found.status, batch)
        if found.controls is not None:
            if "value" in found.controls:
                raise HivjaxError("control 'value' has a name that this result needs; rename it")
            result = result.assign(found.controls.where(result["status"] == OK)).assign_attrs(
                named_axes(self.model)
            )
        result = uncross(result, self.model, draws, grids)
        result.attrs["failed"] = report(self.model, target.title, result["status"].values)
        spread = result["value"].max(result.attrs["along"]) - result["value"].min(result.attrs["along"])
        if len(batch) > len(draws) and (spread <= 1e-12 * abs(result["value"])).all():
            warn(
                f"{target.title} is constant along {' and '.join(grids)}; sweep something that it depends on"
            )
        return result

    def prcc(self, draws: Draws) -> xr.Dataset:
        finite = {name: column[np.isfinite(column)] for name, column in draws.columns.items()}
        varied = [name for name, column in finite.items() if len(column) and np.ptp(column) > 0]
        for name in set(self.names or ()) - set(varied):
            raise HivjaxError(f"{name!r} does not vary in the draws; leave it out of parameters")
        if not varied:
            raise HivjaxError("nothing varies in the draws; give hj.sample(model, n), or leave draws out")
        # Cells that have the same draws, as when a whole variable is given one, move as one value.
        alike: dict[tuple[str, bytes], list[str]] = {}
        for name in varied:
            alike.setdefault((variable_of(name), draws.columns[name].tobytes()), []).append(name)
        labels = {
            "+".join(in_brief(draws.variables, cells) if cells[1:] else cells): cells
            for cells in alike.values()
        }
        label_of = {cell: label for label, cells in labels.items() for cell in cells}
        require_few_names(labels, "PRCC")
        found = self.target.evaluate(draws)
        status = _with_finite(found)
        failed, ok = self._count_failures(status), status == OK
        constant = indices.is_constant(found.value, ok)
        # Values that vary but were not asked about are still adjusted for.
        x = np.stack([draws.columns[cells[0]][ok] for cells in labels.values()])
        variables = indices.prcc(x, found.value[:, ok], constant, self.level)
        result = self._over_parameters(variables, list(labels), constant, n=len(draws), failed=failed)
        return result.sel(parameter=list(dict.fromkeys(label_of[name] for name in self.names or varied)))

    def sobol(self, uncertain: dict[str, Any], n: int, seed: int) -> xr.Dataset:
        names, n_times = list(uncertain), np.size(self.target.times)  # type: ignore
        require_few_names(names, "Sobol indices")
        require_few(n * max(len(names), n_times), "draws, with their values or times,")
        levels = sobol_points(2 * len(names), n, seed).T.reshape(len(names), 2 * n)
        pairs = {
            name: quantiles(self.model, name, uncertain[name], row).reshape(2, n)
            for name, row in zip(names, levels, strict=True)
        }
        statuses: list[np.ndarray] = []

        def solve(from_second: Sequence[Sequence[str]]) -> list[tuple[np.ndarray, np.ndarray]]:
            """One sample for each list of names, which come from the second sample and not the first."""
            columns = {
                name: np.concatenate([pair[int(name in each)] for each in from_second])
                for name, pair in pairs.items()
            }
            found = self.target.evaluate(read_draws(self.model, columns))
            statuses.append(_with_finite(found))
            parts = (np.split(each, len(from_second), axis=-1) for each in (found.value, statuses[-1] == OK))
            return list(zip(*parts, strict=True))

        (a, a_ok), (b, b_ok) = solve([(), names])
        if np.count_nonzero(a_ok & b_ok) < 2:
            self._count_failures(statuses[0], enough=False)
        estimator = indices.Sobol(a, b, a_ok & b_ok, self.level)
        widest = max(each.size for each in self.model.system.reported.values())
        size = max(1, _BATCH_NUMBERS // (n * max(n_times * widest, len(names) // 8)))
        rows = [
            estimator.indices(*mixed)
            for first in range(0, len(names), size)
            for mixed in solve([(name,) for name in names[first : first + size]])
        ]
        failed = self._count_failures(np.concatenate(statuses))
        variables = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
        return self._over_parameters(variables, names, estimator.constant, n=n, failed=failed)

    def uncertain(self, given: Any) -> dict[str, Any]:
        uncertain = resolve_uncertainty(self.model, given)
        for name in set(self.names or ()) - set(uncertain):
            raise HivjaxError(f"{name!r} has no uncertainty; pass uncertainty={{{name!r}: (low, high), ...}}")
        return {name: uncertain[name] for name in self.names or uncertain}

    def _relevant(self) -> tuple[str, ...]:
        system = self.model.system
        read = values_read(system, lambda t, x, u, p: (system.rates(t, x, u, p), system.initial_state(p, x)))
        read, dates = read | self.target.reads(), _dates(self.model)
        if names := tuple(c for c in system.parameters.cells if variable_of(c) in read and c not in dates):
            return names
        raise HivjaxError(f"{self.target.title} depends on no parameter; name starting values in parameters")

    def _count_failures(self, status: np.ndarray, *, enough: bool = True) -> int:
        if not enough or not (status == OK).any():
            reason = status[status != OK][0]
            raise SolveError(
                f"model {self.model.name!r} gives no {self.target.title} for these draws: {reason}"
            )
        return report(self.model, self.target.title, status, fate="left out, which may bias the indices")

    def _over_draws(self, variables: dict[str, np.ndarray], status: np.ndarray, draws: Draws) -> xr.Dataset:
        """From arrays over (parameter,) time, draw."""
        axes = ("parameter", "time", "draw")
        data: dict[str, Any] = {name: (axes[-array.ndim :], array) for name, array in variables.items()}
        result = xr.Dataset(data | {"status": ("draw", status)}).transpose("draw", ...)
        result = result.isel(draw=0) if draws.labels is None else result.assign_coords(draw=draws.labels)
        return self._with_time(result)

    def _over_parameters(
        self, variables: dict[str, np.ndarray], names: list[str], constant: np.ndarray, **attrs: Any
    ) -> xr.Dataset:
        data: dict[str, Any] = {name: (("parameter", "time"), array) for name, array in variables.items()}
        data["constant"] = ("time", constant)
        return self._with_time(xr.Dataset(data, {"parameter": names}, {"level": self.level, **attrs}))

    def _with_time(self, result: xr.Dataset) -> xr.Dataset:
        times = self.target.times
        if times is None:
            return result.isel(time=0)
        result = result.assign_coords(time=("time", times.reshape(-1), {"units": self.model.time_unit}))
        return result if times.ndim else result.isel(time=0)


def _dates(model: Model) -> set[str]:
    """The parameters that are calendar times. 1 % of 2024 means nothing, yet would top every list."""
    first, last = model.span
    if first <= last - first:  # time is counted from near the start
        return set()
    timed = {name for name, unit in model.units.items() if unit == model.time_unit}
    timed |= set(model.system.switches.moved_by)
    values = zip(model.system.parameters.cells, model.values, strict=False)
    return {cell for cell, value in values if variable_of(cell) in timed and first <= value <= last}


def _masked(found: Evaluated) -> np.ndarray:
    return np.where(found.status == OK, found.value, np.nan)


def _with_finite(found: Evaluated) -> np.ndarray:
    """The status, with a reason for each draw that was solved but whose output is no number."""
    status, unusable = found.status.copy(), np.flatnonzero(~np.isfinite(found.value.sum(axis=0)))
    status[unusable[status[unusable] == OK]] = "the output is not finite at some time; choose other times"
    return status
