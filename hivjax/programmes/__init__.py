"""Programmes attached to a model: from spending to coverage, and from coverage to parameters and flows."""

from hivjax.programmes.accounts import Account, Funded
from hivjax.programmes.attach import with_programmes

__all__ = ["Account", "Funded", "with_programmes"]
