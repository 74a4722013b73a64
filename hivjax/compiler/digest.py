"""A digest of what a trace computes, the same in every process that traces the same equations."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from hivjax.compiler.interpreter import CUSTOM_DERIVATIVES, aval_of, bind


def digest(*things: Any) -> str:
    """Of traces and plain values. Python that a trace calls back is not covered: see `calls_back`."""
    hashed = hashlib.sha256()
    for piece in _pieces(things, derivatives=True):
        hashed.update(b"%d:" % len(piece) + piece)
    return hashed.hexdigest()[:32]


def _pieces(thing: Any, derivatives: bool) -> Iterator[bytes]:
    if hasattr(thing, "eqns"):
        yield from _pieces(list(_listing(thing, derivatives)), derivatives)
    elif isinstance(thing, tuple | list):
        yield b"%d items" % len(thing)
        for item in thing:
            yield from _pieces(item, derivatives)
    elif isinstance(thing, np.ndarray):  # printing would round it, or leave out its middle
        yield from (f"{thing.dtype}{thing.shape}".encode(), thing.tobytes())
    else:
        yield b"Python" if callable(thing) or hasattr(thing, "call_wrapped") else repr(thing).encode()


def _listing(traced: Any, derivatives: bool) -> Iterator[Any]:
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        found = _array(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
        return found, str(aval_of(atom).dtype), aval_of(atom).shape

    yield [*map(_array, getattr(traced, "consts", ()))], [*map(name, (*jaxpr.constvars, *jaxpr.invars))]
    for equation in jaxpr.eqns:
        inputs, outputs = [*map(name, equation.invars)], [*map(name, equation.outvars)]
        yield equation.primitive.name, sorted(equation.params.items()), inputs, outputs
        if derivatives and equation.primitive.name in CUSTOM_DERIVATIVES:
            yield b"".join(_pieces(_derivative(equation), derivatives=False))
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


def _array(value: Any) -> np.ndarray:
    is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)
