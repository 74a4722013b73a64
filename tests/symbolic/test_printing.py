import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy as sp

import hivjax as hj
from hivjax.report.formulas.layout import PAGE, Typesetter
from hivjax.report.formulas.markup import respelt, width
from hivjax.report.formulas.mathml import mathml
from hivjax.report.formulas.printer import FormulaPrinter
from hivjax.symbolic.chapters import Chapter, Formula
from hivjax.symbolic.notation import Notation
from hivjax.symbolic.shorthand import Shorthand

HOSTILE = Path(__file__).with_name("hostile.py")
NAMES = ["beta", "eta_C", "alpha1", "Lambda", "Pi", "pi", "gamma", "p_max", "prevention_effect"]
beta, eta_C, alpha1, S_u, E, u1, costate_E = sp.symbols("beta eta_C alpha1 S_u E u1 costate_E")
group, other, partner = sp.Symbol("group"), sp.Symbol("group'"), sp.Symbol("group_partner")
X, R = sp.IndexedBase("X"), sp.Rational


def notation_for(names, labels=("women", "men")):
    axis = hj.axes(group=labels)
    return Notation(
        hj.Model(
            name="names",
            flows=lambda t, x, u, p: {
                "move": hj.Flow("S_u", "E", u.u1 * x.S_u),
                "out": hj.Flow("X", None, x.X),
            },
            axes=axis,
            initial={"S_u": 1, "E": 0, "X": axis(1)},
            parameters=dict.fromkeys(names, 1),
            controls={"u1": hj.Control(0, 1)},
            span=(0, 1),
        )
    )


@pytest.fixture(scope="module")
def notation():
    return notation_for(NAMES)


def printed(notation, expression):
    return respelt(FormulaPrinter(notation)(sp.S(expression)), str)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (S_u * E * beta * (1 - u1), r"\beta (1 - u_{1}) S_{u} E"),
        (sp.Symbol("Lambda") - beta * S_u + eta_C * E, r"\Lambda + \eta_{C} E - \beta S_{u}"),
        (sp.Mul(-1, alpha1 + beta, E), r"-(\beta + \alpha_{1}) E"),
        (sp.Mul(*sp.symbols("Pi pi gamma p_max")), r"\Pi \pi \gamma p_{\mathrm{max}}"),
        (sp.Symbol("prevention_effect") * u1, r"\mathrm{prevention\_effect} \, u_{1}"),
        (costate_E * beta, r"\beta \lambda_{E}"),
        (1 - R(9, 10) * u1, "1 - 0.9 u_{1}"),
        (u1**2 / 2, r"\frac{u_{1}^{2}}{2}"),
        (R(1, 12), r"\frac{1}{12}"),
        (R(100, 6739), "0.014839"),
        (R(4051, 2), "2025.5"),
        (R(17, 10**8) * E, r"1.7 \times 10^{-7} E"),
        (sp.Float(0.5) * E, "0.5 E"),
        (sp.Min(1, sp.Max(0, E, evaluate=False), evaluate=False), r"\min\{1,\, \max\{0,\, E\}\}"),
        (Shorthand("S_u*", 1) ** 2, "(S_{u}^{*})^{2}"),
        (Shorthand("k_S_u", 1) / Shorthand("R_0,1", 1), r"\frac{k_{S_{u}}}{R_{0,1}}"),
        (X[1] * sp.KroneckerDelta(group, 0), r"\delta_{g,\mathrm{women}} X_{\mathrm{men}}"),
        (sp.Sum(X[other], (other, 0, 1)) * X[partner], r"X_{\hat{g}} \sum_{g'} X_{g'}"),
        (X[group - 1], "X_{g-1}"),
    ],
)
def test_formulas_look_as_an_author_writes_them(notation, expression, expected):
    assert printed(notation, expression) == expected


def test_no_two_names_print_alike():
    names = [
        "alpha1",
        "alpha_1",
        "beta",
        "β",
        "lambda",
        "lambda_E",
        "g",
        "X_men",
        "X_i",
        "X1",
        "a_b_c",
        "a_b__c",
    ]
    notation = notation_for(names, labels=["men", 1])
    symbols = [*notation.symbols.values(), *notation.cells("X"), Shorthand("a_b,c", 1), group]
    assert len({printed(notation, each) for each in symbols}) == len(symbols)
    assert printed(notation, costate_E) == r"\psi_{E}"


def test_wide_formulas_are_made_to_fit(notation):
    long = sp.Add(*(beta**i * S_u * E / (i + alpha1) for i in range(1, 30)))
    cases = sp.Piecewise(*((i * beta, i > E) for i in range(50)), (long, True))
    rights = [long, E * long, E / long, sp.sqrt(long + 1), sp.Max(0, long, evaluate=False), cases, sp.eye(11)]
    (chapter,) = Typesetter(notation).typeset(
        [Chapter("", "", [Formula(sp.Symbol("F"), each) for each in rights])]
    )
    lines = [
        " ".join(line)
        for each in chapter["passages"]
        for shown in each.get("displays", [])
        for line in shown["lines"]
    ]
    assert max(map(width, lines)) <= PAGE and max(line.count(r"\\") for line in lines) <= 20
    assert "pmatrix" not in "".join(lines)


def test_only_mathematics_reaches_the_page():
    page = mathml(
        r"\href{https://example.org}{x} \style{color:red}{y} \text{<script>} \text{&#60;b&#62;&#38;lt;}"
    )
    assert not re.search('href|style="c|<script|<b>', page) and "&lt;b&gt;&amp;lt;" in page


@pytest.fixture(scope="module")
def hostile():
    return hj.derive(runpy.run_path(str(HOSTILE))["model"])


def test_names_and_descriptions_stay_text(hostile):
    text = hostile.latex()
    assert text.isascii() and r"\input" not in text and text.count(r"\end{document}") == 1
    assert r"\'{e} \ensuremath{\beta} {[U+4E2D]}" in text and r"\textbf{assumed}" in text
    shown = hostile._repr_markdown_()
    assert r"\input" not in shown and "<script" not in shown and shown.count("$") % 2 == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(each for each in hj.models.NAMES if each != "populations"), "hostile"])
def test_the_document_compiles_and_fits(name, request, tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("no pdflatex on PATH")
    derivation = request.getfixturevalue(name) if name == "hostile" else hj.derive(hj.models.get(name))
    (tmp_path / "formulas.tex").write_text(derivation.latex())
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "formulas"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120
    )
    assert done.returncode == 0, done.stdout[-2000:]
    assert [
        each for each in re.findall(r"Overfull \\.box \(([\d.]+)pt", done.stdout) if float(each) > 3
    ] == []
    assert "Missing character" not in (tmp_path / "formulas.log").read_text(errors="replace")
