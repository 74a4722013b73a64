"""Spectrum's PJNZ files, in which countries make their UNAIDS estimates.

The layouts are checked against real files of Spectrum 5.562, 6.35, 6.43 and 6.44, and those of `_surv.csv`
and EPP's types against two of 5.562. These are tested on made-up files only:

- `KnowledgeOfStatusInput MV3`, `ViralSuppressionInput MV3` and `PrevSurveyData MV4`, as the R package
  SpectrumUtils describes them;
- a province's name, as the R package eppasm reads it.
"""

from hivjax.data.spectrum.archive import is_pjnz
from hivjax.data.spectrum.inputs import read_spectrum
from hivjax.data.spectrum.table import read_pjnz

__all__ = ["is_pjnz", "read_pjnz", "read_spectrum"]
