"""A long wait says what it is for, even if the work never reports."""

import threading

import pytest

from hivjax.execution import progress


@pytest.fixture
def revealed(monkeypatch):
    event, reveal = threading.Event(), progress._DISPLAY.reveal
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress._DISPLAY, "reveal", lambda line: (reveal(line), event.set()))
    return event


def test_silent_work_is_shown_and_what_it_prints_stays_on_standard_output(revealed, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with progress.track("Waiting for [/red]"):
        assert revealed.wait(60)
        with progress.track("Counting", 4, show=True) as advance:
            advance(3)
            print("a result")
    shown = capsys.readouterr()
    assert "Waiting for [/red]" in shown.err and shown.out == "a result\n"


def test_brief_and_unwanted_lines_leave_no_mark(revealed, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 3600)
    with progress.track("Brief"), progress.track("Unwanted", 1, show=False) as advance:
        advance(1)
    assert capsys.readouterr().err == ""


def test_a_bar_that_was_asked_for_ends_with_its_count(capsys):
    with progress.track("Counting", 4, show=True) as advance:
        advance(4)
    assert "4/4" in capsys.readouterr().err
