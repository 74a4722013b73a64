import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.report import style
from hivjax.report.description import describe_model
from hivjax.report.diagram import lay_out
from hivjax.study.folder import result_folder
from hivjax.study.reading import load_study

MARKUP = "<b id=own>a & b</b>"
# Runs in a page of its own, since the report allows no script.
INSPECT = """<!DOCTYPE html><meta charset=utf-8><iframe src="report.html" width=%d height=800 onload="
const page = this.contentDocument, all = (query) => [...page.querySelectorAll(query)];
const frame = all('svg')[0].getBoundingClientRect();
document.body.textContent = JSON.stringify({
  headings: all('h2').map((each) => each.textContent),
  finding: all('#findings p')[0].textContent,
  caution: all('#findings .caution')[0].textContent,
  own: all('#own').length,
  images: all('img').map((each) => each.naturalWidth),
  fetched: this.contentWindow.performance.getEntriesByType('resource').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  clipped: all('svg text').map((each) => each.getBoundingClientRect())
    .filter((box) => box.left < frame.left || box.right > frame.right || box.bottom > frame.bottom).length,
})"></iframe>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    texts = {"description": MARKUP, "source": MARKUP, "notes": [MARKUP]}
    by_name = {key: {"beta": MARKUP, "T": MARKUP} for key in ("units", "descriptions", "sources")}
    model = hj.models.media_treatment.replace(**texts, **by_name)
    with result_folder(out, "run", load_study("media_treatment", title=MARKUP), model) as folder:
        folder.finding(MARKUP)
        folder.diagnostic(f"Poorly {MARKUP}", ok=False)
        folder.table("long", pd.DataFrame({MARKUP: [MARKUP] * 100, "x": range(100)}), MARKUP, note=MARKUP)
        folder.figure("one", style.panels()[0], f'"{MARKUP}')
    return out / "report.html"


@pytest.fixture
def chromium(tmp_path):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return lambda *more: (
        subprocess.run(
            [program, *flags, *more], capture_output=True, text=True, timeout=180, check=True
        ).stdout
    )


def test_the_report_escapes_text_and_links_to_nothing(report):
    page = report.read_text()
    assert "<b id=own>" not in page and "&lt;b id=own&gt;a &amp; b" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "first 70 of 100 rows" in page


@pytest.mark.slow
@pytest.mark.parametrize("width", [1100, 400])
def test_the_report_in_a_browser(report, chromium, width):
    (outer := report.with_name("inspect.html")).write_text(INSPECT % width)
    dom = chromium("--allow-file-access-from-files", "--dump-dom", outer.as_uri())
    seen = json.loads(re.search(r"<body>(.*)</body>", dom, re.S)[1])
    order = [
        "Findings",
        "Tables",
        "Figures",
        "The model's flows",
        "Assumptions",
        "Diagnostics",
        "To reproduce this",
    ]
    assert seen["headings"] == order
    assert "id=own" in seen["finding"] and "Poorly" in seen["caution"]
    assert seen["images"] == [980]
    assert (seen["own"], seen["fetched"], seen["overflow"], seen["clipped"]) == (0, 0, 0, 0)


@pytest.mark.slow
def test_the_report_prints(report, chromium, tmp_path):
    chromium(f"--print-to-pdf={tmp_path / 'report.pdf'}", report.as_uri())
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())) <= 8


def test_a_model_shows_its_flows_and_values_in_a_notebook():
    model = hj.models.media_treatment
    page = model._repr_html_()
    assert all(f">{name}</text>" in page for name in (*model.states, *model.system.flows))
    assert '<code>W2</code><b title="assumed">' in page and "<code>W1</code></td>" in page


@pytest.mark.parametrize("seed", range(8))
def test_any_model_gets_boxes_apart_and_arrows_that_join_their_states(seed):
    generator = np.random.default_rng(seed)
    names = [f"x{index}" for index in range(generator.integers(2, 30))]
    pairs = {tuple(generator.choice(names, 2, replace=False)) for _ in names} | set(
        itertools.pairwise(names[seed:])
    )
    model = describe_model(hj.models.media_treatment) | {
        "values": [{"name": name, "kind": "state"} for name in names],
        "flows": [
            {"name": f"{a} {b}", "source": a, "target": b, "infection": False, "death": False}
            for a, b in sorted(pairs)
        ],
    }
    diagram = lay_out(model)
    boxes = {each["name"]: each["box"] for each in diagram["boxes"]}
    assert not any(a.overlap(b) for a, b in itertools.combinations(boxes.values(), 2))
    assert len(diagram["arrows"]) == len(pairs)
    assert all(boxes[arrow["names"][0].split()[1]].holds(arrow["tip"], 6) for arrow in diagram["arrows"])
