"""A study's programmes."""

from hivjax.core.model import Model
from hivjax.core.programmes import Programmes
from hivjax.study.programmes_reader import read_programmes
from hivjax.study.programmes_section import SETTINGS, changes_in
from hivjax.study.schema import Study


def build_programmes(study: Study, model: Model) -> Programmes | None:
    """Those of the study's spreadsheet, or else the model's own, as its tables change them.

    None if that leaves none. The spreadsheet is the section's `file`.
    """
    section, file = study.programmes or {}, study.programmes_file
    base = read_programmes(file) if file else model.programmes or Programmes({})
    settings = {key: section[key] for key in SETTINGS if key in section}
    settings["overlaps"] = base.overlaps | settings.get("overlaps", {})
    return base.replace(changes_in(section), **settings) or None
