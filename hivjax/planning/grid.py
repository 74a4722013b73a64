"""The shape of a policy: its years, its periods, its programmes and how fast they may change."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import read_draws
from hivjax.core.model import Model, control_cells
from hivjax.core.parts import Rate, Total, finite_number
from hivjax.core.variables import Selection
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.execution.schedules import find_stops, read_controls
from hivjax.names import variable_of
from hivjax.planning.shares import Amount, read_amount
from hivjax.programmes import Funded
from hivjax.units import unit_name, year_length, years_in

MAX_PERIODS = 5000
FUNDING_CYCLE = 5  # years between changes of an allocation, by default
_NO_PACE = 5  # a multiple of a programme's spending as large as this was meant as a percentage or as money
Pace = Amount | Mapping[str, Amount] | None


class PolicyGrid:
    """A policy is a flat array over (period, programme), with 0 at a lower bound and 1 at an upper.

    Attributes:
        model: The model, with its span lengthened to the horizon if need be.
        future: The same from the plan's start to the horizon. The objective is this model's.
        programmes: The controls' cells that are planned. `columns` are their places among all those cells.
        accounts: Those of the model's funded programmes, if it has any.
        least, most: By programme, the policy's floor and ceiling. Today's effort may be outside them.
        is_kept: By programme, whether it buys places from which nobody may be taken, and so never falls.
        knots: The periods' edges.
        year: The length of a year, or 1 if the unit of time has no known length.
        years: The years' edges, from the plan's start. A year is named by the time at which it ends.
        dates: The times in the plan that results report: each unit of time, and the years' edges.
        watched: Outputs added to `future` for bounds that hold always, and judged at the `instants`.

    All times are in the model's own unit.
    """

    def __init__(
        self,
        model: Model,
        years: tuple[float, float] | None,
        horizon: float | None,
        period: float | None,
        programmes: Sequence[str] | None,
        max_rise: Pace,
        max_fall: Pace,
        most_efforts: int | None = None,
        budget_steps: Iterable[float] = (),
    ) -> None:
        self.accounts = model.programmes.accounts if isinstance(model.programmes, Funded) else {}
        self.year = year_length(model.time_unit)
        self.start, self.end = read_years(model, years)
        horizon = max(self.end, model.span[1]) if horizon is None else finite_number(horizon, "horizon")
        if horizon < self.end:
            raise HivjaxError(f"the horizon {horizon:g} is before the plan's end; give {self.end:g} or later")
        self.model = model if horizon <= model.span[1] else model.replace(span=(model.span[0], horizon))
        self.future = (
            model if model.span == (self.start, horizon) else model.replace(span=(self.start, horizon))
        )
        self.programmes = _read_programmes(model, programmes)
        self.years = _edges(self.start, self.end, self.year, "plan fewer years")
        changes = []
        if period is None and self.accounts:
            period = self.year * (FUNDING_CYCLE if max_rise is None and max_fall is None else 1)
            steps = [finite_number(each, "a year of a budget") for each in budget_steps]
            changes = self.years[:-1].take(np.searchsorted(self.years[1:] + 0.5, steps), mode="clip")
        elif period is None:
            period = self._usual_period(most_efforts // len(self.programmes) if most_efforts else MAX_PERIODS)
        if finite_number(period, "period") <= 0:
            raise HivjaxError(f"period is {period:g}; give the time between changes of policy, above zero")
        self.knots = _edges(self.start, self.end, float(period), "lengthen period, or plan fewer years")
        self.knots = np.union1d(self.knots, changes)
        unit = self._usual_period(MAX_PERIODS, max(self.end - self.start, horizon - self.end))
        self.dates = np.union1d(self.years, _edges(self.start, self.end, unit, "plan fewer years"))
        self.times = np.union1d(self.dates, _edges(self.end, horizon, unit, "bring the horizon nearer"))
        self.stops = find_stops(self.future, np.union1d(self.times, self.knots))
        self.watched: tuple[str, ...] = ()
        self.instants = np.zeros(0)
        self.columns = np.array([model.system.controls.index[name] for name in self.programmes])
        controls = [model.controls[variable_of(name)] for name in self.programmes]
        self.lower, self.upper = np.array([(each.lower, each.upper) for each in controls]).T
        self.shape = len(self.knots) - 1, len(self.programmes)
        self._today = (model.baseline[self.columns] - self.lower) / (self.upper - self.lower)
        self.status_quo = np.tile(self._today, self.shape[0])
        self.least, self.most = self._room()
        # A new allocation takes effect at once, so however long it lasts it may hold only one year's change.
        self._allowances = np.minimum(np.diff(self.knots), self.year if self.accounts else np.inf)
        self.rise, self.fall = self._read_pace(max_rise, "max_rise"), self._read_pace(max_fall, "max_fall")
        # Places that were once bought stay full, so buying fewer later would treat people for nothing.
        described: Any = model.programmes
        self.is_kept = np.array(
            [n in self.accounts and described[n].keeps_people_on for n in self.programmes]
        )
        self.fall[self.is_kept] = 0
        self.n_paced = int(np.isfinite([self.rise, self.fall]).sum()) * self.shape[0]
        first = self.within_pace(self.status_quo)[: self.shape[1]]
        for name in itertools.compress(
            self.programmes, np.abs(first - first.clip(self.least, self.most)) > 1e-9
        ):
            raise HivjaxError(
                f"{name} cannot get from today's spending to its floor or ceiling in one step; "
                "raise its max_rise or max_fall"
            )

    def in_years(self, length: float, what: str) -> float:
        """A length of time, for something that is given by the year."""
        try:
            return round(length * years_in(self.model.time_unit), 12)
        except HivjaxError as error:
            raise HivjaxError(f"{what} is for a year, but {error}") from None

    def add_output(self, stem: str, output: Rate | Total) -> Selection:
        """One more output of the `future`, under a name that the model does not use."""
        system = self.future.system
        taken = {each.casefold() for each in (*system.reported, *system.values, *system.controls)}
        name = next(f"{stem}_{n}" for n in itertools.count() if f"{stem}_{n}" not in taken)
        self.future = self.future.replace(outputs={name: output})
        return Selection(self.future.system.reported[name], {})

    def efforts(self, policies: np.ndarray) -> np.ndarray:
        """All the model's controls over (..., period, cell), with one more period at baseline."""
        shares = np.clip(policies.reshape(*policies.shape[:-1], *self.shape), 0, 1)
        efforts = np.tile(self.model.baseline, (*policies.shape[:-1], self.shape[0] + 1, 1))
        efforts[..., :-1, self.columns] = self.lower * (1 - shares) + self.upper * shares
        return efforts

    def controls(self, policies: np.ndarray) -> xr.Dataset:
        """A policy, or one for each draw, as `controls=` takes it."""
        count = self.shape[0] + (self.end < self.model.span[1])
        efforts, dims = self.efforts(policies)[..., :count, :], ("draw", "time")[-policies.ndim :]
        known = self.model.system.controls
        variables = known.gather(dict(zip(known.cells, np.moveaxis(efforts, -1, 0), strict=True)), dims)
        texts = {"units": self.model.units, "long_name": self.model.descriptions}
        for name, control in self.model.controls.items():
            attrs = variables[name].attrs
            attrs.update(kind="control", interpolation="step")
            attrs.update(lower=control.lower, upper=control.upper, baseline=control.baseline)
            attrs.update({key: text[name] for key, text in texts.items() if name in text})
        return xr.Dataset(variables, {"time": ("time", self.knots[:count], {"units": self.model.time_unit})})

    def pace(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on change, as `matrix @ policy <= room`. The first change is from today's effort."""
        size, width = len(self.status_quo), self.shape[1]
        change = np.eye(size) - np.eye(size, k=-width)
        today = np.pad(self._today, (0, size - width))
        rise, fall = (np.outer(self._allowances, rate).ravel() for rate in (self.rise, self.fall))
        matrix, room = np.concatenate([change, -change]), np.concatenate([rise + today, fall - today])
        return matrix[np.isfinite(room)], room[np.isfinite(room)]

    def within_pace(self, policy: np.ndarray) -> np.ndarray:
        """The policy, or each of several, held back at its floors and ceilings and where it is too fast."""
        periods = np.moveaxis(policy.reshape(*policy.shape[:-1], *self.shape), -2, 0)
        periods, rows = periods.clip(self.least, self.most), [self._today]
        for wanted, length in zip(periods, self._allowances, strict=True):
            rows.append(
                np.clip(wanted, rows[-1] - length * self.fall - 1e-12, rows[-1] + length * self.rise + 1e-12)
            )
        return np.concatenate(rows[1:], axis=-1)

    def read_policy(self, controls: Any) -> np.ndarray:
        """From anything that `controls=` takes: the efforts at the start of each period."""
        given = read_controls(self.model, controls, read_draws(self.model, None))
        if given.strategies is not None:
            raise HivjaxError("start holds several strategies; pick one with .sel(strategy=...)")
        efforts = given.drive(self.knots, 0, np.zeros(1, dtype=int)).start[:, self.columns, 0]
        shares = np.broadcast_to((efforts - self.lower) / (self.upper - self.lower), self.shape)
        return self.within_pace(np.clip(shares, 0, 1).ravel())

    def _room(self) -> np.ndarray:
        bounds = np.array([self.lower, self.upper])
        for column, name in enumerate(self.programmes):
            if account := self.accounts.get(name):
                bounds[:, column] = account.lower, account.upper
        return np.clip((bounds - self.lower) / (self.upper - self.lower), 0, 1)

    def _usual_period(self, most: int, length: float | None = None) -> float:
        """One unit of time; or a month or a year, if the plan would otherwise have too many periods."""
        length = self.end - self.start if length is None else length
        choices = [1.0, *(each for each in (self.year / 12, self.year) if each > 1)]
        return next((each for each in choices if length / each <= most), choices[-1])

    def _read_pace(self, given: Pace, what: str) -> np.ndarray:
        """By programme, in shares of its range for each unit of time."""
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(self.programmes, given)
        known, planned = self.model.system.controls, set(self.programmes)
        rates = {}
        for name, rate in given.items():
            if not (part := known.select(name)) or planned.isdisjoint(part.cells):
                raise HivjaxError(
                    f"{what} names {name!r}, which is not planned; {suggest(name, self.programmes)}"
                )
            if isinstance(rate, str) and name not in self.accounts:
                raise HivjaxError(
                    f"{what} of {name!r} is {rate!r}, but only a funded programme moves by shares of its "
                    "spending; give one finite number, in the control's own units"
                )
            if isinstance(rate, str) and rate.strip().startswith(("+", "-")):
                raise HivjaxError(f"{what} of {name!r} is {rate!r}; give the change with no sign, as '20%'")
            rates[name] = read_amount(rate, f"{what} of {name!r}", lambda: 1.0)
            if rates[name] < 0:
                raise HivjaxError(f"{what} of {name!r} is {rate:g}; give a change of zero or more")
        for rate in {
            rates[name] for name in given if name in self.accounts and not isinstance(given[name], str)
        }:
            if rate >= _NO_PACE:
                warn(
                    f"{what} of {rate:g} means {rate:g} times today's spending a year; give a share, as '20%'"
                )
        given = known.expand(rates, what, "control")
        yearly = np.array([given.get(name, np.inf) for name in self.programmes]) / (self.upper - self.lower)
        return yearly * self.in_years(1, what) if given else yearly


def read_years(model: Model, years: Any) -> tuple[float, float]:
    """The first and last unit of time, both included. Each is named by the time at which it ends."""
    if years is None:
        return model.span
    if isinstance(years, str) or not np.iterable(years) or len(years := list(years)) != 2:
        raise HivjaxError("years must be the plan's first and last year, as in (2026, 2040)")
    first, last = (finite_number(year, "a year of the plan") for year in years)
    if first > last:
        raise HivjaxError(f"the plan's years run backwards, from {first:g} to {last:g}; swap them")
    unit, year = unit_name(model.time_unit), year_length(model.time_unit)
    if first - 1 < model.span[0]:
        raise HivjaxError(
            f"the plan cannot begin with {unit} {first:g}, since {unit} Y ends at time Y and the model "
            f"starts at time {model.span[0]:g}; begin with {model.span[0] + 1:g} or later"
        )
    if last - first + 1 < year and year > 1 and round(last * year) <= model.span[1] + last:
        warn(
            f"years are times on the model's clock, so the plan is for {unit} {first:g} to {unit} {last:g}; "
            f"if you meant whole years, give ({(first - 1) * year + 1:g}, {last * year:g})"
        )
    return first - 1, last


def _edges(start: float, end: float, length: float, remedy: str) -> np.ndarray:
    """Rounded, so that ten periods of 0.1 end exactly where a year does."""
    count = np.ceil((end - start) / length - 1e-9)
    if count > MAX_PERIODS:
        raise HivjaxError(f"a plan of {count:,.0f} steps is past the limit of {MAX_PERIODS:,}; {remedy}")
    return np.append(start + np.round(np.arange(count) * length, 10), end)


def _read_programmes(model: Model, given: Sequence[str] | str | None) -> tuple[str, ...]:
    wanted = list(model.controls) if given is None else [given] if isinstance(given, str) else list(given)
    for name in wanted:
        if model.system.controls.select(name) is None:
            raise HivjaxError(
                f"model {model.name!r} has no control {name!r} to plan; {suggest(name, model.controls)}"
            )
    cells = model.system.controls.expand(dict.fromkeys(wanted), "programmes", "control")
    free = tuple(
        name for name, each in control_cells(model).items() if name in cells and each.lower < each.upper
    )
    if not free:
        raise HivjaxError(f"model {model.name!r} has nothing to plan; give it a control with room to change")
    return free
