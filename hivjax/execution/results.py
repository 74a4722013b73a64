"""The Datasets that ensembles return, and what is said about members that failed."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.parts import Total
from hivjax.core.results import require_unbroken_totals
from hivjax.errors import HivjaxError, HivjaxWarning, SolveError, suggest, warn
from hivjax.names import variable_of
from hivjax.status import OK


def all_ok(shape: tuple[int, ...]) -> np.ndarray:
    status = np.empty(shape, dtype=object)
    status.fill(OK)
    return status


def with_totals(model: Model, totals: Sequence[str] | str | None) -> Model:
    """The model with each of these flows as an output of the same name."""
    wanted = [totals] if isinstance(totals, str) else list(totals or ())
    missing = {name: Total(name) for name in wanted if model.system.outputs.get(name) != Total(name)}
    for name in missing.keys() & model.system.outputs.keys():
        raise HivjaxError(f"{name!r} is already an output, which is always reported; leave it out of totals")
    return model.replace(outputs=missing) if missing else model


def read_keep(known: Sequence[str], keep: Sequence[str] | str | None) -> tuple[str, ...]:
    wanted = known if keep is None else [keep] if isinstance(keep, str) else list(keep)
    for name in wanted:
        if name not in known and name not in ("objective", "status"):
            if (whole := variable_of(str(name))) in known:
                raise HivjaxError(
                    f"cannot keep {name!r} alone; keep {whole!r}, and pick its cells with .sel(...)"
                )
            raise HivjaxError(f"cannot keep {name!r}, which the result lacks; {suggest(name, known)}")
    if "dalys" in wanted and "years_of_life_lost" in known:  # economics needs these to discount them
        wanted = [*wanted, "years_of_life_lost", "aids_deaths"]
    return tuple(name for name in known if name in wanted)


def build_dataset(
    model: Model,
    draws: Draws,
    strategies: Sequence[str] | None,
    times: np.ndarray,
    variables: Mapping[str, np.ndarray],
) -> xr.Dataset:
    """From arrays over (strategy, draw) or (strategy, draw, time, ...), less the axes not asked for."""
    about_time = {"units": model.time_unit, "solved_at": np.asarray(times).tolist()}  # shows a later cut
    coords: dict[str, Any] = {"time": ("time", times, about_time)}
    if strategies is not None:
        coords["strategy"] = np.array(strategies, dtype=object)
    if draws.labels is not None:
        coords["draw"] = draws.labels
    system, outer = model.system, ("strategy", "draw", "time")
    known = {
        **system.reported,
        **system.controls,
        **{f"costate_{name}": x for name, x in system.states.items()},
    }
    data = {}
    for name, array in variables.items():
        own = known[name].coords if name in known else {}
        present, coords = (*outer[: array.ndim], *own), coords | own
        index = tuple(slice(None) if axis in coords else 0 for axis in present)
        data[name] = ([axis for axis in present if axis in coords], array[*index, ...], _attrs(model, name))
    attrs = {
        "model": model.name,
        "time_unit": model.time_unit,
        "span": list(model.span),
        "infected": _infected(model),
    }
    attrs |= {"axes": [axis.name for axis in system.axes]} if system.axes else {}
    return xr.Dataset(data, coords, attrs | ({"sample": draws.sample} if draws.sample else {}))


def _infected(model: Model) -> list[str]:
    """A state is named by cell if only some of its cells are infected."""
    cells, states = model.system.cells.infected, model.system.states
    counts = Counter(map(variable_of, cells))
    return list(dict.fromkeys(s if counts[s := variable_of(c)] == states[s].size else c for c in cells))


def _attrs(model: Model, name: str) -> dict[str, Any]:
    system = model.system
    kinds = {
        "state": system.states,
        "control": system.controls,
        "total": system.totals,
        "level": system.outputs,
    }
    attrs: dict[str, Any] = next(({"kind": kind} for kind, names in kinds.items() if name in names), {})
    if name in model.controls:
        control = model.controls[name]
        attrs |= {"lower": control.lower, "upper": control.upper, "baseline": control.baseline}
    if (variable := system.reported.get(name) or system.controls.get(name)) and variable.axes:
        attrs["adds_up"] = int(name in system.reported and system.adds_up(name))
    for key, texts in (("units", model.units), ("long_name", model.descriptions)):
        if name in texts:
            attrs[key] = texts[name]
    return attrs


def report_failures(result: xr.Dataset) -> xr.Dataset:
    """A single run that failed raises. An ensemble counts its failures and warns."""
    status = result["status"].values
    reasons = Counter(status[status != OK].tolist())
    if reasons and status.ndim == 0:
        raise SolveError(f"model {result.attrs['model']!r} could not be solved: {status.item()}")
    result.attrs["failed"] = reasons.total()
    if reasons:
        counted = f"{reasons.total()} of {status.size} runs failed"
        warn(f"{counted} and are marked in status: {commonest(reasons)}")
    return result


@contextlib.contextmanager
def without_failure_count(when: bool = True) -> Iterator[None]:
    """Silence that warning, for a caller who reports the failures in its own terms."""
    with warnings.catch_warnings():
        if when:
            warnings.filterwarnings("ignore", r"\d+ of \d+ runs failed", HivjaxWarning)
        yield


def commonest(reasons: Counter[str]) -> str:
    return "; ".join(f"{count} × {reason}" for reason, count in reasons.most_common(3))


def period_totals(result: xr.Dataset, period: float = 1.0) -> xr.Dataset:
    """A result's totals over each whole `period` from the span's start, labelled by the period's end."""
    require_unbroken_totals(result)
    names = [name for name, variable in result.data_vars.items() if variable.attrs.get("kind") == "total"]
    times, start = result["time"].values, result.attrs["span"][0]
    if not period > 0:
        raise HivjaxError(f"period is {period}; give a length of time above zero")
    passed = (times - start) / period
    ends = np.flatnonzero((np.abs(passed - np.round(passed)) < 1e-9) & (passed > 0.5))
    if not len(ends) or len(ends) != int(passed[-1] + 1e-9):
        raise HivjaxError(
            f"not every period of {period:g} ends on an output time; simulate with times that do"
        )
    cumulative = result[names].cumsum("time", skipna=False, keep_attrs=True).isel(time=ends)
    cumulative = cumulative.assign_coords(time=result["time"][ends])
    with xr.set_options(keep_attrs=True):
        return cumulative - cumulative.shift(time=1, fill_value=0)
