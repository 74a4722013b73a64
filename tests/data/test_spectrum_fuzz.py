"""Any bytes give a table or a clear error. The benchmark `readers` times them."""

import random

import numpy as np
import pytest

import hivjax as hj
from hivjax.data import read_spectrum

from . import made_up_pjnz as made

pytestmark = pytest.mark.filterwarnings("ignore::hivjax.HivjaxWarning", "error::RuntimeWarning")

CELLS = [
    *("", " ", "0", "1", "-1", "-100", "-9999", "100.5", "1e308", "1e-320", "nan", "-inf", "1,5", "1_0"),
    *("2013", "1900", "2200", "2012.5", '"', "\0", "\r", "\n", "<End>", "٣", "women", "15-49", "a; b: c"),
]


def mutate_bytes(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 3, 20])):
        # A zip's directory is at its end.
        at = max(0, len(content) - rng.randrange(1 + rng.choice([300, len(content)])))
        end = at + rng.choice([1, 1, 4, 200, len(content)])
        content[at:end] = rng.choice([rng.randbytes(len(content[at:end])), b"", content[at:end] * 2])
    return bytes(content)


def mutate_rows(rng, body):
    row = rng.choice([row for row in body if row] or [[""]])
    at, cell = rng.randrange(len(row)), rng.choice(CELLS)
    match rng.randrange(8):
        case 0:
            body.insert(rng.randrange(len(body) + 1), list(row))
        case 1:
            del body[rng.randrange(len(body) + 1) :]
        case 2:
            rng.shuffle(body)
        case 3:
            body[:] = [[cell] * len(each) for each in body]
        case 4:
            row[at : at + 1] = rng.choice([[], [cell, cell]])
        case _:
            row[at] = cell


def generate(rng):
    content = made.blocks(rng.choice(["5.57", "6.30"]))
    kind = rng.choice(["noise", "zip", "member", "sites", "tags", "blocks", "blocks", "blocks"])
    for tag in rng.sample(list(content), rng.choice([1, 3, 8])):
        if kind == "blocks":
            mutate_rows(rng, content[tag])
        elif kind == "tags":
            content[rng.choice([*content, f"{tag.split()[0]} MV{rng.randrange(6)}"])] = content.pop(tag, [])
    files = made.members(content)
    if kind == "sites":
        lines = [line.split(",") for line in made.SITES.splitlines()]
        for _ in range(rng.choice([1, 2, 5])):
            mutate_rows(rng, lines)
        files["Avalon_surv.csv"] = "\n".join(map(",".join, lines)).encode()
    if kind == "member":
        name = rng.choice(list(files))
        files[name] = mutate_bytes(rng, files[name])
    if kind == "noise":
        return rng.choice([b"", b"PK\x03\x04"]) + rng.randbytes(rng.randrange(500))
    return mutate_bytes(rng, made.zipped(files)) if kind == "zip" else made.zipped(files)


def check(seed, path):
    path.write_bytes(generate(random.Random(seed)))
    for read in (hj.read_data, read_spectrum):
        try:
            found = read(path)
        except hj.HivjaxError as error:
            assert path.name in str(error) and "; " in str(error) and "\n" not in str(error)
            assert "disagree" not in str(error) and "impossible" not in str(error)
        else:
            if read is hj.read_data:
                assert np.isfinite(found.value).all() and (found.value >= 0).all()
                assert (found[found.unit == "%"].value <= 100).all()
                assert set(found[found.indicator == found.measure].labels) <= {""}
            else:
                assert not any(np.isinf(values.values).any() for values in found.values())


@pytest.mark.parametrize(
    "seeds", [range(50), pytest.param(range(50, 1000), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_table_or_a_clear_error(tmp_path, seeds):
    for seed in seeds:
        check(seed, tmp_path / f"seed{seed}.PJNZ")
