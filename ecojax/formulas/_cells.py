"""The cells of a grid that matter, seen from arrays that span only some of its axes."""

from collections.abc import Callable

import numpy as np

from ecojax.data._statistics import IN_MEMORY, Statistics


class CellError(ValueError):
    """A value that a used cell cannot have.

    `cell` is the first such cell, and `shape` that of the value, with 1 along the axes of the
    grid on which it does not depend.
    """

    def __init__(self, message: str, cell: tuple[int, ...], shape: tuple[int, ...]) -> None:
        super().__init__(message)
        self.cell, self.shape = cell, shape

    @property
    def row(self) -> int:
        return self.cell[0]


def collapse(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum, or for booleans "or", over the leading axes along which `shape` has length 1."""
    kept = [axis for axis in range(array.ndim) if axis >= len(shape) or shape[axis] != 1]
    result = [length if axis in kept else 1 for axis, length in enumerate(array.shape)]
    if tuple(result) == array.shape:
        return array
    # Far quicker than `sum` and `any` along a short last axis.
    return np.einsum(array, list(range(array.ndim)), kept).reshape(result)


def serving(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Whether each entry of an array of this shape gives its value to any of these `cells`."""
    return np.broadcast_to(collapse(cells, shape), shape)


def weights_on(used: np.ndarray, counts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each entry of an array of this shape, the used cells that it serves, by their counts."""
    weights = used * counts.reshape(-1, *(1,) * (used.ndim - 1))
    return np.broadcast_to(collapse(weights, shape), shape)


class Cells:
    """The cells of a grid that the likelihood uses, and those where the formula has a value.

    A bad value is an error in a used cell. Anywhere else it only makes the cell not `known`.
    """

    def __init__(self, used: np.ndarray, statistics: Statistics = IN_MEMORY) -> None:
        self.used, self.statistics = used, statistics
        #: Masks by their shape. A cell is known where all are true.
        self.known: dict[tuple[int, ...], np.ndarray] = {}
        self._views: dict[tuple[int, ...], np.ndarray] = {}

    def on(self, shape: tuple[int, ...]) -> np.ndarray:
        """Whether each entry of an array of this shape serves a used cell."""
        if shape not in self._views:
            self._views[shape] = serving(self.used, shape)
        return self._views[shape]

    def exclude(self, bad: np.ndarray, message: str | Callable[[tuple[int, ...]], str]) -> bool:
        """Mark entries as not known, and say if there were any. Refuse one that is used.

        `message` describes the fault, and may be a function of its position in `bad`.
        """
        if not bad.any():
            return False
        if (bad & self.on(bad.shape)).any():
            hits = bad & self.used
            cell = np.unravel_index(hits.argmax(), hits.shape)
            at = tuple(int(i) if n > 1 else 0 for i, n in zip(cell, bad.shape, strict=True))
            text = message if isinstance(message, str) else message(at)
            raise CellError(text, tuple(map(int, cell)), bad.shape)
        self.known[bad.shape] = ~bad & self.known.get(bad.shape, True)
        return True


def entry(array: np.ndarray, at: tuple[int, ...]) -> np.ndarray:
    """The entry of `array` that broadcasts to the cell `at`."""
    return array[tuple(i if n > 1 else 0 for i, n in zip(at, array.shape, strict=False))]
