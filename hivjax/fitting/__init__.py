"""Fitting models to data: likelihoods, the best fit, sampling and diagnostics."""

from hivjax.core.calibration import Calibration, Series
from hivjax.fitting.driver import fit
from hivjax.fitting.problem import log_likelihood
from hivjax.fitting.result import Fit, open_fit

__all__ = ["Calibration", "Fit", "Series", "fit", "log_likelihood", "open_fit"]
