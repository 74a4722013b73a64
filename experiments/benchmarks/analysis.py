"""R0 with all its elasticities over many draws, and the share of a Sobol study that is integration."""

from unittest import mock

from timing import row, seconds

import hivjax as hj
from hivjax.execution.simulation import Simulation

DRAWS = 100_000
SOBOL_SAMPLES = 2**14


def share_integrating(model: hj.Model, of: str) -> float:
    """The time inside the engine's solve, over the time of the whole call, at every default output time."""
    inside, solve = [], Simulation.arrays

    def timed(job: Simulation, advance: object) -> dict:
        found = {}
        inside.append(seconds(lambda: found.update(solve(job, advance))))
        return found

    with mock.patch.object(Simulation, "arrays", timed):
        whole = seconds(lambda: hj.sensitivity(model, of, "sobol", n=SOBOL_SAMPLES, progress=False))
    return sum(inside) / whole


def measure() -> list[dict]:
    rows = []
    for name in ("aware_sica", "screen_treat"):
        model = hj.models.get(name)
        draws = hj.sample(model, DRAWS)
        count = hj.sensitivity(model).sizes["parameter"]  # compiles
        taken = seconds(lambda model=model, draws=draws: hj.sensitivity(model, draws=draws), 3)
        rows.append(row(f"{name}: R0 and {count} elasticities for {DRAWS:,} draws", taken, "s", "about 2"))
    model = hj.models.media_treatment
    shares = sorted(share_integrating(model, "I_u") for _ in range(4))  # one of them compiles
    work = (
        f"media_treatment: share of a Sobol study of I_u over time (n = {SOBOL_SAMPLES:,}) spent integrating"
    )
    return [*rows, row(work, 100 * shares[1], "%", "≥ 70")]
