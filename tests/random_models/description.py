"""A model as plain data. Its formulas are Python, which each tool reads with its own functions."""

from dataclasses import dataclass, field, replace
from functools import cached_property


@dataclass(frozen=True)
class Quantity:
    """A number whose unit is people ** `people` × time ** `time`."""

    value: float
    people: int = 0
    time: int = 0
    date: bool = False  # it moves with the start
    typed_in: bool = False  # hivjax meets it as a number in the function, not as a parameter


@dataclass(frozen=True)
class Flow:
    source: str | None
    target: str | None
    rate: str
    infection: bool = False


@dataclass(frozen=True)
class Threshold:
    """True while the sum of `states` is above the quantity named `level`. No flow reads two of these."""

    states: tuple[str, ...]
    level: str
    spelling: str = "{total} > {level}"

    @property
    def formula(self):
        return self.spelling.format(total=total(self.states), level=self.level)


@dataclass(frozen=True)
class Pulse:
    """A bump of height 1 in time. `date` and `width` name quantities."""

    shape: str
    date: str
    width: str

    @property
    def formula(self):
        return {
            "box": "where((t >= {date}) & (t < {date} + {width}), 1.0, 0.0)",
            "triangle": "maximum(0.0, 1 - abs(t - {date}) / {width})",
            "gaussian": "exp(-0.5 * ((t - {date}) / {width}) ** 2)",
        }[self.shape].format(date=self.date, width=self.width)

    @property
    def landmarks(self):
        """Where a solver must stop so as not to miss it, in widths from its date."""
        return {"box": (0, 1), "triangle": (-1, 0, 1), "gaussian": (-9, -6, -3, 0, 3, 6, 9)}[self.shape]


@dataclass(frozen=True)
class Control:
    upper: float  # the lower bound is 0
    effort: float  # its constant value, where it is not optimised


@dataclass(frozen=True)
class Bound:
    """`sign * formula` is at most `sign * value`: `when` is "always", "at the end" or "in total"."""

    formula: str
    when: str
    value: float
    sign: int = 1


@dataclass(frozen=True)
class Strain:
    states: tuple[str, ...]  # those that carry it; a new case enters the first
    transmission: str  # the parameter to which its infections are proportional


@dataclass(frozen=True)
class Description:
    """Formulas read `t`, and the states, quantities, controls, thresholds and pulses by name."""

    initial: dict[str, float]
    quantities: dict[str, Quantity]
    flows: dict[str, Flow]
    strains: tuple[Strain, ...]
    susceptible: str  # where everybody could start, if there were no infection
    start: float
    times: tuple[float, ...]  # of the outputs; the last ends the span
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    pulses: dict[str, Pulse] = field(default_factory=dict)
    controls: dict[str, Control] = field(default_factory=dict)
    cost: str = "0.0"  # for each unit of time; its integral is a pure number
    time_unit: str = "year"
    person: float = 1.0  # one person, in the states' unit

    @property
    def duration(self):
        return self.times[-1] - self.start

    @property
    def efforts(self):
        return {name: control.effort for name, control in self.controls.items()}

    @cached_property
    def values(self):
        return {name: quantity.value for name, quantity in self.quantities.items()}

    @cached_property
    def _code(self):
        signals = {name: signal.formula for name, signal in (self.thresholds | self.pulses).items()}
        rates = ", ".join([*(flow.rate for flow in self.flows.values()), self.cost])
        return {name: compile(text, name, "eval") for name, text in (signals | {"rates": rates}).items()}

    def signal(self, name, scope):
        """A threshold's or pulse's value. `scope` holds the functions and the values, by name."""
        return eval(self._code[name], scope)

    def rates(self, scope):
        """Each flow's rate, then the cost. `scope` must hold the thresholds' and pulses' values too."""
        return eval(self._code["rates"], scope)

    def with_values(self, values):
        """A copy with other quantities or starting values."""
        return replace(
            self,
            initial={name: values.get(name, value) for name, value in self.initial.items()},
            quantities={
                name: replace(quantity, value=values.get(name, quantity.value))
                for name, quantity in self.quantities.items()
            },
        )

    def __str__(self):
        typed = {name for name, quantity in self.quantities.items() if quantity.typed_in}
        return "\n".join(
            [
                f"from {self.start} to {self.times}, in {self.time_unit}s; a person is {self.person:g}",
                f"initial: {self.initial}",
                f"parameters: { {name: value for name, value in self.values.items() if name not in typed} }",
                f"typed in: { {name: value for name, value in self.values.items() if name in typed} }",
                f"controls: {self.controls}",
                *(f"{name} = {signal.formula}" for name, signal in (self.thresholds | self.pulses).items()),
                *(
                    f"{name}: {flow.source} -> {flow.target}, {flow.rate}"
                    for name, flow in self.flows.items()
                ),
                f"cost: {self.cost}",
            ]
        )


def total(terms):
    return "(" + " + ".join(terms) + ")"
