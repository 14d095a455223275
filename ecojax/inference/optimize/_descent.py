"""`descend`, the one entry to local minimisation, and the loops behind it.

It runs L-BFGS in NumPy or in a compiled loop, whichever suits the objective, or follows the user's
own optax optimiser.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._programs import with_static
from ecojax.inference.optimize import _lbfgs, _newton
from ecojax.inference.optimize._lbfgs import LbfgsState, SearchOptions
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite, tolerance
from ecojax.kernels._precision import full_precision

T = TypeVar("T")
#: An `optax.GradientTransformation`. optax is slow to import, and most fits do not need it.
Optimizer = Any

# Batches are padded to a multiple of this, so that one compiled loop serves them all.
_SLOTS = 32
# A first-order optimiser stops after this many steps in which its best value barely moved.
_PATIENCE = 300
# Newton's method takes over once L-BFGS expects to gain less than this from a step.
_NEAR = 1.0


def descend(
    objective: PointFunction,
    starts: np.ndarray,
    max_steps: int,
    *,
    metric: np.ndarray | None = None,
    newton: bool = False,
    gain: float = 0,
    optimizer: Optimizer | None = None,
) -> list[OptimizerResult]:
    """Minimise from each start. With `max_steps=0` this evaluates the objective there.

    L-BFGS works in the coordinates ``start + metric @ x``. With `newton`, its first step takes
    the curvature in those to be 1. It runs on the host wherever `objective.descends_on_host`, and
    may then be told to stop when it expects less than `gain` from its next step.
    """
    count, size = starts.shape
    dtype = jnp.result_type(float)
    if objective.descends_on_host and optimizer is None:
        with np.errstate(over="ignore"):
            options = search_options(starts.astype(dtype), max_steps, metric, newton)
        results = [_on_host(objective, options._replace(start=x), gain) for x in options.start]
    elif count > _SLOTS and max_steps == 0:
        parts = np.array_split(starts, -(-count // _SLOTS))
        results = [result for part in parts for result in descend(objective, part, 0)]
    else:
        padded = np.zeros((-(-count // _SLOTS) * _SLOTS, size), dtype)
        with np.errstate(over="ignore"):
            padded[:count] = starts
        options = search_options(padded, max_steps, metric, newton)
        if objective.batched:
            results = objective.batched.descend(options, count)
        else:
            span = np.array([0, count], np.int32)
            batch = jax.device_get(_batch(optimizer, objective.traced, options, span))
            results = [OptimizerResult(*(part[i] for part in batch)) for i in range(count)]
    return [OptimizerResult(*(np.asarray(part, float) for part in result)) for result in results]


def check_optimizer(optimizer: object, start: np.ndarray) -> None:
    """Refuse an optimiser that needs more than gradients, values and the objective itself."""
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    try:
        jax.eval_shape(lambda at: _optax_loop(lambda x: jnp.sum(x**2), optimizer, at, 1), start)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ValueError(
            "`optimizer` cannot step on one vector of parameters from the objective and its "
            f"gradient alone ({reason}). Use one that can, such as optax.adam(0.05), or leave it "
            "out for L-BFGS."
        ) from error


def search_options(
    start: np.ndarray, max_steps: int, metric: np.ndarray | None = None, newton: bool = False
) -> SearchOptions:
    """The arguments of `descend`, in the types that the compiled loop takes."""
    metric = np.asarray(np.eye(start.shape[-1]) if metric is None else metric, start.dtype)
    return SearchOptions(start, metric, np.int32(min(max_steps, 2**31 - 1)), np.bool_(newton))


def _on_host(objective: PointFunction, options: SearchOptions, gain: float) -> OptimizerResult:
    """One descent in NumPy: L-BFGS, and then Newton's method if the Hessian is cheap."""
    start = options.start
    if not options.max_steps:
        value, gradient = objective.value_and_gradient(start)
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return OptimizerResult(start, value, gradient, 0, np.where(finite, np.nan, start))
    search = _lbfgs.begin(start)
    if objective.hessian_costs_a_gradient:
        objective.hessian(start)  # That brings the value and the gradient too.
        first = _on_host(objective, options._replace(max_steps=np.int32(0)), gain)
        if is_finite(first):
            result, done = _newton.finish(objective, first, options.metric, options.max_steps)
            if done:
                return result
    if objective.has_cheap_hessian:
        # L-BFGS goes first, so that a start leads to the same maximum as in the compiled loop.
        search = _advance(objective, options, search, _NEAR, len(start) // 4)
        if search.done:
            return search.result
        result, done = _newton.finish(objective, search.result, options.metric, options.max_steps)
        if done:
            return result
        if result is not search.result:
            rest = options._replace(start=result.point, max_steps=options.max_steps - result.steps)
            further = _advance(objective, rest, _lbfgs.begin(result.point)).result
            return further._replace(steps=further.steps + result.steps)
    return _advance(objective, options, search, max(gain, objective.least_gain)).result


def _advance(
    objective: PointFunction,
    options: SearchOptions,
    search: LbfgsState,
    gain: float = 0,
    least_steps: int = 0,
) -> LbfgsState:
    """Until the search is done, or after `least_steps` expects less than `gain` from its next."""
    dtype = options.start.dtype
    while not search.done:
        found = objective.value_and_gradient(np.asarray(search.trial))
        with np.errstate(over="ignore"):
            search = _lbfgs.update(options, search, *(np.asarray(part, dtype) for part in found))
        if not search.trials and search.result.steps > least_steps and -search.slope / 2 < gain:
            break
    return search


def map_in_turn(slots: int, span: Array, one: Callable[[Array], T]) -> T:
    """``one(index)`` for each index in a traced span, in arrays with room for all the slots.

    It is a loop, since under `vmap` every descent would wait for the slowest.
    """
    one = jax.jit(one)

    def put(index: Array, results: T) -> T:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, one(index))

    shapes = jax.eval_shape(one, span[0])
    empty = jax.tree.map(lambda part: jnp.zeros((slots, *part.shape), part.dtype), shapes)
    return lax.fori_loop(span[0], span[1], put, empty)


@with_static(1)
def _batch(
    optimizer: Optimizer | None, objective: PointFunction, options: SearchOptions, span: Array
) -> OptimizerResult:
    """Descend from each of the starts in a span."""

    def one(index: Array) -> OptimizerResult:
        own = options._replace(start=options.start[index])
        if optimizer is None:
            return lbfgs_loop(objective, own)
        return _optax_loop(objective, optimizer, own.start, own.max_steps)

    return map_in_turn(len(options.start), span, one)


@full_precision()
def lbfgs_loop(objective: PointFunction, options: SearchOptions) -> OptimizerResult:
    """One descent by L-BFGS, as a loop for JAX to compile."""

    def step(search: LbfgsState) -> LbfgsState:
        return _lbfgs.update(options, search, *jax.value_and_grad(objective)(search.trial))

    return lax.while_loop(lambda s: ~s.done, step, _lbfgs.begin(options.start)).result


class _OptaxState(NamedTuple):
    best: OptimizerResult
    #: The next point to evaluate, and the optimiser's own state.
    point: Array
    inner: object
    #: The best value when it last fell appreciably, and the steps since.
    mark: Array
    idle: Array
    #: The share of the optimiser's step that is taken.
    damping: Array


@full_precision()
def _optax_loop(
    objective: Callable[..., Array], optimizer: Optimizer, start: Array, max_steps: int | np.int32
) -> OptimizerResult:
    """Take the steps of any optax optimiser, and keep the best point."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(now: _OptaxState) -> _OptaxState:
        point, best = now.point, now.best
        value, gradient = jax.value_and_grad(objective)(point)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        here = OptimizerResult(point, value, gradient, best.steps, best.rejected)
        best = jax.tree.map(partial(jnp.where, finite & (value < best.value)), here, best)
        best = best._replace(steps=best.steps + 1, rejected=jnp.where(finite, jnp.nan, point))
        progress = best.value < now.mark - 1e3 * tolerance(start.dtype)
        update, moved = optimizer.update(
            gradient, now.inner, point, value=value, grad=gradient, value_fn=lambda p: objective(p)
        )
        # After a rejected step, go back to the best point and take shorter steps.
        return _OptaxState(
            best,
            jnp.where(finite, point + now.damping * update, best.point),
            jax.tree.map(partial(jnp.where, finite), moved, now.inner),
            jnp.where(progress, best.value, now.mark),
            jnp.where(progress, 0, now.idle + 1),
            jnp.where(finite, now.damping, now.damping / 2),
        )

    def going(now: _OptaxState) -> Array:
        return (now.best.steps < max_steps) & (now.idle < _PATIENCE)

    infinity, one = jnp.array(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    best = OptimizerResult(start, infinity, start + jnp.nan, jnp.array(-1), start + jnp.nan)
    first = _OptaxState(best, start, optimizer.init(start), infinity, jnp.array(0), one)
    return lax.while_loop(going, step, first).best
