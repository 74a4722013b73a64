"""A digest of traces, arrays and settings, which is the same in every process."""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from hivjax.compiler.interpreter import CUSTOM_DERIVATIVES, aval_of, bind


def digest(*values: object) -> str:
    """Python that a trace calls back is not covered: see `calls_back`.

    Stores hold the digest of their draws, so that of arrays, lists and text must never change.
    """
    hashed = hashlib.sha256()
    for part in _parts(values, ()):
        hashed.update(hashlib.sha256(part).digest())
    return hashed.hexdigest()


def _parts(value: object, enclosing: tuple[int, ...]) -> Iterator[bytes | memoryview]:
    if id(value) in enclosing:
        return
    if isinstance(value, bytes):
        yield value
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).data
    elif (inside := _contents(value)) is not None:
        yield f"{len(inside)} items".encode()
        for item in inside:
            yield from _parts(item, (*enclosing, id(value)))
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value)).encode()


def _contents(value: object) -> list[object] | None:
    if hasattr(value, "eqns"):
        return [repr(_setting(value, derivatives=True)).encode()]
    if isinstance(value, np.ndarray):
        return [repr(value.tolist())]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return list(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [type(value).__name__, *(getattr(value, field.name) for field in dataclasses.fields(value))]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):  # an optax optimiser keeps its settings in closures
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__qualname__, value.__code__, value.__defaults__, cells]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):  # its repr is only an address
        return [type(value).__qualname__, vars(value)]
    return None


def _setting(value: object, derivatives: bool) -> object:
    """A trace, or a parameter of one of its equations, in a form that prints exactly."""
    if hasattr(value, "eqns"):
        return list(_listing(value, derivatives))
    if isinstance(value, tuple | list):
        return [_setting(item, derivatives) for item in value]
    if isinstance(value, np.ndarray):
        return _array(value)
    return "Python" if callable(value) or hasattr(value, "call_wrapped") else value


def _listing(traced: Any, derivatives: bool) -> Iterator[Any]:
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        found = _array(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
        return found, str(aval_of(atom).dtype), aval_of(atom).shape

    yield [*map(_array, getattr(traced, "consts", ()))], [*map(name, (*jaxpr.constvars, *jaxpr.invars))]
    for equation in jaxpr.eqns:
        inputs, outputs = [*map(name, equation.invars)], [*map(name, equation.outvars)]
        yield equation.primitive.name, _setting(sorted(equation.params.items()), derivatives), inputs, outputs
        if derivatives and equation.primitive.name in CUSTOM_DERIVATIVES:
            yield _setting(_derivative(equation), derivatives=False)
    yield [*map(name, jaxpr.outvars)]


def _derivative(equation: JaxprEqn) -> Any:
    """A rule for a derivative is Python until it is used, so this uses it."""
    n_fixed = equation.params.get("num_consts", 0)

    def pulled_back(*inputs: Any) -> Any:
        fixed, free = list(inputs[:n_fixed]), inputs[n_fixed:]
        results, pull_back = jax.vjp(lambda *free: _floats(bind(equation, [*fixed, *free])), *free)
        return _floats(pull_back(results))

    try:
        return jax.make_jaxpr(pulled_back)(*(atom.aval for atom in equation.invars))
    except Exception as error:  # it has no derivative, and whatever needs one will say so
        return type(error).__name__


def _floats(arrays: Any) -> list[jax.Array]:
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]


def _array(value: Any) -> tuple[str, tuple[int, ...], bytes]:
    """Printing the array itself would round it, or leave out its middle."""
    is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return str(array.dtype), array.shape, array.tobytes()
