"""The grid of records, rows by occasions or visits, and how a long table's lines are put on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate
from ecojax.data._records import Records
from ecojax.data._values import Label
from ecojax.data.readers.tables._table import Table

Data = TypeVar("Data", bound=Records)


@dataclass(frozen=True)
class RecordArrays:
    """A table laid out as records: the arguments from which `Captures` or `Surveys` is built."""

    y: np.ndarray
    covariates: dict[str, Covariate]
    origin: Origin
    counts: np.ndarray | None = None
    # Of captures.
    occasions: Sequence[Label] | None = None
    states: Sequence[Label] | None = None
    lost: np.ndarray | None = None
    intervals: np.ndarray | None = None
    # Of surveys.
    seasons: Sequence[Label] | None = None
    visits: Sequence[Label] | None = None

    def build(self, cls: Callable[..., Data], **further: object) -> Data:
        """The data of class `cls`, from the fields that are set and any `further` arguments."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return cls(_origin=given.pop("origin"), **(given | further))


def duplicated(*keys: np.ndarray) -> np.ndarray:
    """Whether each row has the same value of every key as some earlier row."""
    return pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()


def first_seen(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber keys in their order of appearance. Returns those and the first row of each."""
    _, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse], np.sort(first)


def on_grid(
    table: Table,
    name: str,
    value: Covariate,
    keys: list[np.ndarray],
    shape: tuple[int, ...],
    axis_sets: list[tuple[int, ...]],
) -> Covariate | None:
    """Put a long table's column on the grid as a covariate, along as few axes as determine it.

    `keys` has each row's index along each axis of `shape`. `axis_sets` are tried in turn, such as
    the site alone and then site and visit. The result is None if the column varies even within the
    last. Time and memory go with the rows of the table, which may fill very little of the grid.
    """
    known = ~np.isnan(value.values)
    values = value.values[known]
    for axes in axis_sets:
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
        if filled and axes not in (axis_sets[0], axis_sets[-1]):
            continue
        if filled:
            table.note(f"{filled:,} gaps in `{name}` filled from rows with the same key")
        if used is None:
            return Covariate(entries.reshape(lengths), value.levels)
        kept = ~np.isnan(entries)
        return Covariate.in_cells(lengths, used[kept], entries[kept], value.levels)
    return None
