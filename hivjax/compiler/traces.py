"""Traced programs, kept on disk beside the compiled ones, so that a later process need not trace them again.

JAX finds a compiled program by its trace, so its own cache saves no tracing. An entry here is found by all
that the trace depends on: what the program was made from, its arguments' types, and the code and settings of
the process. A model counts by what it computes, so an edited one can never get an older entry.
"""

import contextlib
import dataclasses
import functools
import math
import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import export

from hivjax import settings
from hivjax.compiler.digest import digest
from hivjax.files import write_whole

FORMAT = 1
SUFFIX = "-trace"
_TRACED_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "numpy")
# Two threads that trace at once both finish late. In turn, the first one's program compiles meanwhile.
_TURN = threading.RLock()


class _Trace(NamedTuple):
    """Of a function of flat arguments and results."""

    exported: export.Exported
    structure: Any  # of the results


class _Opaque(Exception):
    """A program is made from something, such as a user's function, whose meaning cannot be written down."""


def remembered(function: Callable[..., Any], made_from: object) -> Callable[..., Any]:
    """For a CPU's `jit`. `made_from` must hold all that the function reads, other than its arguments."""

    @functools.wraps(function)
    def from_disk(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [
            jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type)
            for each in map(jax.typeof, leaves)
        ]
        if (path := _place(made_from, structure, types)) is None:
            return function(*arguments)
        if (trace := _read(path) or _write(path, function, structure, types)) is None:
            return function(*arguments)
        return trace.structure.unflatten(trace.exported.call(*leaves))

    return from_disk


def _place(made_from: object, structure: Any, types: list[jax.ShapeDtypeStruct]) -> Path | None:
    try:
        key = _spelt_out(made_from), str(structure), [(str(t.dtype), t.shape, t.weak_type) for t in types]
    except _Opaque:
        return None
    folder = settings.cache_folder()
    if folder is None or _is_edited():
        return None
    return folder / f"{digest(FORMAT, key, _code(), _settings())}{SUFFIX}"


def _spelt_out(value: Any) -> object:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [type(value).__qualname__, *map(_spelt_out, value)]
    if hasattr(value, "computes"):  # as a model's `System` has
        return _spelt_out(value.computes)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("hivjax."):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return [type(value).__qualname__, *map(_spelt_out, fields)]
    raise _Opaque


def _sources() -> list[Path]:
    return sorted(Path(settings.__file__).parent.rglob("*.py"))


def _is_edited() -> bool:
    """As by an upgrade under an open notebook, after which the files are not the code that runs."""
    try:
        times = [max(found.st_mtime, found.st_ctime) for found in map(Path.stat, _sources())]
    except OSError:
        return True
    return max(times, default=math.inf) >= settings.IMPORTED_AT


@functools.cache
def _code() -> str:
    """By content, since a version number stays the same while a checkout is edited."""
    libraries = [
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        for name in _TRACED_LIBRARIES
    ]
    return digest(sys.version, libraries, [each.read_bytes() for each in _sources()])


def _settings() -> object:
    of_jax = {name: value for name, value in jax.config.values.items() if isinstance(value, str | int)}
    of_kernels = settings.kernels_wanted(), settings.vector_bytes(), settings.AFTER_JAX
    return sorted(of_jax.items()), settings.xla_flags(), of_kernels


def _read(path: Path) -> _Trace | None:
    try:
        return _unpacked(path.read_bytes())
    except Exception:  # it is missing or damaged, and is written afresh
        return None


def _unpacked(packed: bytes) -> _Trace:
    """zlib checks its own sum. The folder is private, as it holds machine code, so pickle adds no risk."""
    serialized, structure = pickle.loads(zlib.decompress(packed))
    return _Trace(export.deserialize(serialized), structure)


def _write(path: Path, function: Callable[..., Any], structure: Any, types: list[Any]) -> _Trace | None:
    """It is returned as a later process will read it, so that both ask for the same compiled program."""
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, of_results = jax.tree.flatten(function(*structure.unflatten(leaves)))
        structures.append(of_results)
        return results

    try:
        with _TURN:
            exported = export.export(jax.jit(flat), platforms=["cpu"])(*types)
        packed = zlib.compress(pickle.dumps((exported.serialize(), structures[0])), 1)
    except Exception:  # as for a host callback. A fault in the function is raised when it is traced plainly
        return None
    with contextlib.suppress(OSError):  # a full disk costs only the next process's time
        write_whole(path, packed)
    return _unpacked(packed)
