"""L-BFGS directions under a weak Wolfe line search, one evaluation at a time.

Whoever runs it evaluates the objective at `LbfgsState.trial`, so the model is compiled only once. A
trial that is not finite counts as too long a step.
"""

from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.optimize._optimizer_result import OptimizerResult, tolerance

_MAX_TRIALS = 25
_MEMORY = 20


class SearchOptions(NamedTuple):
    """What stays the same in a search, whose coordinates are ``start + metric @ x``."""

    start: Any
    #: A matrix, or the diagonal of one.
    metric: np.ndarray
    max_steps: np.int32
    #: Whether the metric makes the curvature about 1, so that the first step may be Newton's.
    unit_curvature: np.bool_


class LbfgsState(NamedTuple):
    """The state of L-BFGS and of its line search between two evaluations."""

    #: The last accepted point, and the next point to evaluate.
    result: OptimizerResult
    trial: Array
    #: The accepted point in the metric's coordinates, the line from it, and the slope along that.
    x: Array
    direction: Array
    slope: Array
    #: The trial's place on the line, a bracket of the acceptable places, and the trials so far.
    length: Array
    low: Array
    high: Array
    trials: Array
    #: A count of the steps in a row that have gained nothing.
    idle: Array
    #: Recent steps and changes of the gradient: a list in NumPy, and optax's state in JAX.
    memory: Any
    done: Array


def begin(start: Any) -> LbfgsState:
    """A search from a NumPy array runs in NumPy, and one from a JAX array can be compiled."""
    xp: ModuleType = np if isinstance(start, np.ndarray) else jnp
    x, zero, count = xp.zeros_like(start), xp.zeros((), start.dtype), xp.zeros((), "int32")
    result = OptimizerResult(start, zero + xp.inf, x, count - 1, x + xp.nan)
    memory = [] if xp is np else _two_loop().init(x)
    return LbfgsState(result, start, x, x, zero, zero, zero, zero, count, count, memory, count > 0)


@np.errstate(all="ignore")
def update(options: SearchOptions, s: LbfgsState, value: Any, gradient: Any) -> LbfgsState:
    """The search after the objective's value and gradient at its trial."""
    xp: ModuleType = np if isinstance(s.memory, list) else jnp
    point, metric, x = s.trial, options.metric, s.x + s.length * s.direction
    zero, eps = xp.zeros_like(value), xp.finfo(value.dtype).eps
    finite = xp.isfinite(value) & xp.isfinite(gradient).all()
    scaled_gradient = _times(metric.T, gradient)
    slope, rise = scaled_gradient @ s.direction, value - s.result.value
    # Where rounding hides the change in value, the slope decides (Hager and Zhang, 2005).
    noise = 16 * eps * (1 + xp.abs(value))
    decreased = (rise <= 1e-4 * s.length * s.slope) | ((rise <= noise) & (slope <= -0.8 * s.slope))
    decreased &= finite
    flattened = slope >= 0.9 * s.slope
    first = s.result.steps < 0
    rejected = xp.where(finite, xp.where(s.trials > 0, s.result.rejected, xp.nan), point)
    blocked = xp.isfinite(rejected).all()

    def accept() -> LbfgsState:
        direction, memory = _direction(s.memory, flattened, x, scaled_gradient)
        direction = xp.where(
            (scaled_gradient @ direction > 0) & ~(first & options.unit_curvature),
            -direction,
            -scaled_gradient,
        )
        # A long first try may land on a plateau, or where the model is slow to evaluate.
        reach = xp.max(xp.abs(_times(metric, direction)) / xp.maximum(3, xp.abs(point)))
        # Steps that gain nothing, or that end beside a NaN, count towards giving up.
        idle = xp.where(blocked, s.idle + 4, xp.where(-rise > noise, 0, s.idle + 1))
        result = OptimizerResult(point, value, gradient, s.result.steps + 1, rejected)
        gain = -(scaled_gradient @ direction) / 2
        exhausted = (idle > 20) | (result.steps >= options.max_steps)
        done = ~finite | (gain < tolerance(x.dtype)) | exhausted
        line = (-2 * gain, 1 / xp.maximum(reach, 1), zero, zero + xp.inf)
        return LbfgsState(result, point, x, direction, *line, 0 * s.trials, idle, memory, done)

    def retry() -> LbfgsState:
        low, high = xp.where(decreased, s.length, s.low), xp.where(decreased, s.high, s.length)
        parabola = -s.slope * s.length / (2 * (rise - s.slope * s.length))
        shrink = xp.where(low > 0, 0.5, xp.clip(xp.nan_to_num(parabola), 0.05, 0.5))
        length = xp.where(xp.isinf(high), 3 * low, low + shrink * (high - low))
        return s._replace(
            result=s.result._replace(rejected=rejected),
            length=length,
            low=low,
            high=high,
            trials=s.trials + 1,
            done=s.trials >= _MAX_TRIALS,
        )

    good = first | (decreased & (flattened | blocked | (s.trials >= 8)))
    new = lax.cond(good, accept, retry) if xp is jnp else accept() if good else retry()
    return new._replace(trial=options.start + _times(metric, new.x + new.length * new.direction))


@cache
def _two_loop() -> Any:
    """The recursion of the compiled loop. A fit on the CPU need not import optax."""
    import optax

    return optax.scale_by_lbfgs(_MEMORY)


def _direction(memory: Any, keep: Array, x: Any, gradient: Any) -> tuple[Any, Any]:
    """The inverse Hessian's estimate times `gradient`, and the memory with this point in it."""
    if not isinstance(memory, list):
        memory = jax.tree.map(partial(jnp.where, keep), memory, _two_loop().init(x))
        return _two_loop().update(gradient, memory, x)
    # The same recursion as optax's, which takes longer to compile than a large fit takes to run.
    last, pairs = memory if keep and memory else (None, [])
    if last is not None:
        step, change = x - last[0], gradient - last[1]
        curvature = step @ change
        pairs = [*pairs, (step, change, curvature)][-_MEMORY:] if curvature > 0 else pairs
    memory, shares = [(x, gradient), pairs], []
    if not pairs:
        return gradient / max(1, np.linalg.norm(gradient)), memory
    for step, change, curvature in reversed(pairs):
        shares.append(step @ gradient / curvature)
        gradient = gradient - shares[-1] * change
    gradient = gradient * (pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1]))
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        gradient = gradient + step * (share - change @ gradient / curvature)
    return gradient, memory


def _times(metric: np.ndarray, vector: Any) -> Any:
    return metric * vector if metric.ndim == 1 else metric @ vector
