"""How a model meets data: which series match its outputs, and what it frees by default."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest

COUNTS, SHARES = ("poisson", "negative_binomial"), ("binomial", "beta_binomial")
LIKELIHOODS = ("lognormal", "normal", *COUNTS, *SHARES)
OVERDISPERSED = ("negative_binomial", "beta_binomial")
LATEST = "latest_"  # begins the name of a series that repeats the last value of the data, to hold a fit to it
# An assumption that ends so goes in the lead of a report, since no check of the fit can show the gap.
PLANS_REST_ON_PRIORS = "Those figures, and any plan, rest on them."


@dataclass(frozen=True)
class Series:
    """How one indicator of the data is observed: the output that it measures, and its likelihood.

    With axes, a series is the sum of the cells that have the data's sex, ages and group, along any axis that
    `output` leaves unnamed. An output that is no count, such as a prevalence, must come down to one cell.

    | an axis's labels | are read as |
    | --- | --- |
    | `women`, `female`, `F`; `men`, `male`, `M` | sexes. `FSW` are women, and `MSM` and `clients` men |
    | `15-19`, `50+`, `<15`, `children`, `adults`, `women_15_24` | age bands |
    | numbers, on an axis named for age | the first year of each band; the last is open |
    | `FSW`, `sex_workers`, `MSM`, `PWID`, `MSM_high` | key populations, which `non-FSW` is not |
    | any other, such as a district | the rows with that label or group, or that text under the axis's name |

    A label as unclear as `FSW_partners` needs the cells named. Ages beyond the model's give a warning.

    With correlated errors, each censored value is conditioned on the exact values but not on other censored
    ones, which overstates what a long run of them says.

    Args:
        output: The state, output or flow that it measures. A state or level is read at the data's time;
            a total or flow is added up over the `period` that ends then. It may name cells, as in
            `I[women+FSW,15-24]`.
        likelihood: "lognormal", "normal", "poisson" or "negative_binomial"; or for a survey, "binomial" or
            "beta_binomial". Those two need each row's `sample_size`, and a `unit` of `%`, `fraction`, or
            `people` for the number positive. With no `of`, their output may be a fraction or a percentage.
        of: The count that `output` is a share of, over the same people, if the data are a share or a rate.
            The ratio is scaled to the data's `unit`: `%`, `per 1000` or `per 100000`.
        sd: The error's standard deviation (of the logarithm, if log-normal): a number, or a prior to
            estimate it as `INDICATOR_sd`. By default it comes from the data's 95 % bounds, and a row with
            none borrows its neighbours' width. Where a value and its bounds have two significant figures or
            fewer, the variance of that rounding is added, independently for each year. With no bounds it is
            estimated, under a log-normal prior with a median of 10 %; with only censored ones it is 10 %.
        dispersion: The negative binomial's k, in variance = mean + mean² / k, or the sum of the beta
            distribution's two parameters: a number or a prior. By default it is estimated, with a prior
            median of 20, or 200 for the beta-binomial.
        correlation: Between normal or log-normal errors that are 1 apart in the data's column of years or
            times; it decays geometrically.
        cumulative: The data are a running total since the model's start. Their increases are fitted. If each
            count covers all the time since the one before, however long, add them up and set this.
        period: The time that each value of a total covers, in the model's unit. By default it is read from
            the spacing of the rows, and asked for where that leaves doubt.
    """

    output: str
    likelihood: str = "lognormal"
    _: KW_ONLY
    sd: Any = None
    dispersion: Any = None
    correlation: float = 0.0
    cumulative: bool = False
    period: float | None = None
    of: str | None = None

    def __post_init__(self) -> None:
        what, counts = f"the series of {self.output!r}", self.likelihood in (*COUNTS, *SHARES)
        if self.likelihood not in LIKELIHOODS:
            raise HivjaxError(
                f"{what} has unknown likelihood {self.likelihood!r}; {suggest(self.likelihood, LIKELIHOODS)}"
            )
        if not 0 <= finite_number(self.correlation, f"the correlation of {what}") <= 0.999:
            raise HivjaxError(f"{what} has correlation {self.correlation:g}; give one from 0 to 0.999")
        if counts and (self.correlation or self.sd is not None):
            raise HivjaxError(f"{what} is of counts, which take no sd or correlation; choose 'lognormal'")
        if self.dispersion is not None and self.likelihood not in OVERDISPERSED:
            other = "beta_binomial" if self.likelihood in SHARES else "negative_binomial"
            raise HivjaxError(f"{what} has a dispersion; leave it out, or choose {other!r}")
        if self.of is not None and (not isinstance(self.of, str) or not self.of):
            raise HivjaxError(f"{what} has of={self.of!r}; give the name of a state or output")
        if self.of and self.likelihood in COUNTS:
            raise HivjaxError(f"{what} is a share, which is no count; choose another likelihood")
        if self.cumulative and (self.of or self.likelihood in SHARES):
            raise HivjaxError(f"{what} is a share, which cannot be cumulative; leave that out")
        if self.period is not None and finite_number(self.period, f"the period of {what}") <= 0:
            raise HivjaxError(f"{what} has period {self.period:g}; give a number above zero")
        for name in ("sd", "dispersion"):
            value = getattr(self, name)
            if isinstance(value, int | float) and finite_number(value, f"the {name} of {what}") <= 0:
                raise HivjaxError(f"{what} has {name} {value:g}; give a number above zero")


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What `fit` does unless told otherwise. `Model.calibration(model, data)` returns one.

    Args:
        free: The prior of each parameter or starting value to estimate.
        series: By indicator. Those that the data lack are passed over.
        parameters: Values that are read from the data, such as a population's size.
        data: The rows to fit its series to, if those differ from the ones that it was given.
        assumptions: Sentences on what it assumed about them, for the fit and its report.
    """

    free: Mapping[str, Any] = field(default_factory=dict)
    series: Mapping[str, Series] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    data: Any = None
    assumptions: tuple[str, ...] = ()
