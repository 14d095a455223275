"""Rows cut into padded blocks, and placed on devices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._placement import ROWS, Placement
from ecojax.kernels._scaling import Scaling

# A block of about this many cells keeps a filter's temporaries in a core's own cache.
_BLOCK_CELLS = 18_000
_MIN_BLOCK, _MAX_BLOCK = 128, 1900
# The memory that a Hessian's temporaries take for each cell, in float64.
_CELL_BYTES = 512
# A sampler takes so many gradients that, for a few distinct rows, padding is worth avoiding.
_FEW = 2048
#: Every block has a gradient as long as the point, so past this length the rows stay together.
LONG_POINT = 4000


@dataclass(frozen=True)
class Rows:
    """A log-likelihood as a sum over rows, on the host."""

    #: Each has the rows on its first axis.
    arrays: Sequence[np.ndarray]
    counts: np.ndarray
    #: Given a block's size and a scaling, the function of a point and of
    #: a block of each array that gives each row's log-likelihood.
    terms: Callable[[int, Scaling], PointFunction]
    #: The size of a row's work, or None if every block would repeat work on all the rows.
    cells: int | None
    #: How many rows there were before pooling.
    unpooled: float
    #: Whether other models of the same data must get the same shape, however their rows pool.
    standard: bool = False


def block_size(cells: int, placement: Placement) -> int:
    """The rows in a block, given the size of a row's work.

    On the CPU that is an odd multiple of 32, since arrays a power of 2 apart evict each other from
    the cache. Elsewhere it is as many as half of the device's memory has room for.
    """
    if not placement.blocked:
        return max(placement.memory // 2 // (cells * _CELL_BYTES), _MIN_BLOCK) // 32 * 32
    return min(max(_BLOCK_CELLS // cells, _MIN_BLOCK), _MAX_BLOCK) // 64 * 64 + 32


class BlockLayout(NamedTuple):
    """Each device has room for `capacity` blocks of `size` rows, and fills `used` of them."""

    size: int
    capacity: int
    used: int

    @classmethod
    def of(cls, rows: Rows, placement: Placement, *, lean: bool = False) -> "BlockLayout":
        """The size and capacity follow the rows before pooling, which new data share.

        A `lean` shape wastes less on data that pool to a few rows.
        """
        shares = len(placement.local)
        sizes = [len(rows.counts) / shares, rows.unpooled / shares]
        distinct, unpooled = np.ceil(np.max(placement.gather(sizes), 0)).astype(int).tolist()
        most = distinct if rows.cells is None else block_size(rows.cells, placement)
        if not placement.blocked:
            most = min(placement.gather(most))
        if not placement.blocked and distinct > most:
            count = math.ceil(distinct / most)
            return cls(min(_rounded(math.ceil(distinct / count)), most), count, count)
        if not placement.blocked or rows.cells is None:
            pools_little = 2 * distinct > unpooled
            size = _rounded(unpooled) if pools_little else power_of_two(max(distinct, 32))
            size = max(size, _rounded(distinct))
            return cls(size if rows.cells is None else min(size, most), 1, 1)
        limit = max(distinct, min(unpooled, max(2**16, 4 * power_of_two(distinct))))
        size = min(most, _rounded(limit))
        if lean and rows.standard:
            size = min(size, 256, max(power_of_two(limit / 16), 32))
        elif lean and distinct <= min(limit / 2, _FEW):
            size, limit = min(size, 256, max(power_of_two(limit / 8), 32)), min(limit, _FEW)
        return cls(size, power_of_two(limit / size), math.ceil(distinct / size))


def lay_out(
    arrays: Sequence[np.ndarray], counts: np.ndarray, shape: BlockLayout, placement: Placement
) -> tuple[list[Array], Array]:
    """The arrays and the counts in blocks, on the devices."""
    blocks, own = into_blocks(arrays, counts, shape, len(placement.local))
    blocks.append(own)
    if placement.mesh is None:
        *placed, weights = jax.device_put(blocks, placement.compute_device, may_alias=True)
    else:
        sharding = NamedSharding(placement.mesh, ROWS)
        *placed, weights = jax.make_array_from_process_local_data(sharding, blocks)
    return placed, weights


def into_blocks(
    arrays: Sequence[np.ndarray], counts: np.ndarray, shape: BlockLayout, shares: int = 1
) -> tuple[list[np.ndarray], np.ndarray]:
    """The arrays and the counts, each shaped (blocks, ..., size).

    Rows are dealt out in turn, so every block is a fair sample. The padding repeats the first
    row, which is valid, with a count of 0.
    """
    blocks = [_into_blocks(array, array[0], shape, shares) for array in arrays]
    return blocks, _into_blocks(counts, np.zeros_like(counts[0]), shape, shares)


def _into_blocks(
    array: np.ndarray, padding: np.ndarray, shape: BlockLayout, shares: int
) -> np.ndarray:
    """One array, for `shares` devices."""
    own, hands = array.shape[1:], shares * shape.used
    blocks = aligned((shares, shape.capacity, *own, shape.size), array.dtype)
    used, rounds = np.moveaxis(blocks[:, : shape.used], -1, 0), len(array) // hands
    used[:rounds] = array[: rounds * hands].reshape(rounds, shares, shape.used, *own)
    used[rounds:] = padding
    left = np.arange(len(array) - rounds * hands)
    if len(left):
        used[rounds, left // shape.used, left % shape.used] = array[rounds * hands :]
    return blocks.reshape(shares * shape.capacity, *own, shape.size)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that a CPU device takes without a copy, so that spare blocks cost no memory."""
    length = math.prod(shape) * dtype.itemsize
    raw = np.zeros(length + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + length].view(dtype).reshape(shape)


def power_of_two(number: float) -> int:
    """The next power of 2."""
    return 1 << max(math.ceil(number) - 1, 0).bit_length()


def _rounded(number: int) -> int:
    """The next of a few sizes, at most an eighth larger unless it is small."""
    step = max(power_of_two(number) // 16, 32)
    return -(-number // step) * step
