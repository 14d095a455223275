"""The occasions of each session, from those of its captures, its effort and the user's option.

An occasion is a whole number, a date as ISO text, or other text.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data import _spelling
from ecojax.data._join import match_labels
from ecojax.data._limits import check_size
from ecojax.data._values import Label, as_list, brief, label
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table

#: The names of the column of occasions, the surest first.
OCCASION_NAMES = (
    r"(sampling_?|trap_?)?(occasion|occ|so)_?(id|no|num|number)?",
    r"(trap_?)?(night|day|visit|check|round|week|survey)_?(id|no|num|number)?",
    r"(capture_?)?date(_?time(_?original)?)?|timestamp",
    "time",
)
#: Occasions whose least number is this or more may be days of the year or the like.
_LATE_START = 20


def occasions_of(column: Column) -> np.ndarray:
    """Each row's occasion, or None for a gap. Times of day are dropped, and so is a prefix."""
    values: list[Any]
    if column.dates is not None:
        values = [date and date.date().isoformat() for date in column.dates]
    elif column.share(column.parsed.is_word) < 0.5:
        numbers = column.parsed.numbers
        wrong = ~column.gaps & ~((numbers == np.floor(numbers)) & (abs(numbers) < 1e9))
        column.refuse(wrong, "is not the number of an occasion. Correct it.")
        values = np.where(column.gaps, 0, numbers).astype(int).tolist()
    else:
        found = [re.fullmatch(r"([^\W\d]+)[ ._-]?(\d{1,4})", text) for text in column.texts]
        prefixes = {one and one[1].casefold() for one in np.array(found, object)[~column.gaps]}
        is_numbered = len(prefixes) == 1 and None not in prefixes
        values = [one and int(one[2]) for one in found] if is_numbered else list(column.texts)
    return column.each(np.where(column.gaps, np.array(None), np.array(values, object)))


def _is_date(value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value) is not None


def stated(
    given: object, sessions: Sequence[Label], seen: Sequence[Label]
) -> list[int | list[Label] | None]:
    """The option `occasions` for each session: their number, their labels, or None.

    `seen` has the occasions of all the captures.
    """
    if given is None:
        return [None] * len(sessions)
    if isinstance(given, Mapping | pd.Series):
        places = match_labels(pd.Series(list(given.keys()), dtype=object), sessions)
        if (places < 0).any():
            raise ValueError(
                f"`occasions` has the session {list(given.keys())[places.argmin()]}, but the "
                f"sessions are {brief(sessions)}. If nothing was caught in it, list it in "
                "`sessions=`."
            )
        found = dict(zip(places, (own for _, own in given.items()), strict=True))
        return [_one(found[place]) if place in found else None for place in range(len(sessions))]
    items = as_list(given)
    if len(items) == len(sessions) > 1 and not isinstance(given, range):
        own = [label(item) for item in items if np.ndim(item) == 0]
        is_labels = len(set(own)) == len(items) and set(seen) <= set(own)
        if not own or (not is_labels and all(isinstance(item, int) for item in own)):
            return [_one(item) for item in items]
    return [_one(items[0] if len(items) == 1 else items)] * len(sessions)


def _one(given: object) -> int | list[Label]:
    own = [label(item) for item in as_list(given)]
    if (isinstance(given, str) or not np.iterable(given)) and own and not isinstance(own[0], str):
        if isinstance(own[0], int) and own[0] > 0 and given is not True:
            return own[0]
    elif own and len(set(own)) == len(own):
        return own
    raise ValueError(
        "`occasions` must be their number, their different labels in order, or either for each "
        f"session, not {brief(own)}."
    )


def schedule(
    table: Table,
    seen: Sequence[Label],
    listed: Sequence[Label] | None,
    given: int | list[Label] | None,
    first: int | None,
) -> list[Label]:
    """The labels of a session's occasions, or none if nothing shows them.

    `seen` are those of its captures, `listed` those of its effort, and `given` is from `stated`.
    `first` is the number from which the study counts its occasions, unless they are like dates.
    """
    if isinstance(given, list):
        return given
    if listed is not None:
        if all(map(_is_date, listed)) and seen and not any(map(_is_date, seen)):
            listed = range(1, len(listed) + 1)
        elif all(isinstance(one, int) for one in listed) and first is not None:
            listed = range(min(first, *map(int, listed)), max(map(int, listed)) + 1)
        if given is None or given <= len(listed):
            return list(listed[:given])
    if not seen:
        return [] if given is None else list(range(1, given + 1))
    is_dated = all(map(_is_date, seen))
    if not is_dated and not all(isinstance(one, int) for one in seen):
        raise table.error(
            f"the order of the occasions ({brief(dict.fromkeys(seen), 6)}) is unknown. List them "
            "all in order with `occasions=`."
        )
    numbers = np.unique(np.array(seen, "datetime64[D]" if is_dated else int).astype(int))
    start, step = (numbers[0] if first is None else first), 1
    if first is None and len(numbers) > 2:
        step = int(np.gcd.reduce(np.diff(numbers)))
    count = given or (numbers[-1] - start) // step + 1
    check_size(table.source, 1, count)
    if step > 1:
        table.warn(
            f"the occasions are taken to be {step} {'days ' * is_dated}apart, as those with a "
            "capture are. List them with `occasions=`, to confirm that or to add others."
        )
    elif first is None and not is_dated and given is None:
        table.warn(
            "the occasions are taken to start with the first capture, as they are numbered from "
            f"{_LATE_START} or more. If detectors worked before it, list all with `occasions=`."
        )
    values = start + step * np.arange(count)
    return list((values.astype("datetime64[D]").astype(str) if is_dated else values).tolist())


def first_number(
    seen: Sequence[Label], listed: Sequence[Label] | None, given: int | list[Label] | None
) -> int | None:
    """0 or 1 if occasions are counted from that, or None for dates, days of the year and text."""
    numbers = [one for one in seen if isinstance(one, int)]
    if len(numbers) < len(seen):
        return None
    most = len(listed or ()) if listed and listed[0] == 1 else given
    is_counted = min(numbers) < _LATE_START or (isinstance(most, int) and max(numbers) <= most)
    return min(1, *numbers) if is_counted else None


def positions(values: pd.Series, labels: Sequence[Label]) -> np.ndarray:
    """The place of a table's occasions among a session's, or -1.

    If they have none in common, as when one has dates and the other numbers, they go by order.
    """
    places = match_labels(values, labels)
    own = in_order(values)
    if (
        (places < 0).all()
        and len(own) >= len(labels)
        and _is_date(own[0]) + _is_date(labels[0]) < 2
    ):
        return match_labels(values, own[: len(labels)])
    return places


def in_order(values: pd.Series) -> list[Label]:
    """The distinct occasions: sorted if they are numbers or dates, and else as they come."""
    own = values.unique().tolist()
    is_ordered = all(map(_is_date, own)) or all(isinstance(one, int) for one in own)
    return sorted(own, key=lambda one: _spelling.natural(str(one))) if is_ordered else own


def refuse_running_numbers(
    table: Table, seen: Sequence[Sequence[Label]], sessions: Sequence[Label]
) -> None:
    """Refuse occasions that run on through the sessions, since each counts its own from 1."""
    used = [(own, name) for own, name in zip(seen, sessions, strict=True) if own]
    if len(used) < 2 or not all(isinstance(one, int) for own, _ in used for one in own):
        return
    spans = sorted((min(map(int, own)), max(map(int, own)), len(own), str(n)) for own, n in used)
    start, _, captures, name = spans[-1]
    if all(a[1] < b[0] for a, b in pairwise(spans)) and (start > 6 or captures >= 10):
        raise table.error(
            f"session {name} has no capture before occasion {start}, so the occasions seem to run "
            "on from one session to the next, but each session counts its own from 1. Number them "
            "so, or give each session's with `occasions=`, or `session=False` for one session."
        )


def doubt_empty(table: Table, seen: Sequence[Label], labels: Sequence[Label]) -> None:
    """Doubt a run of occasions without captures that is too long to be chance."""
    places = np.unique(match_labels(pd.Series(seen, dtype=object), labels))
    runs = np.diff(places, prepend=-1) - 1
    if len(places) and runs.max() >= 2:
        chance = len(labels) * (1 - runs.max() / len(labels)) ** len(seen)
        end = places[runs.argmax()]
        if chance < 1e-4 and runs.max() >= len(labels) / 5:
            table.warn(
                f"nothing was caught on the occasions {labels[end - runs.max()]} to "
                f"{labels[end - 1]}, on which the detectors are taken to have worked. List the "
                "true occasions with `occasions=`, or give `effort=`. If the population was not "
                "closed throughout, name a column for `session=`."
            )
