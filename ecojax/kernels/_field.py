"""A Matérn field as a nearest-neighbour Gaussian process (Vecchia 1988; Datta et al. 2016).

The locations are put in an order, and each depends on a few of its nearest predecessors:
``w[i] = weights[i] @ w[neighbors[i]] + sqrt(variance[i]) * z[i]``, with standard normal z. All here
is for a field of variance 1, and takes time in proportion to the number of locations.
"""

import math
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: By smoothness: the x at which the correlation, a polynomial in x times exp(-x), is 0.05.
AT_RANGE = {0.5: math.log(20), 1.5: 4.743864518390578, 2.5: 5.918649346310189}
#: The variance that is a location's own. It keeps the covariance of close locations invertible.
NUGGET = 1e-6
#: The regressions are smooth in the log range, and are interpolated by a polynomial through
#: `ORDER` nodes that are `STEP` apart.
ORDER, STEP = 8, 0.2
# The entries of the small covariance matrices that are worked on at once, to fit a cache.
_BLOCK = 2**15


class Neighborhoods(NamedTuple):
    """The predecessors on which each location depends, and an order in which to visit them."""

    #: Shaped (locations, neighbours). The number of locations stands for no neighbour.
    neighbors: Any
    #: From each location to each of those, shaped (locations, neighbours, 2).
    offsets: Any
    #: Rows of locations that depend only on earlier rows, padded as `neighbors` is.
    schedule: Any


class Conditionals(NamedTuple):
    """Each location's regression on its neighbours."""

    weights: Any
    variance: Any


class Table(NamedTuple):
    """`Conditionals` on a first axis, at log ranges that go up from `start` by `STEP`."""

    start: Any
    weights: Any
    log_variance: Any


def correlation(ratio: Any, smoothness: float, xp: ModuleType = jnp) -> Any:
    """The Matérn correlation at distances that are `ratio` times the range."""
    x = AT_RANGE[smoothness] * ratio
    return {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[smoothness] * xp.exp(-x)


def interpolation(steps: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """For a position among equally spaced nodes: the first of `ORDER` nodes, and their weights."""
    first = xp.floor(steps) - (ORDER // 2 - 1)
    nodes, others = np.arange(ORDER), ~np.eye(ORDER, dtype=bool)
    factors = ((steps - first)[..., None, None] - nodes) / np.where(
        others, nodes[:, None] - nodes, 1
    )
    return first.astype(np.int32), xp.where(others, factors, 1).prod(-1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def conditionals(
    smoothness: float, log_range: Array, graph: Neighborhoods, table: Table | None
) -> Conditionals:
    """The regressions, for a range in the units of the offsets. A `table` makes that quicker."""
    return with_slopes(smoothness, log_range, graph, table)[0]


@conditionals.defjvp
def _conditionals_jvp(
    smoothness: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Conditionals, Conditionals]:
    """They depend on one number, so reverse mode need not go back through the eliminations."""
    found, slopes = with_slopes(smoothness, *primals)
    return found, Conditionals(*(slope * tangents[0] for slope in slopes))


def with_slopes(
    smoothness: float, log_range: Array, graph: Neighborhoods, table: Table | None
) -> tuple[Conditionals, Conditionals]:
    """The regressions, and their derivatives by the log range."""
    solved = partial(_solved, smoothness, graph=graph)
    if table is None:
        return solved(log_range)

    def interpolated(log_range: Array) -> Conditionals:
        first, shares = interpolation((log_range - table.start) / STEP)

        def mixed(array: Array) -> Array:
            rows = (lax.dynamic_index_in_dim(array, first + i, 0, False) for i in range(ORDER))
            return reduce(jnp.add, (shares[i] * row for i, row in enumerate(rows)))

        return Conditionals(mixed(table.weights), jnp.exp(mixed(table.log_variance)))

    def looked_up(log_range: Array) -> tuple[Conditionals, Conditionals]:
        return jax.jvp(interpolated, (log_range,), (jnp.ones_like(log_range),))  # type: ignore[no-any-return]

    first = interpolation((log_range - table.start) / STEP)[0]
    inside = (first >= 0) & (first <= len(table.weights) - ORDER)
    return lax.cond(inside, looked_up, solved, log_range)  # type: ignore[no-any-return]


def _solved(
    smoothness: float, log_range: Array, graph: Neighborhoods
) -> tuple[Conditionals, Conditionals]:
    """`with_slopes` without a table, a block of locations at a time."""
    count, size = graph.neighbors.shape
    offsets, present = jnp.asarray(graph.offsets), jnp.asarray(graph.neighbors) < count
    blocks = -(-count * (size + 1) ** 2 // _BLOCK)
    width = -(-count // blocks)

    def cut(array: Array, own: int) -> Array:
        """With the location itself after its neighbours, and a block's locations last."""
        array = jnp.insert(array, size, own, axis=1)
        array = jnp.pad(array, [(0, blocks * width - count)] + [(0, 0)] * (array.ndim - 1))
        return jnp.moveaxis(array.reshape(blocks, width, *array.shape[1:]), 1, -1)

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])[:count]

    of_block = partial(_of_block, smoothness, log_range)
    found = lax.map(lambda block: of_block(*block), (cut(offsets, 0), cut(present, 1)))
    return jax.tree.map(joined, found)  # type: ignore[no-any-return]


def _of_block(
    smoothness: float, log_range: Array, offsets: Array, present: Array
) -> tuple[Conditionals, Conditionals]:
    """By the sweep operator (Goodnight 1979), which also inverts the neighbours' covariance."""
    size = len(present) - 1
    x, y = offsets[:, 0], offsets[:, 1]
    distance = jnp.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)
    diagonal = jnp.eye(size + 1, dtype=bool)[..., None]

    def covariance(log_range: Array) -> Array:
        shared = correlation(distance * jnp.exp(-log_range), smoothness)
        return jnp.where(diagonal, 1 + NUGGET, jnp.where(present[:, None] & present, shared, 0))

    def sweep(k: Array, matrix: Array) -> Array:
        row, own = matrix[k], (jnp.arange(size + 1) == k)[:, None]
        pivot = jnp.maximum(row[k], NUGGET)
        row = jnp.where(own, -1, row)
        return jnp.where(own | own[:, None], 0, matrix) - row[:, None] * (row / pivot)

    matrix, change = jax.jvp(covariance, (log_range,), (jnp.ones_like(log_range),))
    swept = lax.fori_loop(0, size, sweep, matrix)
    weights = swept[size, :size]
    contrast = jnp.concatenate([-weights, jnp.ones_like(weights[:1])])
    moved = (change * contrast[:, None]).sum(0)
    slopes = -(swept[:size, :size] * moved[:size, None]).sum(0), (contrast * moved).sum(0)
    return Conditionals(weights, jnp.maximum(swept[size, size], NUGGET)), Conditionals(*slopes)


def residuals(field: Array, weights: Array, graph: Neighborhoods) -> Array:
    """What is left of each location's value after its regression on its neighbours."""
    return field - (weights * jnp.append(field, 0)[graph.neighbors]).sum(-1)


def from_residuals(left: Array, weights: Array, graph: Neighborhoods) -> Array:
    """The inverse of `residuals`: a sparse triangular solve, by the rows of the schedule."""
    count, schedule = len(left), jnp.asarray(graph.schedule)
    neighbors = jnp.asarray(graph.neighbors).at[schedule].get(mode="fill", fill_value=count)
    steps = schedule, neighbors, weights.at[schedule].get(mode="fill", fill_value=0)

    def forward(field: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        own, others, shares = step
        return field.at[own].add((shares * field[others]).sum(-1), mode="promise_in_bounds"), None

    def backward(field: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        own, others, shares = step
        return field.at[others].add(shares * field[own][:, None], mode="promise_in_bounds"), None

    def solve(_: object, right: Array) -> Array:
        return lax.scan(forward, jnp.append(right, 0), steps)[0][:count]

    def solve_transposed(_: object, right: Array) -> Array:
        return lax.scan(backward, jnp.append(right, 0), steps, reverse=True)[0][:count]

    product = partial(residuals, weights=weights, graph=graph)
    return lax.custom_linear_solve(product, left, solve, solve_transposed)  # type: ignore[no-any-return]
