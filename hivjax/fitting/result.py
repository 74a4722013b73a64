"""`Fit`: a posterior with its diagnostics, and how it is saved."""

import io
import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.axes import Axis
from hivjax.core.model import Model, require_model
from hivjax.core.parts import Control, finite_number, whole_number
from hivjax.core.values import Value
from hivjax.core.variables import Variable
from hivjax.errors import HivjaxError, HivjaxWarning, import_extra
from hivjax.execution.simulate import simulate
from hivjax.files import write_whole
from hivjax.fitting.diagnostics import Check
from hivjax.names import variable_of
from hivjax.services import service

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2  # which adds axes. A fit with none is saved as 1, which earlier releases open.
FILE = "fit.npz"
_GROUPS = {"posterior": ("chain", "draw"), "prior": ("draw",), "sample_stats": ("chain", "draw")}
_TABLES = ("estimates", "comparison", "curves", "unfixed")
_PLAIN = ("area", "diagnostics", "checks", "errors", "constants")


class PoorFitWarning(HivjaxWarning):
    """One of a fit's `problems`."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. Pass it as `draws=`, with `fit.model` as the model.

    Attributes:
        posterior: Over `chain` and `draw`, as is `sample_stats`. A variable has its axes too if all its cells
            are free; otherwise each free cell has its own name.
        prior: Evenly spaced quantiles of each prior.
        estimates: Each estimated cell's best fit, median, 95 % credible interval, R-hat and effective sample
            sizes.
        comparison: Each datum beside the fitted median and 95 % credible interval, which leaves out
            observation error. `curves` is the same for drawing.
        unfixed: What is not identifiable, from the data's information at the best fit. Values are
            `confounded` if only a combination of them matters, and `unseen` if they barely alter any
            prediction. About a `weak` combination the data say less than a quarter of what the priors do.
        diagnostics: The worst R-hat, effective sample size and so on, by name. `checks` has them in words.
        errors: The names in the posterior that belong to observation error, and not to the model.
        constants: The model's values that were read from the data.
        assumptions: What the model's calibration assumed about the data.
    """

    area: str
    posterior: xr.Dataset
    prior: xr.Dataset
    sample_stats: xr.Dataset
    estimates: pd.DataFrame
    comparison: pd.DataFrame
    curves: pd.DataFrame
    unfixed: pd.DataFrame
    diagnostics: dict[str, Any]
    checks: list[Check]
    errors: tuple[str, ...]
    constants: dict[str, Value]
    fitted_model: Model | None
    assumptions: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """The model at the best fit."""
        if self.fitted_model is None:
            raise HivjaxError(
                "this fit is of your own model, which is not saved; pass it as open_fit's model="
            )
        return self.fitted_model

    @property
    def problems(self) -> list[str]:
        """What is wrong with the fit, in sentences. Empty for a good one."""
        return [check.text for check in self.checks if not check.ok]

    @property
    def draws(self) -> xr.Dataset:
        """The model's fitted values over `draw`, chain after chain, and the constants without that axis."""
        count, columns = self.posterior.sizes["chain"] * self.posterior.sizes["draw"], {}
        for name, array in self.posterior.drop_vars([*self.errors, "chain", "draw"]).items():
            values, attrs = array.values.reshape(count, *array.shape[2:]), {"distribution": "posterior"}
            columns[name] = xr.DataArray(values, array.coords, array.dims[1:], attrs=attrs)
        constants = {n: xr.DataArray(v, attrs={"distribution": "fixed"}) for n, v in self.constants.items()}
        return xr.Dataset(columns | constants, {"draw": np.arange(count)})

    def thin(self, n: int) -> xr.Dataset:
        """`n` of the draws, evenly spaced."""
        draws = self.draws
        n = whole_number(n, "the number of draws", most=draws.sizes["draw"])
        return draws.isel(draw=evenly(draws.sizes["draw"], n)).assign_coords(draw=np.arange(n))

    def starting_at(
        self, time: float, *, until: float | None = None, n: int | None = None
    ) -> tuple[Model, xr.Dataset]:
        """The model from `time` on, and `n` draws (by default all) that hold each state's value then.

        Use it before `optimize`, whose controls would otherwise act in the past too.
        """
        model, draws = self.model, self.draws if n is None else self.thin(n)
        time, until = finite_number(time, "time"), model.span[1] if until is None else until
        then = simulate(model, draws, times=[time], keep=model.states).isel(time=0, drop=True)
        centre = simulate(model, times=[time], keep=model.states).isel(time=0, drop=True)
        least = {state: 0.0 if state in model.system.unsigned else -np.inf for state in model.states}
        later = model.replace(
            span=(time, until),
            initial={s: centre[s].clip(min=least[s]) for s in model.states},
            sources=dict.fromkeys(model.states, f"the best fit at time {time:g}"),
        )
        # A fitted start of one cell would otherwise have the last word over its state's value then.
        draws = draws.drop_vars([n for n in map(str, draws) if n not in least and variable_of(n) in least])
        return later, draws.assign({state: then[state].clip(min=least[state]) for state in model.states})

    def summary(self) -> pd.DataFrame:
        """The estimates, by name."""
        return self.estimates.set_index("name")

    def plot(self, what: str = "data") -> "Figure":
        """The fit over the "data", or the posterior against the "prior"."""
        if what not in ("data", "prior"):
            raise HivjaxError(f"a fit has no figure {what!r}; choose 'data' or 'prior'")
        figures = service("fit_figures")
        return figures.over_data(self) if what == "data" else figures.against_prior(self)

    def to_arviz(self) -> Any:
        """A DataTree for ArviZ 1, or InferenceData for earlier versions."""
        arviz = import_extra("arviz", "arviz")
        observed = {
            name: xr.DataArray(rows["value"].to_numpy(), {f"{name}_year": rows["year"].to_numpy()})
            for name, rows in self.comparison.groupby("indicator", sort=False)
        }
        shuffle = np.random.default_rng(0).permuted  # sorted quantiles would look perfectly correlated
        prior = self.prior.map(lambda each: each.copy(data=shuffle(each.values, axis=0))).expand_dims(
            chain=[0]
        )
        groups = {"posterior": self.posterior, "prior": prior.assign_coords(draw=prior["draw"])}
        groups |= {"sample_stats": self.sample_stats} if self.sample_stats else {}
        groups["observed_data"] = xr.Dataset(observed)
        return arviz.InferenceData(**groups) if arviz.__version__[0] == "0" else xr.DataTree.from_dict(groups)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `fit.npz` in the folder: NumPy arrays and a JSON header, with no pickle.

        A fit of a model with axes is saved in format 2, which needs hivjax 0.4 or later; any other in 1.
        """
        path = Path(folder) / FILE
        if path.exists() and not overwrite:
            raise HivjaxError(f"{path} exists; choose another folder, or pass overwrite=True")
        header = {"format": FORMAT if self.model.axes else 1, "model": _describe(self.model)}
        header |= {key: getattr(self, key) for key in (*_PLAIN, "assumptions")}
        header |= {key: getattr(self, key).to_dict("list") for key in _TABLES}
        header |= {key: list(getattr(self, key)) for key in _GROUPS}
        arrays: dict[str, Any] = {
            f"{key}_{index}": array.values
            for key in _GROUPS
            for index, array in enumerate(getattr(self, key).values())
        }
        text, content = json.dumps(header, default=lambda array: array.values.tolist()), io.BytesIO()
        np.savez(content, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, content.getvalue())
        except OSError as error:
            raise HivjaxError(f"{path} cannot be written ({error.strerror}); choose another folder") from None
        return path

    def __repr__(self) -> str:
        title = f"Fit of {len(self.estimates)} values" + f" to {self.area}" * bool(self.area)
        lines = [f"  {'ok  ' if check.ok else 'POOR'} {check.text}" for check in self.checks]
        lines += [f"  note {each}" for each in self.assumptions]
        return "\n".join([title + ", with problems" * bool(self.problems), *lines])


def evenly(size: int, most: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def open_fit(folder: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open what `Fit.save` or `hivjax fit` wrote. It runs no code, so pass `model` if that is your own."""
    path = Path(folder) if Path(folder).suffix == ".npz" else Path(folder) / FILE
    if not path.is_file():
        raise HivjaxError(f"{folder} holds no {FILE}; give a folder that hivjax fit or Fit.save wrote")
    try:
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if header["format"] > FORMAT:
                raise HivjaxError(f"{path} has format {header['format']}, which is newer; upgrade hivjax")
            parts: dict[str, Any] = {key: header[key] for key in _PLAIN}
            parts |= {key: pd.DataFrame(header[key]) for key in _TABLES}
            saved = header["model"]
            axes = [Axis(name, tuple(labels)) for name, labels in saved.get("axes", {}).items()]
            shaped = {name: Variable.over(name, dims, axes) for name, dims in saved.get("dims", {}).items()}
            for key, dims in _GROUPS.items():
                arrays = {name: stored[f"{key}_{index}"] for index, name in enumerate(header[key])}
                known = {} if key == "sample_stats" else shaped
                parts[key] = xr.Dataset({n: _labelled(a, dims, known.get(n)) for n, a in arrays.items()})
            for values in (parts["constants"], saved["parameters"], saved["initial"]):
                values |= {name: shaped[name].labelled(values[name]) for name in values.keys() & shaped}
            parts |= {
                "checks": [Check(*each) for each in header["checks"]],
                "errors": tuple(header["errors"]),
                "assumptions": tuple(header.get("assumptions", ())),
            }
            coords = {dim: np.arange(parts["posterior"].sizes[dim]) for dim in _GROUPS["posterior"]}
    except HivjaxError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise HivjaxError(f"{path} is damaged, or is no fit; fit again") from None
    parts |= {key: parts[key].assign_coords(coords) for key in ("posterior", "sample_stats")}
    if model is None and saved["catalogue"]:
        model = service("catalogue").get(saved["name"])
    return Fit(fitted_model=None if model is None else _restore(require_model(model), saved), **parts)


def _labelled(array: np.ndarray, dims: tuple[str, ...], variable: Variable | None) -> xr.DataArray:
    variable = variable or Variable("")
    return xr.DataArray(array, variable.coords, (*dims, *variable.dims))


def _describe(model: Model) -> dict[str, Any]:
    """All that `replace` can change without new code."""
    catalogue, variables = service("catalogue"), model.system.values + model.system.controls
    listed = catalogue.get(model.name) if model.name in catalogue.NAMES else None
    axes = {
        "axes": {axis.name: axis.labels for axis in model.axes},
        "dims": {name: each.dims for name, each in variables.items() if each.axes},
    }
    code = ("flows", "running_cost", "terminal_cost", "outputs", "spending")
    rules = {name: start for name, start in model.initial.items() if callable(start)}
    return (
        {
            "name": model.name,
            "catalogue": listed is not None
            and all(getattr(model, key) == getattr(listed, key) for key in code)
            and all(listed.initial.get(name) is rule for name, rule in rules.items()),
            "initial": {name: start for name, start in model.initial.items() if name not in rules},
            "controls": {name: (c.lower, c.upper, c.baseline) for name, c in model.controls.items()},
            "assumed": list(model.assumed),
        }
        | {key: getattr(model, key) for key in ("parameters", "span", "discount", "sources")}
        | (axes if model.axes else {})
    )


def _restore(model: Model, saved: dict[str, Any]) -> Model:
    names = {*model.system.values, *model.controls, *(axis.name for axis in model.axes)}
    for name in {*saved["parameters"], *saved["initial"], *saved["controls"], *saved.get("axes", ())} - names:
        raise HivjaxError(
            f"the fit has {name!r}, which model {model.name!r} lacks; pass the model that was fitted"
        )
    controls = {
        name: Control(*bounds, by=[a for a in model.axes if a.name in saved.get("dims", {}).get(name, ())])
        for name, bounds in saved["controls"].items()
    }
    kept = ("parameters", "initial", "span", "discount", "sources", "assumed")
    return model.replace(controls=controls, **{key: saved[key] for key in kept})
