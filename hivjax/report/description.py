"""A model as plain data, so that a report can be made again with neither the model nor JAX."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hivjax.report.text import number

if TYPE_CHECKING:
    from hivjax.core.model import Model


def describe_model(model: "Model", uncertainty: Mapping[str, str] | None = None) -> dict[str, Any]:
    """`uncertainty` says in words what was drawn for each name; by default it is the model's own."""
    if uncertainty is None:
        from hivjax.core.sampling import describe

        uncertainty = {name: describe(each) for name, each in model.uncertainty.items()}

    def row(name: str, kind: str, value: str) -> dict[str, Any]:
        return {
            "name": name,
            "kind": kind,
            "value": value,
            "units": str(model.units.get(name, "")),
            "description": str(model.descriptions.get(name, "")),
            "source": str(model.sources.get(name, "")),
            "assumed": name in model.assumed,
            "uncertainty": uncertainty.get(name, ""),
        }

    system = model.system
    values = [
        row(name, "state", "from the parameters" if callable(start) else number(start, 6))
        for name, start in model.initial.items()
    ]
    values += [row(name, "parameter", number(value, 6)) for name, value in model.parameters.items()]
    for name, control in model.controls.items():
        idle = f", baseline {control.baseline:g}" * (control.baseline != control.lower)
        values.append(row(name, "control", f"{control.lower:g} to {control.upper:g}{idle}"))
    values += [row(name, "output", "total" if name in system.totals else "level") for name in system.outputs]
    return {
        "name": model.name,
        "description": model.description,
        "source": model.source,
        "notes": [model.notes] if isinstance(model.notes, str) else list(model.notes),
        "span": list(model.span),
        "span_assumed": "span" in model.assumed,
        "time_unit": model.time_unit,
        "discount": model.discount,
        "infected": list(system.infected),
        "values": values,
        "flows": [
            {
                "name": name,
                "source": f.source,
                "target": f.target,
                "infection": bool(f.infection),
                "death": bool(f.death),
            }
            for name, f in system.flows.items()
        ],
    }
