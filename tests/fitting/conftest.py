from pathlib import Path

import pytest

import hivjax as hj


@pytest.fixture(scope="session")
def decay():
    """I(t) = 1000 exp(-c p t)."""
    return hj.Model(
        name="decay",
        flows=lambda t, x, u, p: {"loss": hj.Flow("I", None, p.c * p.p * x.I)},
        initial={"I": 1000},
        parameters={"c": 0.2, "p": 1.0},
        span=(0, 10),
    )


@pytest.fixture(scope="session")
def line():
    """X(t) = X(0) + slope t, so that normal priors and errors give a normal posterior in closed form."""
    return hj.Model(
        name="line",
        flows=lambda t, x, u, p: {"gain": hj.Flow(None, "X", p.slope)},
        initial={"X": 100},
        parameters={"slope": 2.0},
        span=(0, 8),
    )


@pytest.fixture(scope="session")
def country():
    return hj.fit(hj.models.national, hj.models.SIMULATED_COUNTRY, method="laplace", draws=400, starts=2)


@pytest.fixture(scope="session")
def published_files():
    folder = Path(__file__).parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published files are not in ../shared/data")
    names = ("unaids/HIV2025Estimates_ByYear.csv", "unaids/HIV-Test-&-Treat_ByYear.csv")
    return [folder / name for name in (*names, "worldbank/API_SP.POP.TOTL_DS2_en_csv_v2_85.csv")]
