"""How `stored/` was written from `stored/given/`, with release 0.2.0 on PYTHONPATH.

It stands for what users have on their disks, so it is never written again. To keep it small, each report and
workbook is left out, since `hivjax report` makes them, and each figure is shrunk. `decay/` and
`given/every_key.toml` are older, from 0.1.0.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
from PIL import Image
from surface import describe

import hivjax as hj

os.chdir(Path(__file__).with_name("stored"))
assert hj.__version__ == "0.2.0" and not Path("surface.json").exists()

for command in (
    "run given/model.py --draws 3 --save all --keep I --keep new_infections --keep prevent --out run",
    "fit given/fit.toml --out fit",
    "plan fit --years 2024:2027 --budget 600 --draws 10 --out plan",
):
    subprocess.run([sys.executable, "-m", "hivjax", *shlex.split(command)], check=True)

model = hj.models.seiat
draws = pd.DataFrame({"beta": [0.9, 1.0, 1.1]}) * model.parameters["beta"]
hj.simulate(model, draws, times=[1, 5], keep=["I"], store="simulation.zarr")
cases = hj.simulate(model, times=[1, 2, 3, 4, 5])["I"].values.round()
fit = hj.fit(
    model,
    {"time": [1, 2, 3, 4, 5], "I": cases},
    free={"beta": hj.Spread(0.5)},
    series={"I": hj.Series("I", sd=0.1)},
    draws=30,
    warmup=100,
    chains=2,
)
fit.save("saved_fit")

entries = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
Path("surface.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
for pattern in ("*/report.html", "*/tables.xlsx", "*/.hivjax.lock"):
    for path in Path().glob(pattern):
        path.unlink()
for path in Path().glob("*/figures/*.png"):
    Image.open(path).resize((16, 12)).save(path)
shutil.rmtree("given/__pycache__", ignore_errors=True)
