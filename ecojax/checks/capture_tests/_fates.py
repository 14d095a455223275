"""The animals of each occasion, counted by their past and by their next capture."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecojax.data._captures import Captures
from ecojax.data._limits import MAX_CELLS
from ecojax.data._pool import distinct_rows

COMMON = 20
"""Later gaps are common if this many of an occasion's releases share them, and one in this many."""


class Fates(NamedTuple):
    """Animals that had the same chances to be caught on the L surveys after one occasion."""

    again: np.ndarray
    """Released and caught again: (state, previous state or 0 if new, L, next state)."""
    never: np.ndarray
    """Released and never caught again: (state, previous state or 0 if new)."""
    missed: np.ndarray
    """Caught before and after, but not on this occasion: (previous state, L, next state)."""


def fates(captures: Captures, num_states: int) -> Iterator[tuple[int, list[Fates]]]:
    """Each occasion but the first and last, with its sets of comparable animals, largest first.

    Without gaps there is one set. `num_states=1` merges the states.
    """
    y, counts = captures._y, captures._counts
    width = y.shape[1]
    if num_states**3 * width > MAX_CELLS / 10:
        raise ValueError(
            f"{captures._source}: {num_states:,} states on {width:,} occasions make tables too "
            "large to test. Merge some states."
        )
    # Occasions lead from here on, so that each is contiguous.
    codes = np.ascontiguousarray(np.fmin(np.fmax(y, 0), num_states).astype(np.int16).T)
    upcoming = np.full(codes.shape, width, np.int16)
    for time in range(width - 2, -1, -1):
        upcoming[time] = np.where(codes[time + 1] > 0, time + 1, upcoming[time + 1])
    lost = np.where(removed(y), (upcoming < width).sum(0), width)
    gaps, surveys = _design(y, codes > 0, lost)
    # An animal that was lost does not show which later gaps it would have had. Leaving it out
    # thins every row of a table alike, whereas a guess would not.
    counts = np.where(lost < np.flatnonzero(gaps.any(1)).max(initial=0), 0, counts)
    previous = codes[0]
    for time in range(1, width - 1):
        now = codes[time]
        present = np.where(now > 0, lost != time, (previous > 0) & (upcoming[time] < width))
        rows = np.flatnonzero(present & (counts > 0))
        later, released = surveys[surveys > time], counts[rows] * (now[rows] > 0)
        sets = []
        for members, chances in _comparable(gaps, later, rows, released):
            when = upcoming[time, members]
            state = codes[np.minimum(when, width - 1), members]
            cells = now[members], previous[members], np.searchsorted(chances, when), state
            shape = (num_states + 1, num_states + 1, len(chances) + 1, num_states + 1)
            table = np.bincount(np.ravel_multi_index(cells, shape), counts[members], np.prod(shape))
            table = table.astype(float).reshape(shape)
            sets.append(
                Fates(table[1:, :, :-1, 1:], table[1:, :, -1].sum(-1), table[0, 1:, :-1, 1:])
            )
        yield time, sorted(sets, key=lambda one: -one.again.sum())
        previous = np.where(now > 0, now, previous)


def _design(y: np.ndarray, seen: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gaps of marked animals on the occasions with fieldwork, and those occasions."""
    times, missing = np.arange(len(seen)), np.ascontiguousarray(np.isnan(y).T)
    marked = np.logical_or.accumulate(seen)
    worked = (marked & ~missing).any(1)
    return missing & marked & (times[:, None] < lost) & worked[:, None], times[worked]


def _comparable(
    gaps: np.ndarray, later: np.ndarray, rows: np.ndarray, released: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sets of `rows` with the same chances of capture, each with those chances.

    An animal whose gaps are rare is followed only up to the first, and joins all that share it.
    """
    if not gaps[later].any() or not len(rows):
        yield rows, later
        return
    own = gaps[later][:, rows]
    first, pattern = distinct_rows([np.packbits(own, 0).T])
    common = np.bincount(pattern, released) >= max(COMMON, released.sum() / COMMON)
    closed = np.where(common, own[:, first], np.logical_or.accumulate(own[:, first]))
    distinct, kind = distinct_rows([np.packbits(closed, 0).T])
    kind = kind[pattern]
    for number, column in enumerate(distinct):
        yield rows[kind == number], later[~closed[:, column]]


def removed(y: np.ndarray) -> np.ndarray:
    """Whether each history ends with a capture, after which nothing was surveyed."""
    last = y.shape[-1] - 1 - np.isnan(y)[..., ::-1].argmin(-1)
    return np.take_along_axis(y, last[..., None], -1)[..., 0] > 0
