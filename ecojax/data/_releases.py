"""Releases, counted by their next capture."""

import numpy as np

from ecojax.data._chunks import chunks


def count_releases(
    y: np.ndarray, counts: np.ndarray, lost: np.ndarray, num_states: int
) -> np.ndarray:
    """The m-array of histories shaped (rows, T), with one count and one `lost` flag a row.

    With S states it is shaped ((T-1) S, (T-1) S + 1). Row `t S + s - 1` holds the releases at
    occasion t (from 0) in state s, column `(t - 1) S + s - 1` those next caught there, and the
    last column those never caught again. `num_states=1` merges the states.
    """
    size = (y.shape[1] - 1) * num_states
    table = np.zeros((size, size + 1))
    for rows in chunks(y.shape):
        row, time = np.nonzero(y[rows] > 0)
        cell = time * num_states + (y[rows][row, time].astype(int) - 1) * (num_states > 1)
        again = np.diff(row, append=-1) == 0
        target = np.where(again, np.roll(cell, -1) - num_states, size)
        released = (cell < size) & (again | ~lost[rows][row])
        places = (cell * (size + 1) + target)[released]
        np.add.at(table.reshape(-1), places, counts[rows][row[released]])
    return table
