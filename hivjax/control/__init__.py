"""Optimal control: for each draw (`optimize`), or one policy for all of them (`plan`)."""
