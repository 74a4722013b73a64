"""Reading and rewriting traces. Nothing here knows what a model is."""
