"""Spectrum's PJNZ files, in which countries make their UNAIDS estimates."""

from hivjax.data.spectrum.archive import is_pjnz
from hivjax.data.spectrum.inputs import read_spectrum
from hivjax.data.spectrum.table import read_pjnz

__all__ = ["is_pjnz", "read_pjnz", "read_spectrum"]
