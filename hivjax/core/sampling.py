"""Drawing parameters and starting values."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core import checks
from hivjax.core.estimates import Estimate
from hivjax.core.model import Model, require_model
from hivjax.core.parts import Spread, finite_number, whole_number
from hivjax.core.values import cells_of
from hivjax.errors import HivjaxError, suggest
from hivjax.names import variable_of

DESIGNS = ("lhs", "sobol", "random")
MAX_DRAWS = 20_000_000
_MOST_NUMBERS = 2_000_000_000
DEFAULT_SPREAD = Spread(0.25)


def sample(
    model: Model,
    n: int,
    seed: int = 0,
    *,
    design: str = "lhs",
    uncertainty: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Draw `n` parameter sets, as a Dataset over `draw`.

    Args:
        design: "lhs" (Latin hypercube), "sobol" (best with `n` a power of two) or "random".
        uncertainty: By parameter or state: `(low, high)`, `Spread` or a NumPyro distribution, which may be
            discrete, truncated, transformed or a mixture. It replaces the model's own. With neither, each
            parameter in the flows is assumed uniform within ±25 %, and cost weights and switch times stay
            fixed. Each cell of a name with axes is drawn by itself; `treat[FSW]` names one.

    A name's draws depend on the seed and that name alone, so making one more uncertain changes no other.
    """
    n, seed = whole_number(n, "the number of draws", most=MAX_DRAWS), whole_number(seed, "seed", least=0)
    if design not in DESIGNS:
        raise HivjaxError(f"unknown design {design!r}; {suggest(design, DESIGNS)}")
    uncertain = resolve_uncertainty(require_model(model), uncertainty)
    known = model.system.values
    if n * len(uncertain) > _MOST_NUMBERS:
        raise HivjaxError(
            f"{n:,} draws of {len(uncertain):,} values are past the limit of {_MOST_NUMBERS:,} numbers; "
            "ask for fewer draws, or name fewer values in uncertainty"
        )
    points = sobol_points(known.size, n, seed) if design == "sobol" else None
    columns = {}
    for name, distribution in uncertain.items():
        levels = _levels(name, n, seed, design) if points is None else points[:, known.index[name]]
        columns[name] = quantiles(model, name, distribution, levels)
    variables = known.gather(columns, ["draw"])
    for name, array in variables.items():
        priors = {
            id(uncertain[cell]): uncertain[cell] for cell in (known[name].cells if name in known else [name])
        }
        described = "; ".join(dict.fromkeys(map(describe, priors.values())))
        array.attrs = {"distribution": described, "units": model.units.get(variable_of(name), "")}
    attrs = {"model": model.name, "seed": seed, "design": design}
    return xr.Dataset(variables, {"draw": np.arange(n)}, attrs)


def resolve_uncertainty(model: Model, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The uncertainty in force, by cell: the one given, or else the model's, or else the assumed default."""
    system = model.system
    uncertain = dict(model.uncertainty) if given is None else checks.mapping(given, "uncertainty")
    if given is None and not uncertain:
        # A quarter of a calendar year is no sensible default for a switch time.
        read = [name for name in system.parameters if name in system.functions.rates.reads]
        uncertain = {name: DEFAULT_SPREAD for name in read if name not in system.switches.moved_by}
    for name in uncertain:
        if system.values.select(name) is None:
            raise HivjaxError(
                f"uncertainty names unknown parameter or state {name!r}; {suggest(name, system.values)}"
            )
    if not uncertain:
        raise HivjaxError(
            f"nothing in model {model.name!r} is uncertain; pass uncertainty={{name: (low, high)}}"
        )
    return system.values.expand(uncertain, "uncertainty", "parameter or state")


def quantiles(model: Model, name: str, distribution: Any, levels: np.ndarray) -> np.ndarray:
    """The values of `name` at probability `levels`."""
    if isinstance(distribution, Estimate):
        return distribution.quantiles(levels)
    if isinstance(distribution, Spread):
        known, variable = model.system.values, variable_of(name)
        own = cells_of(model.parameters.get(variable, model.initial.get(variable)), known[variable])
        centre = own[known.index[name] - known.rows(variable).start]
        if np.isnan(centre):
            raise HivjaxError(f"the start of {name!r} is a function, so it has no spread; give (low, high)")
        return centre * (1 + distribution.fraction * (2 * levels - 1))
    if isinstance(distribution, tuple | list) and len(distribution) == 2:
        low, high = (finite_number(bound, f"a bound of {name!r}") for bound in distribution)
        if low > high:
            raise HivjaxError(f"the bounds of {name!r} are crossed: {low:g} > {high:g}; swap them")
        return low + (high - low) * levels
    if (
        isinstance(distribution, tuple | list)
        or not hasattr(distribution, "icdf")
        or distribution.shape() != ()
    ):
        raise HivjaxError(
            f"the uncertainty of {name!r} is {distribution!r}; "
            "give a scalar NumPyro distribution, (low, high) or Spread(fraction)"
        )
    from hivjax.core.quantiles import NoQuantilesError, inverse_cdf  # NumPyro is slow to import

    try:
        values = inverse_cdf(distribution, np.clip(levels, 1e-15, 1 - 1e-15))
    except NoQuantilesError as error:
        raise HivjaxError(f"the {type(distribution).__name__} distribution of {name!r} {error}") from None
    if not np.isfinite(values).all():
        raise HivjaxError(
            f"the distribution of {name!r} gives values that are not finite; check its arguments"
        )
    return values


def describe(distribution: Any) -> str:
    if isinstance(distribution, Estimate):
        return f"from {distribution.low:g} to {distribution.high:g}, with median {distribution.value:g}"
    if isinstance(distribution, Spread):
        return f"uniform within ±{100 * distribution.fraction:g} %"
    if isinstance(distribution, tuple | list):
        return f"uniform from {distribution[0]:g} to {distribution[1]:g}"
    shown = {name: getattr(distribution, name, None) for name in distribution.arg_constraints}
    arguments = [f"{name}={_numbers(v)}" for name, v in shown.items() if v is not None and np.ndim(v) <= 1]
    return f"{type(distribution).__name__}({', '.join(arguments)})"


def _numbers(values: Any) -> str:
    listed = ", ".join(f"{float(value):g}" for value in np.ravel(values)[:12])
    return f"[{listed}{', ...' * (np.size(values) > 12)}]" if np.ndim(values) else listed


def _levels(name: str, n: int, seed: int, design: str) -> np.ndarray:
    generator = np.random.default_rng([seed, *hashlib.sha256(name.encode()).digest()])
    jitter = generator.random(n)
    return jitter if design == "random" else (generator.permutation(n) + jitter) / n


def sobol_points(dimensions: int, n: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    if dimensions > qmc.Sobol.MAXDIM:
        raise HivjaxError(f"a Sobol design takes {qmc.Sobol.MAXDIM:,} values, not {dimensions:,}; use 'lhs'")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # the docstring gives that advice
        return qmc.Sobol(dimensions, rng=seed).random(n)
