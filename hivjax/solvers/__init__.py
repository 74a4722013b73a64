"""Crossing time for one tile of members: Runge-Kutta methods, error control, events and noise."""
