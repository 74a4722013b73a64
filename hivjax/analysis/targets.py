"""The quantities whose sensitivity can be studied, each evaluated for a whole batch of draws."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from hivjax.analysis.cases import Cases, read_time
from hivjax.analysis.reproduction import r0_gradients, r0_values
from hivjax.analysis.roles import find_roles, values_read
from hivjax.analysis.tangents import path_derivatives
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.variables import Selection
from hivjax.errors import HivjaxError, suggest
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.execution.results import without_failure_count
from hivjax.execution.schedules import Controls, read_controls, read_times
from hivjax.execution.simulation import Simulation
from hivjax.solvers.tolerance import read_tolerance
from hivjax.status import OK

_MOST_NAMES = 2000


@dataclass(frozen=True)
class Evaluated:
    """`value` is over (time, draw), with one row if the target has no time; `derivative` has names first."""

    value: np.ndarray
    status: np.ndarray
    derivative: np.ndarray | None = None
    controls: xr.Dataset | None = None


class Quantity(Protocol):
    @property
    def title(self) -> str: ...
    @property
    def times(self) -> np.ndarray | None:
        """The result's `time` coordinate: an axis, one stated time (0-D), or none."""
        ...

    def reads(self) -> set[str]:
        """The parameters that it could depend on, beside those in the flows and the start."""
        ...

    def evaluate(self, draws: Draws) -> Evaluated: ...
    def differentiate(self, draws: Draws, names: tuple[str, ...]) -> Evaluated: ...


def read_target(
    model: Model, of: Any, *, times: Any, controls: Any, strategy: Any, progress: bool | None
) -> Quantity:
    known = [*model.states, *model.system.outputs, "r0", "objective", "optimum"]
    selection = model.system.measured(of, "of")
    if not isinstance(of, str) or (of not in known and selection is None):
        raise HivjaxError(f"cannot study {of!r}, which is no output of the model; {suggest(of, known)}")
    if known.count(of) > 1:
        raise HivjaxError(f"{of!r} is also a name in model {model.name!r}, so it is ambiguous; rename that")
    if strategy is not None and of != "optimum":
        raise HivjaxError(f"strategy is for of='optimum'; to study {of!r} under a policy, give controls")
    if of in ("objective", "optimum"):
        if not model.system.has_cost:
            raise HivjaxError(f"model {model.name!r} has no running_cost or terminal_cost, so no {of}")
        if times is not None:
            raise HivjaxError(f"the {of} covers the whole span; leave out times, or replace the span")
    if of == "optimum":
        if controls is not None:
            raise HivjaxError("the optimum chooses its own controls; name the ones to use in strategy")
        if strategy is not None and not isinstance(strategy, str):
            raise HivjaxError("strategy must be one name, such as 'u1+u3'; study each strategy in turn")
        return OptimalObjective(model, "+".join(model.controls) if strategy is None else strategy, progress)
    if of == "r0":
        find_roles(model)
        return Reproduction(model, read_time(model, times), controls)
    return Output(model, of, selection, selection and read_times(model, times), controls, progress)


def require_few_names(names: Collection[str], what: str) -> None:
    """For a method that runs the model again for each."""
    if len(names) > _MOST_NAMES:
        raise HivjaxError(
            f"{len(names):,} values are past the limit of {_MOST_NAMES:,} for {what}; "
            "name those to study in parameters, leaving out large matrices"
        )


def with_controls(target: Any, efforts: Mapping[str, np.ndarray]) -> Quantity:
    """With these controls held at a level for each draw, and the rest as they were given."""
    given = {} if target.controls is None else getattr(target.controls, "policy", target.controls)
    if isinstance(given, xr.Dataset):
        given = {name: given[name] for name in target.model.controls if name in given}
    if not hasattr(given, "keys"):
        return target  # which says what controls must be
    levels = {name: xr.DataArray(each, dims="draw") for name, each in efforts.items()}
    return dataclasses.replace(target, controls={**given, **levels})


def _one_policy(model: Model, controls: Any, draws: Draws) -> Controls:
    policy = read_controls(model, controls, draws)
    if policy.strategies is not None and len(policy.strategies) > 1:
        raise HivjaxError(
            f"controls holds {len(policy.strategies)} strategies; "
            f"pick one, as in controls.sel(strategy={policy.strategies[-1]!r})"
        )
    return dataclasses.replace(policy, strategies=None)


@dataclass(frozen=True)
class Reproduction:
    model: Model
    times: np.ndarray
    controls: Any
    title = "R0"

    def reads(self) -> set[str]:
        return set()

    def evaluate(self, draws: Draws) -> Evaluated:
        value, status = r0_values(self._cases(draws))
        return Evaluated(self._by_time(value), self._by_draw(status))

    def differentiate(self, draws: Draws, names: tuple[str, ...]) -> Evaluated:
        value, gradient, status = r0_gradients(self._cases(draws))
        rows = [draws.variables.index[name] for name in names]
        return Evaluated(self._by_time(value), self._by_draw(status), self._by_time(gradient[rows]))

    def _cases(self, draws: Draws) -> Cases:
        return Cases(self.model, draws, _one_policy(self.model, self.controls, draws), self.times)

    def _by_time(self, array: np.ndarray) -> np.ndarray:
        return np.swapaxes(array.reshape(*array.shape[:-1], -1, self.times.size), -1, -2)

    def _by_draw(self, status: np.ndarray) -> np.ndarray:
        """A draw fails with its first time that does."""
        status = status.reshape(-1, self.times.size)
        return status[np.arange(len(status)), (status != OK).argmax(axis=1)]


@dataclass(frozen=True)
class Output:
    """The sum of some cells of a state or output over `times`, or with neither the objective."""

    model: Model
    title: str
    selection: Selection | None
    times: np.ndarray | None
    controls: Any
    progress: bool | None

    def reads(self) -> set[str]:
        system = self.model.system
        if self.selection is None:
            return set(system.parameters)
        name = self.selection.variable.name
        return (
            values_read(system, lambda *txup: system.output(name, *txup)) if name in system.outputs else set()
        )

    def evaluate(self, draws: Draws) -> Evaluated:
        with track("Simulating", len(draws), self.progress) as advance:
            found, notes = self._simulation(draws).explained(advance)
        negativity.report(notes)
        if self.selection is None:
            return Evaluated(found["objective"][:1], found["status"][0])
        series = np.moveaxis(found[self.selection.variable.name][0], 0, -1)
        return Evaluated(self.selection.total(series), found["status"][0])

    def differentiate(self, draws: Draws, names: tuple[str, ...]) -> Evaluated:
        require_few_names(names, "the elasticities of a path")
        with track("Differentiating", len(draws) * len(names), self.progress) as advance:
            return Evaluated(*path_derivatives(self._simulation(draws), self.selection, names, advance))

    def _simulation(self, draws: Draws) -> Simulation:
        model, policy = self.model, _one_policy(self.model, self.controls, draws)
        times = np.array(model.span[1:]) if self.times is None else self.times
        keep = (self.selection.variable.name,) if self.selection else ()
        return Simulation(model, draws, policy, times, keep, read_tolerance(model.system), Hardware())


@dataclass(frozen=True)
class OptimalObjective:
    """The least objective that a strategy can reach. This is the one place where analysis needs control."""

    model: Model
    strategy: str
    progress: bool | None
    times = None

    @property
    def title(self) -> str:
        return f"optimal objective of {self.strategy}"

    def reads(self) -> set[str]:
        return set(self.model.parameters)

    def evaluate(self, draws: Draws) -> Evaluated:
        return self.solve(draws, with_controls=False)

    def differentiate(self, draws: Draws, names: tuple[str, ...]) -> Evaluated:
        """By the envelope theorem, the optimal controls can be held fixed: their change costs nothing."""
        best = self.solve(draws, with_controls=True)
        held = Output(self.model, "objective", None, None, best.controls, self.progress)
        found = held.differentiate(_numbered(draws), names)
        return dataclasses.replace(found, status=np.where(best.status == OK, found.status, best.status))

    def solve(self, draws: Draws, *, with_controls: bool) -> Evaluated:
        from hivjax.control.optimize import optimize

        keep = list(self.model.controls) if with_controls else []
        with without_failure_count():
            found = optimize(
                self.model,
                [self.strategy],
                _numbered(draws),
                keep=keep,
                final_only=not with_controls,
                progress=self.progress,
            ).isel(strategy=0, drop=True)
        return Evaluated(found["objective"].values[None], found["status"].values, controls=found[keep])


def _numbered(draws: Draws) -> Draws:
    return dataclasses.replace(draws, labels=np.arange(len(draws)))
