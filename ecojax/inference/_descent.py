"""The compiled loops that go downhill from a batch of starts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ecojax.inference._frozen import Frozen

# Batches are padded to a multiple of this, so that one compiled loop serves them all.
_SLOTS = 32
_MAX_TRIALS = 25
_MEMORY = 20
# A first-order optimiser stops after this many steps in which its best value barely moved.
_PATIENCE = 300


class End(NamedTuple):
    """Where a descent stopped."""

    point: Any
    value: Any
    gradient: Any
    steps: Any
    #: The latest trial point, if the objective or its gradient was not finite there, or NaN.
    rejected: Any


def usable(end: End) -> bool:
    return bool(np.isfinite(end.value) and np.isfinite(end.gradient).all())


def walled(end: End) -> bool:
    """Whether the descent ended against values at which the objective is not finite."""
    return bool(np.isfinite(end.rejected).all())


def tolerance(dtype: Any) -> float:
    """The gain in log density below which a descent stops."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 1e-7


def descend(
    objective: Frozen,
    starts: np.ndarray,
    max_steps: int,
    *,
    metric: np.ndarray | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> list[End]:
    """Minimise from each start. With `max_steps=0` this evaluates the objective there.

    L-BFGS works in the coordinates ``start + metric @ x``.
    """
    count, size = starts.shape
    dtype = jnp.result_type(float)
    if count > _SLOTS and max_steps == 0:
        parts = np.array_split(starts, -(-count // _SLOTS))
        return [end for part in parts for end in descend(objective, part, 0)]
    padded = np.zeros((-(-count // _SLOTS) * _SLOTS, size), dtype)
    with np.errstate(over="ignore"):
        padded[:count] = starts
    metric = np.asarray(np.eye(size) if metric is None else metric, dtype)
    ends = jax.device_get(_batch(objective, optimizer, padded, count, max_steps, metric))
    return [End(*(np.asarray(part[i], float) for part in ends)) for i in range(count)]


@partial(jax.jit, static_argnums=1)
def _batch(
    objective: Frozen, optimizer: Any, starts: Array, count: Array, max_steps: Array, metric: Array
) -> End:
    """One start after another: under `vmap`, each would wait for the slowest."""

    def one(index: Array, ends: End) -> End:
        if optimizer is None:
            end = _lbfgs(objective, starts[index], max_steps, metric)
        else:
            end = _follow(objective, optimizer, starts[index], max_steps)
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), ends, end)

    empty = End(starts, starts[:, 0], starts, jnp.zeros(len(starts), int), starts)
    return lax.fori_loop(0, count, one, empty)


class _Search(NamedTuple):
    end: End
    x: Array
    direction: Array
    slope: Array
    length: Array
    low: Array
    high: Array
    trials: Array | int
    idle: Array
    memory: Any
    done: Array


def _lbfgs(objective: Frozen, start: Array, max_steps: Array, metric: Array) -> End:
    """optax's L-BFGS directions under a weak Wolfe line search.

    Each pass of the loop evaluates the objective once, so the model is compiled only once. A
    trial that is not finite counts as too long a step.
    """
    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    eps, zero = jnp.finfo(start.dtype).eps, jnp.zeros((), start.dtype)

    def step(s: _Search) -> _Search:
        x = s.x + s.length * s.direction
        point = start + metric @ x
        value, gradient = jax.value_and_grad(objective)(point)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        pull = gradient @ metric
        slope, rise = pull @ s.direction, value - s.end.value
        # Where rounding hides the change in value, the slope decides (Hager and Zhang, 2005).
        noise = 16 * eps * (1 + jnp.abs(value))
        lower = (rise <= 1e-4 * s.length * s.slope) | ((rise <= noise) & (slope <= -0.8 * s.slope))
        lower &= finite
        bent = slope >= 0.9 * s.slope
        first = s.end.steps < 0
        rejected = jnp.where(finite, jnp.where(s.trials > 0, s.end.rejected, jnp.nan), point)
        blocked = jnp.isfinite(rejected).all()

        def accept() -> _Search:
            memory = jax.tree.map(partial(jnp.where, bent), s.memory, lbfgs.init(x))
            direction, memory = lbfgs.update(pull, memory, x)
            direction = jnp.where(pull @ direction > 0, -direction, -pull)
            # A long first try may land on a plateau, or where the model is slow to evaluate.
            reach = jnp.max(jnp.abs(metric @ direction) / jnp.maximum(3, jnp.abs(point)))
            # Steps that gain nothing, or only creep up to a wall, count towards giving up.
            idle = jnp.where(blocked, s.idle + 4, jnp.where(-rise > noise, 0, s.idle + 1))
            end = End(point, value, gradient, s.end.steps + 1, rejected)
            gain = -(pull @ direction) / 2
            done = ~finite | (gain < tolerance(x.dtype)) | (idle > 20) | (end.steps >= max_steps)
            length = 1 / jnp.maximum(reach, 1)
            return _Search(
                end, x, direction, -2 * gain, length, zero, zero + jnp.inf, 0, idle, memory, done
            )

        def retry() -> _Search:
            low, high = jnp.where(lower, s.length, s.low), jnp.where(lower, s.high, s.length)
            parabola = -s.slope * s.length / (2 * (rise - s.slope * s.length))
            shrink = jnp.where(low > 0, 0.5, jnp.clip(jnp.nan_to_num(parabola), 0.05, 0.5))
            length = jnp.where(jnp.isinf(high), 3 * low, low + shrink * (high - low))
            return s._replace(
                end=s.end._replace(rejected=rejected),
                length=length,
                low=low,
                high=high,
                trials=s.trials + 1,
                done=jnp.asarray(s.trials >= _MAX_TRIALS),
            )

        return lax.cond(first | (lower & (bent | blocked | (s.trials >= 8))), accept, retry)

    x = jnp.zeros_like(start)
    end = End(start, zero + jnp.inf, x, jnp.array(-1), x + jnp.nan)
    count, done = jnp.array(0), jnp.array(False)
    search = _Search(end, x, x, zero, zero, zero, zero, count, count, lbfgs.init(x), done)
    return lax.while_loop(lambda s: ~s.done, step, search).end


def _follow(objective: Callable[..., Array], optimizer: Any, start: Array, max_steps: Array) -> End:
    """Take the steps of any optax optimiser, and keep the best point."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, point, state, mark, idle, damping = carry
        value, gradient = jax.value_and_grad(objective)(point)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        here = End(point, value, gradient, best.steps, best.rejected)
        best = jax.tree.map(partial(jnp.where, finite & (value < best.value)), here, best)
        best = best._replace(steps=best.steps + 1, rejected=jnp.where(finite, jnp.nan, point))
        progress = best.value < mark - 1e3 * tolerance(start.dtype)
        update, moved = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda p: objective(p)
        )
        # After a rejected step, go back to the best point and take shorter steps.
        return (
            best,
            jnp.where(finite, point + damping * update, best.point),
            jax.tree.map(partial(jnp.where, finite), moved, state),
            jnp.where(progress, best.value, mark),
            jnp.where(progress, 0, idle + 1),
            jnp.where(finite, damping, damping / 2),
        )

    def going(carry: tuple[Any, ...]) -> Array:
        return (carry[0].steps < max_steps) & (carry[4] < _PATIENCE)

    infinity = jnp.array(jnp.inf, start.dtype)
    best = End(start, infinity, start + jnp.nan, jnp.array(-1), start + jnp.nan)
    carry = (best, start, optimizer.init(start), infinity, jnp.array(0), jnp.ones_like(infinity))
    return lax.while_loop(going, step, carry)[0]
