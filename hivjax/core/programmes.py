"""Programmes: what money buys in a model. `hivjax.programmes` attaches them to one."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hivjax.core.estimates import Estimate, read_estimate
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest, warn

OVERLAPS = ("random", "additive", "nested")
KINDS = ("ratio", "adds")
NUMBERS = ("unit_cost", "coverage", "spending", "saturation")
NEAREST_SATURATION = 0.99  # saturation itself would cost infinitely much
LISTS = ("targets", "places", "excess_leave_by")
_ENTIRE = Estimate(1.0, 1.0, 1.0)


class FieldError(HivjaxError):
    """A mistake in one `field`, or in the effect on one parameter, so that a reader can point to its cell."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class Effect(NamedTuple):
    kind: str  # "ratio" or "adds"
    size: Estimate


@dataclass(frozen=True, kw_only=True)
class Programme:
    """A service that money buys. Money is by the year, whatever the model's unit of time.

    `unit_cost`, `coverage`, `spending`, `saturation` and each effect are written `60`, `(60, 40, 90)` for
    (value, low, high), or with a source last: `(60, "Smith 2020")`, `(60, 40, 90, "Smith 2020")`. One with no
    source is marked assumed. Draws are independent, and triangular between low and high on each side of the
    value, which is their median. Once the programme is made, each is an `Estimate` or None.

    Spending covers the share U tanh(z / U) of the people targeted, where U is the saturation and
    z = spending / (unit cost x people targeted at that time).

    Give any two of `unit_cost`, `coverage` and `spending`. With `unit_cost` alone the programme is new, and
    has no spending today. With `spending` and no targets it is an overhead, fixed unless it has a floor or a
    ceiling.

    Args:
        targets: Who is targeted: states or outputs, or their cells, added up. `"S[FSW]"`,
            `["S[women,15-24]", "U"]` and `"S[women+men,15-24+25-34]"` are examples. A `Total` counts as its
            amount a year. Outputs are read at the parameters' own values, before any programme's effect.
        unit_cost: Of covering one person for a year, or one event of a `Total`.
        coverage: The share of the people targeted who are covered today.
        spending: Today's, a year.
        saturation: The share that no spending can pass; by default 1. Today's coverage may be 99 % of it.
        effects: By parameter or cells, `{"ratio": r}` or `{"adds": a}`. With coverage c, which is c0 today,
            the parameter p becomes p (1 + (r - 1) c) / (1 + (r - 1) c0), or max(0, p + a (c - c0)). So `r` is
            its value in those covered against those not, and `a` is in the parameter's own unit. Cells that
            share one uncertain effect are joined by "+", as in `"risk[FSW+MSM]"` or `"dropout+rebound"`.
            Additions come before ratios. Flows, outputs and the running cost see the changed parameters, and
            the terminal cost does not.
        places: Whole states, such as `["T", "V"]`, in which the money buys places at `unit_cost` a year each.
            Flows that enter them from other states are slowed to what the places allow. Today's places are
            today's occupants, so give `unit_cost` or `spending`, and no coverage or saturation. Its coverage
            is the occupants' share of `targets`, which are by default they and those who could enter.
            With no occupants today it needs a `unit_cost`. The limit is smoothed: intake is 8 % below demand
            where supply equals it and 0.05 % below at twice that, and up to 0.5 % enters with no room.
        excess_leave_by: Allows people to be taken off. For each state in `places`, it names the flow by which
            they leave when there are too few places. Without it, spending cannot fall below today's.
        fill_rate: How fast free places are filled, and the excess leave, a year.
        floor: The least to spend: a share of today's, such as "50%", or money a year. Money holds for the
            mean over the draws; in a plan, over its own.
        ceiling: The most, likewise. By default it is where the central values reach 99.5 % of saturation, or
            places for 1.25 times the people targeted, allowing for up to fourfold growth in their number.
        description: What it is, for reports.
        group: Whom it is for; by default, its targets' labels.
    """

    targets: str | Sequence[str] = ()
    unit_cost: Any = None
    coverage: Any = None
    spending: Any = None
    saturation: Any = None
    effects: Mapping[str, Any] = field(default_factory=dict)
    places: str | Sequence[str] = ()
    excess_leave_by: str | Sequence[str] = ()
    fill_rate: float = 2.0
    floor: float | str | None = None
    ceiling: float | str | None = None
    description: str = ""
    group: str = ""

    def __post_init__(self) -> None:
        fields = vars(self)
        if not isinstance(self.effects, Mapping):
            raise HivjaxError(f"effects is {self.effects!r}; write it as {{'beta': {{'ratio': 0.4}}}}")
        fields["effects"] = {name: _read(_effect, each, name) for name, each in self.effects.items()}
        readers = dict.fromkeys(LISTS, _names) | dict.fromkeys(("description", "group"), _text)
        optional = dict.fromkeys(NUMBERS, _amount) | dict.fromkeys(("floor", "ceiling"), _limit)
        readers |= {key: reader for key, reader in optional.items() if fields[key] is not None}
        fields |= {key: _read(reader, fields[key], key) for key, reader in readers.items()}
        fields["fill_rate"] = finite_number(self.fill_rate, "fill_rate")
        self._check_numbers()
        self._check_kind()

    @property
    def is_overhead(self) -> bool:
        return not (self.targets or self.places)

    @property
    def keeps_people_on(self) -> bool:
        """Whether it buys places from which nobody may be taken. A plan must then never lower it."""
        return bool(self.places) and not self.excess_leave_by

    @property
    def given(self) -> dict[str, Any]:
        """The fields that are not at their defaults."""
        defaults = vars(_BLANK) | {"spending": None}
        return {key: value for key, value in vars(self).items() if value != defaults[key]}

    def replace(self, **changes: Any) -> "Programme":
        """A changed copy. `effects` are merged, and None takes a field or an effect away.

        A new `coverage` stands in for the old `spending`, and the reverse, where there is a unit cost.
        """
        known = [each.name for each in dataclasses.fields(self)]
        for key in changes.keys() - set(known):
            raise HivjaxError(f"a programme has no {key!r}; {suggest(key, known)}")
        fields = vars(self) | changes
        if isinstance(changes.get("effects"), Mapping):
            merged = {**self.effects, **changes["effects"]}
            fields["effects"] = {name: each for name, each in merged.items() if each is not None}
        given = [key for key in ("unit_cost", "coverage", "spending") if fields[key] is not None]
        if len(given) == (2 if self.places else 3):
            stale = [key for key in reversed(given) if key not in changes]
            fields |= dict.fromkeys(stale[:1])
        return Programme(**{key: value for key, value in fields.items() if value is not None})

    def _check_numbers(self) -> None:
        for key in ("unit_cost", "saturation"):
            if (number := getattr(self, key)) and number.low == 0:
                raise FieldError(f"{key} may be 0; give a number above zero", key)
        for key in ("coverage", "saturation"):
            if (number := getattr(self, key)) and number.high > 1:
                over = f"is {number.value:g}" if number.value > 1 else f"has a range up to {number.high:g}"
                raise FieldError(
                    f"{key} {over}, which is over 1; shares are from 0 to 1, as 0.4 for 40 %", key
                )
        for key in ("coverage", "spending"):
            if (number := getattr(self, key)) and number.low == 0 < number.high:
                raise FieldError(
                    f"{key} may or may not be 0, and a plan multiplies it; give 0, or a range above zero", key
                )
        most = NEAREST_SATURATION * (self.saturation or _ENTIRE).value
        if self.coverage and self.coverage.value > most + 1e-12:
            raise FieldError(
                f"coverage of {self.coverage.value:g} is too near or past the saturation, which no money "
                f"reaches; give at most {most:g}, or raise the saturation",
                "coverage",
            )
        if self.fill_rate <= 0:
            raise FieldError(f"fill_rate is {self.fill_rate:g}; give a yearly rate above zero", "fill_rate")

    def _check_kind(self) -> None:
        given = [key for key in NUMBERS if getattr(self, key) is not None]
        if self.excess_leave_by and not self.places:
            raise HivjaxError("excess_leave_by is for a programme with places; give those, or leave it out")
        if self.places:
            if given not in (["unit_cost"], ["spending"]) or getattr(self, given[0]).value == 0:
                raise HivjaxError(
                    "today's places are today's occupants; give their unit_cost or their spending, "
                    "and no coverage or saturation"
                )
        elif self.is_overhead:
            if self.effects or given != ["spending"]:
                raise HivjaxError("there are no targets; name them, or for an overhead give spending alone")
        elif self.unit_cost and self.coverage and self.spending:
            raise HivjaxError("unit_cost, coverage and spending are all given; leave out the least sure")
        elif not self.unit_cost and not all(each and each.value for each in (self.coverage, self.spending)):
            raise HivjaxError("there is no unit_cost; give it, or both today's coverage and spending")


class Programmes(Mapping[str, Programme]):
    """Programmes by name, and how they overlap where several change one parameter.

    Someone who is covered by two programmes has both effects. Under "random" overlap the programmes reach
    people independently, under "additive" they reach different people until all are covered, and under
    "nested" the smaller reaches only people whom the larger does. At most 6 may be nested on one cell.
    Corners are rounded for the sake of gradients: additive coverage is 2 % short where it adds up to exactly
    1, and nested coverage is within 1 % for a pair.

    Args:
        programmes: By name, a `Programme` or a mapping of its fields.
        overlap: For every parameter that `overlaps` does not name.
        overlaps: By parameter or cells, as in `{"risk[FSW]": "additive"}`.
        currency: The unit of money, for reports.
    """

    def __init__(
        self,
        programmes: Mapping[str, Any],
        *,
        overlap: str = "random",
        overlaps: Mapping[str, str] | None = None,
        currency: str = "US$",
    ) -> None:
        for what, given in (("programmes", programmes), ("overlaps", overlaps or {})):
            if not isinstance(given, Mapping):
                raise HivjaxError(f"{what} is of type {type(given).__name__}; give a dict by name")
        self._by_name = {name: _changed(name, None, each) for name, each in programmes.items()}
        self.overlap, self.overlaps, self.currency = overlap, dict(overlaps or {}), str(currency)
        for name, kind in [("overlap", overlap), *self.overlaps.items()]:
            if kind not in OVERLAPS:
                raise FieldError(f"unknown overlap {kind!r}; {suggest(kind, OVERLAPS)}", name)

    def __getitem__(self, name: str) -> Programme:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Programmes) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self) or 'none'}; {self.overlap} overlap>"

    @property
    def settings(self) -> dict[str, Any]:
        return {"overlap": self.overlap, "overlaps": self.overlaps, "currency": self.currency}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **settings: Any) -> "Programmes":
        """A changed copy. By name, give fields to change, a whole `Programme`, or None to drop one."""
        found: dict[str, Programme] = dict(self)
        for name, change in (changes or {}).items():
            if change is not None:
                found[name] = _changed(name, self.get(name), change, known=list(self))
                if found[name].is_overhead and name not in self and "?" in (hint := suggest(name, self)):
                    warn(f"programme {name!r} is added as a new overhead; {hint}")
            elif found.pop(name, None) is None:
                raise HivjaxError(f"there is no programme {name!r} to drop; {suggest(name, self)}")
        return Programmes(found, **self.settings | settings)


def share_of_today(limit: float | str | None) -> float | None:
    """0.5 for a floor or ceiling of "50%", and None for one that is money."""
    return float(limit.removesuffix("%")) / 100 if isinstance(limit, str) else None


def _changed(name: Any, old: Programme | None, given: Any, known: Sequence[str] = ()) -> Programme:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise HivjaxError(
            f"programme {name!r} needs another name: a letter, then letters, digits and underscores"
        )
    if isinstance(given, Programme):
        return given
    if not isinstance(given, Mapping):
        raise HivjaxError(f"programme {name!r} is {given!r}; give a Programme, or a dict of its fields")
    try:
        return old.replace(**given) if old else _BLANK.replace(**{"spending": None, **given})
    except HivjaxError as error:
        is_slip = old is None and known and not given.keys() & {"targets", "places"}
        hint = f" (if it is not meant to be new, {suggest(name, known)})" if is_slip else ""
        raise HivjaxError(f"in programme {name!r}, {error}{hint}") from None


def _read(reader: Callable[[Any, str], Any], given: Any, name: str) -> Any:
    try:
        return reader(given, name)
    except HivjaxError as error:
        raise FieldError(str(error), name) from None


def _text(given: Any, what: str) -> str:
    if not isinstance(given, str):
        raise HivjaxError(f"{what} is {given!r}; give text")
    return given


def _names(given: Any, what: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n.strip() for n in names):
        raise HivjaxError(f"{what} is {given!r}; give a name or a list of names")
    return tuple(dict.fromkeys(name.strip() for name in names))


def _amount(given: Any, what: str) -> Estimate:
    number = read_estimate(given, what)
    if number.low < 0:
        raise HivjaxError(f"{what} may be {number.low:g}, which is negative; give 0 or more")
    return number


def _limit(given: Any, what: str) -> float | str:
    is_share = isinstance(given, str) and given.strip().endswith("%")
    try:
        number = float(given.strip().removesuffix("%")) if is_share else finite_number(given, what)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf or isinstance(given, bool):
        raise HivjaxError(f"{what} is {given!r}; give money a year, or a share of today's such as '50%'")
    return f"{number:.12g}%" if is_share else number


def _effect(given: Any, name: Any) -> Effect:
    if isinstance(given, Effect):
        return given
    what = f"the effect on {name!r}"
    if not (isinstance(name, str) and isinstance(given, Mapping) and len(given) == 1 and {*given} < {*KINDS}):
        raise HivjaxError(f"{what} is {given!r}; give one ratio or one addition, as in {{'ratio': 0.4}}")
    ((kind, size),) = given.items()
    return Effect(kind, (_amount if kind == "ratio" else read_estimate)(size, what))


_BLANK = Programme(spending=0)
