"""Covariates, held as floats on the grid of the records: dense, or sparse if mostly missing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._chunks import chunks

#: A grid of up to this many cells is always held whole.
SMALL_GRID = 2**20

Shape = tuple[int, ...]
Levels = tuple[Any, ...] | None


@dataclass(frozen=True, eq=False)
class Covariate:
    """Floats on a grid whose first axis is the rows, with NaN for a gap.

    An axis along which the variable is constant has length 1. A factor's values are positions in
    its `levels`, which are plain Python values in their order.
    """

    values: np.ndarray
    levels: Levels = None

    @classmethod
    def of(cls, values: Any) -> "Covariate":
        """Convert an array: numbers stay numbers, and text, booleans and categories are factors."""
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            factor, shape = pd.Categorical(values), (len(values),)
        else:
            array = np.asarray(values)
            if array.dtype.kind in "iuf":
                return cls(array.astype(float))
            flat, shape = array.astype(object).ravel(), array.shape
            missing = pd.isna(flat)
            kind = pd.api.types.infer_dtype(flat[~missing])
            if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
                return cls(np.where(missing, np.nan, flat).astype(float).reshape(shape))
            if kind not in ("string", "boolean"):
                flat = np.where(missing, np.array(None), flat.astype(str))
            factor = pd.Categorical(flat)
        codes = np.where(factor.codes < 0, np.nan, factor.codes).reshape(shape)
        return cls(codes, tuple(factor.categories.tolist()))

    @staticmethod
    def in_cells(
        shape: Shape, cells: np.ndarray, entries: np.ndarray, levels: Levels = None
    ) -> "Covariate":
        """A covariate with `entries` at the distinct flat positions `cells`, and gaps elsewhere.

        It is sparse if the grid is large and under half full.
        """
        value = SparseCovariate(shape, cells, entries, levels)
        large = math.prod(shape) > max(SMALL_GRID, 2 * len(cells))
        return value if large else Covariate(value.values, levels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`, which a `SparseCovariate` knows without building them."""
        return self.values.shape

    @property
    def by_row(self) -> bool:
        """Whether there is one value for each row, or one for all."""
        return math.prod(self.shape[1:]) == 1

    def extent(self) -> tuple[float, float, int]:
        """The least and the greatest value, or NaN if there is none, and the number of gaps."""
        return *_range(self.values), int(np.count_nonzero(np.isnan(self.values)))

    def at(self, *index: np.ndarray) -> np.ndarray:
        """The values of these cells of the records, given by an array for each axis."""
        return self.values[tuple(i % n for i, n in zip(index, self.shape, strict=True))]

    def take(self, rows: np.ndarray | slice) -> "Covariate":
        """Select or repeat rows. A covariate that all rows share stays as it is."""
        count, size = self.shape[0], math.prod(self.shape[1:])
        if count == 1:
            return self
        taken = 0 if isinstance(rows, slice) else len(rows)
        if taken > 2 * count and size > 1 and taken * size > SMALL_GRID:
            return self._sparse().take(rows)
        return Covariate(self.values[rows], self.levels)

    def reshaped(self, shape: Shape) -> "Covariate":
        """The same cells, in the same order, on other axes."""
        return Covariate(self.values.reshape(shape), self.levels)

    def with_rank(self, rank: int) -> "Covariate":
        """The same cells on `rank` axes, of which the added ones come last and have length 1."""
        return self.reshaped(self.shape + (1,) * (rank - len(self.shape)))

    def moved(self, filled: np.ndarray) -> "Covariate":
        """Each row's cells, moved in order to the true cells of `filled`, with gaps elsewhere.

        That has the shape of a new row, as when seasons are cut or occasions inserted.
        """
        own = self._sparse()
        row, place = np.divmod(own.cells, math.prod(self.shape[1:]))
        cells = row * np.int64(filled.size) + np.flatnonzero(filled)[place]
        value = Covariate.in_cells((own.stored, *filled.shape), cells, own.entries, self.levels)
        return value if own.rows is None else value.take(own.rows)

    def _sparse(self) -> "SparseCovariate":
        cells = np.flatnonzero(~np.isnan(self.values))
        return SparseCovariate(self.shape, cells, self.values.ravel()[cells], self.levels)

    def column(self) -> np.ndarray | pd.Categorical:
        """The values, flattened, as a column for a data frame."""
        flat = self.values.ravel()
        if self.levels is None:
            return flat
        return pd.Categorical.from_codes(np.nan_to_num(flat, nan=-1).astype(int), self.levels)


class SparseCovariate(Covariate):
    """A covariate that holds only its known cells, and builds `values` each time they are used.

    A log of 40,000 captures can span 200 million cells, which take 1.6 GB for each covariate.
    `cells` are the flat positions of the `entries` in a grid of the given `shape`. If there are
    `rows`, they pick the covariate's rows from that grid, as a site's serve each of its species.
    """

    def __init__(
        self,
        shape: Shape,
        cells: np.ndarray,
        entries: np.ndarray,
        levels: Levels,
        rows: np.ndarray | None = None,
    ) -> None:
        object.__setattr__(self, "levels", levels)
        self.stored, self.row_shape = shape[0], tuple(shape[1:])
        kind = np.int32 if math.prod(shape) < 2**31 else np.int64
        self.cells: np.ndarray = cells.astype(kind, copy=False)
        self.entries, self.rows = entries, rows

    def __repr__(self) -> str:
        return f"SparseCovariate(shape={self.shape}, entries={len(self.entries)})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.stored if self.rows is None else len(self.rows), *self.row_shape)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        """The dense grid, which is built anew on each use."""
        size = math.prod(self.row_shape)
        if self.rows is None:
            grid = np.full(self.shape, np.nan)
            grid.reshape(-1)[self.cells] = self.entries
            return grid
        # Fill in the first row that has each stored one, and copy that to its repeats.
        stored, first, source = np.unique(self.rows, return_index=True, return_inverse=True)
        target = np.full(self.stored, -1)
        target[stored] = first
        row, place = target[self.cells // size], self.cells % size
        grid = np.full((len(self.rows), size), np.nan)
        grid[row[row >= 0], place[row >= 0]] = self.entries[row >= 0]
        if len(stored) < len(grid):
            for part in chunks(grid.shape):
                grid[part] = grid[first[source[part]]]
        return grid.reshape(self.shape)

    def extent(self) -> tuple[float, float, int]:
        uses = np.ones(self.stored, int)
        if self.rows is not None:
            uses = np.bincount(self.rows, minlength=self.stored)
        uses = uses[self.cells // math.prod(self.row_shape)]
        return *_range(self.entries[uses > 0]), math.prod(self.shape) - int(uses.sum())

    def at(self, *index: np.ndarray) -> np.ndarray:
        row, *rest = (i % n for i, n in zip(index, self.shape, strict=True))
        row = row if self.rows is None else self.rows[row]
        wanted = np.ravel_multi_index((row, *rest), (self.stored, *self.row_shape))
        return np.append(self.entries, np.nan)[pd.Index(self.cells).get_indexer(wanted)]

    def take(self, rows: np.ndarray | slice) -> Covariate:
        if self.shape[0] == 1 or (isinstance(rows, slice) and rows == slice(None)):
            return self
        rows = (np.arange(self.stored) if self.rows is None else self.rows)[rows]
        shape = (self.stored, *self.row_shape)
        return SparseCovariate(shape, self.cells, self.entries, self.levels, rows)

    def reshaped(self, shape: Shape) -> Covariate:
        if self.rows is not None:
            if shape[0] != len(self.rows):
                return super().reshaped(shape)
            shape = (self.stored, *shape[1:])
        return SparseCovariate(shape, self.cells, self.entries, self.levels, self.rows)

    def _sparse(self) -> "SparseCovariate":
        return self


def _range(values: np.ndarray) -> tuple[float, float]:
    least, most = (pick.reduce(values, None, initial=np.nan) for pick in (np.fmin, np.fmax))
    return float(least), float(most)
