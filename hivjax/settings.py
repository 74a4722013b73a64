"""Every process-wide setting that hivjax makes. Each yields to a value that the user has set.

The first two are applied on `import hivjax`, through the environment, so that JAX need not be imported yet.

| setting | why | the user's own switch |
| --- | --- | --- |
| 64-bit floats | states span eight orders of magnitude | `JAX_ENABLE_X64` |
| no limits on a CPU kernel's size | twice the speed, or more | `xla_backend_extra_options` in `XLA_FLAGS` |
| synchronous CPU calls | our threads do the work, not XLA's | `JAX_CPU_ENABLE_ASYNC_DISPATCH` |
| a private compile cache | a second run skips compiling | `JAX_COMPILATION_CACHE_DIR`, `HIVJAX_CACHE` |
"""

import os
import sys
from pathlib import Path

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Passed to each outermost `jit` on a CPU.
CPU_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # LLVM otherwise leaves half of an AVX-512 unit idle
    # Our threads share out the work. A kernel that XLA cuts up for its own is no longer vectorised.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# XLA hands sums to a kernel library whose calls cost far more than a model's small sums do, and that keep a
# loop from being compiled whole. The option is experimental, so it is passed only if XLA still knows it.
NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def apply() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        if jax := sys.modules.get("jax"):
            jax.config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        # XLA reads this once, when its backend starts.
        options = f"{LOOP_OPTION}=1000000000,xla_cpu_max_fusion_operands=2000"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={options}".strip()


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

    if os.environ.get("JAX_CPU_ENABLE_ASYNC_DISPATCH", "").lower() not in ("1", "true"):
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
