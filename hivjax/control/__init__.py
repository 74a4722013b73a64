"""Optimal control for each draw, by the forward-backward sweep and by gradients."""
