"""Rewriting one member's function as plain arithmetic on scalars, and whatever must be done beforehand."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

# Each is a few instructions. LLVM will not move a call, which is what log, pow and rsqrt become, and XLA
# turns some square roots into rsqrt.
_ARITHMETIC = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil"),
    *("integer_pow", "square", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite"),
    *("select_n", "convert_element_type", "bitcast_convert_type", "exp"),
}
_REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack"),
    *("concatenate", "stack", "pad"),
}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
_KNOWN = {*_ARITHMETIC, *_REARRANGING, *_REDUCTIONS, "cumsum", "dot_general"}
_IDENTITIES = {"optimization_barrier", "stop_gradient", "copy"}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_WEIGHTS = {"exp": 45, "integer_pow": 3}  # the instructions that each becomes
_DTYPES = set(map(np.dtype, ("float32", "float64", "int32", "int64", "bool")))
_LARGEST_ARRAY = 1024
_LOG_2 = (355 / 512, -2.1219444005469057e-4)  # in two parts, the first so short that its multiples are exact


@dataclass(eq=False)
class _Value:
    aval: Any
    moving: bool = False
    constant: Any = None


@dataclass(eq=False)
class _Equation:
    primitive: Any
    params: dict[str, Any]
    inputs: list[_Value]
    outputs: list[_Value]
    evaluate: Callable[..., Sequence[Any]]

    @property
    def is_plain(self) -> bool:
        avals = [each.aval for each in (*self.inputs, *self.outputs)]
        if self.primitive.name not in _KNOWN or any(aval.dtype not in _DTYPES for aval in avals):
            return False
        resized = self.primitive.name == "bitcast_convert_type" and avals[0].shape != avals[1].shape
        return not resized and all(0 < aval.size <= _LARGEST_ARRAY for aval in avals)

    @property
    def operations(self) -> int:
        name, size = self.primitive.name, self.outputs[0].aval.size
        if name == "dot_general":
            shape = self.inputs[0].aval.shape
            return 2 * size * math.prod(shape[axis] for axis in self.params["dimension_numbers"][0][0])
        return 0 if name in _REARRANGING else max(size, self.inputs[0].aval.size) * _WEIGHTS.get(name, 1)


class Straightened:
    """A traced function as `arithmetic` on scalars: those of `arguments_read`, then of `prepare`'s results.

    `prepare` does all that is not plain arithmetic. The arithmetic `is_whole` if `prepare` reads none of
    the first `n_moving` arguments.
    """

    def __init__(self, traced: ClosedJaxpr, n_moving: int) -> None:
        self._equations: dict[Any, _Equation] = {}  # by what they compute, so that each is done once
        self._literals: dict[Any, _Value] = {}
        self._arguments = [_Value(aval, i < n_moving) for i, aval in enumerate(traced.in_avals)]
        self._results = self._inline(traced, self._arguments)
        self._inside, starts = self._ancestors(self._results, lambda each: each.is_plain)
        self.arguments_read = [i for i, value in enumerate(self._arguments) if value in starts]
        self._prepared = [
            value for value in starts if value.constant is None and value not in self._arguments
        ]
        self._outside = self._ancestors(self._prepared, lambda each: True)[0]
        self.prepares = bool(self._prepared)
        self.is_whole = not any(value.moving for each in self._outside for value in each.outputs)
        self.n_results, self.dtype = len(self._results), traced.out_avals[0].dtype
        n_operands = sum(value.aval.size for value in starts)
        self.operations = sum(each.operations for each in self._inside)
        self.instructions = n_operands + self.operations

    def prepare(self, *arguments: Any) -> list[Any]:
        known = dict(zip(self._arguments, arguments, strict=True))
        for each in self._outside:
            inputs = [known.get(value, value.constant) for value in each.inputs]
            known.update(zip(each.outputs, each.evaluate(*inputs), strict=True))
        return [known[value] for value in self._prepared]

    def arithmetic(self, scalars: Iterable[Any]) -> list[Any]:
        """Arrays come and go as their elements, in order, end to end."""
        remaining = iter(scalars)
        handed = *(self._arguments[i] for i in self.arguments_read), *self._prepared
        known = {value: [next(remaining) for _ in range(value.aval.size)] for value in handed}

        def elements(value: _Value) -> list[Any]:
            return known[value] if value in known else list(np.ravel(value.constant))

        for each in self._inside:
            known.update(zip(each.outputs, _apply(each, [elements(v) for v in each.inputs]), strict=True))
        return [scalar for value in self._results for scalar in elements(value)]

    def _inline(self, traced: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known.update((v, self._literal(c, v.aval)) for v, c in zip(jaxpr.constvars, consts, strict=True))

        def read(var: Any) -> _Value:
            return self._literal(var.val, var.aval) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, [read(var) for var in equation.invars]
            if name in _CALLS:
                outputs = self._inline(equation.params[_CALLS[name]], inputs)
            elif name == "cond" and _is_harmless(equation):
                branches = [self._inline(each, inputs[1:]) for each in equation.params["branches"]]
                outputs = [
                    self._record(lax.select_n_p, {}, [inputs[0], *cases], [cases[0].aval], _select)[0]
                    for cases in zip(*branches, strict=True)
                ]
            elif name in _IDENTITIES:
                outputs = inputs
            else:
                avals, evaluate = (
                    [var.aval for var in equation.outvars],
                    functools.partial(run_equation, jaxpr, equation),
                )
                outputs = self._record(equation.primitive, equation.params, inputs, avals, evaluate)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _record(
        self,
        primitive: Any,
        params: Any,
        inputs: list[_Value],
        avals: Sequence[Any],
        evaluate: Callable[..., Any],
    ) -> list[_Value]:
        moving = any(each.moving for each in inputs)
        new = _Equation(primitive, params, inputs, [_Value(aval, moving) for aval in avals], evaluate)
        return self._equations.setdefault((primitive, *inputs, *params.items()), new).outputs

    def _literal(self, value: Any, aval: Any) -> _Value:
        if not isinstance(aval.dtype, np.dtype):  # a random key
            return _Value(aval, constant=value)
        array = np.asarray(value, aval.dtype)
        key = array.dtype, array.shape, array.tobytes()
        return self._literals.setdefault(key, _Value(aval, constant=array))

    def _ancestors(
        self, values: Sequence[_Value], follow: Callable[[_Equation], bool]
    ) -> tuple[list[_Equation], list[_Value]]:
        """The equations that lead to `values`, as far back as `follow` allows, and what they start from."""
        wanted, used = dict.fromkeys(values), []
        for each in reversed(self._equations.values()):
            if any(value in wanted for value in each.outputs) and follow(each):
                used.append(each)
                for value in each.outputs:
                    wanted.pop(value, None)
                wanted.update(dict.fromkeys(each.inputs))
        return used[::-1], list(wanted)


def run_equation(jaxpr: Any, equation: Any, *inputs: Any) -> Sequence[Any]:
    """One equation, whatever its kind, by JAX's own interpreter."""
    given = {
        var: value for var, value in zip(equation.invars, inputs, strict=True) if not isinstance(var, Literal)
    }
    alone = jaxpr.replace(constvars=[], invars=list(given), eqns=[equation], outvars=equation.outvars)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())


def _select(*operands: Any) -> list[Any]:
    return [lax.select_n(*operands)]


def _is_harmless(choice: Any) -> bool:
    """Whether every branch can be taken, as one that raises an error must not be."""
    equations = (each for branch in choice.params["branches"] for each in branch.jaxpr.eqns)
    return choice.params.get("branches_platforms") is None and all(
        e.primitive.name in _KNOWN for e in equations
    )


def _apply(equation: _Equation, inputs: list[list[Any]]) -> list[list[Any]]:
    """An equation's outputs, element by element."""
    primitive, params, aval = equation.primitive, equation.params, equation.outputs[0].aval
    operate = exp if primitive.name == "exp" else functools.partial(primitive.bind, **params)
    if primitive.name in _ARITHMETIC and aval.size == 1:
        return [[operate(*(each[0] for each in inputs))]]
    scalars = [scalar for each in inputs for scalar in each]
    ends = np.cumsum([len(each) for each in inputs])
    places = [
        np.arange(end - value.aval.size, end, dtype=np.int32).reshape(value.aval.shape)
        for value, end in zip(equation.inputs, ends, strict=True)
    ]
    if primitive.name in _ARITHMETIC:
        rows = zip(*(np.broadcast_to(each, aval.shape).ravel() for each in places), strict=True)
        return [[operate(*(scalars[i] for i in row)) for row in rows]]
    if primitive.name in _REARRANGING:
        with jax.ensure_compile_time_eval():  # doing it to the elements' places shows where each goes
            moved = primitive.bind(*places, **params)
        return [[scalars[i] for i in np.ravel(np.asarray(each))] for each in jax.tree.leaves(moved)]
    if primitive.name in _REDUCTIONS:
        groups = _grouped(places[0], (), params["axes"])[0]
        return [[functools.reduce(_REDUCTIONS[primitive.name], (scalars[i] for i in g)) for g in groups]]
    if primitive.name == "cumsum":
        for line in _grouped(places[0], (), (params["axis"],))[0]:
            for before, place in itertools.pairwise(line[:: -1 if params["reverse"] else 1]):
                scalars[place] = lax.add(scalars[before], scalars[place])
        return [scalars]
    summed, batch = params["dimension_numbers"]
    left, right = (_grouped(places[side], batch[side], summed[side]) for side in (0, 1))
    scalars = [lax.convert_element_type(each, aval.dtype) for each in scalars]

    def dot(a: np.ndarray, b: np.ndarray) -> Any:
        return functools.reduce(lax.add, (lax.mul(scalars[i], scalars[j]) for i, j in zip(a, b, strict=True)))

    return [[dot(a, b) for rows, columns in zip(left, right, strict=True) for a in rows for b in columns]]


@jax.jit
def exp(x: jax.Array) -> jax.Array:
    """To within two units in the last place. XLA's own is a call, and so cannot be in a kernel."""
    limits, integer = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    doublings = jnp.floor(x * math.log2(math.e) + 0.5)
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    power = 1 + (rest + rest * rest * _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)]))
    # The largest floats need a factor too large to hold, so the factor is made in two halves.
    exponent = doublings.astype(np.int32).astype(integer)
    for half in (exponent >> 1, exponent - (exponent >> 1)):
        power *= lax.bitcast_convert_type((half + (limits.maxexp - 1)) << limits.nmant, x.dtype)
    return jnp.where(x > math.log(limits.max), jnp.inf, jnp.where(x < math.log(limits.tiny), 0, power))


def _polynomial(x: jax.Array, coefficients: Sequence[Any]) -> Any:
    """By Estrin's scheme, since each of Horner's steps would wait for the one before."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
    return _polynomial(x * x, [low if high is None else low + high * x for low, high in pairs])


def _grouped(places: np.ndarray, first: Sequence[int], last: Sequence[int]) -> np.ndarray:
    """With three axes: the `first` ones, the rest, and the `last` ones."""
    groups = first, [axis for axis in range(places.ndim) if axis not in (*first, *last)], last
    sizes = [math.prod(places.shape[axis] for axis in group) for group in groups]
    return places.transpose([axis for group in groups for axis in group]).reshape(sizes)
