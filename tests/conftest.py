import json
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """Uncontrolled paths from SciPy's DOP853, and optima from Radau collocation in CasADi with IPOPT."""
    return json.loads((Path(__file__).parent / "reference.json").read_text())


@pytest.fixture
def compiles():
    """A list that grows whenever JAX lowers a new program."""
    from jax import monitoring

    seen = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    monitoring.register_event_duration_secs_listener(listen)
    yield seen
    monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def room_for_more_programs(request):
    """Compiled programs stay mapped in memory, and Linux by default allows a process 65,530 mappings."""
    yield
    mappings = Path("/proc/self/maps")
    is_slow = request.node.get_closest_marker("slow")
    if is_slow and mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        import jax

        jax.clear_caches()
