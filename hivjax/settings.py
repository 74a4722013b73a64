"""Every process-wide setting that hivjax makes. Each yields to a value that the user has set.

The first two are applied on `import hivjax`, through the environment, so that JAX need not be imported yet.

| setting | why | the user's own switch |
| --- | --- | --- |
| 64-bit floats | states span eight orders of magnitude | `JAX_ENABLE_X64` |
| no limits on a CPU kernel's size | twice the speed, or more | `xla_backend_extra_options` in `XLA_FLAGS` |
| synchronous CPU calls | our threads do the work, not XLA's | `JAX_CPU_ENABLE_ASYNC_DISPATCH` |
| a private cache | a second run skips tracing and compiling | `HIVJAX_CACHE`, `JAX_COMPILATION_CACHE_DIR` |
| a damaged entry of the compile cache is dropped | JAX would never replace it | |
"""

import contextlib
import functools
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

from hivjax.errors import HivjaxError

IMPORTED_AT, AFTER_JAX = time.time(), "jax" in sys.modules  # after JAX, `apply` may come too late
LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Passed to each outermost `jit` on a CPU, if XLA still knows them.
CPU_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # LLVM otherwise leaves half of an AVX-512 unit idle
    # Our threads share out the work. A kernel that XLA cuts up for its own is no longer vectorised.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # XLA hands sums to a kernel library whose calls cost far more than a model's small sums do, and that
    # keep a loop from being compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# A large program is hundreds of short loops, which XLA's older emitter compiles in two thirds of the time.
FOR_LARGE_PROGRAMS = {"xla_cpu_use_fusion_emitters": False}
# Long equations then compile in a quarter to a half of the time, and run a half slower.
LOOPS_IN_PARTS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting"}


def apply() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        if jax := sys.modules.get("jax"):
            jax.config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    with contextlib.suppress(HivjaxError):  # it is raised again when JAX is needed
        if "xla_backend_extra_options" not in (flags := xla_flags()):
            # XLA reads this once, when its backend starts, and stops at the first word that is no flag.
            options = f"{LOOP_OPTION}=1000000000,xla_cpu_max_fusion_operands=2000"
            os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options={options} {flags}".strip()


def xla_flags() -> str:
    """The flags in `XLA_FLAGS`, or in the file that it names if it does not start with a dash."""
    given = os.environ.get("XLA_FLAGS", "")
    if given.lstrip()[:1] in ("", "-"):
        return given
    try:
        return os.fsdecode(Path(given).read_bytes().partition(b"\0")[0])
    except OSError as error:
        raise HivjaxError(
            f"XLA_FLAGS is {given!r}, which is no file that can be read ({error.strerror}); "
            "give flags that start with --, or a file of them"
        ) from None


@functools.cache
def vector_bytes() -> int:
    """The width of the vectors that XLA will use. Too small a figure costs little, and too large a lot."""
    import numpy as np

    simd: Any = np.show_config("dicts").get("SIMD Extensions", {})  # type: ignore
    found = " ".join([*simd.get("baseline", ()), *simd.get("found", ())])
    limit = re.search(r"xla_cpu_max_isa=\W?(\w+)", xla_flags())
    return min(
        64 if re.search("AVX512|AMX|X86_V4", names) else 32 if re.search("AVX|X86_V3", names) else 16
        for names in (found, limit[1].upper() if limit else found)
    )


def kernels_wanted() -> bool:
    return os.environ.get("HIVJAX_KERNELS", "").lower() not in ("off", "0", "false", "no")


def cache_folder() -> Path | None:
    """The folder for compiled programs, or None if `HIVJAX_CACHE=off` or it cannot be kept private."""
    chosen = os.environ.get("HIVJAX_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen) if chosen else base / "hivjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The cache holds machine code, so whoever can write to it can run code as this user.
    if hasattr(os, "geteuid") and (found.st_uid != os.geteuid() or found.st_mode & 0o022):
        return None
    return folder


def apply_to_jax() -> None:
    """The settings that wait until JAX is in use, so that reading data or asking for help makes no folder."""
    import jax

    xla_flags()  # over a file that it cannot read, XLA would abort the process
    _drop_damaged_cache_entries()
    if os.environ.get("JAX_CPU_ENABLE_ASYNC_DISPATCH", "").lower() not in ("1", "true"):
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@functools.cache
def _drop_damaged_cache_entries() -> None:
    """A kill or a full disk leaves half an entry. JAX keeps it, and warns and compiles on every later run.

    JAX has no public hook for this. If its private one moves, that warning is all that comes back.
    """
    import jax

    cache: Any = sys.modules.get("jax._src.compilation_cache")
    if (read := getattr(cache, "get_executable_and_time", None)) is None:
        return

    @functools.wraps(read)
    def read_or_drop(cache_key: str, *arguments: Any, **named: Any) -> Any:
        try:
            return read(cache_key, *arguments, **named)
        except Exception:  # whatever the decompressor or XLA raises
            entry = Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache")
            if jax.config.values["jax_raise_persistent_cache_errors"] or not entry.is_file():
                raise
            entry.unlink(missing_ok=True)
            return None, None  # a miss, so JAX compiles and writes it afresh

    cache.get_executable_and_time = read_or_drop
