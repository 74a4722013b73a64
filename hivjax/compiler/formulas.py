"""A trace as SymPy expressions, with an index for each long dimension and not an expression for each cell."""

import collections
import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy as sp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from hivjax.compiler.indices import summed
from hivjax.compiler.interpreter import aval_of, bind, evaluate, flatten, part
from hivjax.compiler.operations import NoFormula, by_case, by_cell, elementwise, one_if, plain
from hivjax.compiler.scalarize import object_array

_MOST_CELLS = 2000  # that an operation with no indexed form is written out for
_MOST_TURNS = 200  # of a loop
_FEW_EXCEPTIONS = 3  # entries of a constant array that are written with Kronecker's delta
_SIMPLE_DENOMINATOR = 10_000


class Tensor(NamedTuple):
    """Along a dimension where `cells` is shorter than `shape`, each expression holds that `place`'s index."""

    shape: tuple[int, ...]
    cells: np.ndarray

    @classmethod
    def of(cls, expression: Any, shape: tuple[int, ...] = ()) -> "Tensor":
        return cls(shape, object_array(lambda _: expression, np.empty((1,) * len(shape))))

    @property
    def indexed(self) -> set[int]:
        return {dim for dim, size in enumerate(self.shape) if self.cells.shape[dim] < size}

    def map(self, function: Callable[[Any], Any]) -> "Tensor":
        return self._replace(cells=object_array(function, self.cells))

    def written_out(self, dims: Any = None) -> "Tensor":
        """With an expression for each cell along these dimensions, by default all."""
        cells = self.cells
        for dim in self.indexed if dims is None else self.indexed & set(dims):
            if cells.size * self.shape[dim] > _MOST_CELLS:
                raise NoFormula(f"it picks apart or reorders an array of more than {_MOST_CELLS:,} cells")
            at = _positions(self.shape[dim], dim, len(self.shape))
            cells = object_array(lambda e, i, dim=dim: e.xreplace({place(dim): sp.Integer(i)}), cells, at)
        return self._replace(cells=cells)

    def moved(self, shape: Sequence[int], places: dict[int, int]) -> "Tensor":
        """With each long dimension at its new place. Along any others it is the same throughout."""
        places = {old: new for old, new in places.items() if self.shape[old] > 1}
        sizes = dict(zip(places.values(), (self.cells.shape[old] for old in places), strict=True))
        order = [*sorted(places, key=places.__getitem__), *(set(range(len(self.shape))) - set(places))]
        cells = self.cells.transpose(order).reshape([sizes.get(dim, 1) for dim in range(len(shape))])
        renamed = {place(old): place(new) for old, new in places.items() if old != new}
        moved = Tensor(tuple(shape), cells)
        return moved.map(lambda each: each.xreplace(renamed)) if renamed and self.indexed else moved


@functools.cache
def place(dim: int) -> sp.Symbol:
    return sp.Symbol(f"_place{dim}")


def number(value: Any) -> Any:
    """Exact, and as it was most likely typed: 0.1 is a tenth, and 1 / 3 a third."""
    if isinstance(value, bool | np.bool_):
        return sp.true if value else sp.false
    if not math.isfinite(value):
        return sp.sympify(float(value))
    simple = Fraction(float(value)).limit_denominator(_SIMPLE_DENOMINATOR)
    if float(simple) == value:
        return sp.Rational(simple)
    turns = Fraction(float(value) / math.pi).limit_denominator(_SIMPLE_DENOMINATOR // 10)
    is_angle = turns and math.isclose(turns * math.pi, value, rel_tol=1e-15) and abs(turns.numerator) <= 24
    return sp.Rational(turns) * sp.pi if is_angle else sp.Rational(repr(float(value)))


class Vocabulary(Protocol):
    """What a trace does not know of the model."""

    def share(self, value: Any, /) -> Any:
        """A value that is used more than once, or a name for it."""

    def table(self, values: np.ndarray, /) -> Any: ...

    def axis(self, expression: Any, index: sp.Symbol, size: int, /) -> str | None:
        """The name of the axis that an index runs along, if any has that size."""


class Translation:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary

    def __call__(self, traced: ClosedJaxpr, inputs: Sequence[Tensor]) -> list[Any]:
        """Each result, in which `place(dim)` is the index along a dimension."""
        results = self._run(_written_out(traced), inputs)
        return [plain(self._with_indices(each, range(len(each.shape))).cells.item()) for each in results]

    def _run(self, traced: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
        uses = collections.Counter(id(atom) for each in traced.eqns for atom in each.invars)

        def rule(equation: JaxprEqn, tensors: list[Tensor]) -> list[Tensor]:
            pairs = zip(equation.outvars, self._rule(equation, tensors), strict=True)
            return [each.map(self._shared) if uses[id(name)] > 1 else each for name, each in pairs]

        return evaluate(traced, inputs, rule, _constant)

    def _shared(self, value: Any) -> Any:
        return self._vocabulary.share(value) if isinstance(value, sp.Expr) else value

    def _rule(self, equation: JaxprEqn, tensors: list[Tensor]) -> Sequence[Tensor]:
        name, params, first = equation.primitive.name, equation.params, next(iter(tensors), None)
        shapes = [aval_of(each).shape for each in equation.outvars]
        if first is None:
            return [_constant(each) for each in bind(equation, [])]
        if (function := elementwise(equation)) is not None:
            return [self._combine(function, shapes[0], tensors)]
        if name == "broadcast_in_dim":
            return [first.moved(shapes[0], dict(enumerate(params["broadcast_dimensions"])))]
        if name == "transpose":
            return [first.moved(shapes[0], {old: new for new, old in enumerate(params["permutation"])})]
        if name in ("reshape", "squeeze") and not (name == "reshape" and params["dimensions"]):
            old, new = (np.flatnonzero(np.array(shape) > 1).tolist() for shape in (first.shape, shapes[0]))
            if [first.shape[dim] for dim in old] == [shapes[0][dim] for dim in new]:
                return [first.moved(shapes[0], dict(zip(old, new, strict=True)))]
        if name in ("slice", "dynamic_slice") and (picked := _picked(equation, tensors)) is not None:
            return [picked]
        if name == "reduce_sum":
            return [self._sum(first, params["axes"])]
        if name == "dot_general":
            return [self._dot(equation, *tensors)]
        if name == "scan" and params["length"] <= _MOST_TURNS:
            return self._loop(equation, tensors)
        arrays = by_cell(equation, [each.written_out().cells for each in tensors])
        return [Tensor(shape, array) for shape, array in zip(shapes, arrays, strict=True)]

    def _combine(self, function: Callable[..., Any], shape: tuple[int, ...], tensors: Any) -> Tensor:
        tensors = [each if each.shape else each.moved(shape, {}) for each in tensors]
        held = {
            dim
            for each in tensors
            for dim in each.indexed
            if any(plain(cell).has(place(dim)) for cell in each.cells.flat)
        }
        constants = [
            each
            for each in tensors
            if all(plain(cell).is_Atom and not plain(cell).free_symbols for cell in each.cells.flat)
        ]
        if len(constants) < len(tensors):  # a constant over an axis keeps its index, though it meets a scalar
            long = {dim for each in constants for dim, size in enumerate(each.cells.shape) if size > 1}
            held |= {dim for dim in long if self._vocabulary.axis(sp.S.One, place(dim), shape[dim])}
        arrays = (self._with_indices(each, held).cells for each in tensors)
        return Tensor(shape, object_array(functools.partial(by_case, function), *arrays))

    def _with_indices(self, tensor: Tensor, dims: Any) -> Tensor:
        """With one expression for all cells along these dimensions."""
        if not (dims := [dim for dim in sorted(dims) if tensor.cells.shape[dim] > 1]):
            return tensor
        lines = np.moveaxis(tensor.cells, dims, range(-len(dims), 0))
        cells = np.empty(lines.shape[: -len(dims)], object)
        for at in np.ndindex(cells.shape):
            cells[at] = self._one_for_all(object_array(plain, lines[at]), [place(dim) for dim in dims])
        return tensor._replace(cells=np.expand_dims(cells, dims))

    def _one_for_all(self, cells: np.ndarray, indices: list[sp.Symbol]) -> Any:
        for dim in reversed(range(cells.ndim)):
            if (cells == cells.take([0], dim)).all():
                cells, indices = cells.take([0], dim).squeeze(dim), indices[:dim] + indices[dim + 1 :]
        if not cells.ndim:
            return cells.item()
        if not isinstance(cells.flat[0], sp.Expr):
            return sp.Eq(self._one_for_all(object_array(one_if, cells), indices), 1)
        if cells.ndim == 2 and len(cells) == len(cells.T):
            on, off = cells[0, 0], cells[0, 1]
            if (cells == np.where(np.eye(len(cells), dtype=bool), on, off)).all():
                return off + (on - off) * sp.KroneckerDelta(*indices)
        counts = collections.Counter(cells.flat)
        usual = max(counts, key=lambda each: (counts[each], each == 0))
        usual = usual if counts[usual] > max(1, cells.size / 2) else 0
        exceptions = np.argwhere(cells != usual)
        is_short = len(exceptions) <= _FEW_EXCEPTIONS and (len(exceptions) == 1 or len(counts) == 2)
        if is_short or not all(each.is_number for each in counts):
            deltas = (sp.Mul(*map(sp.KroneckerDelta, indices, at.tolist())) for at in exceptions)
            pairs = zip(deltas, exceptions, strict=True)
            return usual + sp.Add(*(delta * (cells[*at] - usual) for delta, at in pairs))
        return self._vocabulary.table(cells.astype(float))[*indices]

    def _sum(self, tensor: Tensor, dims: Sequence[int]) -> Tensor:
        def along(dim: int, cell: Any) -> Any:
            arguments = plain(cell), place(dim), tensor.shape[dim]
            return summed(*arguments, self._vocabulary.axis(*arguments) or "index")

        for dim in dims:
            if dim in tensor.indexed:
                tensor = tensor.map(functools.partial(along, dim))
            else:
                tensor = tensor._replace(cells=object_array(plain, tensor.cells).sum(dim, keepdims=True))
        kept = [dim for dim in range(len(tensor.shape)) if dim not in dims]
        return tensor.moved([tensor.shape[dim] for dim in kept], {old: new for new, old in enumerate(kept)})

    def _dot(self, equation: JaxprEqn, *sides: Tensor) -> Tensor:
        """The product is laid out as the result is, with the summed dimensions after those."""
        (contracted, batch), shape = equation.params["dimension_numbers"], aval_of(equation.outvars[0]).shape
        whole = (*shape, *(sides[0].shape[dim] for dim in contracted[0]))
        own, factors = iter(range(len(batch[0]), len(shape))), []
        for side, tensor in enumerate(sides):
            places = {dim: i for i, dim in enumerate(batch[side])}
            places |= {dim: len(shape) + i for i, dim in enumerate(contracted[side])}
            places |= {dim: next(own) for dim in range(len(tensor.shape)) if dim not in places}
            factors.append(tensor.moved(whole, places))
        return self._sum(self._combine(operator.mul, whole, factors), range(len(shape), len(whole)))

    def _loop(self, equation: JaxprEqn, tensors: list[Tensor]) -> list[Tensor]:
        params, body = equation.params, _written_out(equation.params["jaxpr"])
        # By their shapes, since JAX's own count of them differs from one version to the next.
        n_carried = sum(
            aval_of(a).shape == b.shape for a, b in zip(equation.outvars, body.out_avals, strict=True)
        )
        first = sum(a.shape == b.shape for a, b in zip(tensors, body.in_avals, strict=True)) - n_carried
        fixed, carried = tensors[:first], tensors[first : first + n_carried]
        series, made = [each.written_out().cells for each in tensors[first + n_carried :]], {}
        for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
            rows = (Tensor(each.shape[1:], each[turn, ...]) for each in series)
            results = self._run(body, [*fixed, *carried, *rows])
            carried, made[turn] = results[:n_carried], results[n_carried:]
        columns = zip(*(made[turn] for turn in sorted(made)), strict=True)
        stacks = (np.stack([each.written_out().cells for each in column]) for column in columns)
        return [*carried, *(Tensor(each.shape, each) for each in stacks)]


def _written_out(traced: ClosedJaxpr) -> ClosedJaxpr:
    return part(flatten(traced, branches=True, derivatives=False))


def _constant(value: Any) -> Tensor:
    array = np.asarray(value)
    return Tensor(array.shape, object_array(functools.cache(number), array))


def _positions(size: int, dim: int, rank: int) -> np.ndarray:
    return np.arange(size).reshape([-1 if each == dim else 1 for each in range(rank)])


def _picked(equation: JaxprEqn, tensors: list[Tensor]) -> Tensor | None:
    """A slice at known positions, which leaves whole dimensions as they are."""
    (tensor, *starts), params, shape = tensors, equation.params, aval_of(equation.outvars[0]).shape
    if not all(isinstance(each.cells.item(), sp.Integer) for each in starts):
        return None
    given = params.get("start_indices") or [int(each.cells.item()) for each in starts]
    firsts = np.clip(given, 0, np.subtract(tensor.shape, shape))
    for dim, (first, step) in enumerate(zip(firsts, params.get("strides") or [1] * len(shape), strict=True)):
        if shape[dim] < tensor.shape[dim]:
            tensor = tensor.written_out([dim])
            tensor = tensor._replace(cells=tensor.cells.take(first + step * np.arange(shape[dim]), dim))
    return tensor._replace(shape=shape)
