"""One policy for all draws, under budgets and targets."""

from hivjax.control.planning.api import plan
from hivjax.control.planning.limits import Target
from hivjax.control.planning.results import Plan

__all__ = ["Plan", "Target", "plan"]
