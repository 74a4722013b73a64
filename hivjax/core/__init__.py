"""Models: what users write, the checks on it, and the equations derived from it."""

from hivjax import settings

settings.apply_to_jax()
