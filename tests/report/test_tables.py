"""Tables that are too long or too wide to read as they are."""

import shutil
import subprocess

import pandas as pd
import pytest

from hivjax.report.fit_findings import _in_short
from hivjax.report.latex_tables import render_tables
from hivjax.report.saved import Result
from hivjax.report.text import cells


def test_only_the_weakest_combinations_are_listed():
    kinds = ["confounded"] + ["unseen"] * 4 + ["weak"] * 30
    names = [f"v{index}" for index in range(len(kinds))]
    *listed, weak, unseen = _in_short(pd.DataFrame({"kind": kinds, "names": names, "finding": names}))[
        "finding"
    ]
    assert listed == ["v0", "v5", "v6", "v7", "v8", "v9"]
    assert weak.startswith("25 more") and unseen.endswith("v1, v2, v3, v4.")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_many_columns_of_middling_width_fit_the_page(tmp_path):
    table = pd.DataFrame({f"outcome {n}": ["-62,500 (-113,000 to -16,000)"] for n in range(8)})
    entry = {"title": "Averted", "note": "", "show": "report", "readable": cells(table)}
    (tmp_path / "tables.tex").write_text(render_tables(Result(tmp_path, {"tables": [entry]})), "ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
