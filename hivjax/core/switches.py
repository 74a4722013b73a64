"""Finding the times at which a model's rates jump.

An adaptive solver can step clean over a short pulse, and autodiff sees no effect of moving a jump. So the
model's trace is searched for tests and roundings of time, and the solver stops at each one.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from hivjax.core import tracing
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest

if TYPE_CHECKING:
    from hivjax.core.system import System

MAX_SWITCHES = 5000
_SEARCH_POINTS = 2**15 + 1
_TESTS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round"}
_KEEP_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy"}


class _Origin(NamedTuple):
    """What a traced value depends on. `degree` in time is 0 (constant), 1 (linear) or 2 (anything else)."""

    degree: int = 0
    on_state: bool = False
    on_parameters: bool = False


class _Jump(NamedTuple):
    """A rate may jump where `level` crosses zero, or if `rounded` wherever it changes."""

    origin: _Origin
    level: Callable[[Sequence[Any]], Any]
    rounded: bool


class Switches:
    """`fixed` times are the same for every member; `moving` ones depend on parameters."""

    def __init__(self, system: "System", declared: Sequence[Any] | None) -> None:
        self._system = system
        self._numbers: list[float] = []
        self._rules: list[Callable[[Any], Any]] = []
        if declared is not None and (isinstance(declared, str) or not np.iterable(declared)):
            raise HivjaxError(f"switch_times is {declared!r}; give a list, as in [{declared!r}]")
        for item in () if declared is None else declared:
            if isinstance(item, str) and item not in system.parameters:
                raise HivjaxError(f"switch time {item!r} is no parameter; {suggest(item, system.parameters)}")
            if isinstance(item, str) or callable(item):
                self._rules.append(item if callable(item) else lambda p, name=item: p[name])
            else:
                self._numbers.append(finite_number(item, "a switch time"))
        jumps = _jumps(system)
        if declared is None and any(j.origin.on_parameters and j.origin.degree > 1 for j in jumps):
            raise HivjaxError(
                "the model tests or rounds a non-linear function of time and parameters, so its jumps cannot "
                "be found; list them in switch_times, or pass switch_times=[] if no rate jumps"
            )
        self.present = bool(jumps or self._numbers or self._rules)
        moving = tracing.trace("switch_times", lambda p: self.moving(p), system.example()[3])
        self.n_moving: int = moving.out_avals[0].size
        self.moved_by = tuple(np.compress(tracing.inputs_used(moving), system.parameters).tolist())
        self.fingerprint = tracing.fingerprint(moving, self._numbers) if self.present else ""

    def moving(self, p: Sequence[Any]) -> jax.Array:
        """One member's switch times that depend on its parameters; differentiable."""
        system = self._system
        times = [rule(system.named_parameters(p)) for rule in self._rules]
        for jump in _jumps(system) if self.present else ():
            if jump.origin.on_parameters and jump.origin.degree == 1:
                times.append(_root(jump, system, p))
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(time) for time in times)])

    def fixed(self, span: tuple[float, float]) -> np.ndarray:
        """The switch times inside the span that are the same for every member."""
        found = _fixed_times(self._system, span) if self.present else []
        times = np.unique([*self._numbers, *found])
        return times[(times > span[0]) & (times < span[1])]


def _jumps(system: "System") -> list[_Jump]:
    """Traced again at each use: traces cannot be pickled, and a model must be, to reach a cluster."""
    closed = jax.make_jaxpr(functools.partial(system.integrands, totals=system.totals))(*system.example())
    origins = [
        _Origin(degree=1),
        *[_Origin(on_state=True)] * (len(system.states) + len(system.controls)),
        *[_Origin(on_parameters=True)] * len(system.parameters),
    ]
    return list(_walk(closed, origins))


def _walk(closed: Any, inputs: Sequence[_Origin]) -> Iterator[_Jump]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = {id(variable): origin for variable, origin in zip(jaxpr.invars, inputs, strict=True)}
    for index, equation in enumerate(jaxpr.eqns):
        name, origins = equation.primitive.name, [known.get(id(a), _Origin()) for a in equation.invars]
        joint = _Origin(*(max(column) for column in zip(_Origin(), *origins, strict=True)))  # type: ignore
        whole = all(jnp.issubdtype(v.aval.dtype, jnp.integer) for v in equation.outvars)
        truncates = whole and any(jnp.issubdtype(a.aval.dtype, jnp.floating) for a in equation.invars)
        linear = name in _KEEP_LINEAR or (name == "mul" and sum(o.degree for o in origins) == 1)
        linear = (linear or (name == "div" and origins[1].degree == 0)) and not truncates
        result = joint if linear or joint.degree == 0 else joint._replace(degree=2)
        known.update({id(variable): result for variable in equation.outvars})
        if joint.degree == 0:
            continue
        operands = functools.partial(_evaluate, closed, index, equation.invars)
        if not joint.on_state:
            if name in _TESTS or name == "sign":
                yield _Jump(joint, lambda v, get=operands: functools.reduce(jnp.subtract, get(v)), False)
            elif name == "rem":
                yield _Jump(result, lambda v, get=operands: jnp.floor(jnp.divide(*get(v))), True)
            elif name in _ROUNDINGS or truncates:
                outcome = functools.partial(_evaluate, closed, index + 1, equation.outvars)
                yield _Jump(result, lambda v, get=outcome: get(v)[0], True)
                continue
        skipped = int(name == "cond")  # a branch is not given the index that chose it
        for inner in () if name in ("scan", "while") else tracing.inner_jaxprs(equation):
            if len(getattr(inner, "jaxpr", inner).invars) == len(origins) - skipped:
                for jump in _walk(inner, origins[skipped:]):
                    yield jump._replace(level=lambda v, f=jump.level, g=operands, s=skipped: f(g(v)[s:]))


def _evaluate(closed: Any, n_equations: int, atoms: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The values of `atoms` part-way through a trace."""
    jaxpr = getattr(closed, "jaxpr", closed)
    needed, equations = {id(atom) for atom in atoms}, []
    for equation in reversed(jaxpr.eqns[:n_equations]):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(atom) for atom in equation.invars)
            equations.append(equation)
    debug_info = jaxpr.debug_info._replace(result_paths=None)
    part = jaxpr.replace(eqns=equations[::-1], outvars=list(atoms), debug_info=debug_info)
    return jaxpr_as_fun(ClosedJaxpr(part, getattr(closed, "consts", ())))(*inputs)


def _level(jump: _Jump, system: "System", p: Sequence[Any], t: Any) -> jax.Array:
    unread = [1.0] * (len(system.states) + len(system.controls))
    inputs = [jnp.asarray(value, dtype=float) for value in (t, *unread, *p)]
    return jnp.ravel(jump.level(inputs)).astype(float)


def _root(jump: _Jump, system: "System", p: Sequence[Any]) -> jax.Array:
    at_zero, slope = jax.jvp(functools.partial(_level, jump, system, p), (0.0,), (1.0,))
    return jnp.where(slope == 0, jnp.inf, -at_zero / jnp.where(slope == 0, 1, slope))


@functools.lru_cache(maxsize=64)
def _fixed_times(system: "System", span: tuple[float, float]) -> list[float]:
    p = [1.0] * len(system.parameters)
    jumps = [jump for jump in _jumps(system) if not jump.origin.on_parameters]
    curved = [jump for jump in jumps if jump.origin.degree > 1]
    with jax.ensure_compile_time_eval():
        times = [t for j in jumps if j.origin.degree == 1 for t in np.asarray(_root(j, system, p)).tolist()]

        def regime(t: Any) -> jax.Array:
            levels = [(_level(jump, system, p, t), jump.rounded) for jump in curved]
            return jnp.concatenate([level if rounded else level > 0 for level, rounded in levels])

        return times + (_bisect(jax.jit(jax.vmap(regime)), span) if curved else [])


def _bisect(regime: Callable[[np.ndarray], Any], span: tuple[float, float]) -> list[float]:
    grid = np.linspace(*span, _SEARCH_POINTS)
    seen = np.asarray(regime(grid))
    cell, column = np.nonzero(seen[1:] != seen[:-1])
    if len(np.unique(cell)) > MAX_SWITCHES:
        raise HivjaxError(
            f"the model's rates jump more than {MAX_SWITCHES} times; smooth them or cut the span"
        )
    low, high = grid[cell], grid[cell + 1]
    for _ in range(60 if len(cell) else 0):
        middle = (low + high) / 2
        before = np.asarray(regime(middle))[np.arange(len(cell)), column] == seen[cell, column]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high.tolist()
