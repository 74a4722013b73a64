import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hivjax as hj

HOSTILE = Path(__file__).parents[1] / "symbolic" / "hostile.py"
STUDY = """model = "seiat"
[derive.check]
r0 = "beta * Lambda / (mu * (mu + gamma1))"
u3 = "I * (lambda_I - lambda_T) / C3"
"""
QUICK = "--sensitivity none"


def test_derive_writes_latex_and_a_report_that_is_made_again_from_the_folder(hivjax):
    Path("study.toml").write_text(STUDY)
    said = hivjax("derive study.toml --check 'costate_T = -mu * lambda_T' --out out")
    assert "Your r0 agrees." in said and "Your u3 does not agree: it should be divided by 2." in said
    assert "Your costate_T does not agree: the sign is reversed." in said
    assert (
        r"\frac{\mathrm{d} \lambda_{T}}{\mathrm{d} t} &= \mu \lambda_{T}"
        in Path("out/formulas.tex").read_text()
    )
    page = Path("out/report.html").read_text("utf-8")
    assert (
        "<mfrac>" in page
        and "Your formulas" in page
        and not re.search(r">[^<]*\\[a-z]", page.split("<body>")[1])
    )
    assert "costate_T" in Path("out/study.toml").read_text()
    assert "--overwrite" in hivjax("derive seiat --out out", 1)

    Path("out/report.html").unlink()
    code = "import sys; from hivjax.cli.report import report; from pathlib import Path; report(Path('out')); "
    subprocess.run([sys.executable, "-c", code + "sys.exit('sympy' in sys.modules)"], check=True)
    assert Path("out/report.html").read_text("utf-8") == page
    Path("out/formulas.json").write_text(json.dumps([{"title": 1}]))
    assert "formulas.json is damaged" in hivjax("report out", 1)


def test_a_bad_check_gets_one_line_and_leaves_no_result(hivjax):
    assert "is not NAME = FORMULA" in hivjax("derive seiat --check beta", 1)
    assert "did you mean 'beta'" in hivjax("derive seiat --check 'r0 = bta' --out out", 1)
    assert "Your r0" in hivjax("derive seiat --check 'r0 = beta' --out out")


@pytest.mark.slow
def test_names_stay_text_in_the_report(hivjax):
    shutil.copy(HOSTILE, "hostile.py")
    hivjax("derive hostile.py --out out")
    page = Path("out/report.html").read_text("utf-8")
    assert "<script" not in page and ">&lt;script&gt;&amp;#60;é中</mi>" in page


@pytest.mark.slow
def test_analyze_shows_the_formulas_or_says_why_not(hivjax, monkeypatch):
    hivjax(f"analyze seiat {QUICK} --out with")
    assert "<math" in Path("with/report.html").read_text("utf-8") and Path("with/formulas.tex").exists()
    hivjax(f"analyze seiat {QUICK} --no-formulas --out without")
    assert "<math" not in Path("without/report.html").read_text("utf-8")

    def fail(model):
        raise hj.HivjaxError("it has no formula")

    monkeypatch.setattr("hivjax.study.derive.derive", fail)
    assert "The formulas are left out: it has no formula." in hivjax(f"analyze seiat {QUICK} --out failed")
    monkeypatch.setattr("hivjax.study.derive._MOST_UNASKED", 3)
    assert "add --formulas" in hivjax(f"analyze seiat {QUICK} --out large")
