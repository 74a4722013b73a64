"""One policy for all draws, under budgets and targets."""

from hivjax.control.targets import Target
from hivjax.planning.api import plan
from hivjax.planning.results import Plan

__all__ = ["Plan", "Target", "plan"]
