"""What is said of the methods, from results that are made up so that nothing is compiled."""

from unittest.mock import Mock

import pandas as pd
import pytest

from hivjax.control.compare import Comparison
from hivjax.report import bound_findings, comparison_findings, run_figures

METHODS = ("sweep", "gradient", "newton")


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(run_figures, "methods", Mock())
    monkeypatch.setattr(comparison_findings, "add_switches_by_method", Mock())

    def said(failed=(), gap=1e-7, tolerance=None):
        """The verdict and the figure's caption, if these methods solve nothing but no control."""
        table = pd.DataFrame(index=pd.Index(["none", "a", "b"], name="strategy"))
        for method in METHODS:
            table[f"objective_{method}"] = [9, 1, 8] if method in failed else [9, 5, 4]
            table[f"status_{method}"] = ["ok", *["stuck" if method in failed else "ok"] * 2]
            table[f"iterations_{method}"] = 3
        for name in ("objective_difference", "control_distance", "costate_distance"):
            table[name] = table[f"{name}_newton"] = [0, gap, gap]
        report, found = Mock(), Comparison(table, dict.fromkeys(METHODS, 1.0), Mock(), Mock(), Mock())
        comparison_findings.add_comparison(report, found, tolerance)
        return report.finding.call_args_list[0].args[0], report.figure.call_args.args[2]

    return said


@pytest.mark.parametrize("failed", [METHODS, METHODS[:2]])
def test_no_control_alone_is_no_agreement(said, failed):
    verdict, caption = said(failed)
    assert "cannot be compared" in verdict
    assert "Strategy none" not in caption and "not solved by sweep" in caption


def test_the_methods_that_agree_are_named_and_the_best_solved_strategy_is_drawn(said):
    assert "three methods agree: over the strategies that all solved (2 of the 2 searched)" in said()[0]
    verdict, caption = said(["sweep"])
    assert verdict.startswith("The gradient and newton methods agree") and caption.startswith("Strategy b ")


def test_agreement_is_judged_by_the_tolerance(said):
    assert "methods disagree" in said(gap=1e-3)[0]
    assert "methods agree" in said(gap=1e-3, tolerance=1e-3)[0]


def test_each_switch_lists_the_methods_in_one_order(monkeypatch):
    def switches(time):
        return pd.DataFrame({"control": "u", "from": "lower", "to": "upper", "time": [time, time + 5]})

    monkeypatch.setattr(bound_findings, "switch_times", switches)
    results, report = {"sweep": Mock(sel=lambda **_: 1.001), "newton": Mock(sel=lambda **_: 1.0)}, Mock()
    bound_findings.add_switches_by_method(report, results, "u")
    assert report.table.call_args.args[1]["method"].tolist() == ["sweep", "newton"] * 2
