"""Linear equations between compartments, solved in the order in which people pass through them."""

import functools
import graphlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy.sparse import csgraph

from hivjax.compiler.operations import NoFormula

_MOST_TERMS, _LARGEST = 60, 12  # of a determinant


def blocks(needs: np.ndarray) -> list[list[int]]:
    """Sets of unknowns that need each other, each after those it needs. A row `needs` its columns."""
    labels = csgraph.connected_components(needs, connection="strong")[1]
    before = {label: set(labels[needs[labels == label].any(axis=0)]) - {label} for label in labels}
    return [
        np.flatnonzero(labels == label).tolist()
        for label in graphlib.TopologicalSorter(before).static_order()
    ]


def pattern(matrix: Any) -> np.ndarray:
    return np.array([each != 0 for each in matrix], bool).reshape(matrix.shape)


def cramer(matrix: Any, right: Sequence[Any], named: Callable[[Any], Any] = lambda each: each) -> list[Any]:
    """The solution, over a determinant that may be `named`."""
    whole, every = named(determinant(matrix)), range(len(right))
    minors = [
        [(-1) ** (i + j) * determinant(matrix.minor_submatrix(i, j)) if right[i] != 0 else 0 for i in every]
        for j in every
    ]
    return [sp.Add(*(a * b for a, b in zip(row, right, strict=True))) / whole for row in minors]


def determinant(matrix: Any) -> Any:
    """A sum of products of its entries, with their own sums left whole and their signs outside."""
    if matrix.rows > _LARGEST:
        raise NoFormula(f"{matrix.rows} states feed each other")

    @functools.cache
    def terms(columns: tuple[int, ...]) -> list[tuple[Any, ...]]:
        found = [()] if not columns else []
        for i, column in enumerate(columns):
            if (entry := matrix[matrix.rows - len(columns), column]) != 0:
                sign = -1 if all(each.could_extract_minus_sign() for each in sp.Add.make_args(entry)) else 1
                found += [
                    ((-1) ** i * sign, sign * entry, *rest) for rest in terms(columns[:i] + columns[i + 1 :])
                ]
        if len(found) > _MOST_TERMS:
            raise NoFormula(
                f"{matrix.rows} states feed each other, by so many routes that it would fill pages"
            )
        return found

    return sp.Add(*(sp.Mul(*each) for each in terms(tuple(range(matrix.cols)))))
