"""Identical rows, counted."""

from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd


def pool(y: npt.ArrayLike, *others: npt.ArrayLike) -> tuple[np.ndarray, ...]:
    """Each array's distinct rows, and then how often each occurs.

    Two rows are the same if they agree in every array, gaps included. Rows keep the order in
    which they first appear. Give the counts to `numpyro.handlers.scale` on the observed site.

    >>> y, sex, counts = pool([[1, 0], [1, 1], [1, 0], [1, 0]], ["F", "F", "F", "M"])
    >>> y.tolist(), sex.tolist(), counts.tolist()
    ([[1, 0], [1, 1], [1, 0]], ['F', 'F', 'M'], [2, 1, 1])
    """
    arrays = [_array(value) for value in (y, *others)]
    for position, array in enumerate(arrays):
        if array.ndim == 0 or len(array) != len(arrays[0]):
            rows = f"{len(arrays[0])} rows of `y`" if position else "animals or sites"
            raise ValueError(
                f"pool: argument {position + 1} has shape {array.shape}, but needs a row for each "
                f"of the {rows}."
            )
    first, group = distinct_rows(arrays)
    return (*(array[first] for array in arrays), np.bincount(group, minlength=len(first)))


def distinct_rows(arrays: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row, in time linear in the rows."""
    count = len(arrays[0])
    # The rows that may still have a twin, and their groups so far.
    rows, group, kinds = np.arange(count), np.zeros(count, np.int64), 1
    for column in (c for array in arrays if count for c in _telling(array.reshape(count, -1))):
        codes, levels = pd.factorize(
            column if len(rows) == count else column[rows], use_na_sentinel=False
        )
        if len(levels) == len(rows):
            return np.arange(count), np.arange(count)
        group, kinds = group * len(levels) + codes, kinds * len(levels)
        if kinds > 16 * len(rows):
            group, seen = pd.factorize(group)
            twinned = (np.bincount(group) > 1)[group]
            rows, group, kinds = rows[twinned], group[twinned], len(seen)
    group = pd.factorize(group)[0]
    leader = np.arange(count)
    leader[rows] = rows[np.diff(np.maximum.accumulate(group), prepend=-1) > 0][group]
    first = leader == np.arange(count)
    return np.flatnonzero(first), (np.cumsum(first) - 1)[leader]


def _telling(table: np.ndarray) -> np.ndarray:
    """The columns of a table, less any that are seen at once to tell no more rows apart.

    In a small table each column costs more to look up than all of them cost to compare.
    """
    if table.shape[1] < 2 or len(table) > _SMALL or table.dtype.kind not in "biuf":
        return table.T
    repeats = np.r_[False, (table[:, 1:] == table[:, :-1]).all(0)]
    return table.T[~repeats & (table != table[0]).any(0)]


def _array(value: Any) -> np.ndarray:
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype == object:
        missing = pd.isna(array)
        if pd.api.types.infer_dtype(array[~missing]) in _NUMBERS:
            return np.where(missing, np.nan, array).astype(float)
    return array


_SMALL = 2000
_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean")
