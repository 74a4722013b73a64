"""Reading from a trace how its results change with time alone: when they jump, and how soon they can turn."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from hivjax.compiler.interpreter import evaluate, in_precision, part
from hivjax.compiler.origins import CORNERS, Origin, joint, reads_floats, truncates

TESTS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign"}
ROUNDINGS = {"floor", "ceil", "round", "rem"}
_SATURATING = {"exp", "exp2", "expm1", "logistic", "tanh", "erf", "erfc", "cosh", "sinh", "atan"}
_PERIODIC = {"sin", "cos", "tan"}
_POWERS = {"pow", "integer_pow"}
_HIGH_POWER = 5  # a lower power of a smooth curve is as easy to see as the curve is
_E_FOLDS = 2.0  # that a step may always cover
_SHORTFALL = 1e-4  # of the way to a corner, which a parabola only estimates


def operands_of(traced: ClosedJaxpr, equations: Sequence[JaxprEqn]) -> Callable[..., list[list[jax.Array]]]:
    """A function of time and the parameters that gives each of these equations' inputs, then its result."""
    groups = [[*equation.invars, equation.outvars[0]] for equation in equations]
    needed = part(traced, [atom for group in groups for atom in group])

    def operands(t: jax.Array, p: Sequence[Any]) -> list[list[jax.Array]]:
        unread = [t] * (len(traced.in_avals) - 1 - len(p))
        values = iter(evaluate(needed, [t, *unread, *p], in_precision(t.dtype)))
        return [[jnp.asarray(next(values), t.dtype) for _ in group] for group in groups]

    return operands


def is_jump(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return (name in TESTS | ROUNDINGS and reads_floats(equation)) or truncates(equation)


class Jumps:
    """The tests and roundings of time in a flat trace. `curved` ones must be searched for."""

    def __init__(self, traced: ClosedJaxpr, origin: Callable[[Any], Origin]) -> None:
        groups: dict[tuple[bool, bool], list[JaxprEqn]] = {}
        for equation in filter(is_jump, traced.eqns):
            if (found := joint([*map(origin, equation.invars)])).is_forcing:
                groups.setdefault((found.on_parameters, is_linear(equation, found)), []).append(equation)
        self.present = bool(groups)
        self.curved = groups.get((False, False), [])
        self._regimes = operands_of(traced, self.curved)
        self._fixed, self._moving = (
            operands_of(traced, groups.get((each, True), [])) for each in (False, True)
        )

    def roots(self, p: Sequence[Any], *, moving: bool) -> jax.Array:
        """When the linear tests change: those that read parameters, or the rest. Differentiable."""
        operands, zero = self._moving if moving else self._fixed, jnp.zeros((), jnp.result_type(*p, float))

        def levels(t: jax.Array) -> jax.Array:
            return _joined([functools.reduce(jnp.subtract, each[:-1]) for each in operands(t, p)], t.dtype)

        at_zero, slope = jax.jvp(levels, (zero,), (zero + 1,))
        return jnp.where(slope == 0, jnp.inf, -at_zero / jnp.where(slope == 0, 1, slope))

    def regime(self, t: jax.Array) -> jax.Array:
        """Numbers that change whenever a curved test or a rounding does."""
        pairs = zip(self.curved, self._regimes(t, ()), strict=True)
        return _joined([_regime(equation.primitive.name, *values) for equation, values in pairs], t.dtype)


def is_linear(equation: JaxprEqn, operands: Origin) -> bool:
    return equation.primitive.name in TESTS and operands.degree == 1


def _regime(name: str, *values: jax.Array) -> jax.Array:
    return jnp.floor(values[0] / values[1]) if name == "rem" else values[-1]


class Turns:
    """How far ahead a flat trace's functions of time can be trusted to hold no surprise.

    Error control sees only what its stages land on, and a pulse may lie between them. But a narrow pulse is
    made by a sharp function of something broad, such as `exp` of a parabola or `maximum` of a line. So it is
    the arguments of those functions that are watched, and a step ends before any could reach a sharp part.
    """

    def __init__(self, traced: ClosedJaxpr, origin: Callable[[Any], Origin]) -> None:
        def is_sharp(equation: JaxprEqn) -> bool:
            name, found = equation.primitive.name, joint([*map(origin, equation.invars)])
            high = name in _POWERS and abs(equation.params.get("y", np.inf)) >= _HIGH_POWER
            sharp = high or name in CORNERS | _SATURATING | _PERIODIC
            return sharp and found.is_forcing and not found.hidden and reads_floats(equation)

        self._equations = list(filter(is_sharp, traced.eqns))
        self._operands = operands_of(traced, self._equations)
        self._origins = [joint([*map(origin, each.invars)]) for each in self._equations]

    def __bool__(self) -> bool:
        return bool(self._equations)

    def reach(self, t: jax.Array, p: Sequence[Any], sliver: jax.Array) -> jax.Array:
        """The longest safe step from `t`.

        A rate's derivative by a parameter jumps at a corner that the parameter moves, and error control
        cannot see that. So steps end just short of such a corner, and one of a few `sliver`s crosses it.
        """

        def with_slopes(t: jax.Array) -> Any:
            return jax.jvp(lambda t: self._operands(t, p), (t,), (jnp.ones_like(t),))

        (values, slopes), (_, bends) = jax.jvp(with_slopes, (t,), (jnp.ones_like(t),))
        unequal = tuple(jnp.full_like(each, np.sqrt(2 + i)) for i, each in enumerate(p))  # so none cancel
        shifts = jax.jvp(lambda *p: self._operands(t, p), tuple(p), unequal)[1]
        reaches = []
        for equation, origin, *taylor in zip(
            self._equations, self._origins, values, slopes, bends, shifts, strict=True
        ):
            if equation.primitive.name not in CORNERS:
                reaches.append(_reach(equation, *taylor[:2]))
                continue
            for value, slope, bend, shift in zip(*map(_gaps, taylor), strict=True):
                for reach in _zeros(value, slope, bend) if origin.curved else [-value / slope]:
                    short = reach - jnp.maximum(_SHORTFALL * reach, sliver)
                    across = jnp.where(reach > 4 * sliver, short, reach + sliver)
                    reaches.append(jnp.where((shift != 0) & (reach > 0), across, reach))
        limits = (jnp.min(jnp.where(each > 0, each, jnp.inf), initial=jnp.inf) for each in reaches)
        return functools.reduce(jnp.minimum, limits).astype(t.dtype)  # what is not positive sets none


def _gaps(operands: list[jax.Array]) -> list[jax.Array]:
    """What is zero at a corner, from its operands and then its result."""
    return [a - b for a, b in itertools.pairwise(operands[:-1])] or operands[:1]


def _reach(equation: JaxprEqn, values: list[jax.Array], slopes: list[jax.Array]) -> jax.Array:
    """Of a smooth function, from its operands."""
    name, level, slope = equation.primitive.name, values[0], slopes[0]
    if name in _PERIODIC:
        return 1 / jnp.abs(slope)
    if name in _POWERS:  # as the exponential of its logarithm
        power, rise = (values[1], slopes[1]) if name == "pow" else (equation.params["y"], 0)
        logarithm = jnp.log(jnp.abs(level))
        level, slope = power * logarithm, power * slope / level + rise * logarithm
    return jnp.maximum(jnp.abs(level), _E_FOLDS) / jnp.abs(slope)


def _zeros(value: jax.Array, slope: jax.Array, bend: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of the osculating parabola, or if it has none, that of the tangent."""
    discriminant = slope**2 - 2 * value * bend
    q = -(slope + jnp.copysign(jnp.sqrt(discriminant), slope)) / 2
    return jnp.where(discriminant >= 0, value / q, -value / slope), 2 * q / bend


def _joined(arrays: Sequence[jax.Array], dtype: Any) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(array).astype(dtype) for array in arrays)])
