"""The tables behind each component of the goodness-of-fit tests."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecojax.checks.capture_tests._contingency import TableTest, excess, independence, mixture
from ecojax.data._captures import Captures
from ecojax.data._limits import MAX_CELLS
from ecojax.data._pool import distinct_rows
from ecojax.data._values import Label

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


CJS = {"3.SR": 1, "3.Sm": 1, "2.CT": 2, "2.CL": 3}
"""Each component, and the number of later occasions that it needs."""
MULTISTATE = {"3G.SR": 1, "3G.Sm": 1, "WBWA": 1, "M.ITEC": 2, "M.LTEC": 3}
ALL_STATES = "all"


class TestedTable(NamedTuple):
    """One tested table."""

    component: str
    place: tuple[Label, ...]
    """Its occasion and, in a multistate test, its state."""
    outcome: TableTest
    sign: float = np.nan


def cjs_pieces(captures: Captures) -> Iterator[TestedTable]:
    """The tables of TEST 2 and TEST 3."""
    for time, rank, animals in _sets(captures, 1):
        place = (captures.occasions[time],)
        returns = _returns(animals)
        pieces = [
            _directed("3.SR", place, _seen_again(animals, 0)),
            TestedTable("3.Sm", place, independence(animals.again[0, :, :, 0], ordered=True)),
            _directed("2.CT", place, _next_or_later(returns)),
            TestedTable("2.CL", place, independence(returns[:, 1:, 0], ordered=True)),
        ]
        yield from _kept(pieces, CJS, len(captures.occasions) - 1 - time, rank)


def multistate_pieces(captures: Captures) -> Iterator[TestedTable]:
    """The tables of test 3G and test M."""
    size, y = len(captures.states), captures._y
    # An animal that was missed is not in a state that only new animals have, such as "young".
    recaptures = y[:, 1:][np.logical_or.accumulate(y > 0, 1)[:, :-1]]
    reached = np.isin(np.arange(1, size + 1), np.unique(recaptures))
    for time, rank, animals in _sets(captures, size):
        occasion, pieces = captures.occasions[time], []
        for state, name in enumerate(captures.states):
            place, again, never = (occasion, name), animals.again[state], animals.never[state]
            old = again[1:]
            # New against old by next capture; then the old by previous state: whether they were
            # caught again and, for each next state, when.
            rest = [
                np.stack([again[0].ravel(), old.sum(0).ravel()]),
                np.column_stack([never[1:], old.sum((1, 2))]),
                *np.moveaxis(old, 2, 0),
            ]
            pieces.append(_directed("3G.SR", place, _seen_again(animals, state)))
            pieces += [TestedTable("3G.Sm", place, independence(table)) for table in rest]
            pieces.append(TestedTable("WBWA", place, independence(old.sum(1))))
        returns = _returns(animals)
        for component, table in (
            ("M.ITEC", _next_or_later(returns)),
            ("M.LTEC", returns[:, 1:].reshape(2 * size, -1)),
        ):
            outcome = mixture(table[:size], table[size:][reached])
            pieces.append(TestedTable(component, (occasion, ALL_STATES), outcome))
        yield from _kept(pieces, MULTISTATE, len(captures.occasions) - 1 - time, rank)


def directed_tables(captures: Captures) -> list[tuple[np.ndarray, np.ndarray]]:
    """The 2 x 2 tables of 3.SR and of 2.CT, in pairs."""
    sets = (animals for _, _, animals in _sets(captures, 1))
    return [(_seen_again(one, 0), _next_or_later(_returns(one))) for one in sets]


def _sets(captures: Captures, size: int) -> Iterator[tuple[int, int, Fates]]:
    for time, sets in fates(captures, size):
        for rank, animals in enumerate(sets):
            yield time, rank, animals


def _kept(
    pieces: list[TestedTable], needs: dict[str, int], later: int, rank: int
) -> Iterator[TestedTable]:
    """Gaps can make many small sets, whose sparse tables would add little but degrees of freedom.

    So only the largest set keeps those.
    """
    return (p for p in pieces if later >= needs[p.component] and not (rank and p.outcome.sparse))


def _directed(component: str, place: tuple[Label, ...], table: np.ndarray) -> TestedTable:
    return TestedTable(component, place, independence(table), np.sign(excess(table)[0]))


def _seen_again(animals: Fates, state: int) -> np.ndarray:
    """New and old animals, by never seen again and seen again."""
    table = np.column_stack([animals.never[state], animals.again[state].sum((1, 2))])
    return np.stack([table[0], table[1:].sum(0)])


def _returns(animals: Fates) -> np.ndarray:
    """The missed by previous state and then the released by state, by next time and state."""
    return np.concatenate([animals.missed, animals.again.sum(1)])


def _next_or_later(returns: np.ndarray) -> np.ndarray:
    return np.concatenate([returns[:, :1].sum(1), returns[:, 1:].sum(1)], 1)
