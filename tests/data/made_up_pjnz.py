"""A small PJNZ of made-up numbers, laid out as Spectrum lays out its own."""

import csv
import io
import zipfile

import numpy as np

YEARS = range(2010, 2016)
N = len(YEARS)
# Over (men and women, age, year). No two cells are alike, so a shifted row or column shows.
POPULATION = 5000.0 + np.add.outer(np.add.outer([0, 700], -40 * np.arange(81)), 13 * np.arange(N))
PLHIV = POPULATION * np.array([0.04, 0.06])[:, None, None]
RESULTS = {
    "population": POPULATION,
    "plhiv": PLHIV,
    "new_infections": PLHIV / 20,
    "aids_deaths": PLHIV / 50,
    "on_art": PLHIV / 2,
}
DIAGNOSED = np.array([PLHIV[:, :15].sum((0, 1)), PLHIV[0, 15:].sum(0), PLHIV[1, 15:].sum(0)]) * 0.8
SITES = """\
==========
POPULATION SIZES for:,Avalon
==========
,2010,2011,2015
GTH,900,910,920
Night workers,500,510,520
Rest,70000,71000,72000
TOTAL,71400,72420,73440

SURVEILLANCE DATA for:,Avalon
GTH
----------
Active(Y/N),,2010.0,2011.0,2012.0
----------
     Y,"Port, north (%)  (% HIV+)",11.5,,0.0
,       Sample size,400,,250
     Y,"Port, north  (% HIV+)",9.0,,
,       Sample size,100,,
     N,Camelot  (% HIV+),,7.0,
,       Sample size,,,
Night workers
Active(Y/N),,2010.0,2011.0,2012.0
     Y,Café  (% HIV+),,21.0,
,       Sample size,,150,

SURVEY DATA for:,Avalon
GTH,NO SURVEY DATA
Rest
,2012,2010
% HIV,4.5,4.0
       N,3000,2000
Std error,1.0,1.0
Active?,Yes,Yes
"""


def workset(**flags):
    def one(name, indices):
        on = "".join(f'<void index="{index}"><boolean>true</boolean></void>' for index in indices)
        return (
            f'<object><void property="name"><string>{name.replace("_", " ")}</string></void>'
            f'<void property="specSubPop"> <array class="boolean" length="9">{on}</array></void></object>'
        )

    return "<java>" + "".join(one(*each) for each in flags.items()) + "</java>"


def rows(first, *values):
    """A block's rows after its tag, each from its first column of data."""
    return [[] for _ in range(first - 1)] + [list(row) for row in values]


def flat(values):
    return values.reshape(-1, values.shape[-1]).tolist()


def in_threes(values):
    return flat(np.stack([values.sum(0), *values], axis=1))


def with_total(by_age):
    bands = np.stack([by_age[:, age : age + 5].sum(1) for age in range(0, 81, 5)], axis=1)
    return np.concatenate([by_age.sum(1, keepdims=True), bands], axis=1)


def survey(percent, scale):
    strata = [[0, 0, 0, 0, 0] for _ in range(51)]
    strata[17 + 2] = [0, -100, -100, -100, -scale]
    strata[17 + 3] = [0, 2, 0, 0, 0]
    strata[34 + 3] = [0, percent, percent - 2, percent + 2, 500 * scale]
    return [[], *strata]


def blocks(version="6.30"):
    """Those of version 5 or of version 6."""
    new = version >= "6"
    year, by_cd4 = np.ones(N), np.arange(1, 57).reshape(2, 28) / 100
    urban_rural = np.zeros((162, N)).tolist()
    men, women = POPULATION.tolist()
    names = ["First DHS", "Second DHS", "A PHIA", "Prevalence survey 4"]
    surveys = [row for percent in (6, 7, 8) for row in survey(percent, 1 if new else 100)]
    loads = [[-9999] * N, [0, 200, 200, 200, -9999, -9999], [0, 180, 180, 180, -9999, -9999]] * 3
    detail = "MV3" if new else "MV"
    common = {
        "FirstYear MV2": rows(2, [YEARS[0]]),
        "FinalYear MV2": rows(2, [YEARS[-1]]),
        "ProjectionValid MV2": rows(2, [1]),
        "ValidVers MV": rows(2, [version]),
        "ValidDate MV": rows(2, [42156.5]),  # June 2015
        "HIV MV": rows(2, *in_threes(with_total(PLHIV))),
        "NewInfections MV": rows(2, *in_threes(with_total(RESULTS["new_infections"]))),
        "OnART MV": rows(2, *in_threes(with_total(RESULTS["on_art"]))),
        "AIDSDeaths MV2": rows(3, *flat(with_total(RESULTS["aids_deaths"]))),
        "HIVBySingleAge MV2": rows(3, *flat(PLHIV)),
        "AidsDeathsByAge MV2": rows(3, *flat(RESULTS["aids_deaths"])),
        "HAARTBySex MV": rows(3, 0 * year, [0, 100, 110, 120, 80, 90], [0, 200, 210, 220, 80, 90]),
        "HAARTBySexPerNum MV": rows(3, 0 * year, *[[0, 0, 0, 0, 1, 1]] * 2),
        f"PrevSurveyData {'MV5' if new else 'MV3'}": rows(3, *surveys, [], *[[0] * 5] * 51),
        f"PrevS{'u' if new else 'U'}rveyName {detail}": rows(2, names),
        f"PrevSurveyYear {detail}": rows(2, [2010, 2013, 2013, 1990]),
        f"PrevSurveyUsed {detail}": rows(2, [1, 1, 1, 0]),
        "SurvRate MV2": rows(3, *np.outer(0.999 - np.arange(164) / 1000, year)),
        "TFR MV": rows(2, 4 * year),
        "ASFR MV": rows(2, [0], *np.outer([10, 25, 25, 20, 10, 7, 3], year)),
        "SexBirthRatio MV": rows(2, 105 * year),
        "MigrRate MV2": rows(4, -340 * year, [], 170 * year),
        "MigrAgeDist MV2": rows(3, *np.full((34, N), 100 / 17)),
        "DistOfHIV MV2": rows(3, *np.outer(np.arange(34) / 10, year)),
        "HIVSexRatio MV": rows(3 if new else 2, 1.3 * year),
        "AdultDistNewInfectionsCD4 MV": rows(3, *[[60, 25, 10, 5, 0, 0, 0] * 4] * 2),
        "AdultAnnRateProgressLowerCD4 MV": rows(3, *by_cd4),
        "AdultMortByCD4NoART MV": rows(3, *by_cd4 / 2),
        "AdultMortByCD4WithART0to6 MV2": rows(2, *by_cd4 / 4),
        "AdultMortByCD4WithART7to12 MV2": rows(2, *by_cd4 / 5),
        "AdultMortByCD4WithARTGt12 MV2": rows(2, *by_cd4 / 10),
        "AdultInfectReduc MV": rows(2, [0.8]),
    }
    if not new:
        return common | {
            "BigPop MV2": rows(3, *men, *urban_rural, *women, *urban_rural),
            "KnowledgeOfStatusInput MV3": rows(2, *(["", *row] for row in DIAGNOSED)),
            "ViralSuppressionInput MV3": rows(2, *(["", *row, *[-9999] * 10] for row in loads)),
        }
    return common | {
        "BigPop MV3": rows(3, *men, *women),
        "OnARTBySingleAge MV": rows(2, *in_threes(RESULTS["on_art"])),
        "NewInfectionsBySingleAge MV": rows(2, *in_threes(RESULTS["new_infections"])),
        "KnowledgeOfStatusInput MV4": rows(2, *DIAGNOSED),
        "ViralSuppressionInput MV4": rows(2, *loads),
        "MortalityRates MV2": rows(2, 1.5 * year, 2 * year),
        "MortalityRatesMultiplier MV": rows(2, [2]),
        "KeyPops MV": rows(2, [800, 600, 0, 0], [0.3, 0.1, 0, 0], [0.7, 0, 0, 0], [20, 5, 0, 0]),
        "KeyPopsYear MV": rows(2, [2012]),
    }


def tagged(content):
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["Tag", "Description", "Notes", "Data"])
    for tag, body in content.items():
        writer.writerows([[f"<{tag}>", ""], *(["", "", "", *row, "", ""] for row in body), ["<End>", ""], []])
    return text.getvalue().encode("utf-8-sig")


def members(content=None, country=454, region="", sites=SITES, types=None):
    about = {
        "Projection Parameters": rows(2, [country]),
        "Projection Parameters - Subnational Region Name2": rows(2, [region], [0]),
    }
    return {
        "Avalon.DP": tagged(content or blocks()),
        "Avalon.PJN": tagged(about),
        "Avalon_surv.csv": sites.encode("cp1252"),
        "Avalon.xml": (types or workset(GTH=[1], Night_workers=[3], Rest=[0])).encode(),
    }


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method, compresslevel=1) as archive:
        for name, content in files.items():
            with archive.open(name, "w") as member:  # with a fixed date, so that a seed gives one file
                member.write(content)
    return packed.getvalue()


def write(folder, content=None, name="avalon.PJNZ", **options):
    path = folder / name
    path.write_bytes(zipped(members(content, **options)))
    return path
