"""Health economics of simulated or optimised strategies. Nothing here imports JAX."""

from hivjax.economics.dominance import frontier
from hivjax.economics.evaluation import evaluate
from hivjax.economics.settings import Settings
from hivjax.economics.uncertainty import net_benefit

__all__ = ["Settings", "evaluate", "frontier", "net_benefit"]
