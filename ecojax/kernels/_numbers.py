"""Two kinds of number for sums of products of probabilities.

A recursion is written once and runs on either. `Plain` is ordinary floating point. `Wide` keeps
a separate exponent, so it cannot underflow. Neither works in logarithms, which would lose the
derivative with respect to a probability of exactly 0.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# A product of this many zeros has no derivative up to the third, and is dropped.
_VANISHED = 4.0
# Axes up to this length are written out term by term, which XLA fuses into one loop.
_UNROLLED = 8

N = TypeVar("N", bound="Number")


class Number(ABC):
    """What a recursion may do with an array of probabilities."""

    @classmethod
    @abstractmethod
    def of(cls, value: Array) -> Self: ...

    @classmethod
    @abstractmethod
    def exp(cls, log_value: Array) -> Self: ...

    @classmethod
    def chance(cls, value: Array, logits: bool) -> tuple[Self, Self]:
        """A probability and its complement."""
        if logits:
            return cls.exp(jax.nn.log_sigmoid(value)), cls.exp(jax.nn.log_sigmoid(-value))
        return cls.of(value), cls.of(1 - value)

    @classmethod
    def row(cls, value: Array, logits: bool, axis: int) -> Self:
        """Probabilities that sum to 1 along `axis`."""
        return cls.exp(jax.nn.log_softmax(value, axis)) if logits else cls.of(value)

    @classmethod
    def indicator(cls, mask: Any, dtype: Any) -> Self:
        """A constant 1 where `mask` holds and 0 elsewhere."""
        return cls.of(jnp.asarray(mask).astype(dtype))

    @abstractmethod
    def __mul__(self, other: Self) -> Self: ...

    @abstractmethod
    def sum(self) -> Self:
        """The sum over the first axis."""

    def normalized(self) -> Self:
        return self

    def __add__(self, other: Self) -> Self:
        return stack([self, other]).sum()

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda part: part[index])

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Rearrange the entries."""
        return jax.tree.map(function, self)

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape

    def broadcast(self, shape: tuple[int, ...]) -> Self:
        return self.map(lambda part: jnp.broadcast_to(part, shape))

    def product(self) -> Self:
        """The product over the first axis."""
        if self.shape[0] <= _UNROLLED:
            return reduce(mul, (self[i] for i in range(self.shape[0])))
        return lax.scan(lambda a, b: ((a * b).normalized(), None), self[0], self[1:])[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain(Number):
    value: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value)

    @classmethod
    def exp(cls, log_value: Array) -> Self:
        return cls(jnp.exp(log_value))

    @classmethod
    def chance(cls, value: Array, logits: bool) -> tuple[Self, Self]:
        yes, no = sigmoids(value) if logits else (value, 1 - value)
        return cls(yes), cls(no)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.value * other.value)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.value + other.value)

    def sum(self) -> Self:
        if self.shape[0] <= _UNROLLED:
            return reduce(add, (self[i] for i in range(self.shape[0])))
        return type(self)(self.value.sum(0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide(Number):
    """``mantissa * 2**exponent``, where only the mantissa carries derivatives.

    For a value of 0, `zeros` counts the factors that are 0 and the exponent is the scale of
    the lowest derivative that is not. A sum takes its scale from the terms with fewest zeros.
    """

    mantissa: Array
    exponent: Array
    zeros: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        zeros = (value == 0).astype(value.dtype)
        return cls(value, jnp.zeros_like(zeros), zeros).normalized()

    @classmethod
    def exp(cls, log_value: Array) -> Self:
        gone = jnp.isneginf(log_value)
        log_value = jnp.where(gone, 0, log_value)
        fixed = lax.stop_gradient(log_value)
        exponent = jnp.floor(fixed / math.log(2))
        rest = jnp.clip(fixed - exponent * math.log(2), -1, 1) + (log_value - fixed)
        return cls(jnp.where(gone, 0, jnp.exp(rest)), exponent, gone.astype(rest.dtype) * _VANISHED)

    @classmethod
    def indicator(cls, mask: Any, dtype: Any) -> Self:
        value = jnp.asarray(mask).astype(dtype)
        return cls(value, jnp.zeros_like(value), (1 - value) * _VANISHED)

    def __mul__(self, other: Self) -> Self:
        return type(self)(
            self.mantissa * other.mantissa, self.exponent + other.exponent, self.zeros + other.zeros
        )

    def sum(self) -> Self:
        zeros = self.zeros.min(0, keepdims=True)
        exponent = jnp.where(self.zeros == zeros, self.exponent, -jnp.inf).max(0, keepdims=True)
        scale = jnp.where(self.zeros < _VANISHED, _capped_power(self.exponent - exponent), 0)
        return type(self)((self.mantissa * scale).sum(0), exponent[0], zeros[0]).normalized()

    def normalized(self) -> Self:
        shift = _exponent(lax.stop_gradient(self.mantissa))
        return type(self)(self.mantissa * _power(-shift), self.exponent + shift, self.zeros)

    def log(self) -> Array:
        """The logarithm. For 0 it is -inf, with derivatives of 0."""
        zero = self.mantissa <= 0
        value = jnp.log(jnp.where(zero, 1, self.mantissa)) + self.exponent * math.log(2)
        return jnp.where(zero, -jnp.inf, value)

    def over(self, total: Wide) -> Array:
        """The ratio to a `total` that is at least as large. NaN where that is 0."""
        zero = total.mantissa <= 0
        ratio = self.mantissa / jnp.where(zero, 1, total.mantissa)
        return jnp.where(zero, jnp.nan, ratio * _capped_power(self.exponent - total.exponent))


def select(mask: Array, a: N, b: N) -> N:
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def stack(numbers: list[N], axis: int = 0) -> N:
    return jax.tree.map(lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts), axis), *numbers)


def concatenate(numbers: list[N], axis: int = 0) -> N:
    """Join along `axis`, broadcasting the other axes."""

    def join(*parts: Array) -> Array:
        shape = jnp.broadcast_shapes(*((*p.shape[:axis], 1, *p.shape[axis + 1 :]) for p in parts))
        full = [(*shape[:axis], p.shape[axis], *shape[axis + 1 :]) for p in parts]
        return jnp.concatenate(list(map(jnp.broadcast_to, parts, full)), axis)

    return jax.tree.map(join, *numbers)


def log_of(recursion: Callable[[Any, Any], Any], inputs: Any) -> Array:
    """The logarithm of the probabilities ``recursion(kind_of_number, inputs)``.

    Every factor is at most 1, so whatever underflows on the way is negligible beside a result
    well above the smallest float. Such results need no rescaling at all. `Wide` runs only when
    some row comes out smaller: a very long record, an extreme logit, an impossible history.
    """
    value = recursion(Plain, inputs).value
    limits = jnp.finfo(value.dtype)
    small = value < float(limits.tiny) / float(limits.eps) * 1e3
    careful = lax.cond(
        _anywhere(small),
        jax.checkpoint(lambda inputs: recursion(Wide, inputs).log()),
        lambda _: jnp.zeros_like(value),
        inputs,
    )
    return jnp.where(small, careful, _log(jnp.where(small, 1, value)))


@jax.custom_jvp
def sigmoids(logit: Array) -> tuple[Array, Array]:
    """The probability and its complement, each to full relative precision."""
    odds = jnp.exp(-jnp.abs(logit))
    large = 1 / (1 + odds)
    return jnp.where(logit > 0, large, odds * large), jnp.where(logit > 0, odds * large, large)


@sigmoids.defjvp
def _sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    yes, no = sigmoids(*primals)
    change = yes * no * tangents[0]
    return (yes, no), (change, -change)


@jax.custom_jvp
def _log(value: Array) -> Array:
    """A logarithm whose higher derivatives do not overflow for a tiny value."""
    return jnp.log(value)


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    scale = lax.stop_gradient(1 / primals[0])
    return _log(*primals), tangents[0] * scale / (primals[0] * scale)


@custom_vmap
def _anywhere(mask: Array) -> Array:
    """Whether any entry holds, across `vmap` too, so that `cond` still runs one branch."""
    return mask.any()


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, mask: Array) -> tuple[Array, bool]:
    return _anywhere(mask), False


def _exponent(value: Array) -> Array:
    """``floor(log2(abs(value)))`` read off the bits, and 0 for 0."""
    limits = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(value), jnp.dtype(f"int{limits.bits}"))
    exponent = ((bits >> int(limits.nmant)) - (int(limits.maxexp) - 1)).astype(value.dtype)
    return jnp.where(value == 0, 0, exponent)


def _power(exponent: Array) -> Array:
    """Exactly ``2**exponent`` for a whole exponent, and 0 below the range of a float."""
    limits = jnp.finfo(exponent.dtype)
    bias = int(limits.maxexp) - 1
    bits = (jnp.clip(exponent, -bias, bias) + bias).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(bits << int(limits.nmant), exponent.dtype)


def _capped_power(exponent: Array) -> Array:
    """The cap touches only enormous derivatives at a zero, and keeps them finite."""
    return _power(jnp.minimum(exponent, int(jnp.finfo(exponent.dtype).maxexp) // 4))
