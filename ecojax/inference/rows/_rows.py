"""Objectives that add up a log-likelihood over blocks of rows.

A `RowSum` keeps its rows on the devices. `Streamed` keeps them on the host, for data that the
devices have no room for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from ecojax.inference.compile import _threads
from ecojax.inference.compile._function import Code, Operator, PointFunction, PyTree, sum_trees
from ecojax.inference.compile._placement import ROWS, Placement
from ecojax.inference.compile._threads import Call
from ecojax.inference.rows._layout import BlockLayout, Rows, lay_out
from ecojax.kernels._scaling import Scaling

# Fewer blocks than this are not worth a thread.
_LEAST_SHARE = 3
# From this many blocks, a fit to a few of them saves more than it costs.
_MANY = 8
# Small batches travel together, about this many rows at a time.
_LOAD = 2**15
_MOST_BATCHES = 64


class _Inputs(NamedTuple):
    """The traced parts of a `RowSum`."""

    #: The part of the objective that belongs to no row, and its weight.
    rest: PointFunction
    rest_weight: ArrayLike
    terms: PointFunction
    blocks: list[Array]
    counts: Array
    #: The blocks to add up on each device, as a start and a stop, and their weight.
    span: np.ndarray
    scale: ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowSum(PointFunction):
    """``rest(point) - sum(counts * terms(point, *block))``.

    Derivatives are taken inside each block, while it is in the cache, so memory does not grow
    with the rows.
    """

    inputs: _Inputs
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    #: The most threads that `total` uses. XLA would leave a loop over blocks to one core.
    threads: int = field(default=1, metadata={"static": True})

    @classmethod
    def of(
        cls,
        rest: PointFunction,
        terms: PointFunction,
        laid: tuple[list[Array], Array],
        shape: BlockLayout,
        mesh: Mesh | None,
        threads: int,
    ) -> "RowSum":
        """From the blocks and counts that `lay_out` has `laid` on the devices."""
        one = np.ones((), laid[1].dtype)
        inputs = _Inputs(rest, one, terms, *laid, np.array([0, shape.used], np.int32), one)
        code = Code((rest.code, terms.code), terms.code.function)
        return cls(inputs, code, mesh, threads if shape.capacity >= 2 * _LEAST_SHARE else 1)

    def __call__(self, point: Array, *block: Array) -> Array:
        return _value(point, self)

    def derive(self, operator: Operator, point: PyTree) -> PyTree:
        given = self.inputs

        def on_device(point: Array, terms: PointFunction, blocks: PyTree, span: Array) -> PyTree:
            part = partial(_of_block, operator, point, terms, blocks)
            total = _add_up(part, len(blocks[1]), span)
            return total if self.mesh is None else lax.psum(total, self.mesh.axis_names)

        add_up: Callable[..., PyTree] = on_device
        if self.mesh is not None:
            each = PartitionSpec()
            specs = (each, each, ROWS, each)
            add_up = jax.shard_map(
                on_device, mesh=self.mesh, in_specs=specs, out_specs=each, check_vma=False
            )
        rows = add_up(point, given.terms, (given.blocks, given.counts), given.span)
        rest = operator(given.rest)(point)
        return jax.tree.map(lambda a, b: given.rest_weight * a - given.scale * b, rest, rows)

    @property
    def num_blocks(self) -> int:
        return int(np.diff(self.inputs.span)[0])

    @property
    def host_driven(self) -> bool:
        return self.threads > 1

    def total(self, function: Callable[[PointFunction], PyTree]) -> PyTree:
        given, count = self.inputs, min(self.threads, self.num_blocks // _LEAST_SHARE)
        if count < 2:
            return jax.device_get(function(self))
        edges = np.linspace(given.span[0], given.span[1], count + 1).round()
        parts = [
            self.part(start, stop, scale=given.scale, rest_weight=given.rest_weight * (i == 0))
            for i, (start, stop) in enumerate(pairwise(edges))
        ]
        return sum_trees(_threads.each(lambda part: jax.device_get(function(part)), parts))

    def part(
        self, start: ArrayLike, stop: ArrayLike, *, scale: ArrayLike = 1, rest_weight: ArrayLike = 1
    ) -> "RowSum":
        """Some of each device's blocks. It runs the same compiled code as the whole."""
        xp: ModuleType = jnp if isinstance(start, jax.Array) else np
        real = partial(xp.array, dtype=self.inputs.counts.dtype)
        span = xp.array([start, stop], np.int32)
        inputs = self.inputs._replace(span=span, scale=real(scale), rest_weight=real(rest_weight))
        return replace(self, inputs=inputs)

    def over(self, blocks: PyTree, counts: PyTree) -> "RowSum":
        """With other counts, and other rows unless `blocks` is None."""
        blocks = self.inputs.blocks if blocks is None else blocks
        return replace(self, inputs=self.inputs._replace(blocks=blocks, counts=counts), threads=1)

    def sample(self) -> "RowSum | None":
        if self.num_blocks < _MANY:
            return None
        count = math.ceil(self.num_blocks**0.5 / 4)
        return self.part(0, count, scale=self.num_blocks / count)


@jax.custom_jvp
def _value(point: Array, objective: RowSum) -> Array:
    return objective.derive(lambda function: function, point)


@_value.defjvp
def _value_jvp(
    primals: tuple[Array, RowSum], tangents: tuple[Array, RowSum]
) -> tuple[Array, Array]:
    value, gradient = primals[1].derive(jax.value_and_grad, primals[0])
    return value, (gradient * tangents[0]).sum()


def _of_block(
    operator: Operator,
    point: Array,
    terms: PointFunction,
    laid: tuple[list[Array], Array],
    index: Array | int,
) -> PyTree:
    """The operator applied to one block's log-likelihood."""
    own = jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, 0, False), laid)
    # Cut out first: a slice inside each of the fused loops would slow them all.
    blocks, counts = lax.optimization_barrier(own)
    block = [jnp.moveaxis(array, -1, 0) for array in blocks]

    def log_likelihood(point: Array) -> Array:
        return jnp.where(counts != 0, counts * terms(point, *block), 0).sum()

    return operator(log_likelihood)(point)


def _add_up(part: Callable[[PyTree], PyTree], capacity: int, span: Array) -> PyTree:
    """With Kahan's compensation, so that rounding does not grow with the number of blocks."""
    if capacity == 1:
        return part(0)
    part = jax.jit(part)

    def step(index: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        before, lost = carry
        terms = jax.tree.map(jnp.subtract, part(index), lost)
        after = jax.tree.map(jnp.add, before, terms)
        return after, jax.tree.map(_rounding, before, terms, after)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, span[0]))
    return lax.fori_loop(span[0], span[1], step, (zero, zero))[0]


def _rounding(before: Array, term: Array, after: Array) -> Array:
    return jnp.where(jnp.isfinite(after), (after - before) - term, 0)


@dataclass(frozen=True)
class Streamed(PointFunction):
    """An objective whose rows visit the devices a few batches at a time.

    It is never an argument of `jit`. Its pieces are, and each block of those is one batch.
    """

    rest: PointFunction
    terms: PointFunction
    rows: Rows
    placement: Placement
    #: Of a piece.
    shape: BlockLayout
    #: In one pass over the rows.
    num_batches: int
    #: The sum of the counts, on all processes.
    weight: float

    @classmethod
    def of(
        cls, rest: PointFunction, rows: Rows, scaling: Scaling, placement: Placement
    ) -> "Streamed":
        assert placement.batch_size is not None
        own = [len(rows.counts) / len(placement.local), float(rows.counts.sum(dtype=float))]
        shares, weights = np.transpose(placement.gather(own))
        size = math.ceil(min(placement.batch_size / len(placement.devices), shares.max()))
        batches = math.ceil(shares.max() / size)
        capacity = min(max(_LOAD // size, 1), _MOST_BATCHES)
        terms, shape = rows.terms(size, scaling), BlockLayout(size, capacity, capacity)
        code = Code((rest.code, terms.code), terms.code.function)
        return cls(None, code, rest, terms, rows, placement, shape, batches, weights.sum())

    def piece(self, chosen: np.ndarray | slice, count: int) -> RowSum:
        """The chosen rows on the devices, in `count` batches."""
        arrays, counts = [a[chosen] for a in self.rows.arrays], self.rows.counts[chosen]
        if not len(counts):  # Another process has more rows.
            arrays, counts = [a[:1] for a in self.rows.arrays], 0 * self.rows.counts[:1]
        shape = self.shape._replace(used=count)
        laid = lay_out(arrays, counts, shape, self.placement)
        return RowSum.of(self.rest, self.terms, laid, shape, self.placement.mesh, threads=1)

    def loads(self) -> list[tuple[slice, int]]:
        """One pass over the rows: each piece's places among them, and its number of batches."""
        starts = [*range(0, self.num_batches, self.shape.capacity), self.num_batches]
        edges = [-(-start * len(self.rows.counts) // self.num_batches) for start in starts]
        pairs = zip(edges, edges[1:], np.diff(starts).tolist(), strict=False)
        return [(slice(low, high), count) for low, high, count in pairs]

    def later_calls(self, point: np.ndarray) -> list[Call]:
        return []

    @property
    def host_driven(self) -> bool:
        return True

    def total(self, function: Callable[[PointFunction], PyTree]) -> PyTree:
        results = (
            function(self.piece(chosen, count).part(0, count, rest_weight=float(not i)))
            for i, (chosen, count) in enumerate(self.loads())
        )
        # The next piece is made ready while the devices work on this one.
        return sum_trees(result for result, _ in pairwise(chain(results, [None])))
