"""Health economics of simulated or optimised strategies. Nothing here imports JAX."""

from hivjax.economics.dominance import frontier
from hivjax.economics.uncertainty import net_benefit

__all__ = ["frontier", "net_benefit"]
