"""A derivation for readers: typeset once with SymPy, and then written as LaTeX, Markdown or MathML."""
