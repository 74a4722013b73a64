"""Checking and freezing all of a model's functions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hivjax.core.frozen import Frozen, Names, Source
from hivjax.core.parts import Flow, Named, Total, call_flows, finite_number
from hivjax.errors import HivjaxError, suggest, warn

if TYPE_CHECKING:
    from hivjax.core.model import Model


class _Network(NamedTuple):
    flows: tuple[tuple[str, Flow], ...]  # each flow's ends and marks, with no rate
    lost: tuple[Flow, ...]


class Functions:
    """Each is called with `(t, x, u, p)`. Those that `earlier` holds are taken from there, not traced."""

    def __init__(self, model: "Model", earlier: Sequence[Frozen]) -> None:
        self._names: Names = {
            "state": tuple(model.initial),
            "control": tuple(model.controls),
            "parameter": tuple(model.parameters),
        }
        known = {(each.source.role, id(each.source.function)): each for each in earlier}
        self.all: list[Frozen] = []

        def freeze(role: str, function: Any, takes: str = "txup", read: Any = None) -> Frozen:
            if (frozen := known.get((role, id(function)))) is None:
                read = read or functools.partial(_read_number, role, takes)
                frozen = Frozen(Source(role, model.name, function, read), self._names)
            self.all.append(frozen.under(self._names))
            return self.all[-1]

        def freeze_output(name: str, output: Any) -> Frozen | Total:
            if not isinstance(output, Total):
                return freeze(f"output {name!r}", output)
            for part in output.parts:
                if isinstance(part, str) and part not in self.flows:
                    hint = suggest(part, self.flows)
                    raise HivjaxError(f"output {name!r} totals unknown flow {part!r}; {hint}")
            roles = (f"output {name!r}" + f" (part {i + 1})" * bool(i) for i in range(len(output.parts)))
            pairs = zip(roles, output.parts, strict=True)
            return Total(*(part if isinstance(part, str) else freeze(role, part) for role, part in pairs))

        self.rates = freeze("flows", model.flows, read=_read_flows)
        self.flows: dict[str, Flow] = dict(self.rates.note.flows)
        for flow in () if self.rates in earlier else self.rates.note.lost:
            warn(
                f"model {model.name!r} makes a flow from {flow.source!r} to {flow.target!r} that it does not "
                "return, so that flow is left out; if two flows share a name, rename one"
            )
        running, terminal = model.running_cost, model.terminal_cost
        self.running_cost = None if running is None else freeze("running_cost(t, x, u, p)", running)
        self.terminal_cost = None if terminal is None else freeze("terminal_cost(x, p)", terminal, "xp")
        self.starts = {
            name: freeze(f"the starting value of {name!r}", rule, "p")
            for name, rule in model.initial.items()
            if callable(rule)
        }
        self.outputs = {name: freeze_output(name, output) for name, output in model.outputs.items()}
        self.spending = {name: freeze(f"spending on {name!r}", f) for name, f in model.spending.items()}
        self.switch_times: list[float | str | Frozen] = [
            freeze("switch_times", item, read=_read_times) if callable(item) else item
            for item in _listed_switches(model)
        ]


def _listed_switches(model: "Model") -> list[Any]:
    declared = model.switch_times
    for name in declared or ():
        if isinstance(name, str) and name not in model.parameters:
            raise HivjaxError(f"switch time {name!r} is no parameter; {suggest(name, model.parameters)}")
    return [
        item if isinstance(item, str) or callable(item) else finite_number(item, "a switch time")
        for item in declared or ()
    ]


def _read_number(role: str, takes: str, function: Callable[..., Any], *txup: Any) -> tuple[list[Any], None]:
    value = function(*(txup["txup".index(letter)] for letter in takes))
    _require_scalar(value, role)
    return [value], None


def _read_times(function: Callable[..., Any], t: Any, x: Named, u: Named, p: Named) -> tuple[list[Any], None]:
    return [function(p)], None


def _read_flows(function: Callable[..., Any], t: Any, x: Named, u: Named, p: Named) -> tuple[list[Any], Any]:
    flows, made = call_flows(function, t, x, u, p)
    if not isinstance(flows, Mapping) or not flows:
        raise HivjaxError("flows must return a dict of at least one Flow, as in {'birth': Flow(...)}")
    for name, flow in flows.items():
        if not isinstance(name, str) or not isinstance(flow, Flow):
            raise HivjaxError(f"flow {name!r} is not a named Flow; write 'name': Flow(source, target, rate)")
        for verb, end in (("leaves", flow.source), ("enters", flow.target)):
            if not isinstance(end, str | None):
                raise HivjaxError(
                    f"flow {name!r} {verb} a value, not a state's name; "
                    "write Flow(source, target, rate), as in Flow('S', 'I', p.beta * x.S * x.I)"
                )
            if end is not None and end not in x._values:
                raise HivjaxError(f"flow {name!r} {verb} {end!r}, which is no state; {suggest(end, x)}")
        if flow.source == flow.target:
            raise HivjaxError(f"flow {name!r} leaves and enters {flow.source!r}; give it two different ends")
        _require_scalar(flow.rate, f"the rate of flow {name!r}")
    ends = {name: _without_rate(flow) for name, flow in flows.items()}
    # A dict keeps only the last of two entries with one name, and Python says nothing.
    lost = [flow for flow in map(_without_rate, made) if flow not in ends.values()]
    return [flow.rate for flow in flows.values()], _Network(tuple(ends.items()), tuple(lost))


def _without_rate(flow: Flow) -> Flow:
    return Flow(flow.source, flow.target, None, infection=bool(flow.infection), death=bool(flow.death))


def _require_scalar(value: Any, what: str) -> None:
    if not isinstance(value, int | float) and getattr(value, "shape", None) != ():
        found = f"has shape {value.shape}" if hasattr(value, "shape") else f"is a {type(value).__name__}"
        raise HivjaxError(f"{what} {found}; it must be one number, for one member")
