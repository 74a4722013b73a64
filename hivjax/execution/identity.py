"""What a job's numbers depend on, as digests that are the same in every process."""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import hivjax

if TYPE_CHECKING:
    from hivjax.execution.execute import Job


def versions() -> str:
    return f"hivjax {hivjax.__version__} with JAX {jax.__version__}"


def identify(job: "Job") -> dict[str, str]:
    """A digest for each thing that must not change within a run, so that a refusal can say which did."""
    model, draws = job.model, job.draws
    return {
        "model": digest((model.name, model.system.fingerprint, model.values, model.span, model.controls)),
        "draws": digest((draws.columns, draws.labels)),
        "settings": digest((job.identity, job.hardware.precision)),
    }


def digest(value: Any) -> str:
    hashed = hashlib.sha256()
    for part in _parts(value, ()):
        hashed.update(hashlib.sha256(part).digest())
    return hashed.hexdigest()


def _parts(value: Any, enclosing: tuple[int, ...]) -> Iterator[Any]:
    if id(value) in enclosing:
        return
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value)
    elif (inside := _contents(value)) is not None:
        yield f"{len(inside)} items".encode()
        for item in inside:
            yield from _parts(item, (*enclosing, id(value)))
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value)).encode()


def _contents(value: Any) -> list[Any] | None:
    if isinstance(value, np.ndarray):
        return [repr(value.tolist())]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, tuple | list):
        return list(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [type(value).__name__, *(getattr(value, field.name) for field in dataclasses.fields(value))]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):  # an optax optimiser keeps its settings in closures
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__qualname__, value.__code__, value.__defaults__, cells]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):  # its repr is only an address
        return [type(value).__qualname__, vars(value)]
    return None
