"""The spreadsheet of programmes: one table, with a row for each thing that is said of a programme."""

from typing import NamedTuple

FORMAT = 1
ASSUMED = "assumed"
REMARK = "#"  # starts the name of a programme whose rows are passed over
SETTINGS = {
    "format": "The layout of this file. Leave it as it is.",
    "currency": "The unit of money, for reports.",
    "overlap": "Where programmes change one parameter, they reach people independently (random), reach "
    "different people (additive), or the smaller reaches only those whom the larger does (nested). "
    "A further row that names a parameter sets it for that one.",
}
ITEMS = {
    "description": "What it is, for reports.",
    "group": "Whom it is for, for reports. By default, the labels of its targets.",
    "targets": "Who is targeted: states, outputs or their cells, added up, as in S[FSW]; U[FSW].",
    "unit_cost": "Of covering one person for a year, or one event if the target is a total.",
    "coverage": "The share of the people targeted who are covered today, as 0.4 or 40%.",
    "spending": "Today's, a year. Give any two of unit cost, coverage and spending. A new programme has a "
    "unit cost alone, and an overhead has spending alone.",
    "saturation": "The share that no spending can pass. By default, all.",
    "ratio": "An effect: the parameter's value in those covered, against those not. Add a row for each.",
    "adds": "An effect: what full coverage adds to the parameter, in its own unit. Add a row for each.",
    "places": "States in which the money buys places, as for ART. Today's places are today's occupants.",
    "excess_leave_by": "Allows people to be taken off their places: the flow by which they leave each state.",
    "fill_rate": "How fast free places are filled, a year. By default, 2.",
    "floor": "The least to spend: money a year, or a share of today's, as 50%.",
    "ceiling": "The most to spend: money a year, or a share of today's, as 150%.",
}


class Line(NamedTuple):
    """A row of the table. Its fields are the headings."""

    programme: str = ""
    item: str = ""
    parameter: str = ""
    value: float | str = ""
    low: float | str = ""
    high: float | str = ""
    source: str = ""


def spoken(item: str) -> str:
    return item.replace("_", " ")
