"""Who the model tells apart: women and men, the key populations among them, and age bands."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from hivjax.core.axes import axes
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest
from hivjax.models._table import ASSUMED

START, END = 1984, 2050  # five years before published series begin, for the starting guess to fade
SEXES = ("women", "men")
CHILDREN, *ADULTS = AGES = ("0-14", "15-24", "25-34", "35-49", "50+")
ACUTE, EARLY, MIDDLE, LATE = STAGES = ("acute", "early", "middle", "late")
_TAKEN = ("all", *SEXES, "young_women")  # by data, groups and programmes
CENSUSES = tuple(range(1980, END + 1, 5))

PATEL = "Patel et al. 2014, doi:10.1097/QAD.0000000000000298"
STEVENS = "Stevens et al. 2024, doi:10.5281/zenodo.10838437"
GOALS = "Avenir Health's Goals ARM inputs for Malawi, 2023"


class Contact(NamedTuple):
    """One side of a kind of contact, the side that it `meets`, and its risk in one unprotected act."""

    meets: str
    risk: float
    circumcision_protects: bool = False
    retiring: float = 0.3  # a year, from the age of 50; assumed


CONTACTS = {
    "sells sex": Contact("buys sex", 0.0008),
    "buys sex": Contact("sells sex", 0.0004, circumcision_protects=True),
    # Either role, equally often.
    "sex between men": Contact("sex between men", (0.0011 + 0.0138) / 2, retiring=0.0),
    "injects": Contact("injects", 0.0063),
}


@dataclass(frozen=True)
class KeyPopulation:
    """A group of `populations` whose people have contacts of their own, besides those of their sex and age.

    Args:
        name: Its label on the axis `group`. Data are matched to it by that name, or by a usual one for it.
        sex: "women" or "men": whom it is drawn from, and returns to, as a census counts them. For transgender
            women it is "men".
        contact: "sells sex", "buys sex", "sex between men" or "injects".
        share: Of the people of that sex who are aged 15 to 49. It is the median of a prior.
        years: The mean time in the group.
        acts: Unprotected acts of its contact that a person seeks in a year. A fit scales their risk.
        prevalence_odds: What is expected if the data say nothing: `(a, b)` in logit(its prevalence) =
            a + b logit(prevalence at ages 15 to 49).
        source: Of these values.
    """

    name: str
    _: KW_ONLY
    sex: str
    contact: str
    share: float
    years: float
    acts: float
    prevalence_odds: tuple[float, float] = (0.0, 0.6)
    source: str = ASSUMED

    def __post_init__(self) -> None:
        what = f"key population {self.name!r}"
        is_word = isinstance(self.name, str) and self.name.isascii() and self.name.isidentifier()
        if not is_word or self.name.casefold() in _TAKEN:
            raise HivjaxError(
                f"{what} needs another name: one word of letters, digits and _, but not {', '.join(_TAKEN)}"
            )
        for field, choices in (("sex", SEXES), ("contact", CONTACTS)):
            if (given := getattr(self, field)) not in list(choices):
                raise HivjaxError(f"{what} has {field} {given!r}; {suggest(given, choices)}")
        limits = {"share": (1e-5, 0.25), "years": (1, 100), "acts": (0, 10_000)}
        for field, (low, high) in limits.items():
            if not low <= (given := finite_number(getattr(self, field), f"the {field} of {what}")) <= high:
                raise HivjaxError(f"{what} has {field} {given:g}; give a number from {low:g} to {high:g}")
        if self.sex == "women" and self.contact == "sex between men":
            raise HivjaxError(f"{what} has sex between men, so it is drawn from men; give sex='men'")
        if np.shape(self.prevalence_odds) != (2,):
            raise HivjaxError(f"{what} has prevalence_odds {self.prevalence_odds!r}; give two numbers")
        odds = tuple(finite_number(each, f"the prevalence_odds of {what}") for each in self.prevalence_odds)
        object.__setattr__(self, "prevalence_odds", odds)


# Shares are the medians of 39 African countries, and the odds a regression over them on UNAIDS's prevalence
# of 2022: see experiments/key_population_priors.py. Acts are assumed.
KEY_POPULATIONS = (
    KeyPopulation(
        "FSW", sex="women", contact="sells sex", share=0.012, years=8.2, acts=120,
        prevalence_odds=(0.89, 0.63), source=f"{STEVENS}; years as in {GOALS}",
    ),
    KeyPopulation(
        "clients", sex="men", contact="buys sex", share=0.08, years=15, acts=18, prevalence_odds=(0.0, 0.9)
    ),
    KeyPopulation(
        "MSM", sex="men", contact="sex between men", share=0.0067, years=30, acts=8,
        prevalence_odds=(-0.96, 0.27), source=f"{STEVENS}; years assumed",
    ),
    KeyPopulation(
        "PWID", sex="men", contact="injects", share=0.0054, years=13.6, acts=12,
        prevalence_odds=(-0.19, 0.56), source=f"{STEVENS}, all taken as men; years as in {GOALS}",
    ),
)  # fmt: skip


class Strata:
    """The axes for some key populations, and who meets whom."""

    def __init__(self, keys: Sequence[KeyPopulation]) -> None:
        self.keys = tuple(keys)
        self.names = [each.name for each in keys]
        self.axes: Any = axes(group=[*SEXES, *self.names], age=AGES, stage=STAGES, census=CENSUSES)
        self.group, self.age, self.stage, self.census = self.axes
        self.of_sex = {sex: [sex, *(each.name for each in keys if each.sex == sex)] for sex in SEXES}
        homes = np.array(["", "", *(each.sex for each in keys)])
        self.returns_to = (homes[:, None] == np.array(self.group.labels)).astype(float)
        sides = np.array(["", "", *(each.contact for each in keys)])
        others = np.array(["none", "none", *(CONTACTS[each.contact].meets for each in keys)])
        self.meets = (others[:, None] == sides).astype(float)
        # Both sides of a contact, each with half the weight; or its one side, with all of it.
        self.both_sides = (self.meets + (sides[:, None] == sides)) / 2
        for each in keys:
            if (other := CONTACTS[each.contact].meets) not in sides:
                raise HivjaxError(
                    f"{each.name} would have no partners, as no group {other}; drop it too, or add one"
                )
        for sex in SEXES:
            if sum(each.share for each in keys if each.sex == sex) > 0.4:
                raise HivjaxError(f"the key populations are over 40 % of {sex}; give them smaller shares")

    def by_key(self, field: str, otherwise: float = 0.0) -> Any:
        """A key population's value, over the axis `group`."""
        return self.group([otherwise] * len(SEXES) + [getattr(each, field) for each in self.keys])

    def by_contact(self, field: str) -> Any:
        """The same for a value of its contact."""
        return self.group([0] * len(SEXES) + [float(getattr(CONTACTS[k.contact], field)) for k in self.keys])
