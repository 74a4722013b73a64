"""The equations of `populations`. Time Y is the end of the year Y.

S and C are susceptible, and C are circumcised. U are undiagnosed, and D diagnosed and not on ART, by stage.
T are on ART and not suppressed, and V suppressed. All are by group and age.

Those who stop ART return to D. Circumcision protects only in sex with women. An infant's risk depends on its
mother's treatment. Births and ageing come from the country's population, and migration of people without HIV
keeps each sex and band at its known size.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp

from hivjax.core.parts import Flow, Named
from hivjax.models import _national_values as national
from hivjax.models._curves import Curve, capped
from hivjax.models._national_costs import Dalys
from hivjax.models._national_values import DIAGNOSIS, DROPOUT, SUPPRESSION, TRANSMISSION
from hivjax.models._populations.groups import (
    ACUTE,
    CENSUSES,
    CHILDREN,
    EARLY,
    LATE,
    MIDDLE,
    SEXES,
    START,
    Strata,
)
from hivjax.units import discounted_years

# The curves of `national`, which go on after the data as its backtest chose. Some need fewer steps here.
ART_START = replace(national.ART_START, years=range(2002, 2027, 3))
MORTALITY = replace(national.MORTALITY, years=range(1995, 2026, 10))
INFANT_RISK = Curve("infant_risk", range(2005, 2026, 5), anchor=1995)
CURVES = (TRANSMISSION, DIAGNOSIS, ART_START, SUPPRESSION, MORTALITY, INFANT_RISK, DROPOUT)

CLOSING = 1.0  # a year: how fast migration closes a gap to the known population
FIRST_TEST, FIRST_ART, FIRST_CIRCUMCISION = 1985, 1995, 2009
# By age, all assumed. People join a key population when young.
JOINING = (0, 1, 0.4, 0.1, 0)
KEY_AGES = (0, 0.34, 0.36, 0.27, 0.03)  # what turnover makes of a key population's ages, in a young country
_DILUTION, _MEAN_JOINING = 0.035, 0.5  # there: a year, by growth and ageing; and of JOINING at 15 to 49
_NOBODY = 1e-9


def ramp(t: Any, first: float, years: float) -> Any:
    return jnp.clip((t - first) / years, 0, 1)


def decades(t: Any, p: Named) -> Any:
    """Since 2005, up to the end of the data."""
    return (jnp.minimum(t, p.held_from) - TRANSMISSION.anchor) / 10


@dataclass(frozen=True)
class Dynamics:
    strata: Strata

    def flows(self, t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
        return self.infections(t, x, p) | self.disease(t, x, p) | self.care(t, x, p) | self.people(t, x, p)

    # Transmission

    def infections(self, t: Any, x: Named, p: Named) -> dict[str, Flow]:
        group, age, stage, _ = self.strata.axes
        infectious, people = self.infectious(x, p), self.population(x)
        by_sex = self.between_sexes(p, people, infectious) * self.heterosexual_risk(t, p)
        by_key = self.within_contacts(p, people, infectious) * self.key_risk(t, p)
        spared, spared_by_key = self.spared(p)
        force, new = by_sex + by_key, p.susceptibility * stage[ACUTE]
        if_circumcised = spared * by_sex + spared_by_key * by_key
        infants = age.sum(group.sum(self.infants(t, x, p))) * self.newborn()
        infants *= p.fast_infants * stage[LATE] + (1 - p.fast_infants) * stage[EARLY]
        return {
            "infection": Flow("S", "U", force * x.S * new, infection=True),
            "infection_circumcised": Flow("C", "U", if_circumcised * x.C * new, infection=True),
            "infection_at_birth": Flow(None, "U", infants, infection=True),
        }

    def between_sexes(self, p: Named, people: Any, partners: Any) -> Any:
        """A person's acts a year with these `partners` of the other sex.

        Two cells share acts in proportion to what each seeks and to the affinity of their ages, over the mean
        of what the two sexes seek. That is one number for the pair, so the two sides balance.
        """
        group, age, _, _ = self.strata.axes
        women, men = (group[self.strata.of_sex[sex]] for sex in SEXES)
        sought = women * p.acts_of_women + men * p.acts_of_men
        with_men = age.mix(p.age_affinity, group.sum(men * sought * partners))
        with_women = age.mix(p.age_affinity.T, group.sum(women * sought * partners))
        return sought * (women * with_men + men * with_women) / (jnp.sum(sought * people) / 2)

    def within_contacts(self, p: Named, people: Any, partners: Any) -> Any:
        """The same for a key population's own contacts, which are at random over ages."""
        group, age, _, _ = self.strata.axes
        offered = group.mix(self.strata.meets, p.key_acts * age.sum(partners))
        sought = group.mix(self.strata.both_sides, p.key_acts * age.sum(people))
        return p.key_acts * offered / (sought + _NOBODY)

    def heterosexual_risk(self, t: Any, p: Named) -> Any:
        women = self.strata.group[self.strata.of_sex["women"]]
        per_act = women * p.risk_to_women + (1 - women) * p.risk_to_men
        return per_act * p.general_risk * p.transmission * TRANSMISSION.projected(t, p)

    def key_risk(self, t: Any, p: Named) -> Any:
        own = p.risk_ratio * jnp.exp(p.risk_trend * decades(t, p))
        return p.key_risk * own * p.transmission * TRANSMISSION.projected(t, p)

    def infectious(self, x: Named, p: Named) -> Any:
        untreated = self.strata.stage.sum(p.infectious_by_stage * (x.U + x.D))
        return p.infectiousness * (untreated + p.infectious_on_art * x.T + p.infectious_suppressed * x.V)

    def spared(self, p: Named) -> tuple[Any, Any]:
        """A circumcised man's risk against another's: in sex with women, and in his group's own contacts."""
        effect = p.circumcision_effect
        return 1 - effect, 1 - effect * self.strata.by_contact("circumcision_protects")

    def infants(self, t: Any, x: Named, p: Named) -> Any:
        """Infants infected a year, by their mothers' group and age."""
        untreated = self.strata.stage.sum(x.U + x.D) + p.infectious_on_art * x.T
        risks = INFANT_RISK.projected(t, p) * untreated + p.infant_risk_suppressed * x.V
        return self.fertility(t, p) * p.infectiousness * p.infant_risk * risks

    def passed_on(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        """New infections a year, by the group and age of the person that they came from."""
        by_sex, by_key = (p.susceptibility * (x.S + spared * x.C) for spared in self.spared(p))
        people = self.population(x)
        each = self.between_sexes(p, people, by_sex * self.heterosexual_risk(t, p))
        each += self.within_contacts(p, people, by_key * self.key_risk(t, p))
        return each * self.infectious(x, p) + self.infants(t, x, p)

    # Natural history and care

    def disease(self, t: Any, x: Named, p: Named) -> dict[str, Flow]:
        _, age, stage, _ = self.strata.axes
        chronic = p.progression_by_age * 3 / p.survival
        onward = stage[ACUTE] / p.acute_years + stage[[EARLY, MIDDLE]] * chronic
        trend = MORTALITY.projected(t, p)
        fatal = trend * (stage[LATE] * chronic + stage[[EARLY, MIDDLE]] * p.early_mortality)
        on_art = trend * p.art_mortality * (1 + (p.child_art_mortality - 1) * age[CHILDREN])
        rates = {"U": fatal, "D": fatal, "T": on_art, "V": on_art * p.suppressed_mortality}
        return {f"progression_{s}": Flow(s, s, onward * x[s], move=stage.next) for s in "UD"} | {
            f"aids_death_{s}": Flow(s, None, rate * x[s], death=True) for s, rate in rates.items()
        }

    def care(self, t: Any, x: Named, p: Named) -> dict[str, Flow]:
        group, age, stage, _ = self.strata.axes
        child, late = age[CHILDREN], stage[LATE]
        man = group[self.strata.of_sex["men"]] * (1 - child)

        def by_person(step: str) -> Any:
            return 1 + (p[f"men_{step}"] - 1) * man + (p[f"child_{step}"] - 1) * child

        diagnosis = p.diagnosis * DIAGNOSIS.projected(t, p) * p.reach * by_person("diagnosis")
        diagnosis = capped(diagnosis * (1 + (p.late_diagnosis - 1) * late)) * (1 - stage[ACUTE])
        diagnosis *= ramp(t, FIRST_TEST, 20)
        start = p.art_start * ART_START.projected(t, p) * by_person("art_start")
        start = capped(start * (1 + (p.late_art_start - 1) * late)) * ramp(t, FIRST_ART, 8) ** 2
        suppression = capped(p.suppression * SUPPRESSION.projected(t, p) * by_person("suppression"))
        dropout = p.dropout * DROPOUT.projected(t, p)
        circumcision = p.circumcision_rate * man * age[["15-24", "25-34"]] * ramp(t, FIRST_CIRCUMCISION, 4)
        return {
            "diagnosis": Flow("U", "D", diagnosis * x.U),
            "art_start": Flow("D", "T", start * x.D),
            "suppressing": Flow("T", "V", suppression * x.T),
            "rebounding": Flow("V", "T", p.rebound * x.V),
            "stopping_T": Flow("T", "D", dropout * x.T * stage[MIDDLE]),
            "stopping_V": Flow("V", "D", dropout * x.V * stage[EARLY]),
            "circumcision": Flow("S", "C", circumcision * x.S),
        }

    # Demography

    def people(self, t: Any, x: Named, p: Named) -> dict[str, Flow]:
        group, age, _, _ = self.strata.axes
        people, born = self.population(x), self.at(t, p.births) * self.newborn()
        circumcised = p.circumcised_at_birth * group["men"]
        ageing = self.at(t, p.ageing)
        # People with HIV are not spread over a band as others are, and they grow older with the epidemic.
        # Those infected at birth reach 15 only once it is that old.
        since = 1 - age[CHILDREN] * (1 - ramp(t, 1997, 20))
        ageing_with_hiv = ageing * p.ageing_with_hiv * since * jnp.exp(p.ageing_trend * decades(t, p))
        known = sum(
            mask * self.at(t, p[f"population_{sex}"]) / group.sum(mask * people)
            for sex in SEXES
            for mask in [group[self.strata.of_sex[sex]]]
        )
        turnover, moves = self.turnover(p)
        flows = {"birth_S": Flow(None, "S", born * (1 - circumcised))}
        flows["birth_C"] = Flow(None, "C", born * circumcised)
        for s in "SC":
            flows[f"migration_{s}"] = Flow(None, s, CLOSING * known * x[s])
            flows[f"death_{s}"] = Flow(s, None, (p.background_mortality + CLOSING) * x[s])
        for s in "UDTV":
            flows[f"death_{s}"] = Flow(s, None, (p.background_mortality + p.other_mortality) * x[s])
        for s in "SCUDTV":
            flows[f"ageing_{s}"] = Flow(
                s, s, (ageing if s in "SC" else ageing_with_hiv) * x[s], move=age.next
            )
            if self.strata.keys:
                flows[f"turnover_{s}"] = Flow(s, s, turnover * x[s], move=moves)
        return flows

    def turnover(self, p: Named) -> tuple[Any, Any]:
        """The rate of changing group, and where people go."""
        group, age, _, _ = self.strata.axes
        joins = self.strata.returns_to.T * self.joining(p).ravel()  # over (from, to)
        total = joins.sum(axis=1)
        shares = self.strata.returns_to + joins / (total[:, None] + _NOBODY)
        leaving = (
            group[self.strata.names] / p.years_in_group + self.strata.by_contact("retiring") * age["50+"]
        )
        return leaving + group(total) * age(JOINING), group.to(shares)

    def joining(self, p: Named) -> Any:
        """A year, for a young person. It makes up for leaving, ageing and growth, so `share` about holds."""
        return p.share * (1 / p.years_in_group + _DILUTION) / _MEAN_JOINING

    def newborn(self) -> Any:
        return self.strata.group[list(SEXES)] * self.strata.age[CHILDREN] / 2

    def fertility(self, t: Any, p: Named) -> Any:
        """Births a year to a woman with HIV, by age."""
        group, age, _, _ = self.strata.axes
        each = self.at(t, p.births) / age.sum(p.fertility_by_age * self.at(t, p.population_women))
        return group[self.strata.of_sex["women"]] * p.fertility_by_age * each * p.fertility_with_hiv

    def at(self, t: Any, table: Any) -> Any:
        """Linear between censuses, and level beyond them."""
        census, t = self.strata.census, jnp.clip(t, CENSUSES[0], CENSUSES[-1])
        return census.sum(jnp.maximum(0, 1 - jnp.abs(t - census(CENSUSES)) / 5) * table)

    # The start, and what is reported

    def start(self, state: str, p: Named) -> Any:
        group, age, stage, _ = self.strata.axes
        people = 0
        for sex in SEXES:
            everyone, own = self.at(START, p[f"population_{sex}"]), group[self.strata.of_sex[sex]]
            keys = own * p.share * age(KEY_AGES) * age.sum(everyone * age[["15-24", "25-34", "35-49"]])
            people = people + keys + group[sex] * jnp.maximum(everyone - group.sum(keys), everyone / 10)
        odds = p.start_odds * p.start_by_age * p.start_by_group
        if state == "U":
            acute = 0.08 * (1 - age[CHILDREN])
            by_stage = acute * stage[ACUTE] + (1 - acute) * stage([0, 0.67, 0.24, 0.09])
            return people * odds / (1 + odds) * by_stage
        circumcised = p.circumcised_at_birth * group[self.strata.of_sex["men"]]
        return people / (1 + odds) * (circumcised if state == "C" else 1 - circumcised)

    def plhiv(self, x: Named) -> Any:
        return self.strata.stage.sum(x.U + x.D) + x.T + x.V

    def population(self, x: Named) -> Any:
        return x.S + x.C + self.plhiv(x)

    def exposed_births(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        return jnp.sum(self.fertility(t, p) * self.plhiv(x))


@dataclass(frozen=True, kw_only=True)
class DalysByAge(Dalys):
    """As in `national`, but a death loses the years that are left at its age."""

    strata: Strata

    def __call__(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        return jnp.sum(self.by_cell(t, x, u, p))

    def by_cell(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        disability = self.strata.stage.sum(p.disability * (x.U + x.D)) + p.disability_on_art * (x.T + x.V)
        return self.years_of_life_lost(t, x, u, p) + disability

    def years_of_life_lost(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        dying = Dynamics(self.strata).disease(t, x, p).values()
        deaths = sum(self.strata.stage.sum(flow.rate) for flow in dying if flow.death)
        return discounted_years(p.years_lost, float(self.discount), jnp.exp) * deaths
