from typing import Annotated, Any

from typer import Argument, echo, style

_KINDS = {"state": "start", "parameter": "value", "control": "bounds", "output": "kind"}
_HELP = "A catalogue name, a model's .py file or a study's .toml file."


def models(name: Annotated[str | None, Argument(metavar="[MODEL]", help=_HELP)] = None) -> None:
    """List the catalogue, or show one model's values and flows."""
    from hivjax import models as catalogue
    from hivjax.cli.printing import show_table
    from hivjax.report.description import describe_model
    from hivjax.study.reading import load_study

    if name is None:
        found = map(catalogue.get, catalogue.NAMES)
        rows = [
            [each.name, str(len(each.states)), str(len(each.controls)), each.description] for each in found
        ]
        show_table(
            "The catalogue", ["name", "states", "controls", "description"], [False, True, True, False], rows
        )
        echo("\nhivjax models NAME shows one in full.")
        return
    study = load_study(name)

    from hivjax.study.building import build_model

    _show(describe_model(build_model(study)))


def _show(model: dict[str, Any]) -> None:
    from hivjax.cli.printing import show_table, show_text

    echo(style(model["name"], bold=True) + f": {model['description']}" * bool(model["description"]))
    show_text(model["source"])
    assumed = " (assumed)" * model["span_assumed"]
    echo(f"Span: {model['span'][0]:g} to {model['span'][1]:g}{assumed}; time unit: {model['time_unit']}")
    if axes := [[axis["name"], axis["labels"]] for axis in model.get("axes", ())]:
        show_table("Axes", ["name", "labels"], [False, False], axes)
    for kind, heading in _KINDS.items():
        if rows := [row for row in model["values"] if row["kind"] == kind]:
            texts = [
                key for key in ("units", "description", "uncertainty", "source") if any(r[key] for r in rows)
            ]
            cells = []
            for row in rows:
                by = f" by {', '.join(row['axes'])}" if row.get("axes") else ""
                cells.append(
                    [row["name"] + "*" * row["assumed"] + by, row["value"], *(row[k] for k in texts)]
                )
                cells += [[f"  {cell}", value, *[""] * len(texts)] for cell, value in row.get("cells", ())]
            show_table(
                f"{kind.title()}s", ["name", heading, *texts], [False, True, *[False] * len(texts)], cells
            )
    flows = [
        [f["name"], f["source"] or "", f["target"] or "", "infection" * f["infection"] + "death" * f["death"]]
        + [f.get("along", "")] * bool(axes)
        for f in (*model["flows"], *model.get("moves", ()))
    ]
    headings = ["name", "from", "to", "marked as", *["moves along"] * bool(axes)]
    show_table("Flows", headings, [False] * len(headings), flows)
    echo()
    if any(row["assumed"] for row in model["values"]):
        echo("* Assumed: the value has no source.")
    for note in model["notes"]:
        show_text(note)
