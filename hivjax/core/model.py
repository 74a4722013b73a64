"""`Model`: a checked, immutable description of a compartmental model."""

import copy
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from hivjax.core import checks
from hivjax.core.axes import listed, read_axes
from hivjax.core.definition import Definition
from hivjax.core.frozen import Frozen
from hivjax.core.parts import Control, Total
from hivjax.core.system import System
from hivjax.core.values import cells_of, changed_values, variable_for
from hivjax.errors import HivjaxError, suggest
from hivjax.names import variable_of
from hivjax.services import service


class FrozenDict(dict[str, Any]):
    """A dict that cannot be changed, since a change would bypass the model's checks."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise HivjaxError("a model cannot be changed in place; use model.replace(...) for a changed copy")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse  # type: ignore

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return FrozenDict, (dict(self),)


_MAPPINGS = (
    *("initial", "parameters", "controls", "outputs", "spending"),
    *("uncertainty", "units", "descriptions", "sources"),
)
_CHANGED = "changed from the original model"
_OUTSIDE_EQUATIONS = {
    *("parameters", "initial", "uncertainty", "programmes"),
    *("units", "descriptions", "sources", "assumed"),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Definition):
    """A compartmental model, written once as named flows. Its ODEs and all else are derived from them.

    It is checked when it is made, before anything compiles. Names are Python identifiers, and no two states,
    parameters, controls or outputs share one. Results reserve `time`, `draw`, `chain`, `strategy`,
    `objective`, `status`, `iterations`, `residual`, `grid_error` and `costate_*`.

    Args:
        name: A short name.
        flows: `flows(t, x, u, p)` returns a dict of `Flow` for one parameter set. Use `jax.numpy` in it.
        initial: Each state's starting value: a number, or a function of `p`.
        parameters: Each parameter's value.
        span: The first and last time.
        axes: From `hj.axes`. Starting values and parameters that are DataArrays over them have those axes.
        controls: Each intervention's `Control`.
        running_cost: `running_cost(t, x, u, p)`, integrated over the span to give the objective.
        terminal_cost: `terminal_cost(x, p)`, added to the objective at the last time.
        discount: For one unit of time: both costs are multiplied by `(1 + discount) ** -(t - span[0])`.
        outputs: More to report: functions of `(t, x, u, p)`, or a `Total` per period.
        spending: Each programme's cost a unit of time, by control, as a function of `(t, x, u, p)`.
            Results have each as `spending_<control>`, and their undiscounted sum as `programme_cost`.
            Without it, `programme_cost` is the running cost less the running cost at baseline controls.
        switch_times: Times at which a rate jumps: numbers, parameter names or functions of `p`.
            Tests such as `t >= p.start` are found without it. If it is given, even empty, tests on a
            non-linear function of both time and parameters are taken to be listed in it.
        uncertainty: For parameters and starting values: a NumPyro distribution, `(low, high)` or `Spread`.
        infected: The states that hold infected people, where the flows alone would mislead.
        may_be_negative: States such as a balance. Any other may not start negative, and there is a warning if
            it goes so.
        calibration: `calibration(model, data)` returns the `Calibration` that `fit` uses by default.
        programmes: The `Programmes` that `with_programmes` attaches by default. They change no equation.
        time_unit: The unit of the model's time.
        description: What the model is.
        source: Where the model comes from.
        notes: Remarks on the whole model.
        units: The unit of each state, parameter, control or output, by name, for tables and reports.
        descriptions: What each is, by name.
        sources: Where each value comes from, by name.
        assumed: The names whose values have no source. They are marked wherever they are shown.

    Note: Rates that jump with a state
        Such a model runs without kernels, and so more slowly. A guard such as `jnp.where(N > 0, x.I / N, 0)`
        costs nothing, if `N` is a sum of states whose outflows vanish with them.

        - A rounding of a state or control beyond ±1,000 is not followed step by step, and its derivative is
          the value's own.
        - A test of a capped value, such as `jnp.maximum(x.I - p.places, 0) > 0`, has the right derivative if
          only arithmetic lies between `maximum`, `minimum` or `clip` and the test. Through other functions,
          `relu` among them, only its trajectory is right.
        - Sliding along two thresholds that gate the same flow has no unique solution. It may end in "too
          many steps", and the message names the flow to smooth.

    Note: Tracing
        Each function is traced once, when the model is made. Two models share compiled programs and stores
        only if their traces are the same. A `jax.pure_callback` cannot be traced, so a model that has one
        shares only with its own copies, and is refused once the callback's answers at 37 times of the span
        have changed. A model that is pickled, as for Dask, is traced again on arrival and refused if it has
        changed.
    """

    system: System = field(init=False)

    def __post_init__(self) -> None:
        self._settle()
        checks.discounting(self)

    def _settle(self, system: System | None = None, earlier: Sequence[Frozen] = ()) -> None:
        fields = vars(self)
        fields.update({name: checks.mapping(fields[name], name) for name in _MAPPINGS})
        fields["axes"] = read_axes(self.axes, "axes")
        fields["programmes"] = checks.programmes(self.programmes)
        fields.update(checks.lists(self))
        fields.update(checks.numbers(self))
        fields.update({name: FrozenDict(fields[name]) for name in _MAPPINGS})
        checks.names(self)
        fields["system"] = system if system and self._has_shapes_of(system) else System(self, earlier)
        checks.annotations(self, self.system)

    def _has_shapes_of(self, system: System) -> bool:
        given = {**self.parameters, **self.initial}
        return not self.axes or all(
            callable(value) or variable_for(name, value, self.axes) == system.values[name]
            for name, value in given.items()
        )

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @property
    def values(self) -> np.ndarray:
        """The cells of the parameters, then of the starting values, as `system.value_names` orders them.

        NaN stands for a starting value that is worked out from the parameters.
        """
        given = {**self.parameters, **self.initial}
        return np.concatenate([cells_of(given[name], each) for name, each in self.system.values.items()])

    @property
    def baseline(self) -> np.ndarray:
        """The values of the controls' cells when none is in use."""
        return self.system.baseline.copy()

    def replace(self, **changes: Any) -> "Model":
        """A changed copy. Mappings are merged, so `parameters={"beta": 0.003}` changes one value.

        So does `parameters={"treat[FSW]": 0.5}`, and one number for a name with axes goes to all its cells.
        A new parameter, state or control is accepted only together with new `flows`, costs or outputs,
        so that a misspelt name cannot pass for a change. A changed value is marked so in `sources`.
        The functions that are not given stay as they were when the model was made.
        """
        known = [each.name for each in dataclasses.fields(self) if each.init]
        new_equations = {"flows", "running_cost", "terminal_cost", "outputs", "spending"} & set(changes)
        afresh = list(_functions_in([value for key, value in changes.items() if key != "uncertainty"]))
        own_sources = checks.mapping(changes.get("sources"), "sources")
        for key, change in changes.items():
            if key not in known:
                homes = [each for each in ("parameters", "initial", "controls") if key in getattr(self, each)]
                hint = f"write {homes[0]}={{{key!r}: ...}}" if homes else suggest(key, known)
                raise HivjaxError(f"a model has no {key!r} to replace; {hint}")
            if key not in _MAPPINGS:
                continue
            old, change = getattr(self, key), checks.mapping(change, key)
            if key in ("parameters", "initial") and "axes" not in changes:
                change = changed_values(old, change, self.system.values, self.axes)
            if key in ("parameters", "initial", "controls") and not new_equations:
                for name in change.keys() - old.keys():
                    hint = suggest(variable_of(str(name)), old)
                    raise HivjaxError(f"{key} of model {self.name!r} has no {name!r}; {hint}")
            changes[key] = {**old, **change}
        # A source must not be credited with a value that it never gave.
        if stale := [name for name in self._changed(changes) if self.sources.get(name)]:
            changes["sources"] = {**self.sources, **dict.fromkeys(stale, _CHANGED), **own_sources}
        changed = rebuilt(self, changes, afresh)
        if changes.keys() & {"discount", "time_unit"}:
            checks.discounting(changed)
        return changed

    def _changed(self, changes: Mapping[str, Any]) -> list[str]:
        old = {**self.parameters, **self.initial}
        new = {**changes.get("parameters", {}), **changes.get("initial", {})}
        return [
            name
            for name, value in new.items()
            if name in old and value is not old[name] and not np.array_equal(value, old[name])
        ]

    def _repr_html_(self) -> str:
        """In a notebook: the flows as a diagram, and the values as tables."""
        return service("model_page")(self)

    def __repr__(self) -> str:
        return (
            f"<Model {self.name!r}: states {', '.join(self.states)}; {len(self.parameters)} parameters; "
            + f"axes {listed(self.axes)}; " * bool(self.axes)
            + f"controls {', '.join(self.controls) or 'none'}; span {self.span[0]:g} to {self.span[1]:g}>"
        )


def rebuilt(model: Model, fields: Mapping[str, Any], afresh: Collection[Any] = ()) -> Model:
    """A copy with these fields. The functions that it keeps are not traced again, unless in `afresh`."""
    changed, starts = copy.copy(model), fields.get("initial", model.initial)
    vars(changed).update(fields)
    same_rules = all(
        start is model.initial.get(name) or not (callable(start) or callable(model.initial.get(name)))
        for name, start in starts.items()
    )
    stale = set(map(id, afresh))
    earlier = [f for f in model.system.functions.all if id(f.source.function) not in stale]
    changed._settle(
        model.system if same_rules and fields.keys() <= _OUTSIDE_EQUATIONS and not afresh else None, earlier
    )
    return changed


def control_cells(model: Model) -> dict[str, Control]:
    """The bounds of each of the controls' cells."""
    return {cell: model.controls[name] for name, each in model.system.controls.items() for cell in each.cells}


def _functions_in(value: Any) -> Iterator[Any]:
    if callable(value):
        yield value
    elif isinstance(value, Total):
        yield from filter(callable, value.parts)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _functions_in(item)


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise HivjaxError(
            f"expected a Model, not a {type(model).__name__}; use hj.Model(...) or hj.models.NAME"
        )
    model.system.confirm()
    return model
