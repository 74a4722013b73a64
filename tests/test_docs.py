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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "functions.md").read_text(encoding="utf-8")
    assert [name for name in hj.__all__ if not re.search(rf"`hj\.{name}\b", reference)] == []
    assert all(getattr(hj, name).__doc__ for name in hj.__all__)
