"""The contingency tables behind each component of the capture tests.

Under a time-dependent model, an animal's next capture is independent of its past, given its
present state. So at each occasion `fates` counts the animals by their past and their next
capture, and each component is a margin of those counts.

TEST 2 and TEST 3 are those of Burnham et al. (1987), with 2.CT from Pradel (1993). Test 3G and
test M are those of Pradel, Wintrebert and Gimenez (2003).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecojax.checks.capture_tests._contingency import TableTest, excess, independence, mixture
from ecojax.data._captures import Captures
from ecojax.data._limits import MAX_CELLS
from ecojax.data._pool import distinct_rows
from ecojax.data._values import Label

#: Each component, and the number of later occasions that it needs.
CJS = {"3.SR": 1, "3.Sm": 1, "2.CT": 2, "2.CL": 3}
MULTISTATE = {"3G.SR": 1, "3G.Sm": 1, "WBWA": 1, "M.ITEC": 2, "M.LTEC": 3}
# Later gaps are common if this many of an occasion's releases share them, and one in this many.
_COMMON = 20


class Fates(NamedTuple):
    """Animals that had the same chances to be caught on the L surveys after one occasion."""

    again: np.ndarray
    """Released and caught again: (state, previous state or 0 if new, L, next state)."""
    never: np.ndarray
    """Released and never caught again: (state, previous state or 0 if new)."""
    missed: np.ndarray
    """Caught before and after, but not on this occasion: (previous state, L, next state)."""


def fates(captures: Captures, num_states: int) -> Iterator[tuple[int, int, Fates]]:
    """Count the animals of each occasion but the first and last, by past and next capture.

    Only animals with the same later gaps are comparable, so an occasion may have several sets of
    them. This yields the occasion, the set's rank by size, from 0, and its counts. Without gaps
    there is one set. `num_states=1` merges the states.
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
    # An animal was lost on capture if its history has only gaps after one. This is that occasion.
    last = width - 1 - np.isnan(y)[:, ::-1].argmin(1)
    lost = np.where(y[np.arange(len(y)), last] > 0, last, width)
    gaps, surveys = _gaps_and_surveys(y, codes > 0, lost)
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
        for members, occasions in _comparable(gaps, later, rows, released):
            when = upcoming[time, members]
            state = codes[np.minimum(when, width - 1), members]
            cells = now[members], previous[members], np.searchsorted(occasions, when), state
            shape = (num_states + 1, num_states + 1, len(occasions) + 1, num_states + 1)
            table = np.bincount(np.ravel_multi_index(cells, shape), counts[members], np.prod(shape))
            table = table.astype(float).reshape(shape)
            again, never = table[1:, :, :-1, 1:], table[1:, :, -1].sum(-1)
            sets.append(Fates(again, never, missed=table[0, 1:, :-1, 1:]))
        for rank, animals in enumerate(sorted(sets, key=lambda one: -one.again.sum())):
            yield time, rank, animals
        previous = np.where(now > 0, now, previous)


def _gaps_and_surveys(
    y: np.ndarray, seen: np.ndarray, lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gaps of marked animals on the occasions with fieldwork, and those occasions."""
    times, missing = np.arange(len(seen)), np.ascontiguousarray(np.isnan(y).T)
    marked = np.logical_or.accumulate(seen)
    worked = (marked & ~missing).any(1)
    return missing & marked & (times[:, None] < lost) & worked[:, None], times[worked]


def _comparable(
    gaps: np.ndarray, later: np.ndarray, rows: np.ndarray, released: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Split `rows` into sets that share their gaps on the `later` occasions.

    Yields each set's rows and the occasions on which it could be caught. An animal whose gaps are
    rare among the `released` is followed only up to the first, and joins all that share it.
    """
    if not gaps[later].any() or not len(rows):
        yield rows, later
        return
    own = gaps[later][:, rows]
    first, pattern = distinct_rows([np.packbits(own, 0).T])
    common = np.bincount(pattern, released) >= max(_COMMON, released.sum() / _COMMON)
    closed = np.where(common, own[:, first], np.logical_or.accumulate(own[:, first]))
    distinct, kind = distinct_rows([np.packbits(closed, 0).T])
    kind = kind[pattern]
    for number, column in enumerate(distinct):
        yield rows[kind == number], later[~closed[:, column]]


class TestedTable(NamedTuple):
    """The test of one table, and the component that it counts towards."""

    component: str
    place: tuple[Label, ...]
    """Its occasion and, in a multistate test, its state."""
    outcome: TableTest
    sign: float = np.nan
    """For a 2 x 2 table with a direction, the sign of its first cell's excess."""


def cjs_tables(captures: Captures) -> Iterator[TestedTable]:
    """The tables of TEST 2 and TEST 3."""
    for time, rank, animals in fates(captures, 1):
        place = (captures.occasions[time],)
        returns = _returns(animals)
        tables = [
            _signed_table("3.SR", place, _seen_again(animals, 0)),
            TestedTable("3.Sm", place, independence(animals.again[0, :, :, 0], ordered=True)),
            _signed_table("2.CT", place, _next_or_later(returns)),
            TestedTable("2.CL", place, independence(returns[:, 1:, 0], ordered=True)),
        ]
        yield from _kept(tables, CJS, len(captures.occasions) - 1 - time, rank)


def multistate_tables(captures: Captures) -> Iterator[TestedTable]:
    """The tables of test 3G and test M."""
    size, y = len(captures.states), captures._y
    # An animal that was missed is not in a state that only new animals have, such as "young".
    recaptures = y[:, 1:][np.logical_or.accumulate(y > 0, 1)[:, :-1]]
    reached = np.isin(np.arange(1, size + 1), np.unique(recaptures))
    for time, rank, animals in fates(captures, size):
        occasion, tables = captures.occasions[time], []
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
            tables.append(_signed_table("3G.SR", place, _seen_again(animals, state)))
            tables += [TestedTable("3G.Sm", place, independence(table)) for table in rest]
            tables.append(TestedTable("WBWA", place, independence(old.sum(1))))
        returns = _returns(animals)
        for component, table in (
            ("M.ITEC", _next_or_later(returns)),
            ("M.LTEC", returns[:, 1:].reshape(2 * size, -1)),
        ):
            outcome = mixture(table[:size], table[size:][reached])
            tables.append(TestedTable(component, (occasion, "all"), outcome))
        yield from _kept(tables, MULTISTATE, len(captures.occasions) - 1 - time, rank)


def signed_tables(captures: Captures) -> list[tuple[np.ndarray, np.ndarray]]:
    """The 2 x 2 tables of 3.SR and of 2.CT, in pairs."""
    return [(_seen_again(one, 0), _next_or_later(_returns(one))) for *_, one in fates(captures, 1)]


def _kept(
    tables: list[TestedTable], needs: dict[str, int], later: int, rank: int
) -> Iterator[TestedTable]:
    """The tables that count, at an occasion with `later` occasions after it.

    Gaps can make many small sets of animals, whose sparse tables would add little but degrees of
    freedom. So only the largest set, of `rank` 0, keeps those.
    """
    return (t for t in tables if later >= needs[t.component] and not (rank and t.outcome.sparse))


def _signed_table(component: str, place: tuple[Label, ...], table: np.ndarray) -> TestedTable:
    return TestedTable(component, place, independence(table), np.sign(excess(table)[0]))


def _seen_again(animals: Fates, state: int) -> np.ndarray:
    """New and old animals, by never seen again and seen again."""
    table = np.column_stack([animals.never[state], animals.again[state].sum((1, 2))])
    return np.stack([table[0], table[1:].sum(0)])


def _returns(animals: Fates) -> np.ndarray:
    """The missed by previous state and then the released by state, by next time and state."""
    return np.concatenate([animals.missed, animals.again.sum(1)])


def _next_or_later(returns: np.ndarray) -> np.ndarray:
    """The rows of `_returns`, by whether they were caught on the next occasion or later."""
    return np.concatenate([returns[:, :1].sum(1), returns[:, 1:].sum(1)], 1)
