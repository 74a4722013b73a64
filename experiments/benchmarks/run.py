"""Measure hivjax against its peers: `python experiments/benchmarks/run.py [SECTION ...]`.

Each section runs in a process of its own, on JAX's default device. Run it on an idle machine.
"""

import argparse
import importlib
import platform
from importlib.metadata import version

from timing import in_child, print_rows

SECTIONS = (
    "trajectories",
    "controls",
    "command",
    "analysis",
    "planning",
    "memory",
    "models",
    "ages",
    "scalars",
    "inverses",
    "readers",
)


def measure(section: str) -> list[dict]:
    return importlib.import_module(section).measure()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {platform.machine()}", flush=True)
    for section in sections:
        print_rows(section, in_child(measure, section))


if __name__ == "__main__":
    main()
