"""Running a job: in memory, in chunks to a store, or on a cluster."""

from os import PathLike
from typing import Any, Protocol, Self

import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.engine.hardware import Hardware
from hivjax.engine.progress import Advance, track
from hivjax.engine.results import report_failures


class Job(Protocol):
    """Work over draws that gives the same numbers whole, or in chunks that start on a multiple of `TILE`."""

    @property
    def model(self) -> Model: ...
    @property
    def draws(self) -> Draws: ...
    @property
    def hardware(self) -> Hardware: ...
    @property
    def members_per_draw(self) -> int: ...
    @property
    def bytes_per_draw(self) -> int:
        """The size of one draw's results."""
        ...

    @property
    def identity(self) -> tuple[Any, ...]:
        """All that the numbers depend on, beside the model, the draws and the precision."""
        ...

    def chunk(self, rows: slice) -> Self: ...
    def solve(self, advance: Advance) -> xr.Dataset: ...


def execute(
    job: Job, label: str, *, progress: bool | None, store: str | PathLike[str] | None, client: Any
) -> xr.Dataset:
    with track(label, len(job.draws) * job.members_per_draw, progress) as advance:
        result = job.solve(advance)
    return report_failures(result)
