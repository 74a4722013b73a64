"""The reader of PJNZ files, on one of made-up numbers."""

import re
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hivjax as hj
from hivjax.cli import main
from hivjax.data import read_spectrum
from hivjax.data.spectrum import archive

from . import made_up_pjnz as made
from .made_up_pjnz import RESULTS, blocks, rows, write

pytestmark = pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")


def series(data, name, column="value"):
    return data[data.indicator == name].set_index("year")[column].to_dict()


def warned(path, match):
    with pytest.warns(hj.HivjaxWarning, match=match):
        return hj.read_data(path)


@pytest.fixture(scope="module", params=["5.57", "6.30"])
def path(request, tmp_path_factory):
    return write(tmp_path_factory.mktemp("pjnz"), blocks(request.param))


@pytest.fixture(scope="module")
def data(path):
    return hj.read_data(path)


@pytest.mark.parametrize("measure", RESULTS)
def test_results_are_summed_by_sex_and_age(data, measure):
    cells = {
        "": np.s_[:, :],
        "_men": np.s_[:1, :],
        "_0_14": np.s_[:, :15],
        "_women_15plus": np.s_[1:, 15:],
        "_women_15_24": np.s_[1:, 15:25],
        "_15_49": np.s_[:, 15:50],
        "_men_50plus": np.s_[:1, 50:],
        "_men_35_39": np.s_[:1, 35:40],
        "_80plus": np.s_[:, 80:],
    }
    for suffix, part in cells.items():
        expected = dict(zip(made.YEARS, RESULTS[measure][part].sum((0, 1)), strict=True))
        assert series(data, measure + suffix) == pytest.approx(expected)


def test_plain_names_are_for_everyone(data):
    plain = data[data.indicator == data.measure]
    assert set(zip(plain.sex, plain.age_group, plain.group, plain.labels, strict=True)) == {
        ("all", "all", "all", "")
    }
    assert set(zip(data.area, data.code, strict=True)) == {("Malawi", "MWI")}
    assert series(data, "prevalence_women_15_49")[2012] == pytest.approx(6)


@pytest.mark.parametrize(
    ("version", "timing"),
    [("6.19", "mid-year"), ("6,14", "mid-year"), ("6.2", "end of year"), ("6.43 Beta 11", "end of year")],
)
def test_timing_follows_the_version_but_inputs_are_for_december(tmp_path, version, timing):
    found = hj.read_data(write(tmp_path, blocks(version))).groupby("indicator").timing.first()
    assert {found[name] for name in (*RESULTS, "on_art_percent")} == {timing}
    assert set(found[["diagnosed", "suppressed_percent", "on_art_15plus_programme"]]) == {"end of year"}


def test_the_cascade(tmp_path):
    data = hj.read_data(write(tmp_path))
    expected = {
        "diagnosed_percent": 80,
        "on_art_percent": 50,
        "on_art_percent_of_diagnosed": 62.5,
        "suppressed_percent_of_on_art_0_14": 90,
        "suppressed_percent_women_15plus": 45,
        "suppressed": 0.45 * made.PLHIV[..., 2].sum(),
        "on_art_men_15plus_programme": 110,
    }
    assert {name: series(data, name)[2012] for name in expected} == pytest.approx(expected)
    assert (
        list(series(data, "suppressed"))
        == list(series(data, "on_art_15plus_programme"))
        == [2011, 2012, 2013]
    )


def test_decembers_count_is_a_share_of_the_mean_of_two_mid_years(tmp_path):
    found = series(hj.read_data(write(tmp_path, blocks("5.7"))), "diagnosed_percent")
    assert found[2012] == pytest.approx(100 * made.DIAGNOSED[:, 2].sum() / made.PLHIV[..., 2:4].sum() * 2)
    assert 2015 not in found


def test_no_total_lacks_a_part_and_no_share_is_over_100(tmp_path):
    content = blocks()
    content["KnowledgeOfStatusInput MV4"][1][:3] = [-9999, 0, 1e6]
    data = hj.read_data(write(tmp_path, content))
    assert min(series(data, "diagnosed_15plus")) == 2010
    assert min(series(data, "diagnosed")) == 2012
    assert min(series(data, "diagnosed_percent")) == 2013


def test_where_the_data_end(tmp_path):
    def last(content):
        data = hj.read_data(write(tmp_path, content))
        year = data[~data.projected].year.max()
        assert (data.projected == (data.year > year))[data.timing != ""].all()
        return data[~data.projected & (data.indicator == "plhiv")].year.max()

    content = blocks()
    assert last(content) == 2013  # ART is entered as targets from 2014
    del content["ViralSuppressionInput MV4"]
    content["HAARTBySexPerNum MV"] = rows(3, *[[0] * 6] * 3)
    assert last(content) == 2014  # as numbers to the end, in a file of 2015
    content["HAARTBySexPerNum MV"] = rows(3, *[[1] * 6] * 3)
    content["HAARTBySex MV"] = rows(3, *[[0, 40, 50, 60, 60, 60]] * 3)
    assert last(content) == 2013  # as percentages, with the last carried forward


def test_surveys(data):
    name = "prevalence_women_15_19_survey"
    first = data[data.indicator == name].iloc[0]
    assert (first.value, first.lower, first.upper, first.sample_size) == (6, 4, 8, 500)
    assert (first.labels, first.projected) == ("source: survey; survey: First DHS", False)
    assert series(data, name) == {2010: 6, 2013: 7}
    assert series(data, name + "_a_phia") == {2013: 8}
    bare = data[data.indicator == "prevalence_men_15_19_survey"]
    assert bare[["lower", "upper", "sample_size"]].isna().all(axis=None)
    assert data.labels.str.contains("survey: ").sum() == 6


def test_the_version_between_has_plain_sample_sizes(tmp_path):
    older = {"PrevSurveyData MV5": "PrevSurveyData MV4"}
    older |= {f"PrevSurvey{part} MV3": f"PrevSurvey{part} MV2" for part in ("Name", "Year", "Used")}
    found = hj.read_data(write(tmp_path, {older.get(tag, tag): body for tag, body in blocks().items()}))
    assert series(found, "prevalence_women_15_19_survey", "sample_size") == {2010: 500, 2013: 500}


def test_a_sample_size_that_its_bounds_belie_is_left_out(tmp_path):
    content = blocks()
    content["PrevSurveyData MV5"][3 + 37][4] = 50_000
    sizes = series(hj.read_data(write(tmp_path, content)), "prevalence_women_15_19_survey", "sample_size")
    assert np.isnan(sizes[2010])


def test_key_populations(tmp_path):
    data = hj.read_data(write(tmp_path))
    assert series(data, "population_female_sex_workers") == {2012: 800}
    assert series(data, "prevalence_msm") == {2012: 10}
    assert not series(data, "on_art_percent_msm")
    assert "pwid" not in set(data.group)


def test_sites(data):
    assert series(data, "population_msm_15_49") == {2010: 900, 2011: 910, 2015: 920}
    assert series(data, "population_female_sex_workers_15_49_night_workers")[2010] == 500
    assert series(data, "prevalence_msm_port_north") == {2010: 11.5, 2012: 0}
    assert series(data, "prevalence_msm_port_north", "sample_size") == {2010: 400, 2012: 250}
    assert list(data[data.labels == "site: Port, north; number: 2"].value) == [9]
    assert series(data, "prevalence_msm_camelot_inactive") == {2011: 7}
    assert "population: Night workers; site: Café" in set(data.labels)
    assert series(data, "prevalence_15_49_rest_survey") == {2010: 4, 2012: 4.5}


@pytest.mark.parametrize(
    ("types", "names"),
    [
        ("no XML", {"population_msm_15_49", "population_15_49_night_workers"}),
        (made.workset(Night_workers=[3, 5]), {"population_15_49_night_workers"}),
        (made.workset(Night_workers=[1]), {"population_msm_15_49_gth", "population_msm_15_49_night_workers"}),
    ],
)
def test_a_group_is_given_only_where_it_is_sure(tmp_path, types, names):
    assert names <= set(hj.read_data(write(tmp_path, types=types)).indicator)


def test_sites_in_another_layout_are_skipped(tmp_path):
    path = write(tmp_path, sites=made.SITES.replace("Sample size,400,", "Sample size,400,,"))
    data = warned(path, "_surv.csv has sites in a layout .* under 'GTH'")
    assert set(data[data.labels.str.contains("site: ")].group) == {"female_sex_workers"}


def test_a_huge_list_of_sites_is_skipped(tmp_path):
    warned(write(tmp_path, sites=made.SITES + "x,1\n" * 30_000), "_surv.csv is far larger")


def test_a_province_does_not_pass_for_its_country(tmp_path):
    data = hj.read_data([write(tmp_path), write(tmp_path, name="north.pjnz", region="North")])
    assert set(zip(data.area, data.code, strict=True)) == {("Malawi", "MWI"), ("North (Malawi)", "")}


def test_it_joins_other_files(tmp_path, save):
    other = save("code,year,New HIV diagnoses\nMWI,2012,500\n")
    data = hj.read_data([write(tmp_path), other], area="malawi")
    assert {"plhiv", "diagnoses"} <= set(data.indicator)
    assert data.area.nunique() == 1


def test_a_stale_file_says_so(tmp_path):
    path = write(tmp_path, blocks() | {"ProjectionValid MV2": rows(2, [0])})
    warned(path, "results in avalon.PJNZ are stale")
    with pytest.warns(hj.HivjaxWarning, match="stale"):
        assert not read_spectrum(path).valid


@pytest.mark.parametrize(
    ("tag", "lost"),
    [
        ("BigPop MV3", "population"),
        ("KnowledgeOfStatusInput MV4", "diagnosed"),
        ("ViralSuppressionInput MV4", "suppressed"),
        ("PrevSurveyData MV5", "prevalence_women_15_19_survey"),
        ("KeyPops MV", "prevalence_msm"),
    ],
)
def test_an_unknown_version_is_named_and_skipped(tmp_path, tag, lost):
    content, newer = blocks(), tag.split()[0] + " MV9"
    content[newer] = content.pop(tag)
    found = set(warned(write(tmp_path, content), f"<{newer}> is a version .* skipped").indicator)
    assert "plhiv" in found
    assert lost not in found


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda body: [[], *body], "has 57 rows where 56"),
        (lambda body: [row and [0, *row] for row in body], "the 6 numbers"),
        (lambda body: [body[0], body[2], body[1], *body[3:]], "do not add up"),
        (lambda body: [[-cell for cell in row] for row in body], "outside"),
        (lambda body: [row and ["inf", *row[1:]] for row in body], "'inf' for a number"),
    ],
)
def test_a_wrong_layout_gives_no_numbers(tmp_path, change, reason):
    content = blocks("5.57")
    content["OnART MV"] = change(content["OnART MV"])
    assert "on_art" not in set(warned(write(tmp_path, content), f"<OnART MV> .*{reason}").indicator)


def test_results_that_were_never_worked_out_are_not_zeros(tmp_path):
    content = blocks() | {"HIV MV": rows(2, *np.zeros((54, made.N)))}
    assert not {"plhiv", "on_art"} & set(warned(write(tmp_path, content), "no HIV results").indicator)


def test_it_is_known_by_its_contents(tmp_path):
    files = {f"folder/{name.swapcase()}": content for name, content in made.members().items()}
    (path := tmp_path / "download.xlsx").write_bytes(made.zipped(files | {"__MACOSX/._Avalon.DP": b"\0"}))
    assert series(hj.read_data(path), "population_msm_15_49")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a readable PJNZ"),
        (made.zipped(made.members())[:5000], "not a readable PJNZ"),
        (made.zipped({"notes.txt": b""}), "no .DP file"),
        (made.zipped({"a.DP": b"", "b.dp": b""}), "2 .DP files"),
        (made.zipped({"a.DP": b"<FirstYear MV>\n"}), "<FirstYear MV> is a version"),
        (made.zipped({"a.DP": b"\n<a>" * 30_000}), "over 20,000 tags"),
        (made.zipped({"a.DP": b"0" * 1000}, zipfile.ZIP_BZIP2), "not packed as Spectrum packs"),
        (b"PK\x01\x02" * 20_000, "over 10,000 files"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_refusals(tmp_path, content, message):
    (path := tmp_path / "bad.pjnz").write_bytes(content)
    for read in (hj.read_data, read_spectrum):
        with pytest.raises(hj.HivjaxError, match=f"bad.pjnz .*{message}"):
            read(path)


def test_an_oversized_file_is_refused_whatever_size_it_states(tmp_path):
    content = made.zipped({"big.DP": bytes(archive.MAX_UNPACKED + 1)})
    at = content.rindex(b"PK\x01\x02") + 24
    false = content[:at] + struct.pack("<I", 1000) + content[at + 4 :]
    for packed, message in ((content, "limit of 100 MB"), (false, "damaged")):
        (path := tmp_path / "big.PJNZ").write_bytes(packed)
        with pytest.raises(hj.HivjaxError, match=message):
            hj.read_data(path)


def test_the_command_lists_it(path, capsys):
    with pytest.raises(SystemExit) as ended:
        main(["data", str(path)])
    assert not ended.value.code
    assert "Malawi (MWI)" in capsys.readouterr().out


def test_inputs(path):
    inputs = read_spectrum(path)
    now = inputs.sel(year=2012)
    assert (inputs.code, inputs.valid, inputs.last_data_year) == ("MWI", 1, 2013)
    assert all(variable.units for variable in inputs.values())
    for name in RESULTS.keys() & inputs.keys():
        np.testing.assert_allclose(inputs[name].sel(sex="women").T, RESULTS[name][1])
    cell = now.sel(sex="women", age=22, adult_age="25-34", cd4="350-499", art_duration="over 12 months")
    expected = {
        "birth_survival": 0.917,
        "mortality": -np.log(0.894),
        "fertility": 4 * 0.25 / 5,
        "birth_share": 100 / 205,
        "net_migration": 2,
        "incidence_age_ratio": 2.1,
        "incidence_sex_ratio": 1.3,
        "initial_cd4": 0.25,
        "progression": 0.37,
        "hiv_mortality": 0.185,
        "art_mortality": 0.037,
        "art_mortality_trend": 4 if inputs.version >= "6" else 1,
        "art_effect": 0.8,
    }
    assert {name: float(cell[name]) for name in expected} == pytest.approx(expected)
    assert float(now.net_migration.sum()) == pytest.approx(-170)
    assert not inputs.progression.sel(cd4="0-49").any()


def test_an_unknown_input_leaves_the_others(tmp_path):
    content = blocks()
    content["ASFR MV2"] = content.pop("ASFR MV")
    with pytest.warns(hj.HivjaxWarning, match="<ASFR MV2>"):
        inputs = read_spectrum(write(tmp_path, content))
    assert "fertility" not in inputs
    assert "total_fertility" in inputs


@pytest.mark.slow
def test_the_manuals_model_takes_the_inputs_as_parameters(tmp_path, monkeypatch):
    from scipy.linalg import expm

    page = (Path(__file__).parents[2] / "docs" / "spectrum.md").read_text(encoding="utf-8")
    monkeypatch.chdir(write(tmp_path, name="country.PJNZ").parent)
    exec("".join(re.findall(r"```py\n(.*?)```", page, re.DOTALL)), names := {})
    who = {"sex": "men", "adult_age": "35-44"}
    inputs = names["inputs"].sel(who)
    onward, dying = inputs.progression.values, inputs.hiv_mortality.values
    rates = np.diag(onward[:-1], -1) - np.diag(onward + dying)
    found = names["result"]["I"].sel(who).sel(time=10).squeeze()
    np.testing.assert_allclose(found, expm(10 * rates) @ inputs.initial_cd4.values, atol=1e-5)
