"""What a funded model says of its programmes: today's money, and how far each may move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hivjax.core.parts import Control
from hivjax.core.programmes import Programme, Programmes, share_of_today
from hivjax.errors import HivjaxError, warn

_LIKE_A_SHARE = 5  # a limit as small as this was hardly meant as money


@dataclass(frozen=True)
class Account:
    """One programme's control.

    Attributes:
        money: Spending a year when the control is 1, as a mean over the draws.
        baseline: The control today: 1, or 0 for a programme with no spending.
        lower, upper: The control's floor and ceiling, which a plan keeps to. A `Control` must hold its
            baseline, so its bounds are wider where a floor is above today's spending or a ceiling below.
        group: Whom it is for, or "all".
    """

    money: float
    baseline: float
    lower: float
    upper: float
    group: str

    @property
    def control(self) -> Control:
        return Control(min(self.lower, self.baseline), max(self.upper, self.baseline), self.baseline)


class Funded(Programmes):
    """`model.programmes` once they are attached. Each name is a control, and has an entry in `accounts`."""

    def __init__(self, programmes: Programmes, today: float, accounts: Mapping[str, Account]) -> None:
        super().__init__(programmes, **programmes.settings)
        self.today, self.accounts = today, dict(accounts)


def open_account(
    name: str, programme: Programme, money: float, baseline: float, enough: float, group: str
) -> Account:
    """`enough` is the control past which more money buys next to nothing."""

    def multiple(key: str, default: float) -> float:
        if (limit := getattr(programme, key)) is None:
            return default
        if (share := share_of_today(limit)) is None:
            if 0 < limit <= _LIKE_A_SHARE < money / 1000:
                warn(
                    f"the {key} of {name!r} is money, {limit:g} a year; for a share, write '{100 * limit:g}%'"
                )
            return limit / money if money else baseline
        if share and not baseline:
            raise HivjaxError(f"the {key} is {limit} of today's spending, which is none; give it as money")
        return share

    least = baseline if programme.keeps_people_on else 0.0
    ceiling = multiple("ceiling", math.inf)
    is_fixed = programme.is_overhead and programme.floor is None
    lower = multiple("floor", min(baseline, ceiling) if is_fixed else least)
    if min(lower, ceiling) < least * (1 - 1e-9):
        raise HivjaxError(
            f"spending below today's ({money:,.0f} a year) would take people off their places; raise the "
            f"{'floor' if lower < least else 'ceiling'}, or allow it by naming flows in excess_leave_by"
        )
    if lower > ceiling:
        raise HivjaxError(
            f"the floor ({lower * money:,.0f} a year) is over the ceiling ({ceiling * money:,.0f}); lower it"
        )
    upper = max(enough, lower, baseline) if math.isinf(ceiling) else ceiling
    return Account(money, baseline, lower, upper, programme.group or group)
