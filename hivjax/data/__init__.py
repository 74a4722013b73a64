"""Readers for published HIV estimates and users' own tables. Nothing here imports JAX."""

from hivjax.data.read import read_data
from hivjax.data.spectrum import read_spectrum
from hivjax.data.summary import DataSummary, describe_data

__all__ = ["DataSummary", "describe_data", "read_data", "read_spectrum"]
