"""Random compartmental models, checked through hivjax's public functions against SciPy and CasADi.

| module | its job |
| --- | --- |
| `description` | a model as plain data |
| `generator` | a description from a seed |
| `transformations` | other ways to write the same model |
| `strata` | the same model over two axes, with mixing and moves |
| `bounds` | a bound that binds a model's best controls, and can be met |
| `by_hivjax`, `by_scipy`, `by_casadi` | a description in each tool's terms |
| `checks` | the comparisons, and their verdicts |

`experiments/random_models.py` runs the checks over many seeds, and prints any seed's model.
"""
