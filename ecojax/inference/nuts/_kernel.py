"""The compiled loop of the No-U-Turn sampler.

It is multinomial NUTS (Betancourt 2017) with Stan's checks across the seam of two subtrees. Momenta
are in the coordinates that the metric makes round, so they are standard normal. The model appears
once, and the normal noise comes from the host, since either would be slow to compile.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._programs import program

#: No tree is deeper, so that its steps can be counted in 32 bits.
MAX_DEPTH = 30
#: The last columns of a row of results. Before them come the position and the gradient.
COLUMNS = ("value", "energy", "acceptance_rate", "step_size", "n_steps", "error")
#: An error in the energy above this is a divergence. One that is not finite is given as infinity.
MAX_ERROR = 1000.0


class Task(NamedTuple):
    """Some iterations of one chain. All is traced, so that no setting compiles anything."""

    #: The position, the objective's gradient, and its value.
    start: ArrayLike
    #: A matrix, or its diagonal. Times its transpose, it is the inverse mass matrix.
    factor: ArrayLike
    #: The step size, and what dual averaging keeps: see `_tuned`.
    tuning: ArrayLike
    #: A momentum and 32 random bits for each iteration that a call has room for.
    noise: ArrayLike
    bits: ArrayLike
    #: The number of iterations, the deepest tree, whether to tune the step size, and whether to
    #: halt after an error that is not finite.
    orders: ArrayLike


class _Tree(NamedTuple):
    """A trajectory that grows as a binary counter does: a leaf, then a merge for each carry."""

    #: Position, momentum and gradient at the end that grows, and at the other.
    ends: Array
    #: The subtree of each height that waits for its other half: see `_leaf`.
    stack: Array
    #: The signed step, the sum of the acceptance probabilities, and the latest error.
    tally: Array
    #: The leaves so far, the height of the finished tree, and whether it has stopped.
    counts: Array


@program
def advance(objective: PointFunction, task: Task) -> tuple[Array, Array]:
    """A row of results for each iteration, and the tuning after the last."""
    start, factor, tuning, noise, bits, orders = map(jnp.asarray, task)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, start, rows, tuning = carry
        momentum, seed = _row(noise, i), _row(bits, i)
        row = _transition(objective, factor, start, momentum, seed, tuning[0], orders[1])
        tuning = lax.select(orders[2] > 0, _tuned(tuning, row[-4]), tuning)
        following = lax.select((orders[3] > 0) & ~lax.is_finite(row[-1]), orders[0], i + 1)
        return following, row[: len(start)], _with_row(rows, row, i), tuning

    rows = jnp.zeros((len(noise), len(start) - 1 + len(COLUMNS)), start.dtype)
    carry: tuple[Array, ...] = (jnp.uint32(0), start, rows, tuning)
    carry = lax.while_loop(lambda carry: carry[0] < orders[0], iterate, carry)
    return carry[2], carry[3]


@program
def advance_all(objective: PointFunction, tasks: Task) -> tuple[Array, Array]:
    """`advance` for a batch of chains, on the first axis."""
    return jax.vmap(partial(advance, objective))(tasks)


def _transition(
    objective: PointFunction,
    factor: Array,
    start: Array,
    momentum: Array,
    seed: Array,
    step_size: Array,
    max_depth: Array,
) -> Array:
    size, dtype = len(momentum), momentum.dtype
    first_value, first_kinetic = start[-1], (momentum * momentum).sum() / 2

    def uniform(leaf: Array, use: Array | int) -> Array:
        return _uniform(seed, leaf * 32 + use).astype(dtype)

    def grow(tree: _Tree) -> _Tree:
        step, leaf = tree.tally[0], tree.counts[0] + 1
        position, momentum, gradient = tree.ends[0]
        momentum -= step / 2 * _times(factor.T, gradient)
        position += step * _times(factor, momentum)
        value, gradient = jax.value_and_grad(objective)(position)
        momentum -= step / 2 * _times(factor.T, gradient)
        kinetic = (momentum * momentum).sum() / 2
        error = (value - first_value) + (kinetic - first_kinetic)
        error = lax.select(lax.is_finite(value + kinetic), error, lax.full_like(error, jnp.inf))

        def merge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            later, height, _ = carry
            earlier, whole = _row(tree.stack, height), leaf >> height == 1
            merged, turned = _merged(earlier, later, whole, uniform(leaf, height))
            return merged, height + 1, turned

        part = _leaf(position, momentum, gradient, value, kinetic, -error)
        part, height, stopped = lax.while_loop(
            lambda carry: ((leaf >> carry[1]) & 1 == 1) & ~carry[2],
            merge,
            (part, jnp.uint32(0), error > MAX_ERROR),
        )
        doubled = leaf >> height == 0
        back = doubled & (uniform(leaf, 31) < 0.5)
        tip = jnp.stack([position, momentum, gradient])
        ends = lax.select(back, jnp.stack([tree.ends[1], tip]), jnp.stack([tip, tree.ends[1]]))
        swapped = jnp.concatenate([part[size : 2 * size], part[:size], part[2 * size :]])
        # An unfinished half that has stopped goes to a spare row, and nothing is drawn from it.
        place = lax.select(stopped & ~doubled, jnp.uint32(MAX_DEPTH + 1), height)
        depth = lax.select(doubled, height, tree.counts[1])
        accepted = tree.tally[1] + lax.exp(-jnp.maximum(error, 0))
        return _Tree(
            ends,
            _with_row(tree.stack, lax.select(back, swapped, part), place),
            jnp.stack([lax.select(back, -step, step), accepted, error]),
            jnp.stack([leaf, depth, (stopped | (depth >= max_depth)).astype("uint32")]),
        )

    position, gradient, zero = start[:size], start[size:-1], jnp.zeros((), dtype)
    root = _leaf(position, momentum, gradient, first_value, first_kinetic, zero)
    forward = uniform(jnp.uint32(0), 31) < 0.5
    tree = _Tree(
        jnp.broadcast_to(jnp.stack([position, momentum, gradient]), (2, 3, size)),
        jnp.broadcast_to(root, (MAX_DEPTH + 2, len(root))),
        jnp.stack([lax.select(forward, step_size, -step_size), zero, zero]),
        jnp.zeros(3, "uint32"),
    )
    tree = lax.while_loop(lambda tree: tree.counts[2] == 0, grow, tree)
    steps = tree.counts[0].astype(dtype)
    statistics = jnp.stack([tree.tally[1] / steps, step_size, steps, tree.tally[2]])
    return jnp.concatenate([_row(tree.stack, tree.counts[1])[3 * size : -1], statistics])


def _leaf(
    position: Array, momentum: Array, gradient: Array, value: Array, kinetic: Array, weight: Array
) -> Array:
    """A subtree: its first, last and summed momenta, the point drawn from it, and its log weight.

    Small arrays are packed into one because XLA compiles a kernel for each.
    """
    scalars = jnp.stack([value, value + kinetic, weight])
    return jnp.concatenate([momentum, momentum, momentum, position, gradient, scalars])


def _merged(earlier: Array, later: Array, whole: Array, uniform: Array) -> tuple[Array, Array]:
    """Two neighbouring subtrees as one, and whether it turns back on itself."""
    size = len(earlier) // 5
    (first, before, early), (after, last, late) = (
        [half[i * size : (i + 1) * size] for i in range(3)] for half in (earlier, later)
    )
    total = early + late
    spans = [(first, last, total), (first, after, early + after), (before, last, before + late)]
    progress = jnp.stack([end * span for *ends, span in spans for end in ends]).sum(1)
    gap = earlier[-1] - later[-1]
    weight = lax.max(earlier[-1], later[-1]) + lax.log1p(lax.exp(-lax.abs(gap)))
    # The whole trajectory favours its new half, which moves the chain further.
    moves = uniform * (lax.exp(gap) + (~whole).astype(gap.dtype)) < 1
    drawn = lax.select(moves, later[3 * size : -1], earlier[3 * size : -1])
    return jnp.concatenate([first, last, total, drawn, weight[None]]), progress.min() <= 0


def _tuned(tuning: Array, acceptance: Array) -> Array:
    """A step of dual averaging, with the constants of Hoffman and Gelman (2014)."""
    _, mean_log_step, shortfall, count, centre, target = tuning
    count += 1
    shortfall += (target - acceptance - shortfall) / (count + 10)
    log_step = lax.max(centre - lax.sqrt(count) * shortfall / 0.05, lax.full_like(count, -60))
    log_step = lax.min(log_step, lax.full_like(count, 60))
    mean_log_step += (log_step - mean_log_step) * lax.rsqrt(count * lax.sqrt(count))
    return jnp.stack([lax.exp(log_step), mean_log_step, shortfall, count, centre, target])


def _uniform(seed: Array, counter: Array) -> Array:
    """A number in (0, 1) from a Weyl sequence under MurmurHash3's finaliser, as in SplitMix."""
    bits = seed + counter * jnp.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    return (((bits ^ (bits >> 16)) >> 9).astype("float32") + 0.5) * 2.0**-23


def _times(factor: Array, vector: Array) -> Array:
    """Not a matrix product, which a GPU would round to fewer digits and XLA would not fuse."""
    return factor * vector if factor.ndim == 1 else (factor * vector[None]).sum(1)


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def _with_row(array: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0)
