"""One of a model's functions, frozen as it was when it was traced."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from hivjax.compiler.digest import digest
from hivjax.compiler.interpreter import calls_back, cast, evaluate, flatten, in_precision, inputs_used
from hivjax.compiler.origins import is_linear_in
from hivjax.core import slips, tracing
from hivjax.core.axes import Axis, in_force
from hivjax.core.parts import Named
from hivjax.errors import HivjaxError

# Unless this differs, JAX reuses its trace of a jitted helper or a branch, with the variables it read then.
_occasion = jax.make_user_context()


class Signature(NamedTuple):
    """What a model's functions are given. `shapes` are by kind (state, control, parameter), then by name."""

    axes: tuple[Axis, ...]
    shapes: Mapping[str, Mapping[str, tuple[int, ...]]]


@dataclass(frozen=True)
class Source:
    """The user's `function`, and `read(function, signature, t, x, u, p)`, which gives arrays and a note."""

    role: str
    model: str
    function: Callable[..., Any]
    read: Callable[..., tuple[list[Any], Any]]

    @property
    def what(self) -> str:
        return f"{self.role} of model {self.model!r}"


class Frozen:
    """A function of `(t, x, u, p)` that reads no variable of the user's, so nothing can change it."""

    def __init__(self, source: Source, signature: Signature) -> None:
        self.source, self._signature = source, signature
        self._trace, self.note, self._looped = self._take_trace()
        slips.check_indices(source.what, self._trace)
        slips.check_sums(source.what, self._trace, signature.shapes["state"], signature.axes)
        used = iter(inputs_used(self._trace))
        self.reads_time = next(used)
        self.reads = {name for group in signature.shapes.values() for name in group if next(used)}
        self.shape, self.n_operations = self._trace.out_avals[0].shape, len(self._trace.eqns)
        self._digest = digest(signature, self._trace, self.note)
        self.calls_back = any(map(calls_back, self._trace.eqns))
        # Nothing can tell whether two callbacks compute the same, so one that has any equals only itself.
        self.fingerprint = self._digest + uuid.uuid4().hex * self.calls_back

    def __call__(self, t: Any, x: Named, u: Named, p: Named) -> jax.Array:
        return self.results(t, x, u, p)[0]

    def results(self, t: Any, x: Named, u: Named, p: Named) -> list[jax.Array]:
        """In the precision of the states, or with none of those in that of the parameters."""
        dtype = jnp.result_type(next((given[name] for given in (x, p) for name in given), 0.0), float)
        pairs = zip((x, u, p), self._signature.shapes.values(), strict=True)
        values = [t]
        for given, shapes in pairs:
            values += (
                given[name] if name in self.reads else np.zeros(shape) for name, shape in shapes.items()
            )
        inputs = [value if _is_ready(value, dtype) else _convert(value, dtype) for value in values]
        return [jnp.asarray(cast(each, dtype)) for each in evaluate(self._trace, inputs, in_precision(dtype))]

    def under(self, signature: Signature) -> "Frozen":
        """For a model with these names. More of them need a new trace only if it loops over them."""
        if signature.axes == self._signature.axes and all(
            list(new.items()) == list(old.items())
            or (kind not in self._looped and old.items() <= new.items())
            for (kind, old), new in zip(
                self._signature.shapes.items(), signature.shapes.values(), strict=True
            )
        ):
            return self
        self._trace_again()
        return Frozen(self.source, signature)

    def adds_up(self) -> bool:
        """Whether it is a weighted sum of states, as a count of people is and a prevalence is not."""
        kinds = [kind for kind, group in self._signature.shapes.items() for _ in group]
        return is_linear_in(self._trace, [False, *(kind == "state" for kind in kinds)])

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled. The function can, and is checked against the digest when it is used."""
        return {name: value for name, value in vars(self).items() if name != "_trace"}

    def __getattr__(self, name: str) -> ClosedJaxpr:
        if name != "_trace":
            raise AttributeError(name)
        self._trace = self._trace_again()
        return self._trace

    def __deepcopy__(self, memo: Any) -> "Frozen":
        return self

    def _trace_again(self) -> ClosedJaxpr:
        traced, note, _ = self._take_trace()
        if digest(self._signature, traced, note) != self._digest:
            raise changed(self.source.what)
        return traced

    def _take_trace(self) -> tuple[ClosedJaxpr, Any, set[str]]:
        axes, shapes = self._signature
        kinds = {name: kind for kind, group in shapes.items() for name in group}
        scalar, notes, looped = jax.ShapeDtypeStruct((), jnp.result_type(float)), [], set[str]()

        def numbers(t: jax.Array, *groups: Sequence[jax.Array]) -> list[jax.Array]:
            pairs = zip(shapes.items(), groups, strict=True)
            named = [Named(kind, list(names), values, kinds, looped.add) for (kind, names), values in pairs]
            results, note = self.source.read(self.source.function, self._signature, t, *named)
            notes.append(note)
            return [jnp.asarray(result, scalar.dtype) for result in results]

        examples = (
            [jax.ShapeDtypeStruct(each, scalar.dtype) for each in group.values()] for group in shapes.values()
        )
        with _occasion(uuid.uuid4().int), in_force(axes):
            traced = tracing.trace(self.source.what, numbers, scalar, *examples, axes=axes)
        if any(isinstance(constant, Tracer) for constant in traced.consts):
            raise HivjaxError(
                f"{self.source.what} reads a value that jit, grad or vmap is tracing; make the model outside "
                "them with that value as a parameter, and pass it to pure(model)"
            )
        return flatten(traced), notes[0], looped


def changed(what: str) -> HivjaxError:
    return HivjaxError(
        f"{what} reads something that has changed since the model was made; "
        "make that value a parameter, or make the model again"
    )


def _is_ready(value: Any, dtype: np.dtype) -> bool:
    return isinstance(value, jax.Array) and value.dtype == dtype and not jax.typeof(value).weak_type


def _convert(value: Any, dtype: np.dtype) -> Any:
    return jnp.asarray(value, dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)[()]
