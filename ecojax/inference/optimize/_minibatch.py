"""Gradient descent on shuffled batches of rows, with any optax optimiser."""

import math
from collections.abc import Iterator
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._programs import with_static
from ecojax.inference.optimize._descent import Optimizer, descend
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite
from ecojax.inference.rows._rows import RowSum, Streamed

# The objective is taken on all rows after whole passes of at least this many steps.
_STRIDE = 100
# The descent stops once that many checks in a row have gained less log density than this.
_PATIENCE, _GAIN = 3, 0.1
#: The point, the one before it, the optimiser's state, and the share of its step that is taken.
_Carry = tuple[Array, Array, object, Array]


def approach(
    objective: Streamed,
    start: OptimizerResult,
    optimizer: Optimizer | None,
    max_steps: int,
    rng: np.random.Generator,
) -> OptimizerResult:
    """The best point that the optimiser finds before the noise of the batches stalls it."""
    optimizer, dtype = optimizer or _adam(), jnp.result_type(float)
    point = start.point.astype(dtype)
    carry = jax.device_get((point, point, optimizer.init(jnp.asarray(point)), dtype.type(1)))
    weights = np.array([objective.num_batches, 1], dtype) / dtype.type(objective.weight)
    stride = math.ceil(_STRIDE / objective.num_batches) * objective.num_batches
    best, taken, idle, pieces = start, 0, 0, _shuffled(objective, rng)
    while taken < max_steps and idle < _PATIENCE:
        check = min(taken + stride, max_steps)
        while taken < check:
            piece = next(pieces)
            number = min(piece.num_blocks, check - taken)
            carry = jax.device_get(_steps(optimizer, piece, carry, np.int32(number), weights))
            taken += number
        (result,) = descend(objective, carry[0][None], 0)
        idle = 0 if is_finite(result) and result.value < best.value - _GAIN else idle + 1
        best = result if is_finite(result) and result.value < best.value else best
    return best._replace(steps=taken)


@cache
def _adam() -> Optimizer:
    """The default optimiser. It is one object, so that its compiled steps are found again."""
    import optax

    return optax.adam(0.02)


def _shuffled(objective: Streamed, rng: np.random.Generator) -> Iterator[RowSum]:
    """Endless passes over the rows, each in a new order, a few batches at a time."""
    while True:
        order = rng.permutation(len(objective.rows.counts))
        for chosen, batches in objective.loads():
            yield objective.piece(order[chosen], batches)


@with_static(1)
def _steps(
    optimizer: Optimizer, piece: RowSum, carry: _Carry, number: Array, weights: Array
) -> _Carry:
    """A step for each batch. The loss is the objective per animal or site, as rates expect."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(index: Array, carry: _Carry) -> _Carry:
        point, earlier, state, damping = carry
        batch = piece.part(index, index + 1, scale=weights[0], rest_weight=weights[1])
        value, gradient = jax.value_and_grad(batch)(point)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        update, moved = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda p: batch(p)
        )
        # After a rejected step, go back and take shorter steps.
        ahead = (point + damping * update, point, moved, damping)
        back = (earlier, earlier, state, damping / 2)
        return jax.tree.map(partial(jnp.where, finite), ahead, back)

    return lax.fori_loop(np.int32(0), number, step, carry)
