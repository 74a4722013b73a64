"""A model's mathematics as formulas, with SymPy, from the trace that also gives its numbers."""
