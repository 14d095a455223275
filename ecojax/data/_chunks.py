"""Work on large arrays a few rows at a time, which needs no temporaries of their size."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt

_CELLS = 2**16


def chunks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices that cover the rows of an array of this shape, each small enough for the cache."""
    step = max(_CELLS // max(math.prod(shape[1:]), 1), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))


def mapped(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, dtype: npt.DTypeLike
) -> np.ndarray:
    """`function(array)` for an elementwise function, computed chunk by chunk."""
    result = np.empty(array.shape, dtype)
    for rows in chunks(array.shape):
        result[rows] = function(array[rows])
    return result


def weighted_sum(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`weights @ function(array)` for a function of each row alone, computed chunk by chunk."""
    return np.asarray(sum(weights[rows] @ function(array[rows]) for rows in chunks(array.shape)))


def tally(codes: np.ndarray, size: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """Count each integer code below `size`, in the cells where `chosen` is true or in all."""
    counts = np.zeros(size, np.int64)
    for rows in chunks(codes.shape) if size <= _CELLS else [slice(None)]:
        part = codes[rows].ravel() if chosen is None else codes[rows][chosen[rows]]
        counts += np.bincount(part.astype(np.intp, copy=False), minlength=size)
    return counts
