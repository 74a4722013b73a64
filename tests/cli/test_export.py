"""Figures and tables for a manuscript, and where a command computes."""

import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from hivjax.execution.hardware import Hardware
from hivjax.report.latex_tables import render_tables
from hivjax.report.saved import Result
from hivjax.report.text import cells


def test_each_figure_is_written_in_each_format_and_goes_with_its_result(hivjax):
    hivjax("run decay.py --export pdf --export svg --export latex")
    figures = list(Path("results/figures").glob("*.png"))
    assert figures and all(each.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for each in figures)
    assert ElementTree.parse(figures[0].with_suffix(".svg")).getroot().tag.endswith("svg")
    assert "Final values" in Path("results/tables.tex").read_text("ascii")
    hivjax("run decay.py --overwrite")
    assert not [path for path in Path("results").rglob("*") if path.suffix in (".pdf", ".svg", ".tex")]
    assert "'pdf', 'svg' or 'latex'" in hivjax("run decay.py --export eps --out other", 1)


def test_report_adds_and_rebuilds_latex_but_spares_a_users_own(hivjax):
    hivjax("run decay.py")
    (tex := Path("results/tables.tex")).write_text("mine")
    assert "tables.tex" not in hivjax("report results")
    assert "not written by hivjax" in hivjax("report results --export latex", 1) and tex.read_text() == "mine"
    assert "only latex" in hivjax("report results --export pdf", 1)
    tex.unlink()
    assert "tables.tex" in hivjax("report results --export latex")
    tex.write_text("stale")
    hivjax("report results")
    assert tex.read_text() == "stale"
    hivjax("report results --export latex")
    assert "Final values" in tex.read_text("ascii")
    hivjax("run decay.py --overwrite")
    assert not tex.exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_of_any_text_compile(tmp_path):
    text = [r"\input{/missing} & 100 % $x_1$ #", "[1em] Côte d'Ivoire 中 ∞", "long words " * 40]
    table = pd.DataFrame({"a_name": text, "value": [-1.5e-9, 2e6, float("nan")]})
    entry = {"title": text[0], "note": text[1], "show": "report", "readable": cells(table)}
    (tmp_path / "tables.tex").write_text(tex := render_tables(Result(tmp_path, {"tables": [entry]})), "ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    assert r"$-$1.5$\times 10^{-9}$" in tex


@pytest.mark.parametrize("command", ["compare", "analyze", "derive", "fit", "run", "plan"])
def test_all_of_a_commands_work_gets_its_threads_and_device(hivjax, monkeypatch, command):
    def work(*_, **__):
        seen.append(Hardware().n_workers)
        raise KeyboardInterrupt

    seen, usual = [], Hardware().n_workers
    monkeypatch.setattr(f"hivjax.study.{command}.{command}_study", work)
    hivjax(f"{command} decay.py --threads 77 --device cpu", 130)
    assert seen == [77] and Hardware().n_workers == usual
    assert "unknown device 'tpu'" in hivjax(f"{command} decay.py --device tpu", 1)
