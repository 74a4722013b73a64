"""A model as plain data, so that a report can be made again with neither the model nor JAX."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hivjax.names import variable_of
from hivjax.report.text import number

if TYPE_CHECKING:
    from hivjax.core.model import Model

_MOST_CELLS = 12  # of one variable, that are listed


def describe_model(model: "Model", uncertainty: Mapping[str, str] | None = None) -> dict[str, Any]:
    """`uncertainty` says in words what was drawn for each name; by default it is the model's own."""
    if uncertainty is None:
        from hivjax.core.sampling import describe

        uncertainty = {name: describe(each) for name, each in model.uncertainty.items()}

    system, numbers, spreads = model.system, model.values, {}
    variables = system.parameters + system.controls + system.reported
    for name, text in uncertainty.items():
        spreads.setdefault(variable_of(name), []).append(f"{name}: {text}" if "[" in name else text)

    def row(name: str, kind: str, value: str) -> dict[str, Any]:
        texts = spreads.get(name, [])
        return {
            "name": name,
            "kind": kind,
            "value": value,
            "units": str(model.units.get(name, "")),
            "description": str(model.descriptions.get(name, "")),
            "source": str(model.sources.get(name, "")),
            "assumed": name in model.assumed,
            "uncertainty": "; ".join(texts[:3]) + f"; and {len(texts) - 3:,} more" * (len(texts) > 3),
        } | ({"axes": list(variables[name].dims)} if model.axes else {})

    def valued(name: str, kind: str) -> dict[str, Any]:
        cells = numbers[system.values.rows(name)]
        found = row(name, kind, _outline(cells, kind))
        if len(cells) <= _MOST_CELLS and np.ptp(cells) > 0:
            found["cells"] = [[a, number(b, 6)] for a, b in zip(variables[name].cells, cells, strict=True)]
        return found

    values = [valued(name, "state") for name in model.initial]
    values += [valued(name, "parameter") for name in model.parameters]
    for name, control in model.controls.items():
        idle = f", baseline {control.baseline:g}" * (control.baseline != control.lower)
        values.append(row(name, "control", f"{control.lower:g} to {control.upper:g}{idle}"))
    values += [row(name, "output", "total" if name in system.totals else "level") for name in system.outputs]
    flows = [
        {
            "name": name,
            "source": flow.source,
            "target": flow.target,
            "infection": bool(flow.infection),
            "death": bool(flow.death),
        }
        | ({"along": flow.move.axis.name} if flow.move else {})
        for name, flow in system.flows.items()
    ]
    described = {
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
        "flows": [flow for flow in flows if flow["source"] != flow["target"]],
    }
    if model.axes:
        described["axes"] = [{"name": axis.name, "labels": _labels(axis.labels)} for axis in model.axes]
        # Apart from the flows, since an earlier release could not draw one that ends where it starts.
        described["moves"] = [flow for flow in flows if flow["source"] == flow["target"]]
    return described


def _outline(cells: np.ndarray, kind: str) -> str:
    low, high = number(cells.min(), 6), number(cells.max(), 6)
    if np.isnan(cells).any():
        return "from the parameters"
    if len(cells) == 1:
        return low
    if low == high:
        return f"{low} each"
    return f"{number(cells.sum(), 6)} in all" if kind == "state" else f"{low} to {high}"


def _labels(labels: Sequence[object]) -> str:
    if len(labels) <= _MOST_CELLS:
        return ", ".join(map(str, labels))
    return f"{labels[0]}, {labels[1]}, ..., {labels[-1]} ({len(labels):,} labels)"
