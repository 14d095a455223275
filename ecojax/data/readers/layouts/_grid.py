"""Tables with a row for each capture or visit, laid out on a grid."""

import math

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data.readers.tables._table import Table


def first_seen(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys numbered in their order of appearance, and the first row of each."""
    _, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse], np.sort(first)


def spread(
    table: Table,
    name: str,
    value: Covariate,
    keys: list[np.ndarray],
    shape: tuple[int, ...],
    levels: list[tuple[int, ...]],
) -> Covariate | None:
    """A column on a grid, along the first of `levels` (sets of axes) that determines it.

    The result is None if even the last of them does not. The work and the memory go with the
    rows of the table, which may fill very little of the grid.
    """
    known = ~np.isnan(value.values)
    values = value.values[known]
    for axes in levels:
        lengths = tuple(length if axis in axes else 1 for axis, length in enumerate(shape))
        cells = np.ravel_multi_index([keys[a] for a in axes], [shape[a] for a in axes])
        # Each row's place in `entries`: its cell, or on a large grid its rank among those in use.
        used, size = None, math.prod(lengths)
        if size > 2 * len(cells):
            used, cells = np.unique(cells, return_inverse=True)
        entries = np.full(size if used is None else len(used), np.nan)
        entries[cells[known]] = values
        if (entries[cells[known]] != values).any():
            continue
        filled = int((~np.isnan(entries[cells[~known]])).sum())
        if filled and axes not in (levels[0], levels[-1]):
            continue
        if filled:
            table.note(f"{filled:,} gaps in `{name}` filled from rows with the same key")
        if used is None:
            return Covariate(entries.reshape(lengths), value.levels)
        kept = ~np.isnan(entries)
        return Covariate.in_cells(lengths, used[kept], entries[kept], value.levels)
    return None
