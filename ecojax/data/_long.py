"""Tables with a row for each capture or visit, laid out on a grid."""

import math
import re

import numpy as np

from ecojax.data._column import Column
from ecojax.data._covariate import Covariate
from ecojax.data._spelling import natural
from ecojax.data._table import Table
from ecojax.data._values import Label


def first_seen(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys numbered in their order of appearance, and the first row of each."""
    _, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse], np.sort(first)


def in_time(column: Column) -> tuple[np.ndarray, tuple[Label, ...], bool]:
    """Each row's position among labels in order of time, and whether that order is evident.

    Labels such as visit_1 and visit_2 become their numbers. Other words keep the order in which
    they appear, or that of their categories.
    """
    positions, labels = column.key()
    if column.dates is not None or not any(isinstance(value, str) for value in labels):
        order = sorted(range(len(labels)), key=labels.__getitem__)
        return np.argsort(order)[positions], tuple(labels[i] for i in order), True
    texts = [str(value) for value in labels]
    if len({re.sub("[0-9]+", "0", text.casefold()) for text in texts}) == 1:
        order = sorted(range(len(labels)), key=lambda i: natural(texts[i]))
        numbers = [re.findall("[0-9]+", texts[i]) for i in order]
        plain = all(len(found) == 1 and len(found[0]) < 10 for found in numbers)
        if plain and len({int(found[0]) for found in numbers}) == len(numbers):
            return np.argsort(order)[positions], tuple(int(found[0]) for found in numbers), True
        if all(found and len(found[0]) == 4 for found in numbers):
            return np.argsort(order)[positions], tuple(labels[i] for i in order), True
    if getattr(column.cells.dtype, "ordered", False):
        return positions, labels, True
    ranks, first = first_seen(positions)
    return ranks, tuple(labels[i] for i in positions[first]), len(labels) == 1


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
