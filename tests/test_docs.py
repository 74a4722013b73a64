"""Every example in the README and the manual runs.

A page's blocks run in order in an empty folder: Python blocks in one namespace, and each `hivjax` line of a
shell block as a command. A block with `title="name"` is written to that file.
"""

import re
import shlex
from pathlib import Path

import pytest

import hivjax as hj
from hivjax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def examples(page):
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            yield "file", (title, text)
        elif language == "python":
            yield "python", text
        elif language == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            yield from (("command", line) for line in lines if line.startswith("hivjax "))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for kind, example in examples(page):
        if kind == "file":
            Path(example[0]).parent.mkdir(parents=True, exist_ok=True)
            Path(example[0]).write_text(example[1], encoding="utf-8")
        elif kind == "python":
            exec(compile(example, page.name, "exec"), namespace)
        else:
            with pytest.raises(SystemExit) as ended:
                main(shlex.split(example, comments=True)[1:])
            assert not ended.value.code, example


@pytest.mark.parametrize("page", [PAGES[0], ROOT / "experiments" / "papers" / "README.md"])
def test_links_outside_the_site_lead_somewhere(page):
    """`make docs` checks those within it."""
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in hj.__all__ if not re.search(rf"::: hivjax\.{name}\b", reference)] == []
    assert all(getattr(hj, name).__doc__ for name in hj.__all__)
