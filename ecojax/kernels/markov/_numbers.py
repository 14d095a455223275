"""Two kinds of number for sums of products of probabilities.

A recursion is written once, takes the class of its numbers as `number`, and runs on either. `Plain`
is ordinary floating point. `Extended` is extended-range arithmetic: it keeps a separate exponent,
so it cannot underflow. Neither works in logarithms, which would lose the derivative with respect to
a probability of exactly 0.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ecojax.kernels._shapes import Shape
from ecojax.kernels._types import Cells
from ecojax.kernels.markov import _axes

# A product of this many zeros has no derivative up to the third, and is dropped.
_MAX_ZEROS = 4.0


class Number(ABC):
    """An array of probabilities, with the operations that a recursion may use.

    It is a pytree, and has `shape` and `dtype` so that jaxtyping can describe it like an array.
    """

    @classmethod
    @abstractmethod
    def of(cls, value: Cells) -> Self:
        """From probabilities."""

    @classmethod
    @abstractmethod
    def exp(cls, log_value: Cells) -> Self:
        """From their logarithms."""

    @classmethod
    def probability(cls, value: Cells, logits: bool) -> tuple[Self, Self]:
        """A probability and its complement. With `logits`, `value` is its logit."""
        if logits:
            return cls.exp(jax.nn.log_sigmoid(value)), cls.exp(jax.nn.log_sigmoid(-value))
        return cls.of(value), cls.of(1 - value)

    @classmethod
    def deferred(cls, value: Array, logits: bool) -> tuple[Self, Self] | Array:
        """Prepare a probability, with time first, for a scan whose steps call `evaluated`.

        One that varies in time is left for each step to transform, where it stays in cache.
        """
        return cls.probability(value, logits) if len(value) == 1 else value

    @classmethod
    def evaluated(cls, deferred: tuple[Self, Self] | Array, logits: bool) -> tuple[Self, Self]:
        """One step of a `deferred` chance, as a probability and its complement."""
        return deferred if isinstance(deferred, tuple) else cls.probability(deferred, logits)

    @classmethod
    def all_happen(cls, logits: Array, axis: int) -> Self:
        """The probability that all the independent events along `axis` happen."""
        return cls.exp(jax.nn.log_sigmoid(logits).sum(axis))

    @classmethod
    def simplex(cls, value: Array, logits: bool, axis: int) -> Self:
        """Probabilities that sum to 1 along `axis`. With `logits`, the softmax of `value`."""
        return cls.exp(jax.nn.log_softmax(value, axis)) if logits else cls.of(value)

    @classmethod
    def indicator(cls, mask: Array | bool, dtype: jnp.dtype) -> Self:
        """A constant 1 where `mask` holds and 0 elsewhere."""
        return cls.of(jnp.asarray(mask).astype(dtype))

    @abstractmethod
    def __mul__(self, other: Self) -> Self: ...

    @abstractmethod
    def sum(self) -> Self:
        """The sum over the first axis."""

    def normalized(self) -> Self:
        """The same value, rescaled so that a further product stays in range."""
        return self

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    def __getitem__(self, index: int | slice | tuple | None) -> Self:
        return self.map(lambda part: part[index])

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function that only rearranges entries, such as a slice or a transpose."""
        return jax.tree.map(function, self)

    @property
    def shape(self) -> Shape:
        return jax.tree.leaves(self)[0].shape

    @property
    def dtype(self) -> jnp.dtype:
        return jax.tree.leaves(self)[0].dtype

    def broadcast(self, shape: Shape) -> Self:
        return self.map(lambda part: jnp.broadcast_to(part, shape))

    def product(self, axis: int = 0) -> Self:
        """The product over an axis."""
        terms = self.map(lambda part: jnp.moveaxis(part, axis, 0))
        return lax.scan(lambda a, b: ((a * b).normalized(), None), terms[0], terms[1:])[0]

    def vecmat(self, matrix: Self) -> Self:
        """The product of this vector (from, *rows) and a matrix (from, to, *rows)."""
        return (self[:, None] * matrix).sum()


N = TypeVar("N", bound=Number)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain(Number):
    """Probabilities in ordinary floating point: fast, but a long product can underflow."""

    value: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value)

    @classmethod
    def exp(cls, log_value: Array) -> Self:
        return cls(jnp.exp(log_value))

    @classmethod
    def probability(cls, value: Array, logits: bool) -> tuple[Self, Self]:
        yes, no = sigmoids(value) if logits else (value, 1 - value)
        return cls(yes), cls(no)

    @classmethod
    def all_happen(cls, logits: Array, axis: int) -> Self:
        return cls(_all_happen(logits, axis))

    @classmethod
    def simplex(cls, value: Array, logits: bool, axis: int) -> Self:
        return cls(_axes.softmax(value, axis) if logits else value)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.value * other.value)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.value + other.value)

    def sum(self) -> Self:
        return type(self)(_axes.total(self.value))

    def product(self, axis: int = 0) -> Self:
        if self.shape[axis] > _axes.SHORT:
            return super().product(axis)
        return type(self)(_axes.product(self.value, axis))

    def vecmat(self, matrix: Self) -> Self:
        return (type(self)(_axes.repeat_columns(self.value, matrix.shape[1])) * matrix).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extended(Number):
    """``mantissa * 2**exponent``, where only the mantissa carries derivatives.

    All four arrays have one shape. For a value of 0, `zeros` counts the factors that are 0, and
    `size` is what the mantissa would be if those were 1: the scale of the lowest derivative that is
    not 0. Elsewhere `size` is the mantissa's own. A sum takes its scale from the terms with fewest
    zeros.
    """

    mantissa: Array
    size: Array
    exponent: Array
    zeros: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        zeros = (value == 0).astype(value.dtype)
        size = jnp.abs(lax.stop_gradient(value)) + zeros
        return cls(value, size, jnp.zeros_like(zeros), zeros).normalized()

    @classmethod
    def exp(cls, log_value: Array) -> Self:
        gone = jnp.isneginf(log_value)
        log_value = jnp.where(gone, 0, log_value)
        fixed = lax.stop_gradient(log_value)
        exponent = jnp.floor(fixed / math.log(2))
        rest = jnp.exp(jnp.clip(fixed - exponent * math.log(2), -1, 1) + (log_value - fixed))
        zeros = gone.astype(rest.dtype) * _MAX_ZEROS
        return cls(jnp.where(gone, 0, rest), lax.stop_gradient(rest), exponent, zeros)

    @classmethod
    def indicator(cls, mask: Array | bool, dtype: jnp.dtype) -> Self:
        value = jnp.asarray(mask).astype(dtype)
        return cls(value, jnp.ones_like(value), jnp.zeros_like(value), (1 - value) * _MAX_ZEROS)

    def __mul__(self, other: Self) -> Self:
        return type(self)(
            self.mantissa * other.mantissa,
            self.size * other.size,
            self.exponent + other.exponent,
            self.zeros + other.zeros,
        )

    def sum(self) -> Self:
        if self.shape[0] == 1:
            return self[0]
        zeros = self.zeros.min(0)
        exponent = self._leading(zeros[None]).max(0)
        mantissa, size = self._scaled(exponent[None], zeros[None])
        return type(self)(mantissa.sum(0), size.sum(0), exponent, zeros)

    def __add__(self, other: Self) -> Self:
        zeros = jnp.minimum(self.zeros, other.zeros)
        exponent = jnp.maximum(self._leading(zeros), other._leading(zeros))
        ours, theirs = self._scaled(exponent, zeros), other._scaled(exponent, zeros)
        return type(self)(ours[0] + theirs[0], ours[1] + theirs[1], exponent, zeros)

    def _leading(self, zeros: Array) -> Array:
        """The exponent where this term has the fewest `zeros` in a sum, and -inf elsewhere."""
        return jnp.where(self.zeros == zeros, self.exponent, -jnp.inf)

    def _scaled(self, exponent: Array, zeros: Array) -> tuple[Array, Array]:
        """What this term adds to the mantissa and to the size of a sum."""
        scale = _capped_power(self.exponent - exponent)
        return (
            self.mantissa * jnp.where(self.zeros < _MAX_ZEROS, scale, 0),
            jnp.where(self.zeros == zeros, self.size * scale, 0),
        )

    def product(self, axis: int = 0) -> Self:
        if self.shape[axis] > _axes.SHORT:
            return super().product(axis)
        mantissa = _axes.product(self.mantissa, axis)
        sums = self.exponent.sum(axis), self.zeros.sum(axis)
        return type(self)(mantissa, self.size.prod(axis), *sums)

    def normalized(self) -> Self:
        shift = _exponent(self.size)
        scale = _power(-shift)
        return type(self)(
            self.mantissa * scale, self.size * scale, self.exponent + shift, self.zeros
        )

    def log(self) -> Array:
        """The logarithm. For 0 it is -inf, with derivatives of 0."""
        zero = self.mantissa <= 0
        value = jnp.log(jnp.where(zero, 1, self.mantissa)) + self.exponent * math.log(2)
        return jnp.where(zero, -jnp.inf, value)

    def ratio_to(self, total: Extended) -> Array:
        """The ratio to a `total` that is at least as large. NaN where that is 0."""
        zero = total.mantissa <= 0
        ratio = self.mantissa / jnp.where(zero, 1, total.mantissa)
        return jnp.where(zero, jnp.nan, ratio * _capped_power(self.exponent - total.exponent))


def select(mask: Bool[Array, "*#cells"], a: N, b: N) -> N:
    """`jnp.where` for numbers."""
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def stack(numbers: list[N], axis: int = 0) -> N:
    """Join along a new axis, after broadcasting."""
    return jax.tree.map(lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts), axis), *numbers)


def concatenate(numbers: list[N], axis: int = 0) -> N:
    """Join along `axis`, broadcasting the other axes."""

    def join(*parts: Array) -> Array:
        shape = jnp.broadcast_shapes(*((*p.shape[:axis], 1, *p.shape[axis + 1 :]) for p in parts))
        full = [(*shape[:axis], p.shape[axis], *shape[axis + 1 :]) for p in parts]
        return jnp.concatenate(list(map(jnp.broadcast_to, parts, full)), axis)

    return jax.tree.map(join, *numbers)


@jax.custom_jvp
def sigmoids(logit: Cells) -> tuple[Cells, Cells]:
    """The probability and its complement, each to full relative precision."""
    odds = jnp.exp(-jnp.abs(logit))
    large = 1 / (1 + odds)
    return jnp.where(logit > 0, large, odds * large), jnp.where(logit > 0, odds * large, large)


@sigmoids.defjvp
def _sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    yes, no = sigmoids(*primals)
    change = yes * no * tangents[0]
    return (yes, no), (change, -change)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _all_happen(logits: Array, axis: int) -> Array:
    """The product of the sigmoids along `axis`. A NaN logit gives 0, with derivatives of 0."""
    inverse = _axes.fold(lax.mul, 1 + jnp.exp(-logits), axis)
    return jnp.where(jnp.isnan(inverse), 0, 1 / inverse)


@_all_happen.defjvp
def _all_happen_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    value = _all_happen(primals[0], axis)
    return value, value * (_complement(*primals) * tangents[0]).sum(axis)


@jax.custom_jvp
def _complement(logit: Cells) -> Cells:
    """The complement of a probability, from the same exponential as `_all_happen`."""
    odds = jnp.exp(-logit)
    return jnp.where(odds < 1e30, odds / (1 + odds), 1)


_complement.defjvps(lambda tangent, fails, logit: -fails * _complement(-logit) * tangent)


def _exponent(value: Cells) -> Cells:
    """``floor(log2(value))``, read off the bits."""
    limits = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{limits.bits}"))
    return ((bits >> int(limits.nmant)) - (int(limits.maxexp) - 1)).astype(value.dtype)


def _power(exponent: Cells) -> Cells:
    """Exactly ``2**exponent`` for a whole exponent, and 0 below the range of a float."""
    limits = jnp.finfo(exponent.dtype)
    bias = int(limits.maxexp) - 1
    bits = (jnp.clip(exponent, -bias, bias) + bias).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(bits << int(limits.nmant), exponent.dtype)


def _capped_power(exponent: Cells) -> Cells:
    """`_power`, capped at about 1e77 (4e9 in float32) so that a derivative at a zero is finite."""
    return _power(jnp.minimum(exponent, int(jnp.finfo(exponent.dtype).maxexp) // 4))
