"""The compiled loop of the No-U-Turn sampler (Hoffman and Gelman 2014).

It is multinomial NUTS (Betancourt 2017), with Stan's extra checks for a U-turn where two subtrees
meet. Momenta are in the coordinates that the metric makes round, so they are standard normal. The
model appears once, and the normal noise comes from the host, since either would be slow to compile.
XLA compiles a kernel for each small array, so scalars travel packed into one, and the named tuples
here unpack them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


class Tuning(NamedTuple):
    """The step size, and the state of the dual averaging that adapts it."""

    step_size: ArrayLike
    mean_log_step: ArrayLike
    #: The mean amount by which the acceptance rate has been below its `target`.
    shortfall: ArrayLike
    iterations: ArrayLike
    #: The log step size towards which the tuning shrinks.
    centre: ArrayLike
    target: ArrayLike


class Task(NamedTuple):
    """Some iterations of one chain. All is traced, so that no setting compiles anything."""

    #: The position, the objective's gradient, and its value.
    start: ArrayLike
    #: A matrix, or its diagonal. Times its transpose, it is the inverse mass matrix.
    factor: ArrayLike
    #: A packed `Tuning`.
    tuning: ArrayLike
    #: A momentum and 32 random bits for each iteration that a call has room for.
    noise: ArrayLike
    bits: ArrayLike
    #: What `controls` gives.
    controls: ArrayLike


class _Tree(NamedTuple):
    """A trajectory that grows as a binary counter does: a leaf, then a merge for each carry."""

    #: Position, momentum and gradient at the end that grows, and at the other.
    ends: Array
    #: The subtree of each height that waits for its other half: see `_leaf`.
    stack: Array
    #: A packed `_Integrator`, and packed `_Counts`.
    integrator: Array
    counts: Array


class _Integrator(NamedTuple):
    #: The signed step size, the sum of the acceptance probabilities, and the latest energy error.
    step: Array
    accepted: Array
    error: Array


class _Counts(NamedTuple):
    #: The leapfrog steps so far, the height of the finished tree, and whether it has stopped.
    leaves: Array
    depth: Array
    stopped: Array


def controls(count: int, max_depth: int, *, tunes: bool = False, halts: bool = False) -> np.ndarray:
    """A call's settings as one array: `count` iterations, with trees no deeper than `max_depth`.

    It adapts the step size if it `tunes`, and if it `halts`, stops at an error that is not finite.
    """
    return np.array([count, min(max_depth, MAX_DEPTH), tunes, halts], np.uint32)


@program
def advance(objective: PointFunction, task: Task) -> tuple[Array, Array]:
    """Run a chain. Returns a row of results for each iteration, and the tuning after the last."""
    start, factor, tuning, noise, bits, packed = map(jnp.asarray, task)
    count, max_depth, tunes, halts = packed

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, start, rows, tuning = carry
        momentum, seed = _row(noise, i), _row(bits, i)
        step_size = jnp.asarray(Tuning(*tuning).step_size)
        row = _transition(objective, factor, start, momentum, seed, step_size, max_depth)
        found = dict(zip(COLUMNS, row[-len(COLUMNS) :], strict=True))
        tuning = lax.select(tunes > 0, _dual_averaging(tuning, found["acceptance_rate"]), tuning)
        following = lax.select((halts > 0) & ~lax.is_finite(found["error"]), count, i + 1)
        return following, row[: len(start)], _with_row(rows, row, i), tuning

    rows = jnp.zeros((len(noise), len(start) - 1 + len(COLUMNS)), start.dtype)
    carry: tuple[Array, ...] = (jnp.uint32(0), start, rows, tuning)
    _, _, rows, tuning = lax.while_loop(lambda carry: carry[0] < count, iterate, carry)
    return rows, tuning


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
    """One iteration: double a trajectory until it turns or diverges, and draw a point from it."""
    size, dtype = len(momentum), momentum.dtype
    first_value, first_kinetic = start[-1], (momentum * momentum).sum() / 2

    def uniform(leaf: Array, use: Array | int) -> Array:
        return _uniform(seed, leaf * 32 + use).astype(dtype)

    def grow(tree: _Tree) -> _Tree:
        """Take one leapfrog step, and merge the subtrees that it completes."""
        integrator, counts = _Integrator(*tree.integrator), _Counts(*tree.counts)
        step, leaf = integrator.step, counts.leaves + 1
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
        depth = lax.select(doubled, height, counts.depth)
        accepted = integrator.accepted + lax.exp(-jnp.maximum(error, 0))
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
    tree = lax.while_loop(lambda tree: _Counts(*tree.counts).stopped == 0, grow, tree)
    integrator, counts = _Integrator(*tree.integrator), _Counts(*tree.counts)
    steps = counts.leaves.astype(dtype)
    statistics = jnp.stack([integrator.accepted / steps, step_size, steps, integrator.error])
    return jnp.concatenate([_row(tree.stack, counts.depth)[3 * size : -1], statistics])


def _leaf(
    position: Array, momentum: Array, gradient: Array, value: Array, kinetic: Array, weight: Array
) -> Array:
    """A subtree of one point.

    A subtree is packed as its first, last and summed momenta; the position, gradient, value and
    energy of the point drawn from it; and its log weight.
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


def _dual_averaging(tuning: Array, acceptance: Array) -> Array:
    """The `Tuning` after one more iteration, with the constants of Hoffman and Gelman (2014)."""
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
