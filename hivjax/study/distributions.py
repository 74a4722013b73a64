"""A distribution, as a study file writes it."""

import inspect
from typing import Any

import numpy as np

from hivjax.core.parts import Spread, finite_number
from hivjax.errors import HivjaxError, suggest

# NumPyro's defaults for these suit no model, so leaving one out is far likelier a slip.
_NO_DEFAULT = ("loc", "scale", "total_count")
_LISTS = ("probs", "logits", "cutpoints")


def distribution(name: str, spec: Any) -> Any:
    """From `[low, high]`, `{spread = 0.25}` or `{distribution = "Gamma", concentration = 2, rate = 4}`."""
    if isinstance(spec, list) and len(spec) == 2:
        low, high = (finite_number(bound, f"a bound of {name!r}") for bound in spec)
        if low > high:
            raise HivjaxError(f"the bounds of {name!r} are crossed: {low:g} > {high:g}; swap them")
        return low, high
    if isinstance(spec, dict) and set(spec) == {"spread"}:
        return Spread(spec["spread"])
    if not isinstance(spec, dict) or not isinstance(spec.get("distribution"), str):
        raise HivjaxError(
            f"the distribution of {name!r} is {spec!r}; write [low, high], {{spread = 0.25}} "
            'or {distribution = "Normal", loc = 1, scale = 0.1}'
        )
    return _numpyro_distribution(name, **spec)


def _numpyro_distribution(name: str, /, distribution: str, **arguments: Any) -> Any:
    from numpyro import distributions, validation_enabled

    known = [each for each in distributions.__all__ if each[0].isupper()]
    if distribution not in known:
        raise HivjaxError(
            f"NumPyro has no distribution {distribution!r} for {name!r}; {suggest(distribution, known)}"
        )
    make = getattr(distributions, distribution)
    signature = inspect.signature(make.__init__ if inspect.isclass(make) else make)
    takes = [each for each in signature.parameters if each not in ("self", "validate_args")]
    for key in arguments.keys() - set(takes):
        raise HivjaxError(
            f"{distribution} (for {name!r}) has no argument {key!r}; it takes {', '.join(takes)}"
        )
    if lacking := [key for key in takes if key not in arguments and (key in _NO_DEFAULT or not arguments)]:
        raise HivjaxError(
            f"{distribution} (for {name!r}) needs {' and '.join(lacking)}; it takes {', '.join(takes)}"
        )
    numbers = {key: _argument(name, key, value) for key, value in arguments.items()}
    if np.any(numbers.get("low", -np.inf) >= numbers.get("high", np.inf)):
        raise HivjaxError(f"the bounds of {name!r} are crossed; give a low that is below high")
    try:
        with validation_enabled():
            made: Any = make(**numbers)
        if made.shape() != ():
            raise ValueError("they describe more than one number")
    except (TypeError, ValueError, AssertionError, AttributeError, IndexError) as error:
        raise HivjaxError(
            f"{distribution} (for {name!r}) refuses its arguments ({error}); it takes {', '.join(takes)}"
        ) from None
    return made


def _argument(name: str, key: str, value: Any) -> Any:
    """A number, the list of a categorical's probabilities, or the distribution that another is built on."""
    if key == "base_dist":
        if not (isinstance(value, dict) and isinstance(value.get("distribution"), str)):
            raise HivjaxError(
                f'base_dist of {name!r} is {value!r}; write {{distribution = "Poisson", rate = 2}}'
            )
        return _numpyro_distribution(name, **value)
    if key in _LISTS and isinstance(value, list):
        return np.array([finite_number(each, f"one of the {key} of {name!r}") for each in value])
    return finite_number(value, f"{key} of {name!r}")
