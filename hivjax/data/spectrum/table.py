"""A PJNZ as part of `read_data`'s table."""

from pathlib import Path

from hivjax.data.records import Extract
from hivjax.data.spectrum.blocks import skipping
from hivjax.data.spectrum.estimates import add_estimates
from hivjax.data.spectrum.projection import open_pjnz
from hivjax.data.spectrum.series import SpectrumRecords
from hivjax.data.spectrum.sites import add_sites
from hivjax.data.spectrum.surveys import add_key_populations, add_surveys
from hivjax.errors import HivjaxError


def read_pjnz(path: Path) -> list[Extract]:
    table = SpectrumRecords(open_pjnz(path))
    for add in (add_estimates, add_surveys, add_key_populations, add_sites):
        with skipping(path.name):
            add(table)
    if not table.records:
        raise HivjaxError(f"{path.name} has no block that can be read; save it in Spectrum 5.5 to 6.4")
    return [Extract(table.records, [table.file.area])]
