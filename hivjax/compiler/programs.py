"""Compiling with our options, keeping what was compiled, and finding out whether kernels work here."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from hivjax import settings
from hivjax.compiler.runner import Runner
from hivjax.compiler.traces import remembered

P = ParamSpec("P")
T = TypeVar("T")

_USUAL_OPERANDS = 90  # from JAX 0.12, XLA fuses nothing that reads many more arrays than this
_TRIAL_WIDTH = 32
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


def tuned_jit(
    function: Callable[..., Any],
    *,
    on_cpu: bool | None = None,
    large: bool = False,
    in_parts: bool = False,
    **options: Any,
) -> Any:
    """`jax.jit` with our options; see `settings`. JAX accepts them on an outermost `jit` only."""
    on_cpu = jax.default_backend() == "cpu" if on_cpu is None else on_cpu
    return jax.jit(function, compiler_options=cpu_options(large, in_parts) if on_cpu else None, **options)


def hasty_jit(function: Callable[..., Any]) -> Any:
    """For a trial that runs less long than it would take to optimise."""
    return jax.jit(function, compiler_options=_UNOPTIMISED)


def splitting_loops(vector: jax.Array) -> jax.Array:
    """The vector itself, by way of LAPACK. XLA compiles no loop whole that calls out, but does those within.

    One function for a loop about long loops takes LLVM several times as long as one for each.
    """
    return jax.lax.linalg.triangular_solve(np.ones((1, 1), vector.dtype), vector[None], left_side=True)[0]


def cached_program(make: Callable[P, T]) -> Callable[P, T]:
    """A cache with a lock, or threads that miss it together would each make and compile their own."""
    lock = threading.RLock()

    @functools.lru_cache(maxsize=64)
    def cached(kernels_wanted: bool, /, *arguments: Any, **named: Any) -> T:
        return make(*arguments, **named)

    @functools.wraps(make)
    def look_up(*arguments: P.args, **named: P.kwargs) -> T:
        with lock:
            return cached(settings.kernels_wanted(), *arguments, **named)

    return look_up


class Recipe(NamedTuple):
    """The arguments of `tuned_jit`."""

    function: Callable[..., Any]
    on_cpu: bool
    large: bool = False
    in_parts: bool = False


def stored_program(make: Callable[P, Recipe]) -> Callable[P, Any]:
    """A `cached_program` that takes so long to trace that on a CPU its traces are also kept on disk."""

    @cached_program
    @functools.wraps(make)
    def program(*arguments: P.args, **named: P.kwargs) -> Any:
        function, on_cpu, large, in_parts = make(*arguments, **named)
        made_from = make.__module__, make.__qualname__, arguments, tuple(sorted(named.items()))
        traced = remembered(function, made_from) if on_cpu else function
        return tuned_jit(traced, on_cpu=on_cpu, large=large, in_parts=in_parts)

    return program


@cached_program
def compiled(function: Callable[..., Any], large: bool = False) -> Any:
    """A module-level function's `tuned_jit`, made on first use so that importing starts no backend."""
    return tuned_jit(function, large=large)


@functools.cache
def cpu_options(large: bool = False, in_parts: bool = False) -> dict[str, Any]:
    """Those of our options that this XLA knows. They change the speed alone."""
    options = settings.CPU_COMPILER_OPTIONS | (settings.FOR_LARGE_PROGRAMS if large else {})
    options |= settings.LOOPS_IN_PARTS if in_parts else {}
    if _compiles_with(options):
        return options
    return {name: value for name, value in options.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


def kernels_if_able(n_operands: int) -> Runner:
    """Unless XLA would not make them, at all or for functions that read so many values."""
    able = not why_no_kernels() and (n_operands < _USUAL_OPERANDS or _fuses_many_operands())
    return _kernels() if able else Runner()


def why_no_kernels() -> str | None:
    return _kernel_fault() if settings.kernels_wanted() else "HIVJAX_KERNELS is off"


def _kernels() -> Runner:
    from hivjax.compiler.kernels import Fused  # here, since even its imports may fail in a later JAX

    return Fused()


@cached_program
def _kernel_fault() -> str | None:
    """Kernels rest on parts of JAX and XLA that may go, so a small one is tried before any is trusted."""

    def sample(x: Any, y: Any) -> list[Any]:
        return [x * y, x - y]

    rows = np.arange(2 * _TRIAL_WIDTH, dtype=np.float32).reshape(2, _TRIAL_WIDTH)
    try:
        program = tuned_jit(lambda x, y: _kernels()(sample, x, y).value, on_cpu=True)
        found = program.lower(*rows).compile()(*rows)
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        return f"JAX {jax.__version__} cannot compile them ({type(error).__name__}: {reason})"
    return None if np.array_equal(found, sample(*rows)) else f"JAX {jax.__version__} compiles them wrongly"


@cached_program
def _fuses_many_operands() -> bool:
    """`settings` lifts XLA's limit, but not if JAX had already started or the user has set such options."""
    rows = [jax.ShapeDtypeStruct((_TRIAL_WIDTH,), np.float32)] * (2 * _USUAL_OPERANDS)
    options = cpu_options() | _UNOPTIMISED  # fusions are settled before LLVM's turn
    program = jax.jit(lambda rows: _kernels()(lambda rows: [sum(rows)], rows), compiler_options=options)
    return str(program.lower(rows).compile().as_text()).count(" fusion(") < _USUAL_OPERANDS
