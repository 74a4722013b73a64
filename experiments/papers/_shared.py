"""What the five scripts share: the command line, the output folder, and one kind of figure."""

import argparse
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import hivjax as hj

OUTPUT = Path(__file__).resolve().parent.parent / "output" / "papers"
POINTS = 401  # output times in every simulation: each other number of them would be compiled again
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#000000")
_DASHES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Folder:
    path: Path

    def table(self, name: str, table: pd.DataFrame) -> None:
        table.to_csv(self.path / f"{name}.csv", float_format="%.10g")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.path / f"{name}.png", dpi=120)

    def values(self, rows: Mapping[str, tuple[float | None, float | xr.DataArray]]) -> None:
        """Single numbers by name, each as (printed, ours). None stands for one the paper does not print."""
        pairs = {name: (printed, float(ours)) for name, (printed, ours) in rows.items()}
        table = pd.DataFrame.from_dict(pairs, orient="index", columns=["printed", "ours"])
        self.table("values", table.rename_axis("quantity"))


def run(papers: Mapping[str, Callable[[Folder], None]]) -> None:
    parser = argparse.ArgumentParser(description=f"Redo the tables and figures of {', '.join(papers)}.")
    parser.add_argument("folder", nargs="?", type=Path, default=OUTPUT, help="default: %(default)s")
    folder = parser.parse_args().folder
    # A member that failed or did not converge is only a warning, and its numbers must not reach a table.
    warnings.simplefilter("error", hj.HivjaxWarning)
    for name, redo in papers.items():
        try:
            (folder / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make {folder / name} ({error.strerror}); give another folder")
        redo(Folder(folder / name))
        print(folder / name, flush=True)


def vary(model: hj.Model, name: str, values: Sequence[float]) -> xr.Dataset:
    """The uncontrolled model for each value of one parameter or state, labelled along `draw`."""
    start, end = model.span
    times = [start + (end - start) * step / (POINTS - 1) for step in range(POINTS)]
    return hj.simulate(model, {name: values}, times=times).assign_coords(
        draw=[f"{name} = {value:g}" for value in values]
    )


def curves(panels: Mapping[str, xr.DataArray], *, columns: int = 3, log: bool = False) -> Figure:
    """A panel for each title, with a line over time for each label on the array's other dimension."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.7 * columns, 2.8 * rows), layout="constrained")
    for place, (title, values) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        lines = values.transpose(..., "time")
        for index, (label, line) in enumerate(zip(lines[lines.dims[0]].values, lines, strict=True)):
            axes.plot(lines["time"], line, _DASHES[index % 4], color=_COLOURS[index % 8], label=label)
        axes.set(xlabel=f"time ({lines['time'].attrs['units']})", yscale="log" if log else "linear")
        axes.set_ylabel(values.attrs.get("units", ""))
        if not lines.any():
            axes.set_ylim(-0.05, 1)
        axes.set_title(title, loc="left", fontsize=10)
        axes.legend(fontsize=8, framealpha=0.6)
    return figure


def controls(result: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    """One member's controls as one panel of `curves`."""
    return result[list(names)].to_dataarray().assign_attrs(units="control")
