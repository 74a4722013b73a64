"""What the fitting experiments share: the downloaded files, and a record of time."""

import argparse
import contextlib
import time
import warnings
from pathlib import Path

import hivjax as hj

OUTPUT = Path(__file__).parent / "output"
FILES = (
    "unaids/HIV2025Estimates_ByYear.csv",
    "unaids/HIV-Test-&-Treat_ByYear.csv",
    "worldbank/API_SP.POP.TOTL_DS2_en_csv_v2_85.csv",
)
EUROPE = "Western and central Europe and North America"
# The World Bank has no rows for UNAIDS regions. These are round, assumed figures: the population only sets
# the share who are susceptible, which is above 0.96 in every region.
REGIONS = {
    EUROPE: 1.0e9,
    "Asia and the Pacific": 4.3e9,
    "Caribbean": 4e7,
    "Eastern Europe and central Asia": 3e8,
    "Eastern and southern Africa": 6e8,
    "Latin America": 6e8,
    "Middle East and North Africa": 6e8,
    "Western and central Africa": 6e8,
}


def options(description):
    """A parser of the options that every script takes."""
    parser = argparse.ArgumentParser(description=description)
    default = Path(__file__).parents[2] / "shared" / "data"
    parser.add_argument(
        "--data", type=Path, default=default, help=f"the folder that holds {', '.join(FILES)}"
    )
    parser.add_argument("--area", action="append", help="fit this area only; repeatable")
    return parser


def read(description, parser=None):
    """The data by area, for the areas asked for, or else all that have estimates."""
    parser = parser or options(description)
    arguments = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", hj.HivjaxWarning)  # each fit's problems go in the tables
    try:
        data = hj.read_data([arguments.data / name for name in FILES], arguments.area)
    except hj.HivjaxError as error:
        parser.error(f"{error} (docs/national.md says where to download the files)")
    return {area: rows for area, rows in data.groupby("area") if (rows["indicator"] == "plhiv").any()}


def placed(model, area):
    """The model with a population, if the area is a region."""
    return model.replace(parameters={"population": REGIONS[area]}) if area in REGIONS else model


def national(area):
    return placed(hj.models.national, area)


@contextlib.contextmanager
def timed():
    """Yields a dict that holds the wall and CPU seconds once the block ends."""
    seconds, wall, cpu = {}, time.perf_counter(), time.process_time()
    yield seconds
    seconds.update(
        wall_seconds=round(time.perf_counter() - wall, 1), cpu_seconds=round(time.process_time() - cpu, 1)
    )
