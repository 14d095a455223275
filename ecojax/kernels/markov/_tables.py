"""Putting together the tables of a hidden Markov chain. The rows come first, then time."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ecojax.kernels.markov._numbers import sigmoids


def chances(logit: Array) -> tuple[Array, Array]:
    """A probability and its complement, with derivatives of 0 at an infinite logit."""
    sure = jnp.isinf(logit)
    yes, no = sigmoids(jnp.where(sure, 0, logit))
    return jnp.where(sure, logit > 0, yes), jnp.where(sure, logit < 0, no)


def product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


def blocks(parts: Sequence[Sequence[Any]], heights: Sequence[int], widths: Sequence[int]) -> Array:
    """A matrix from blocks, each broadcast to its size and to the axes before it."""
    leading = jnp.broadcast_shapes(*(jnp.shape(part)[:-2] for row in parts for part in row))
    rows = [
        [
            jnp.broadcast_to(jnp.asarray(part, float), (*leading, height, width))
            for part, width in zip(row, widths, strict=True)
        ]
        for row, height in zip(parts, heights, strict=True)
    ]
    return jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2)


def at(table: Array, time: Array) -> Array:
    """Each row's entry at its own time, which a table that is constant lacks an axis for."""
    if table.shape[1] == 1:
        return table[:, 0]
    return table[jnp.arange(len(table)), jnp.minimum(time, table.shape[1] - 1)]


def from_second(table: Array) -> Array:
    """A table of the recaptures as one of all occasions, whose first is not used."""
    return table if table.shape[1] == 1 else jnp.concatenate([table[:, :1], table], 1)


def shares(weights: Array, otherwise: Any = 0) -> Array:
    """Each row over its sum, and `otherwise` if that is 0."""
    total = weights.sum(-1, keepdims=True)
    return jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), otherwise)


def given_arrival(
    initial: Array, transition: Array, target: Any, first: Array, end: Array
) -> tuple[Array, Array]:
    """A chain, given that it is in a `target` state at the time `end`.

    This is Doob's transform. Paths that the tables leave out, so that a row sums to less than 1,
    count as misses. `transition` has every interval, and `first` and `end` an axis of rows or of 1.
    """
    size, target = transition.shape[-1], jnp.asarray(target, transition.dtype)
    rows = jnp.broadcast_shapes(transition.shape[:1], end.shape)

    def step(ahead: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        table, time = now
        before = jnp.where((time < end)[:, None], (table * ahead[:, None]).sum(-1), target)
        return before, jnp.where((time < end)[:, None], ahead, 1)

    inputs = transition.swapaxes(0, 1), jnp.arange(transition.shape[1])
    start, later = lax.scan(step, jnp.broadcast_to(target, (*rows, size)), inputs, reverse=True)
    later = later.swapaxes(0, 1)
    initial = initial * at(jnp.concatenate([start[:, None], later], 1), first)
    nowhere = jnp.arange(size) == 0
    return shares(initial), shares(transition * later[:, :, None], nowhere)
