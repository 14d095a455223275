"""An objective that depends on its point only through linear predictors.

The compiled code takes a block of the predictors, and gives the value, the gradient and
Hessian-vector products with respect to those. NumPy applies the design matrix, so the code depends
neither on the number of coefficients nor on what they mean.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference._function import Code, PointFunction, Untraced
from ecojax.inference._layout import aligned
from ecojax.inference._programs import with_static
from ecojax.inference._threads import Call

# A call has room for this many Hessian-vector products.
_DIRECTIONS = 8

#: A value, a gradient and a Hessian.
Derivatives = tuple[float, np.ndarray, np.ndarray]


class Term:
    """A sum over blocks of rows of ``code.function(predictors, data)``.

    The predictors are ``point @ matrix + offset``, shaped (cells, rows of a block).
    """

    def __init__(
        self, code: Code, matrix: np.ndarray, offset: np.ndarray, data: Sequence[Any], dtype: Any
    ) -> None:
        """`matrix` is shaped (blocks, coordinates, cells, rows). `data` has a tree a block."""
        blocks, self._size, *self._shape = matrix.shape
        room = math.ceil(self._size / _DIRECTIONS) * _DIRECTIONS
        self._directions = aligned((blocks, room, *self._shape), np.dtype(dtype))
        self._directions[:, : self._size] = matrix
        self._matrix = self._directions[:, : self._size].reshape(blocks, self._size, -1)
        self._offset, self._data = offset.reshape(blocks, -1).astype(dtype), data
        first = self._directions[0, :_DIRECTIONS]
        self._run = _derivatives.compiled(code, first[0], data[0], first, np.int32(0))

    def derivatives(self, point: np.ndarray, second: bool) -> Derivatives:
        """With the Hessian if the `second` derivatives are wanted, and otherwise with zeros."""
        size, calls = self._size, list[Any]()
        starts = range(0, size, _DIRECTIONS) if second else [0]
        # All calls are under way before any result is waited for.
        for block, eta in enumerate(self._predictors(point)):
            for start in starts:
                count = min(_DIRECTIONS, size - start) * second
                directions = self._directions[block, start : start + _DIRECTIONS]
                found = self._run(eta, self._data[block], directions, np.int32(count))
                calls.append((self._matrix[block], start, count, *found))
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for matrix, start, count, packed, products in calls:
            if start == 0:
                packed = np.asarray(packed)
                value += float(packed[-1])
                gradient += matrix @ packed[:-1]
            if count:
                products = np.asarray(products)[:count].reshape(count, -1)
                hessian[start : start + count] += products @ matrix.T
        return value, gradient, hessian

    def _predictors(self, point: np.ndarray) -> np.ndarray:
        predictors = point.astype(self._offset.dtype) @ self._matrix + self._offset
        return predictors.reshape(-1, *self._shape)


@dataclass(frozen=True)
class LinearObjective(Untraced):
    """A sum of terms."""

    inputs: Sequence[Term]
    #: The latest point, whether its Hessian was worked out, and the derivatives there.
    _latest: list[Any] = field(default_factory=lambda: [(None, False, None)])

    @classmethod
    def of(cls, terms: Sequence[Term], trace: Callable[[], PointFunction]) -> "LinearObjective":
        return cls(terms, Code("linear", trace), trace)

    @property
    def has_cheap_hessian(self) -> bool:
        return True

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
        before, had_second, found = self._latest[0]
        if before != point.tobytes() or second > had_second:
            first, *others = (term.derivatives(point, second) for term in self.inputs)
            found = tuple(map(sum, zip(first, *others, strict=True))) if others else first
            self._latest[0] = point.tobytes(), second, found
        return found


@with_static(1)
def _derivatives(
    code: Code, predictors: Array, data: Any, directions: Array, count: Array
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
