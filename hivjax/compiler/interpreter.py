"""Running a trace under a rule for its equations, and the rewrites that are such rules."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Traced = ClosedJaxpr | Jaxpr
Atom = Var | Literal
Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]  # an equation and its inputs -> its outputs
Lift = Callable[[Any], Any]  # a constant -> the kind of value that a rule works on

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def bind(equation: JaxprEqn, inputs: list[Any], **changed: Any) -> Sequence[Any]:
    """The rule that changes nothing."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params | changed))
    return result if primitive.multiple_results else [result]


def evaluate(traced: Traced, inputs: Sequence[Any], rule: Rule = bind, lift: Lift = lambda c: c) -> list[Any]:
    jaxpr = _open(traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(lift, getattr(traced, "consts", ())), strict=True))

    def read(atom: Any) -> Any:
        return lift(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def interpret(
    traced: Traced, inputs: Sequence[Any], rule: Rule, lift: Lift, *, derivatives: bool = False
) -> list[Any]:
    """As `evaluate`, with calls entered so that `rule` sees the operations inside them.

    With `derivatives`, a function that defines its own is left whole.
    """

    def entering(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        # A loop or a callback has no derivative but the one that it was given.
        is_plain = name in CUSTOM_DERIVATIVES and not (
            calls_back(equation) or "while" in operations(equation)
        )
        if name in _CALLS or (is_plain and not derivatives):
            return evaluate(next(inner_jaxprs(equation)), inputs, entering, lift)
        return rule(equation, inputs)

    return evaluate(traced, inputs, entering, lift)


def part(traced: ClosedJaxpr, atoms: Sequence[Atom] | None = None, given: Sequence[Var] = ()) -> ClosedJaxpr:
    """The trace that gives these of its values, by default its own results, and does no more.

    The values that are `given` become further inputs.
    """
    jaxpr = traced.jaxpr
    atoms = list(jaxpr.outvars if atoms is None else atoms)
    needed, known, equations = set(map(id, atoms)), set(map(id, given)), []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed and id(variable) not in known for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    constants = {v: value for v, value in zip(jaxpr.constvars, traced.consts, strict=True) if id(v) in needed}
    changes = {
        "constvars": list(constants),
        "invars": [*jaxpr.invars, *given],
        "debug_info": jaxpr.debug_info._replace(arg_names=None, result_paths=None),
        "effects": {effect for equation in equations for effect in equation.effects},
    }
    return ClosedJaxpr(jaxpr.replace(eqns=equations[::-1], outvars=atoms, **changes), [*constants.values()])


def inputs_used(traced: ClosedJaxpr) -> list[bool]:
    """For each input of a trace, whether any output depends on it."""
    jaxpr = part(traced).jaxpr
    read = {id(atom) for atoms in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for atom in atoms}
    return [id(variable) in read for variable in jaxpr.invars]


def aval_of(atom: Atom) -> ShapedArray:
    return atom.aval  # type: ignore


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(item, "eqns"):
                yield item


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An equation, and all inside it."""
    yield equation
    for jaxpr in inner_jaxprs(equation):
        for each in jaxpr.eqns:
            yield from nested(each)


def operations(equation: JaxprEqn) -> set[str]:
    return {each.primitive.name for each in nested(equation)}


def calls_back(equation: JaxprEqn) -> bool:
    """Whether it runs Python, which no trace can see into."""
    return any("callback" in each.params for each in nested(equation))


def flatten(
    traced: ClosedJaxpr, *, branches: bool = False, searches: bool = False, derivatives: bool = True
) -> ClosedJaxpr:
    """The same function with its calls written out, repeats done once, and its own copy of each array.

    Args:
        branches, searches: Also write out choices, and table searches, so that each test stands alone.
        derivatives: Keep derivatives as they are, which leaves functions that define their own as calls.
    """
    done: dict[Any, tuple[list[Any], Sequence[Any]]] = {}
    copies: dict[Any, Any] = {}

    def own(value: Any) -> Any:
        if isinstance(value, Tracer) or not isinstance(jax.typeof(value).dtype, np.dtype):
            return value
        array = np.array(value, dtype=jax.typeof(value).dtype)
        return copies.setdefault((array.dtype, array.shape, array.tobytes()), array[()])

    def rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, params, inputs = equation.primitive.name, equation.params, list(map(own, inputs))
        if searches and _is_search(equation):
            return evaluate(_search_by_tests(equation), inputs, rule)
        if name in _CALLS and not _is_search(equation):
            return evaluate(params[_CALLS[name]], inputs, rule)
        if name in CUSTOM_DERIVATIVES and not derivatives:
            return evaluate(params["call_jaxpr"], inputs, rule)
        if branches and name == "cond" and not (equation.effects or calls_back(equation)):
            index, *operands = inputs
            cases = [
                evaluate(branch, [_held(index != i, x) if derivatives else x for x in operands], rule)
                for i, branch in enumerate(params["branches"])
            ]
            return [lax.select_n(index, *results) for results in zip(*cases, strict=True)]
        if equation.effects or any(isinstance(value, np.ndarray) for value in params.values()):
            return bind(equation, inputs)
        key = equation.primitive, *map(id, inputs), *params.items()
        if key not in done:
            done[key] = inputs, bind(equation, inputs)  # with its inputs alive, their ids stay theirs
        return done[key][1]

    return jax.make_jaxpr(lambda *inputs: list(map(own, evaluate(traced, inputs, rule))))(*traced.in_avals)


def in_precision(dtype: np.dtype, rule: Rule = bind) -> Rule:
    """A rule that computes with floats of `dtype`, whatever the trace was taken in."""

    def converted(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        fixed = equation.primitive.name == "bitcast_convert_type" or calls_back(equation)
        if fixed or any(inner_jaxprs(equation)):  # these hold the precision that they were traced in
            return rule(equation, list(map(cast, inputs, (aval_of(atom).dtype for atom in equation.invars))))
        floats = {name: dtype for name, value in equation.params.items() if is_float(value)}
        return rule(equation.replace(params=equation.params | floats), [cast(x, dtype) for x in inputs])

    return converted


def cast(value: Any, dtype: Any) -> Any:
    """A float as one of `dtype`. Anything else is left as it is."""
    present = jax.typeof(value).dtype
    if present == dtype or not is_float(present):
        return value
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)[()]


def is_float(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "f"


def _open(traced: Traced) -> Jaxpr:
    return getattr(traced, "jaxpr", traced)  # type: ignore


def _held(unused: jax.Array, value: Any) -> Any:
    """A branch that is not taken may have no finite derivative, which must not reach the one that is."""
    if not (isinstance(value, Tracer) and is_float(value.dtype)):
        return value
    return lax.select(jnp.broadcast_to(unused, value.shape), lax.stop_gradient(value), value)


def _is_search(equation: JaxprEqn) -> bool:
    named = equation.params.get("name") == "searchsorted"
    return named and len(equation.invars) == 2 and aval_of(equation.invars[0]).ndim == 1


def _search_by_tests(equation: JaxprEqn) -> ClosedJaxpr:
    """`jnp.searchsorted`, which `jnp.interp` uses, as a count of the knots that have been passed."""
    avals = [aval_of(atom) for atom in equation.invars]
    with jax.ensure_compile_time_eval():
        ties = [np.zeros(aval.shape, aval.dtype) for aval in avals]
        passes_ties = np.any(np.asarray(bind(equation, ties)[0]))

    def count(knots: jax.Array, x: jax.Array) -> jax.Array:
        passed = knots <= x[..., None] if passes_ties else knots < x[..., None]
        return jnp.sum(passed, axis=-1, dtype=aval_of(equation.outvars[0]).dtype)

    return jax.make_jaxpr(count)(*avals)
