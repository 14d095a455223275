"""A sum of positive terms of unknown number, each from the one before, with all derivatives.

A term is a unit times a size. The unit is 1 or 0 and carries the derivatives. The size carries
none, and stays positive past a factor of 0, where it is the scale of the derivatives. Both are
relative to the largest term so far, so that nothing overflows and the moments are centred.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

#: A sum must end by this index, which is as far as float32 can count.
LIMIT = 2**24 - 8
# Terms taken in any case: the kth derivative at a ratio near 0 lies in those from the kth on.
_FEWEST = 8


@dataclass(frozen=True)
class Series(ABC):
    """The ratios of consecutive terms. Its arrays hold no derivatives, and have the rows last.

    Derivatives are with respect to `inputs`, shaped (inputs, *rows). The first is a unit that
    multiplies every ratio.
    """

    #: Whether the ratios may exceed 1 again after falling below it. Sizes are then logarithms.
    rebounds: ClassVar[bool]
    #: The terms taken in one pass of the loop.
    stride: ClassVar[int]

    @abstractmethod
    def ratio(self, inputs: Array, n: Array) -> tuple[Array, Array]:
        """The unit and the size of term n + 1 over term n."""

    @abstractmethod
    def ceiling(self, n: Array, size: Array) -> Array:
        """A bound on the ratios from `n` on, given the size of that at `n`."""


class Walk(NamedTuple):
    """Where a sum ended."""

    #: The index of the largest term, and of the last one taken.
    peak: Array
    end: Array
    converged: Array


class _State(NamedTuple):
    unit: Array
    total: Array
    slopes: tuple[Array, Array] | None
    size: Array
    #: The largest size after the first term's.
    crest: Array | None
    peak: Array


def tolerance(dtype: Any) -> float:
    """The share of a sum that may be left out."""
    return 1e-14 if dtype == jnp.float64 else 1e-8


@jax.custom_jvp
def total(inputs: Array, series: Series, first: Array, last: Array) -> tuple[Array, Walk]:
    """The sum of the terms `first` to `last` at most, over the largest of them."""
    (value, _), walk = _walk(inputs, series, first, last, slopes=False)
    return value, walk


@total.defjvp
def _total_jvp(primals: Any, tangents: Any) -> Any:
    (value, slope), walk = total_and_slope(*primals)
    return (value, walk), ((slope * tangents[0]).sum(0), _constant(walk))


def total_and_slope(
    inputs: Array, series: Series, first: Array, last: Array
) -> tuple[tuple[Array, Array], Walk]:
    """`total`, with each row's gradient."""
    return _by_rows(partial(_walk, slopes=True))(inputs, series, first, last)


def _walk(
    inputs: Array, series: Series, first: Array, last: Array, *, slopes: bool
) -> tuple[tuple[Array, Any], Walk]:
    limits = jnp.finfo(inputs.dtype)
    # The cap touches ratios that leave earlier terms negligible, and vast derivatives at a zero.
    cap = 2.0 ** (int(limits.maxexp) // 3)
    tie = 1 + 16 * float(limits.eps)
    level = 0 if series.rebounds else 1

    def step(state: _State, n: Array) -> tuple[_State, Array]:
        def ratio(inputs: Array) -> tuple[Array, Array]:
            unit, size = series.ratio(inputs, n)
            return jnp.where(n < last, unit, 0), lax.stop_gradient(size)

        factor, pull, growth = jax.vjp(ratio, inputs, has_aux=True)
        if series.rebounds:
            size = state.size + growth
            plain = jnp.exp(jnp.minimum(size, math.log(cap)))
        else:
            size = plain = jnp.minimum(state.size * growth, cap)
        rises = (plain > tie) & (state.unit * factor > 0)

        def advance(unit: Array, total: Array, factor: Array) -> tuple[Array, Array]:
            unit = unit * factor
            rebased = total / jnp.where(rises, unit, 1) * (1 / jnp.maximum(plain, 1)) + 1
            return jnp.where(rises, 1, unit), jnp.where(rises, rebased, total + unit * plain)

        primals, moved = (state.unit, state.total, factor), None
        if state.slopes is not None:
            push = jax.vmap(lambda *tangents: jax.jvp(advance, primals, tangents)[1])
            moved = push(*state.slopes, *pull(jnp.ones_like(factor)))
        size, crest = jnp.where(rises, level, size), state.crest
        if crest is not None:
            crest = jnp.where(rises, 0, jnp.maximum(crest, size))
        state = _State(*advance(*primals), moved, size, crest, jnp.where(rises, n + 1, state.peak))
        share = size if crest is None else jnp.exp(size - crest)
        ceiling = series.ceiling(n, growth)
        # What is left is at most a geometric series. Sizes cannot show it past a factor of 0.
        negligible = share * ceiling < (1 - ceiling) * tolerance(inputs.dtype)
        return state, negligible | ((factor == 0) & (n > first + 1))

    def body(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, taken, before = carry
        for offset in range(series.stride):
            state, done = step(state, first + (taken + offset))
        return state, taken + series.stride, done | before

    def unfinished(carry: tuple[_State, Array, Array]) -> Array:
        _, taken, done = carry
        return (taken < _FEWEST) | (~done & (first + taken < LIMIT)).any()

    one, flat = jnp.ones_like(first), jnp.zeros_like(inputs)
    crest = one * -jnp.inf if series.rebounds else None
    state = _State(one, one, (flat, flat) if slopes else None, one * level, crest, first)
    start = (state, jnp.zeros((), first.dtype), jnp.zeros_like(first, bool))
    state, taken, done = lax.while_loop(unfinished, body, start)
    walk = Walk(state.peak, jnp.minimum(first + taken, last), done)
    return (state.total, state.slopes and state.slopes[1]), walk


def _by_rows(function: Callable[..., tuple[Any, Walk]]) -> Callable[..., tuple[Any, Walk]]:
    """Give every mode and order of derivative to a loop that has only forward mode.

    Rows are independent, so one forward pass for each input gives all rows' Jacobians. The rule
    is linear in those, and finds them with a function that is wrapped in the same way.
    """
    wrapped = jax.custom_jvp(function)

    def with_jacobian(inputs: Array, *fixed: Any) -> tuple[Any, Walk]:
        def along(direction: Array) -> Any:
            tangent = jnp.broadcast_to(lax.expand_dims(direction, rows), inputs.shape)
            return jax.jvp(lambda x: function(x, *fixed), (inputs,), (tangent,), has_aux=True)

        rows = range(1, inputs.ndim)
        basis = jnp.eye(len(inputs), dtype=inputs.dtype)
        value, jacobian, walk = jax.vmap(along, out_axes=(None, 0, None))(basis)
        return (value, jacobian), walk

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        def contract(jacobian: Array) -> Array:
            own = range(1, 1 + jacobian.ndim - tangents[0].ndim)
            return (jacobian * lax.expand_dims(tangents[0], own)).sum(0)

        (value, jacobian), walk = _by_rows(with_jacobian)(*primals)
        return (value, walk), (jax.tree.map(contract, jacobian), _constant(walk))

    return wrapped


def _constant(walk: Walk) -> Walk:
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, walk)
