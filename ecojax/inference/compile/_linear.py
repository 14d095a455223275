"""An objective that depends on its point only through linear predictors.

The compiled code takes a block of the predictors, and gives the value, the gradient and
Hessian-vector products with respect to those. NumPy applies the design matrix, so the code depends
neither on the number of coefficients nor on what they mean.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import Code, PointFunction, PyTree, Untraced
from ecojax.inference.compile._programs import with_static
from ecojax.inference.compile._threads import Call
from ecojax.inference.rows._layout import aligned

# A call has room for this many Hessian-vector products.
_DIRECTIONS = 8

#: A value, a gradient and a Hessian.
Derivatives = tuple[float, np.ndarray, np.ndarray]


class Term(Protocol):
    """One part of a `LinearObjective`."""

    def derivatives(self, point: np.ndarray, second: bool) -> Derivatives:
        """With the Hessian if the `second` derivatives are wanted, and otherwise with zeros."""


class _Block(NamedTuple):
    """Some rows of the data. The design matrix is run-length encoded, as neighbours often agree."""

    #: A row of the design matrix for each run, and where the runs start in the flat predictors.
    matrix: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    offset: np.ndarray
    #: The matrix's columns in full, padded to whole calls: shaped (calls, directions, cells, rows).
    directions: np.ndarray
    data: PyTree

    @classmethod
    def of(cls, table: np.ndarray, index: np.ndarray, offset: np.ndarray, data: PyTree) -> "_Block":
        """For the predictors ``table[index] @ point + offset``."""
        flat, size = index.ravel(), table.shape[1]
        edges = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1], [True]]))
        calls = max(math.ceil(size / _DIRECTIONS), 1)
        directions = aligned((calls, _DIRECTIONS, *index.shape), table.dtype)
        table.T.take(flat, 1, directions.reshape(-1, len(flat))[:size], mode="clip")
        starts, offset = edges[:-1], offset.astype(table.dtype, order="C")
        return cls(table[flat[starts]], starts, edges[1:] - starts, offset, directions, data)

    def predictors(self, point: np.ndarray) -> np.ndarray:
        return (self.matrix @ point).repeat(self.lengths).reshape(self.offset.shape) + self.offset

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives with respect to the point, from those with respect to the flat predictors."""
        return np.add.reduceat(slopes, self.starts, -1) @ self.matrix


class LinearTerm:
    """A sum over blocks of rows of ``code.function(predictors, data)``.

    The predictors are ``table[index] @ point + offset``, shaped (cells, rows of a block).
    """

    def __init__(
        self,
        code: Code,
        table: np.ndarray,
        index: np.ndarray,
        offset: np.ndarray,
        data: Sequence[PyTree],
        dtype: np.dtype,
    ) -> None:
        """`index` and `offset` are shaped (blocks, cells, rows). `data` has a tree a block."""
        self._dtype, table = dtype, table.astype(dtype)
        self._blocks = [_Block.of(table, *own) for own in zip(index, offset, data, strict=True)]
        first = self._blocks[0]
        self._run = _derivatives.compiled(
            code, first.offset, first.data, first.directions[0], np.int32(0)
        )

    def derivatives(self, point: np.ndarray, second: bool) -> Derivatives:
        size, point, calls = len(point), point.astype(self._dtype), []
        # All calls are under way before any result is waited for.
        for block in self._blocks:
            eta = block.predictors(point)
            for i, directions in enumerate(block.directions[: None if second else 1]):
                start = i * _DIRECTIONS
                count = min(_DIRECTIONS, size - start) if second else 0
                packed, products = self._run(eta, block.data, directions, np.int32(count))
                calls.append((block, start, count, packed, products))
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for block, start, count, packed, products in calls:
            if start == 0:
                packed = np.asarray(packed)
                value += float(packed[-1])
                gradient += block.pull_back(packed[:-1])
            if count:
                products = np.asarray(products)[:count].reshape(count, -1)
                hessian[start : start + count] += block.pull_back(products)
        return value, gradient, hessian


@dataclass(frozen=True)
class LinearObjective(Untraced):
    """A sum of `Term`s, such as a likelihood and its priors, with a cheap exact Hessian."""

    inputs: Sequence[Term]
    #: The derivatives at the latest point, by its bytes and whether they include the Hessian.
    _latest: dict[tuple[bytes, bool], Derivatives] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: Sequence[Term], trace: Callable[[], PointFunction]) -> "LinearObjective":
        return cls(terms, Code("linear", trace), trace)

    @property
    def has_cheap_hessian(self) -> bool:
        return True

    @property
    def hessian_costs_a_gradient(self) -> bool:
        """Compiled code takes a product for each coefficient, and other terms need not."""
        return not all(isinstance(term, LinearTerm) for term in self.inputs)

    def later_calls(self, point: np.ndarray) -> list[Call]:
        return []

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, _ = self._at(point, second=False)
        return np.asarray(value), gradient.copy()

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return self._at(point, second=True)[2].copy()

    @np.errstate(all="ignore")
    def _at(self, point: np.ndarray, second: bool) -> Derivatives:
        """A search often asks for one point twice in a row."""
        key = point.tobytes()
        found = self._latest.get((key, True)) or self._latest.get((key, second))
        if found is None:
            found, *others = (term.derivatives(point, second) for term in self.inputs)
            for value, gradient, hessian in others:
                found = found[0] + value, found[1] + gradient, found[2] + hessian
            self._latest.clear()
            self._latest[key, second] = found
        return found


@with_static(1)
def _derivatives(
    code: Code, predictors: Array, data: PyTree, directions: Array, count: Array
) -> tuple[Array, Array]:
    """The flat gradient followed by the value, and the Hessian times the first `count` directions.

    One program serves both needs, since compiling takes longer than a whole fit.
    """

    def gradient(predictors: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(code.function)(predictors, data)[::-1]

    slope, times_hessian, value = jax.linearize(gradient, predictors, has_aux=True)

    def add(i: Array, products: Array) -> Array:
        product = times_hessian(lax.dynamic_index_in_dim(directions, i, keepdims=False))
        return lax.dynamic_update_index_in_dim(products, product, i, 0)

    return jnp.append(slope, value), lax.fori_loop(0, count, add, jnp.zeros_like(directions))
