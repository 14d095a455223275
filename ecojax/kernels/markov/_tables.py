"""Tools with which a ready model builds the tables that it gives to `HMM`.

Unlike the rest of this folder they use the public layout: the rows come first, and then time.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Num, Shaped

from ecojax.kernels._types import Cells, Numeric, Values
from ecojax.kernels.markov._numbers import sigmoids


def chances(logit: Cells) -> tuple[Cells, Cells]:
    """A probability and its complement, with derivatives of 0 at an infinite logit."""
    sure = jnp.isinf(logit)
    yes, no = sigmoids(jnp.where(sure, 0, logit))
    return jnp.where(sure, logit > 0, yes), jnp.where(sure, logit < 0, no)


def product(first: Num[Array, "*#rows i j"], second: Num[Array, "*#rows j k"]) -> Array:
    """The matrix product over the last two axes, at full precision on a GPU too."""
    return jnp.matmul(first, second, precision="highest")


def blocks(
    parts: Sequence[Sequence[Numeric]], heights: Sequence[int], widths: Sequence[int]
) -> Float[Array, "... height width"]:
    """Join blocks into a matrix on the last two axes, such as the living and the dead states.

    Block ``parts[i][j]`` is broadcast to ``heights[i]`` by ``widths[j]``, and may be a scalar.
    """
    leading = jnp.broadcast_shapes(*(jnp.shape(part)[:-2] for row in parts for part in row))
    rows = [
        [
            jnp.broadcast_to(jnp.asarray(part, float), (*leading, height, width))
            for part, width in zip(row, widths, strict=True)
        ]
        for row, height in zip(parts, heights, strict=True)
    ]
    return jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2)


def at(table: Shaped[Array, "rows times ..."], time: Int[ArrayLike, "..."]) -> Array:
    """``table[row, time[row]]`` for each row. A table with one time is the same at all times."""
    if table.shape[1] == 1:
        return table[:, 0]
    return table[jnp.arange(len(table)), jnp.minimum(time, table.shape[1] - 1)]


def from_second(table: Float[Array, "rows times ..."]) -> Array:
    """Lengthen a table of the recaptures to all occasions, with an unused entry for the first."""
    return table if table.shape[1] == 1 else jnp.concatenate([table[:, :1], table], 1)


def shares(weights: Cells, otherwise: Numeric = 0) -> Cells:
    """Normalise the last axis to sum to 1, and give `otherwise` where its sum is 0."""
    total = weights.sum(-1, keepdims=True)
    return jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), otherwise)


def given_arrival(
    initial: Float[Array, "#rows states"],
    transition: Float[Array, "#rows intervals states states"],
    target: Values,
    first: Array,
    end: Array,
) -> tuple[Array, Array]:
    """Condition a Markov chain on being in a `target` state at the time `end`: Doob's h-transform.

    It returns the initial distribution and the transitions of the conditioned chain. `target` is a
    mask over the states, and `first` and `end` have an axis of rows or of 1. Paths that the tables
    leave out, so that a row sums to less than 1, count as missing the target.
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
