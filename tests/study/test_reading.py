import codecs
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from hivjax import HivjaxError, models
from hivjax.study.building import build_draws, build_model
from hivjax.study.reading import load_study

DECAY = (Path(__file__).parents[1] / "release" / "stored" / "decay" / "model.py").read_text()


@pytest.fixture
def study(tmp_path):
    def read(text, *sets, **options):
        (tmp_path / "study.toml").write_text(f'model = "media_treatment"\n{text}')
        return load_study(tmp_path / "study.toml", sets, **options)

    return read


def test_a_changed_value_is_no_longer_credited_to_the_paper():
    model = build_model(load_study("media_treatment", ["beta=0.003", "W2=5"]))
    assert model.sources["beta"] == model.sources["W2"] == "set in the study"
    assert "W2" in models.media_treatment.assumed and "W2" not in model.assumed


def test_options_override_the_file_and_set_overrides_both(study):
    found = study(
        "seed = 1\ndraws = 1e3\n[values]\nbeta = 1\nphi = 2",
        "beta=.5",
        "economics.discount=0.03",
        seed=2,
        draws=None,
    )
    assert (found.seed, found.draws, found.values) == (2, 1000, {"beta": 0.5, "phi": 2})
    assert found.economics == {"discount": 0.03}


@pytest.mark.parametrize(
    ("encoding", "mark", "newline"),
    [("utf-8", codecs.BOM_UTF8, "\r\n"), ("utf-16-le", codecs.BOM_UTF16_LE, "\r\n"), ("utf-8", b"", "\r")],
)
def test_a_study_reads_however_it_was_saved(tmp_path, encoding, mark, newline):
    text = newline.join(['title = "Côte d’Ivoire"', 'model = "seiat"', "seed = 3", ""])
    (tmp_path / "s.toml").write_bytes(mark + text.encode(encoding))
    study = load_study(tmp_path / "s.toml")
    assert (study.title, study.seed) == ("Côte d’Ivoire", 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sead = 1", "unknown key 'sead'; did you mean 'seed'"),
        ("format = 2\nnovelty = 1", "format 2.*upgrade"),
        ("title = “Mine”", "straight quotes"),
        ("seed = -1", "seed is -1"),
        ("seed = true", "seed is True"),
        ("draws = 0", "draws is 0; give a whole number"),
        ("method = 'swep'", "method is 'swep'.*'sweep', 'gradient' or 'newton'"),
        ("span = [5, 1]", "give an end that is after the start"),
        ("values = 3", "values is 3; it should be a table"),
        ("[values]\nbeta = 0,003", "not valid TOML.*mend 'beta = 0,003'"),
        ("[values]\nbeta = '0.003'", "values.beta is '0.003'"),
        ("[values]\nbeta = nan", "values.beta is nan"),
        ("[values]\nbetta = 1", "did you mean 'beta'"),
        ("[values]\nbeta = 1\nseed = 1", "above the first"),
        ("[values]\nI_u = -5", "'I_u' starts at -5, which is negative"),
        ("[values]\nu1 = 0.5", "'u1' is a control"),
        ("[controls]\nu1 = {lower = 2}", "controls.u1: control bounds are crossed"),
        ("[controls]\nu1 = {uper = 2}", "did you mean 'upper'"),
        ("[controls]\nu9 = {upper = 2}", "no control 'u9'"),
        ("[uncertainty]\nbeta = [2, 1]", "crossed"),
        ("[uncertainty]\nbeta = 3", r"write \[low, high\]"),
        ("[uncertainty]\nbetta = [1, 2]", "did you mean 'beta'"),
        ("[uncertainty]\nbeta = {distribution = 'lognormal'}", "did you mean 'LogNormal'"),
        ("[uncertainty]\nbeta = {distribution = 'Normal', sd = 1}", "it takes loc, scale"),
        ("[uncertainty]\nbeta = {distribution = 'Normal', loc = 1, scale = -1}", "refuses its arguments"),
        ("[uncertainty]\nbeta = {distribution = 'Normal', loc = 1}", "needs scale"),
        ("[uncertainty]\nbeta = {distribution = 'Uniform', low = 2, high = 1}", "crossed"),
        ("[economics]\ndiscont = 0.03", "did you mean 'discount'"),
        ("[economics]\ndiscount = 3", "such as 0.03"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(study, text, message):
    with pytest.raises(HivjaxError, match=message) as caught:
        build_model(study(text))
    assert "\n" not in str(caught.value)


def test_an_oversized_study_is_refused(study):
    with pytest.raises(HivjaxError, match="over 1 MiB"):
        study("#" * 2**20)


def test_distributions_are_numpyros(study):
    found = study("draws = 500\n[uncertainty]\nbeta = {distribution = 'LogNormal', loc = -6, scale = 0.2}")
    draws = build_draws(found, build_model(found))
    assert list(draws) == ["beta"]
    levels = stats.lognorm(0.2, scale=np.exp(-6)).cdf(np.sort(draws["beta"]))
    np.testing.assert_array_equal(np.floor(500 * levels), np.arange(500))  # one in each stratum


def test_draws_from_a_file_are_joined_by_the_studys_own(study, tmp_path):
    (tmp_path / "given.csv").write_text("draw, beta\n4,0.1\n9,0.2\n")
    found = study("draws = 'given.csv'\n[uncertainty]\nphi = [1, 2]")
    draws = build_draws(found, build_model(found))
    assert draws["beta"].to_series().to_dict() == {4: 0.1, 9: 0.2}
    assert sorted(draws["phi"].values > 1.5) == [False, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [("beta\n0,1\n0,2\n", "decimal points"), ("betta\n1\n", "did you mean 'beta'"), ("phi\n1\n", "in both")],
)
def test_a_doubtful_file_of_draws_is_refused(study, tmp_path, content, message):
    (tmp_path / "given.csv").write_text(content)
    found = study("draws = 'given.csv'\n[values]\nphi = 0.3")
    with pytest.raises(HivjaxError, match=message):
        build_draws(found, build_model(found))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = (", r"mine.py, line 1: .*never closed"),
        ("\n1 / 0", "mine.py, line 2: ZeroDivisionError"),
        ("raise SystemExit(3)", "mine.py, line 1: SystemExit"),
        ("x = 1", "defines no models"),
        (DECAY.replace("model =", "a =") + "b = a.replace(name='b')", "defines 2 models"),
        (DECAY.replace("p.rate", "p.rat"), "mine.py, line 5: .*did you mean 'rate'"),
    ],
)
def test_a_broken_model_file_names_its_line(tmp_path, code, message):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(HivjaxError, match=message):
        build_model(load_study(tmp_path / "mine.py"))
