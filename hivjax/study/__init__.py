"""A study file in, a result folder out. Each command's work is one module here."""
