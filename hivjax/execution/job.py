"""What `execute`, a store and a cluster need of any work over draws."""

from typing import Protocol, Self

import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import Advance


class Job(Protocol):
    """Work over draws that gives the same numbers whole, or in chunks that start on a multiple of `TILE`.

    It is a dataclass, so that a Dask worker can replace its `hardware`.
    """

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
    def scratch_per_draw(self) -> int:
        """The bytes that `solve` holds for each draw beside its results."""
        ...

    @property
    def identity(self) -> tuple[object, ...]:
        """All that the numbers depend on, beside the model, the draws and the precision."""
        ...

    def chunk(self, rows: slice) -> Self: ...
    def solve(self, advance: Advance) -> xr.Dataset: ...
