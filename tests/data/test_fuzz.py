"""Any bytes give a table or one clear line. Set HIVJAX_FUZZ to a number of cases for a longer run."""

import io
import os
import random
import zipfile
from functools import cache

import openpyxl
import pytest

from hivjax.data import read_data
from hivjax.errors import HivjaxError
from hivjax.study.draws_file import read_draws_file

CASES = int(os.environ.get("HIVJAX_FUZZ", "120"))
TABLES = [
    "country,year,plhiv,Prevalence (15–49) (%)\nCôte d’Ivoire,2010,12000,1.5\nTürkiye,2011,<500,0.125\n",
    "New HIV infections (thousands)\nCountry;2010;2010_lower;2010_upper;2011\nKenya;1,5;1;2;3 [2 - 4]\n",
    "area,indicator,sex,age,unit,year,value,lower,upper\nMalawi,prevalence,Female,15-24,%,2020,4.1,3,5\n",
    ",AIDS-related deaths,,\n,Estimate,Low,High\n2010,900,800,1000\n2011,...,,\n",
    "year\tMalawi\tKenya\n2010\t5\t6\n2011\t7\t8\n",
    "year,group,prevalence (%),sample size\n2019,FSW,40.5,300\n2019,MSM,12,250\n",
]
DRAWS = [
    "draw,beta,phi\n1,0.0031,0.125\n2,0.0028,0.215\n",
    'sep=;\ndraw;"I[a,b]";I[c;d]\nx;0,5;1e-3\n;;\ny;NA;2\n',
    "chain,draw,beta\r0,0,1\r0,1,2\r",
    "beta\n1\n2\n",
]
PIECES = [
    *",;\t|\n\r\"' []()<>%-+.0_=/*e\0\x1a\xa0\ufeff\u0301²٣≥",
    *("\r\n", '""', "sep=", "1e999", "9" * 400, "nan", "inf", "True", "2010", "1.234", "1,234", "2010-01-01"),
    *("year", "total", "draw", "low", "value", "age", "sex", "15-49", "50+", "women", "per 100,000", "Kenya"),
]
XML = [
    *('<c r="XFD9"><v>1</v></c>', "<c/>", "<row/>", '<row r="99999999999">', ' t="s"', ' t="b"', ' t="d"'),
    *(' s="99"', "1e999", "-1", "nan", "9" * 400, "&#10;", "&amp;", "<!--", "</row>"),
]


def mutate(rng, text, pieces):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        cuts = [at + 1 for at, char in enumerate(text) if char in ",;\t\n>"]
        at = rng.choice(cuts) if cuts and rng.random() < 0.5 else rng.randint(0, len(text))
        end = at + rng.choice([0, 0, 1, 4, 20])
        new = rng.choice(["", text[at:end] * 2, *rng.choices(pieces, k=4)])
        # Long runs are what a pattern that backtracks, or a quadratic loop, is slow on.
        text = text[:at] + new * (2000 // (len(new) + 1) if rng.random() < 0.06 else 1) + text[end:]
    return text


def damage(rng, content):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randint(0, len(content))
        content[at : at + 1] = rng.randbytes(rng.choice([0, 1, 1, 1, 3]))
    return bytes(content)


def text_file(rng, samples):
    if rng.random() < 0.1:
        start = rng.choice([b"", b"PK\x03\x04", b"\xff\xfe", b"\xef\xbb\xbf", b"sep="])
        return start + rng.randbytes(rng.randrange(200))
    encoding = rng.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "utf-32", "cp1252"])
    content = mutate(rng, rng.choice(samples), PIECES).encode(encoding, "replace")
    return damage(rng, content) if rng.random() < 0.15 else content


@cache
def workbook_parts(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append([float(x) if x.replace(".", "", 1).isdigit() else x for x in line.split(",")])
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist() if "docProps" not in name}


def workbook(rng, samples):
    parts, file = dict(workbook_parts(rng.choice(samples))), io.BytesIO()
    name = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 12])
    parts[name] = mutate(rng, parts[name], XML + PIECES)
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in parts.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return damage(rng, file.getvalue()) if rng.random() < 0.2 else file.getvalue()


@pytest.mark.filterwarnings("ignore::hivjax.errors.HivjaxWarning")
@pytest.mark.parametrize("make", [text_file, workbook])
@pytest.mark.parametrize(("read", "samples"), [(read_data, TABLES), (read_draws_file, DRAWS)])
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path, make, read, samples):
    path, tables = tmp_path / "plhiv.csv", 0
    for seed in range(CASES if make is text_file else CASES // 2):
        path.write_bytes(make(random.Random(seed), samples))
        message = ""
        try:
            read(path)
            tables += 1
        except HivjaxError as error:
            message = str(error)
        except Exception as error:
            error.add_note(f"seed {seed}, kept in {path}")
            raise
        assert "\n" not in message and len(message) < 1500, f"seed {seed}"
    assert tables, "every case was refused, so little was tried"
