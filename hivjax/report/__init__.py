"""Figures, summaries and the HTML report. They read results, and never compute a model."""
