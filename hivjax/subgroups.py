"""Who a label is about: a sex, a band of ages, a key population. Data and models' axes are read alike."""

import math
import re
from typing import NamedTuple

ALL = "all"

SEXES = {"women": r"women|woman|females?|girls", "men": r"men|man|males?|boys"}
# In order: a longer phrase comes before any that is part of it. Each has the sex that it implies, if any.
GROUPS = {
    "clients": (r"clients?( of (female )?(sex workers|fsw))?|cfsw|csw clients", "men"),
    "msm": (r"(gay men and other )?men who have sex with men|gay (and bisexual )?men|msm", "men"),
    "female_sex_workers": (r"female sex workers?|women who sell sex|fsw", "women"),
    "male_sex_workers": (r"male sex workers?|msw", "men"),
    "sex_workers": (r"(commercial )?sex workers?|c?sw", ""),
    "pwid": (r"((people|persons) )?who inject drugs|inject(ing|ion) drug users?|pwid|idus?", ""),
    "transgender_women": (r"trans(gender)? women|tgw", "women"),
    "transgender": (r"transgender( people| persons)?|tg", ""),
    "prisoners": (r"prisoners?|people in prisons?|inmates", ""),
}


class Ages(NamedTuple):
    """From the birthday `first` up to, but not including, the birthday `end`."""

    first: float
    end: float

    def __str__(self) -> str:
        if math.isinf(self.end):
            return f"{self.first:g}+" if self.first else ALL
        return f"{self.first:g}" + f"-{self.end - 1:g}" * (self.end > self.first + 1)


def ages_of(band: str) -> Ages | None:
    """From a label that is a band and no more, such as `15-24`, `50+`, `<15` or `all`."""
    text = re.sub(r"\b(ages?|aged|years?|yrs|old)\b|(?<=\d)y\b", "", band.lower().replace("_", " ")).strip()
    if text == ALL:
        return Ages(0, math.inf)
    if found := re.fullmatch(r"(\d{1,3}) ?(?:[-–— aà]|to) ?(\d{1,3})", text):
        return Ages(int(found[1]), int(found[2]) + 1) if int(found[1]) <= int(found[2]) else None
    if found := re.fullmatch(r"(\d{1,3}) ?(?:\+|plus|(?:and|or) (?:over|older))|(?:≥|>=) ?(\d{1,3})", text):
        return Ages(int(found[1] or found[2]), math.inf)
    if found := re.fullmatch(r"(?:<|under) ?(\d{1,3})", text):
        return Ages(0, int(found[1]))
    return Ages(int(text), int(text) + 1) if re.fullmatch(r"\d{1,3}", text) else None
