"""`hivjax derive`: a model's formulas, which the report of `analyze` shows too."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from hivjax.errors import HivjaxError
from hivjax.report import saved
from hivjax.report.formulas.latex import document
from hivjax.report.formulas.layout import Typesetter
from hivjax.report.text import listing
from hivjax.study.building import build_draws, build_model, centred
from hivjax.study.folder import Folder, result_folder
from hivjax.study.schema import Study
from hivjax.symbolic.derivation import Derivation, derive

_MOST_UNASKED = 50  # states and parameters, however many cells each has
_CONTENTS = {
    "odes": "the equations",
    "disease_free": "the disease-free state",
    "elasticities": "R0 with its sensitivity indices",
    "costates": "the costate equations",
    "controls": "the conditions for the optimal controls",
}


def derive_study(study: Study, out: Path, *, overwrite: bool = False, cautions: Sequence[str] = ()) -> None:
    model, from_file = build_model(study), isinstance(study.draws, Path)
    model = centred(study, model, build_draws(study, model) if from_file else None)
    with result_folder(out, "derive", study, model, overwrite=overwrite, cautions=cautions) as folder:
        for name in (saved.LATEX, saved.FORMULAS):  # refuse a clash before the work
            folder.path(name)
        derivation = derive(model)
        _write(folder, derivation)
        held = listing(_CONTENTS[each.key] for each in derivation.chapters if each.key in _CONTENTS)
        folder.finding(f"The report and {saved.LATEX}, which pdflatex compiles, hold {held}.")
        for note in derivation.notes:
            folder.finding(note)
        folder.diagnostic("Each derived formula gives the engine's own numbers at random points.")


def add_formulas(folder: Folder, *, is_asked: bool) -> None:
    """An analysis stands without them, so no failure here stops it."""
    if len(folder.model.system.values) > _MOST_UNASKED and not is_asked:
        folder.diagnostic(
            f"The formulas are left out past {_MOST_UNASKED} states and parameters; add --formulas for them."
        )
        return
    try:
        _write(folder, derive(folder.model))
    except HivjaxError as error:
        folder.diagnostic(f"The formulas are left out: {error}.", ok=folder.study.derive is None)
    except OSError:
        raise
    except Exception as error:  # SymPy's own are of every kind
        if os.environ.get("HIVJAX_DEBUG"):
            raise
        folder.diagnostic(f"The formulas are left out, after an unexpected {type(error).__name__}.")


def _write(folder: Folder, derivation: Derivation) -> None:
    section, layout = folder.study.derive, Typesetter(derivation.notation)
    verdicts = derivation.check(section.check) if section and section.check else None
    typeset = layout.typeset(derivation.chapters)
    text = document(derivation, typeset, folder.study.title)
    if verdicts is not None:
        typeset = layout.typeset([verdicts.chapter()]) + typeset
        for name in verdicts:
            folder.finding(verdicts.said(name))
    folder.path(saved.LATEX).write_text(text, "ascii")
    folder.path(saved.FORMULAS).write_text(json.dumps(typeset, indent=1), "ascii")
