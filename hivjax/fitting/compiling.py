"""Compiler options for programs that work on one member."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from hivjax import settings

# XLA hands sums to a kernel library whose calls cost far more than such small sums do, and that keep a
# loop from being compiled whole. Without it a gradient is several times faster.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def compiled(function: Callable[..., Any]) -> Any:
    """An outermost `jit`, made on first use so that importing starts no backend."""
    return jax.jit(function, compiler_options=_cpu_options() if jax.default_backend() == "cpu" else None)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    options = settings.CPU_COMPILER_OPTIONS | _NO_LIBRARY_CALLS
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # the option is experimental, so a later XLA may drop it
        return settings.CPU_COMPILER_OPTIONS
    return options
