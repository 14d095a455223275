"""Sum a series of positive terms of unknown length from their ratios, with all derivatives.

Each term is the one before times a ratio, so the loop needs no factorials. It stops when a
geometric series bounds what is left by the `tolerance`. Reverse mode cannot differentiate a loop of
unknown length, so the loop carries the gradient along in forward mode.

A term is held as a unit times a size. The unit is 1 or 0 and carries the derivatives. The size
carries none, and stays positive past a factor of 0, where it is the scale of the derivatives. Both
are relative to an anchor, a term at or near the largest so far, so that nothing overflows and the
moments are centred.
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
from jax import lax
from jaxtyping import Array, Float

from ecojax.kernels._types import Inputs, RowMask, Rows

#: A sum must end by this index, which is as far as float32 can count.
LIMIT = 2**24 - 8
# Terms taken in any case: the kth derivative at a ratio near 0 lies in those from the kth on.
_FEWEST = 8


@dataclass(frozen=True)
class TermRatios(ABC):
    """A series, described by the ratios of consecutive terms.

    Its own arrays hold no derivatives, and have the rows last. Derivatives are taken with respect
    to `inputs`, the first of which is a unit that multiplies every ratio.
    """

    #: Whether the ratios may exceed 1 again after falling below it. Sizes are then logarithms.
    multimodal: ClassVar[bool]

    @property
    def stride(self) -> int:
        """The terms taken in one pass of the loop. The anchor is the largest of their last."""
        return 1

    @abstractmethod
    def ratio(self, inputs: Inputs, n: Rows) -> tuple[Rows, Rows]:
        """The unit and the size of term n + 1 over term n."""

    @abstractmethod
    def bound(self, n: Rows, size: Rows) -> Rows:
        """A bound on the ratios from `n` on, given the size of that at `n`."""


class IndexRange(NamedTuple):
    """The indices to sum over, inclusive, and the rows whose sum is needed."""

    first: Rows
    last: Rows | None
    wanted: RowMask
    #: The most terms to take.
    budget: Float[Array, ""]


class Termination(NamedTuple):
    """Where a sum stopped, and whether it had converged by then."""

    #: The index of the term that the others are relative to, and of the last one taken.
    anchor: Rows
    end: Rows
    converged: RowMask


class _Ratio(NamedTuple):
    """One ratio's unit, that unit's gradient and its size. `inside` is false past the last term."""

    inside: RowMask
    unit: Rows
    slope: Inputs
    size: Rows


class _PartialSum(NamedTuple):
    """The latest term's unit and size, and the total. `slopes` are those of unit and total."""

    unit: Rows
    total: Rows
    slopes: tuple[Inputs, Inputs] | None
    size: Rows
    #: The largest size after the first term's.
    largest: Any
    anchor: Rows


def tolerance(dtype: jnp.dtype) -> float:
    """The share of a sum that may be left out."""
    return 1e-14 if dtype == jnp.float64 else 1e-8


class Sum(NamedTuple):
    """The sum over the abundance N. It means nothing unless `possible` and `converged`."""

    log: Rows
    #: The mean of N and the N of the largest term, if asked for. `peak` is otherwise near it.
    mean: Rows | None
    peak: Rows
    #: The terms outside these are negligible.
    first: Rows
    end: Rows
    possible: RowMask
    converged: RowMask


def negligible_depth(dtype: jnp.dtype) -> float:
    """How far below the largest term, in logarithms, the early terms may be skipped."""
    return 8 - math.log(tolerance(dtype))


@jax.custom_jvp
def total(inputs: Inputs, series: TermRatios, span: IndexRange) -> tuple[Rows, Termination]:
    """The sum of the terms divided by the term at the anchor, and where the sum stopped."""
    (value, _), stop = _accumulate(inputs, series, span, slopes=False)
    return value, stop


@total.defjvp
def _total_jvp(primals: tuple, tangents: tuple) -> tuple:
    (value, slope), stop = total_and_slope(*primals)
    return (value, stop), ((slope * tangents[0]).sum(0), _constant(stop))


def total_and_slope(
    inputs: Inputs, series: TermRatios, span: IndexRange
) -> tuple[tuple[Rows, Inputs], Termination]:
    """`total`, with each row's gradient with respect to its `inputs`."""
    return _by_rows(partial(_accumulate, slopes=True))(inputs, series, span)


def _accumulate(
    inputs: Inputs, series: TermRatios, span: IndexRange, *, slopes: bool
) -> tuple[tuple[Rows, Inputs | None], Termination]:
    """The loop behind `total`. All rows advance together, until the last of them has converged."""
    (first, last, wanted, budget), limits = span, jnp.finfo(inputs.dtype)
    # The cap touches ratios that leave earlier terms negligible, and vast derivatives at a zero.
    cap = 2.0 ** (int(limits.maxexp) // (series.stride + 2))
    tie = 1 + 16 * float(limits.eps)
    level = 0 if series.multimodal else 1

    def within(n: Array) -> Array:
        return n if last is None else jnp.minimum(n, last)

    def ratio(n: Array) -> _Ratio:
        unit, pullback, size = jax.vjp(lambda x: series.ratio(x, n), inputs, has_aux=True)
        inside = jnp.ones_like(n, bool) if last is None else n < last
        return _Ratio(inside, unit, pullback(jnp.ones_like(unit))[0], lax.stop_gradient(size))

    @jax.jit
    def step(state: _PartialSum, ratio: _Ratio) -> tuple[_PartialSum, Array]:
        """Add the next term. Past `last`, the term stands still and is not added."""
        if series.multimodal:
            size = state.size + jnp.where(ratio.inside, ratio.size, 0)
            plain = jnp.exp(jnp.minimum(size, math.log(cap)))
        else:
            size = plain = state.size * jnp.where(ratio.inside, jnp.minimum(ratio.size, cap), 1)

        def add(unit: Array, total: Array, factor: Array) -> tuple[Array, Array]:
            unit = unit * jnp.where(ratio.inside, factor, 1)
            return unit, total + unit * jnp.where(ratio.inside, plain, 0)

        return _advance(add, state, (ratio.unit,), (ratio.slope,))._replace(size=size), plain

    def body(carry: tuple[_PartialSum, Array, Array]) -> tuple[_PartialSum, Array, Array]:
        state, taken, done = carry
        places = taken + jnp.arange(series.stride, dtype=taken.dtype)
        ratios = jax.vmap(lambda place: ratio(first + place))(places)
        for offset in range(series.stride):
            latest = jax.tree.map(partial(lax.index_in_dim, index=offset, keepdims=False), ratios)
            state, plain = step(state, latest)
        n = first + places[-1]
        rises = (plain > tie) & (state.unit > 0)

        def rebase(unit: Array, total: Array) -> tuple[Array, Array]:
            shrink = jnp.where(rises, 1 / plain, 1)
            return jnp.where(rises, 1, unit), total * shrink / jnp.where(rises, unit, 1)

        if series.multimodal:
            size = jnp.where(rises, 0, state.size)
            largest = jnp.where(rises, 0, jnp.maximum(state.largest, size))
            share = jnp.exp(size - largest)
        else:
            size, largest = jnp.where(rises, 1, jnp.minimum(state.size, cap)), None
            share = size
        anchor = jnp.where(rises, within(n + 1), state.anchor)
        state = _advance(rebase, state)._replace(size=size, largest=largest, anchor=anchor)
        # What is left is at most a geometric series. Sizes cannot show it past a factor of 0.
        bound = series.bound(n, latest.size)
        done |= share * bound < (1 - bound) * tolerance(inputs.dtype)
        done |= ~latest.inside | ((latest.unit == 0) & (n > first + 1))
        return state, taken + series.stride, done

    def unfinished(carry: tuple[_PartialSum, Array, Array]) -> Array:
        _, taken, done = carry
        return (taken < _FEWEST) | ((~done & (first + taken < LIMIT)).any() & (taken < budget))

    one, flat = jnp.ones_like(first), jnp.zeros_like(inputs)
    largest = one * -jnp.inf if series.multimodal else None
    state = _PartialSum(one, one, (flat, flat) if slopes else None, one * level, largest, first)
    start = (state, jnp.zeros((), first.dtype), ~wanted)
    state, taken, done = lax.while_loop(unfinished, body, start)
    stop = Termination(state.anchor, within(first + taken), done)
    return (state.total, state.slopes and state.slopes[1]), stop


def _advance(
    function: Callable[..., tuple[Array, Array]],
    state: _PartialSum,
    others: tuple[Array, ...] = (),
    their_slopes: tuple[Array, ...] = (),
) -> _PartialSum:
    """Apply a function to the unit and the total, and carry their slopes along."""
    primals, slopes = (state.unit, state.total, *others), state.slopes
    if slopes is not None:
        slopes = jax.vmap(lambda *t: jax.jvp(function, primals, t)[1])(*slopes, *their_slopes)
    unit, total = function(*primals)
    return state._replace(unit=unit, total=total, slopes=slopes)


def _by_rows(function: Callable[..., tuple]) -> Callable[..., tuple]:
    """Give every mode and order of derivative to a loop that has only forward mode.

    Rows are independent, so one forward pass for each input gives all rows' Jacobians. The rule
    is linear in those, and finds them with a function that is wrapped in the same way.
    """
    wrapped = jax.custom_jvp(function)

    def with_jacobian(inputs: Array, *fixed: object) -> tuple[tuple, Termination]:
        def along(direction: Array) -> tuple:
            tangent = jnp.broadcast_to(lax.expand_dims(direction, rows), inputs.shape)
            return jax.jvp(lambda x: function(x, *fixed), (inputs,), (tangent,), has_aux=True)

        rows = range(1, inputs.ndim)
        basis = jnp.eye(len(inputs), dtype=inputs.dtype)
        value, jacobian, stop = jax.vmap(along, out_axes=(None, 0, None))(basis)
        return (value, jacobian), stop

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        def contract(jacobian: Array) -> Array:
            own = range(1, 1 + jacobian.ndim - tangents[0].ndim)
            return (jacobian * lax.expand_dims(tangents[0], own)).sum(0)

        (value, jacobian), stop = _by_rows(with_jacobian)(*primals)
        return (value, stop), (jax.tree.map(contract, jacobian), _constant(stop))

    return wrapped


def _constant(stop: Termination) -> tuple:
    """Tangents of 0 for the indices and flags of a `Termination`."""
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, stop)
