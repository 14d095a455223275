"""Work on large arrays a few rows at a time, which needs no temporaries of their size."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt

_CELLS = 2**16


def chunks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs of rows that fit in the cache."""
    step = max(_CELLS // max(math.prod(shape[1:]), 1), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))


def mapped(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, dtype: npt.DTypeLike
) -> np.ndarray:
    """A function that works on each cell alone, applied to all."""
    result = np.empty(array.shape, dtype)
    for rows in chunks(array.shape):
        result[rows] = function(array[rows])
    return result


def weighted_sum(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The sum over the rows of a function of each, as `weights @ function(array)` is."""
    return np.asarray(sum(weights[rows] @ function(array[rows]) for rows in chunks(array.shape)))


def tally(codes: np.ndarray, size: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """How often each code below `size` occurs, in the `chosen` cells or in all."""
    counts = np.zeros(size, np.int64)
    for rows in chunks(codes.shape) if size <= _CELLS else [slice(None)]:
        part = codes[rows].ravel() if chosen is None else codes[rows][chosen[rows]]
        counts += np.bincount(part.astype(np.intp, copy=False), minlength=size)
    return counts
