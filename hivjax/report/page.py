"""The HTML report, and a model's view in a notebook. Jinja escapes all text; nothing is fetched."""

import base64
import functools
from typing import TYPE_CHECKING, Any

import jinja2

from hivjax.errors import HivjaxError
from hivjax.report.description import describe_model
from hivjax.report.diagram import lay_out
from hivjax.report.saved import FORMULAS, STUDY, Result

if TYPE_CHECKING:
    from hivjax.core.model import Model

MAX_ROWS = 70
_FULL_WIDTH = 1260  # pixels
_LEAST_SCALE = 0.55  # at which a figure's text can be read; on a narrower screen it scrolls


def render_report(result: Result) -> str:
    """From the folder alone: no model is loaded, and no user's code is run."""
    manifest = result.manifest
    tables = [
        entry | {"cells": result.shown(entry, MAX_ROWS), "length": result.length(entry)}
        for entry in manifest["tables"]
        if entry["show"] != "file"
    ]
    figures = [entry | _embedded(_read(result, entry["file"])) for entry in manifest["figures"]]
    return _template("report.html").render(
        result=manifest,
        model=manifest["model"],
        diagram=lay_out(manifest["model"]),
        tables=tables,
        figures=figures,
        formulas=_formulas(result) if FORMULAS in manifest["files"] else [],
        max_rows=MAX_ROWS,
        study=_read(result, STUDY).decode(errors="replace"),
    )


def render_model(model: "Model") -> str:
    description = describe_model(model)
    return _template("notebook.html").render(model=description, diagram=lay_out(description))


def _formulas(result: Result) -> list[dict[str, Any]]:
    from hivjax.report.formulas.mathml import chapters_for_page

    stored = _read(result, FORMULAS)
    try:
        return chapters_for_page(stored)
    except Exception as error:  # the converter's errors have no common base
        raise HivjaxError(
            f"{result.file(FORMULAS)} is damaged; restore it, or run the study again"
        ) from error


def _embedded(png: bytes) -> dict[str, Any]:
    """All figures are shown at one scale, so that their text has one size."""
    pixels = int.from_bytes(png[16:20])  # where a PNG file states its width
    width = min(100, round(100 * pixels / _FULL_WIDTH))
    return {"data": base64.b64encode(png).decode(), "width": width, "least": round(_LEAST_SCALE * pixels)}


def _read(result: Result, name: str) -> bytes:
    if not result.file(name).is_file():
        raise HivjaxError(f"{result.file(name)} is missing; restore it, or run the study again")
    return result.file(name).read_bytes()


def _keep_percent_with_its_number(value: Any) -> Any:
    return value.replace(" %", "\xa0%") if type(value) is str else value


@functools.cache
def _template(name: str) -> Any:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hivjax.report"),
        autoescape=True,
        finalize=_keep_percent_with_its_number,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)
