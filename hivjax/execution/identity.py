"""What a job's numbers depend on, as digests that are the same in every process."""

import jax

import hivjax
from hivjax.compiler.digest import digest
from hivjax.execution.job import Job


def versions() -> str:
    return f"hivjax {hivjax.__version__} with JAX {jax.__version__}"


def identify(job: Job) -> dict[str, str]:
    """A digest for each thing that must not change within a run, so that a refusal can say which did."""
    model, draws = job.model, job.draws
    return {
        "model": digest(model.name, model.system.fingerprint, model.values, model.span, model.controls),
        "draws": digest(sorted(draws.columns.items()), draws.labels),
        "settings": digest(job.identity, job.hardware.precision),
    }
