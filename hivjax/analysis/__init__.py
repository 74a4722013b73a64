"""Reproduction numbers, equilibria and sensitivity, all derived from a model's flows."""
