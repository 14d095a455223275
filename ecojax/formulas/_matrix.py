"""A design matrix in pieces, each on the axes along which it varies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """One term. It adds `((basis @ beta[columns])[index] * values).sum(-1)` to the predictor.

    `index` (int32, the grid's rank) is the combined level of its factors, and `values` (the grid's
    rank, then C) the products of its numbers. Either is None if the term has none. `basis` is
    shaped (L, C, columns), with L = 1 without `index` and C = 1 without `values`.
    """

    index: np.ndarray | None  # type: ignore[assignment]
    values: np.ndarray | None
    basis: np.ndarray
    columns: slice


@dataclass(frozen=True, eq=False)
class Matrix:
    """The blocks and the offset of a linear predictor. Every array is finite.

    The predictor is defined where all the masks in `known` are true. It is not where a variable
    is missing, a level is not in the fit, or a column that the fit dropped would be other than 0,
    as on the unused diagonal of `state:to`. There the blocks add up to nothing meaningful.
    """

    blocks: list[Block]
    offset: np.ndarray | None
    known: list[np.ndarray]

    def dense(self, shape: tuple[int, ...]) -> np.ndarray:
        """The matrix, shaped (*shape, columns), without the offset and with 0 where not known."""
        dense = np.zeros((*shape, max((block.columns.stop for block in self.blocks), default=0)))
        for index, values, basis, columns in self.blocks:
            for c in range(basis.shape[1]):
                codes = basis[0 if index is None else index, c]
                dense[..., columns] += codes if values is None else codes * values[..., c, None]
        for known in self.known:
            np.copyto(dense, 0.0, where=~known[..., None])
        return dense
