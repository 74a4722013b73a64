import os

from typer import echo


def info() -> None:
    """Show the devices, precision, compiler settings, kernels and cache."""
    import jax

    from hivjax import settings
    from hivjax.compiler.programs import cpu_options, why_no_kernels
    from hivjax.execution.capacity import available_cores, available_memory, size_text
    from hivjax.study.folder import versions

    settings.apply_to_jax()
    cache = jax.config.values["jax_compilation_cache_dir"]
    no_kernels = why_no_kernels() if jax.default_backend() == "cpu" else "they are for a CPU"
    lines = {
        "versions": ", ".join(f"{name} {version}" for name, version in versions().items()),
        "devices": ", ".join(
            f"{each.platform} {each.id} ({each.device_kind})" for each in jax.local_devices()
        ),
        "threads": available_cores(),
        "free memory": size_text(available_memory()),
        "precision": "float64"
        if jax.config.values["jax_enable_x64"]
        else "float32 only (JAX_ENABLE_X64 is off)",
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
        "CPU compiler": ", ".join(f"{name}={value!r}" for name, value in cpu_options().items()),
        "kernels": f"off: {no_kernels}; the numbers are the same without them" if no_kernels else "on",
        "compile cache": "off" if cache is None else f"{cache} ({size_text(_size(cache))})",
    }
    for name, text in lines.items():
        echo(f"{name:<14} {text}")


def _size(folder: str) -> int:
    return sum(each.stat().st_size for each in os.scandir(folder)) if os.path.isdir(folder) else 0
