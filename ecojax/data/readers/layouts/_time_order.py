"""Putting occasions, seasons and visits in order of time, from their labels and the file.

A wide table's order is that of its columns' names: see `order_of_names` and `order_of_numbers`. A
long table's is that of the labels in one column or several: see `read_times`. Where the labels
allow several orders, the result carries a doubt, in words for a warning.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecojax.data._spelling import is_year, natural
from ecojax.data._values import Label, brief
from ecojax.data.readers.layouts._grid import first_seen
from ecojax.data.readers.layouts._periods import LabelTimes, cycle_length, is_rotation, timelines
from ecojax.data.readers.tables._column import Coded, Column, KeyLabels
from ecojax.data.readers.tables._table import Table

_CYCLIC = re.compile(r"(?i)week|wk|month|doy|julian|yday|day.?of")
_FULL_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
#: What a column of times counts, from the longest period to the shortest.
_YEAR, _QUARTER, _MONTH, _WEEK, _DAY_OF_YEAR, _DAY, _NUMBERED = range(7)
#: The columns that together give a date.
_CALENDARS = (
    *((_YEAR, scale) for scale in (_QUARTER, _MONTH, _WEEK, _DAY_OF_YEAR)),
    (_YEAR, _MONTH, _DAY),
)


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows."""

    positions: np.ndarray
    """For each row, its place in `labels`."""
    labels: tuple[Label, ...]
    evident: bool = True
    """Whether the labels show their order. If not, it is that of their first appearance."""
    doubt: str | None = None
    """Why another order is possible."""
    is_nested: bool = False
    """Whether each label is a session and a number within it, joined as in 2019_3."""


def order_of_names(names: Sequence[str]) -> tuple[list[int], str | None] | None:
    """Sort columns that are named for periods, or give None if the names are not times.

    Returns their positions in order of time, and any doubt. The file's own order is kept if some
    reading of the names agrees with it.
    """
    found = timelines(names)
    if not found:
        return None
    is_alphabetical = _is_sorted_as_text(names) or _is_sorted_as_text(names[::-1])
    in_file = [timeline.starting_at(timeline.times[0]) for timeline in found]
    in_file = [timeline for timeline in in_file if timeline.is_rising]
    candidates = [timeline.starting_at(_after_longest_gap(timeline)) for timeline in found]
    best = max(candidates, key=lambda timeline: timeline.is_even)
    is_even = best.is_even and len(names) > 2
    if any(timeline.is_even or not is_even for timeline in in_file):
        return list(range(len(names))), None
    order = np.argsort(best.times).tolist()
    agreed = all(np.argsort(timeline.times).tolist() == order for timeline in candidates)
    is_dated = all(map(_FULL_YEAR.search, names))
    if (agreed or is_even) and (is_dated or is_alphabetical):
        return order, None
    if is_even and not best.cycle and not in_file:
        return order, None
    return order, _disorder([names[i] for i in order])


def order_of_numbers(names: Sequence[str], numbers: list[int]) -> tuple[list[int], str | None]:
    """Sort columns that have one prefix and a number, as `order_of_names` does."""
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    in_file = list(range(len(numbers)))
    if order == in_file or all(map(is_year, numbers)):
        return order, None
    if cycle_length(numbers):
        steps = np.diff(sorted(numbers))
        is_whole_cycle = len(numbers) > 2 and len(set(steps)) == 1  # As July to June are.
        if steps.max() > numbers[0] - numbers[-1] or is_whole_cycle:
            return in_file, f"the columns {brief(names)} may or may not run across New Year"
        return in_file, None
    if min(numbers) > 10_000 and (timeline := timelines(numbers)[0]).unit != "number":
        return np.argsort(timeline.times).tolist(), None
    consecutive = max(numbers) - min(numbers) < len(numbers) and not is_rotation(numbers)
    if consecutive or _is_sorted_as_text(names) or order == in_file[::-1]:
        return order, None
    return order, _disorder([names[i] for i in order])


def _disorder(names: list[str]) -> str:
    return f"the columns were put in the order {brief(names)}, which is not that of the file"


def _is_sorted_as_text(names: Sequence[str]) -> bool:
    return list(names) in (sorted(names), sorted(names, key=str.casefold))


def _after_longest_gap(timeline: LabelTimes) -> float:
    """The time at which a study most likely began, for labels that go round a cycle."""
    times = np.sort(timeline.times)
    gaps = np.diff(times, prepend=times[-1] - (timeline.cycle or np.inf))
    return float(times[gaps.argmax()])


def times_in_column(column: Column, units: np.ndarray) -> Times:
    """The times in a column of a long table. `units` numbers each row's animal or site.

    Labels such as visit_1 and visit_2 become their numbers. Where labels can be read in several
    ways, or have no year, the order of each unit's rows decides.
    """
    positions, labels = column.key()
    name = f"{column.name} {labels[0]}"
    labels = _as_numbers(labels) or labels
    if getattr(column.cells.dtype, "ordered", False):
        return Times(positions, labels)
    found = timelines(labels)
    if not found:
        return _without_timeline(positions, labels, units)
    moves = _moves(positions, units)
    if found[0].unit == "number":
        found = [_with_cycle(found[0], name, moves)]
    best, doubt = _best_timeline(found, moves)
    order = np.argsort(best.times)
    labels = tuple(labels[i] for i in order)
    text = f"`{column.name}` was put in the order {brief(labels)}, but may have another"
    return Times(np.argsort(order)[positions], labels, doubt=text if doubt else None)


def _as_numbers(labels: tuple[Label, ...]) -> tuple[Label, ...] | None:
    """The numbers of labels that differ only in one, such as T9 and T10."""
    if not all(isinstance(value, str) for value in labels):
        return None
    texts = [str(value) for value in labels]
    found = [re.findall("[0-9]+", text) for text in texts]
    if not _are_alike(texts) or not all(len(own) == 1 and len(own[0]) < 10 for own in found):
        return None
    numbers = tuple(int(numbers[0]) for numbers in found)
    return numbers if len(set(numbers)) == len(numbers) else None


def _are_alike(texts: list[str]) -> bool:
    """Whether labels differ only in their numbers and letter case."""
    return len({re.sub("[0-9]+", "0", text.casefold()) for text in texts}) == 1


def _moves(positions: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The pairs of different labels on consecutive rows of an animal or site, shaped (2, n)."""
    order = np.argsort(units, kind="stable")
    own, size = positions[order].astype(np.int64), positions.max() + 1
    changes = (np.diff(units[order]) == 0) & (np.diff(own) != 0)
    return np.array(np.divmod(np.unique(own[:-1][changes] * size + own[1:][changes]), size))


def _agrees(timeline: LabelTimes, moves: np.ndarray) -> bool:
    """Whether every animal's or site's rows move forward in time on this timeline."""
    return bool((timeline.times[moves[0]] < timeline.times[moves[1]]).all())


def _with_cycle(timeline: LabelTimes, name: str, moves: np.ndarray) -> LabelTimes:
    """Plain numbers, with their cycle if their name or the rows' order shows that they have one."""
    numbers = np.sort(timeline.times)
    if len(numbers) < 2 or numbers[-1] > 366:
        return timeline
    before, after = timeline.times[moves]
    backward = after[before > after]
    cuts = {int(np.diff(numbers).argmax()) + 1}
    if backward.size:
        cuts |= set(range(np.searchsorted(numbers, backward.max()) + 1, len(numbers)))
    for cut in sorted(cuts):
        if cycle := cycle_length(np.roll(numbers, -cut).tolist()):
            cyclic = replace(timeline, cycle=cycle)
            shown = backward.size and _agrees(cyclic.starting_at(numbers[cut]), moves)
            if shown or cycle == 100 or _CYCLIC.search(name):
                return cyclic
    return timeline


def _best_timeline(found: list[LabelTimes], moves: np.ndarray) -> tuple[LabelTimes, bool]:
    """The timeline that is even, or else fits the rows, and whether another order is as good."""
    candidates = [_cut_cycle(timeline, moves) for timeline in found]
    ranks = [(timeline.is_even, _agrees(timeline, moves)) for timeline, _ in candidates]
    best, doubt = candidates[ranks.index(max(ranks))]
    tied = [one for (one, _), rank in zip(candidates, ranks, strict=True) if rank == max(ranks)]
    differ = any((np.argsort(one.times) != np.argsort(best.times)).any() for one in tied)
    return best, doubt or differ


def _cut_cycle(timeline: LabelTimes, moves: np.ndarray) -> tuple[LabelTimes, bool]:
    """Cut a cycle of labels where the study began. Also says whether that place is in doubt."""
    if not timeline.cycle:
        return timeline, False
    likeliest = timeline.starting_at(_after_longest_gap(timeline))
    is_cut = bool((likeliest.times != timeline.times).any())
    if timeline.cycle == 100 or (not is_cut and _agrees(timeline, moves)):
        return likeliest, False
    if _agrees(likeliest, moves):
        return likeliest, _agrees(timeline, moves)
    for first in np.sort(timeline.times):
        if _agrees(timeline.starting_at(first), moves):
            return timeline.starting_at(first), True
    return likeliest, is_cut


def _without_timeline(positions: np.ndarray, labels: tuple[Label, ...], units: np.ndarray) -> Times:
    """Order labels that are not times: by a year in them, or else as they first appear."""
    texts = [str(value) for value in labels]
    if _are_alike(texts) and all(re.match(r"\D*\d{4}(?!\d)", text) for text in texts):
        order = sorted(range(len(labels)), key=lambda i: natural(texts[i]))
        return Times(np.argsort(order)[positions], tuple(labels[i] for i in order))
    order = positions[first_seen(positions)[1]].tolist()
    years = [_FULL_YEAR.search(text) for text in texts]
    if all(years):
        order.sort(key=lambda i: (years[i] or "0")[0])
    ranks, labels = np.argsort(order)[positions], tuple(labels[i] for i in order)
    moves = _moves(ranks, units)
    words = [texts[i] for i in order]
    is_word = max(map(len, words)) > 1 and not re.fullmatch("[IVX]+", "".join(words))
    doubt = None
    if (moves[0] > moves[1]).any() or (len(words) > 2 and is_word and _is_sorted_as_text(words)):
        doubt = f"the labels {brief(labels)} do not show their order in time, nor do the rows"
    return Times(ranks, labels, len(labels) == 1, doubt)


def read_times(table: Table, columns: list[Column], units: np.ndarray) -> Times:
    """The times that one column gives, or several together, such as a year and a night within it.

    `units` numbers each row's animal or site. A year with a month, week or day becomes a date.
    Other columns are nested, and their labels joined as in 2019_3.
    """
    if len(columns) == 1:
        return times_in_column(columns[0], units)
    scales = [_scale(column) for column in columns]
    # The columns are listed from the longest period to the shortest, unless they show otherwise.
    ranks = [scale != _YEAR for scale in scales] if _NUMBERED in scales else scales
    order = np.argsort(ranks, kind="stable")
    columns, scales = [columns[i] for i in order], [scales[i] for i in order]
    if tuple(scales) in _CALENDARS and isinstance(columns[0].key().labels[0], int):
        codes, parts = _combinations([column.key() for column in columns])
        texts = [_calendar_label(dict(zip(scales, part, strict=True))) for part in parts]
        name = ", ".join(column.name for column in columns)
        joined = Column(name, Coded(codes, texts), table.origin, table.style)
        joined.refuse(["?" in text for text in texts], "is not a date.")
        return times_in_column(joined, units)
    levels, groups = [], units
    for column in columns:
        levels.append(times_in_column(column, groups))
        groups = groups.astype(np.int64) * len(levels[-1].labels) + levels[-1].positions
    codes, parts = _combinations(levels)
    labels = tuple("_".join(map(str, part)) for part in parts)
    doubt = next((level.doubt for level in levels if level.doubt), None)
    return Times(codes, labels, all(level.evident for level in levels), doubt, is_nested=True)


def _combinations(keys: Sequence[KeyLabels | Times]) -> tuple[np.ndarray, list[list[Label]]]:
    """Each row's position among the combinations of labels that occur, and those, in order."""
    found, codes = np.unique([key.positions for key in keys], axis=1, return_inverse=True)
    labels = [[key.labels[i] for key, i in zip(keys, own, strict=True)] for own in found.T]
    return codes.ravel(), labels


def _scale(column: Column) -> int:
    """What a column of times counts, as a number that is lower for longer periods."""
    name, labels = column.name.casefold(), column.key().labels
    timeline = next(iter(timelines(labels)), None)
    if timeline is not None and timeline.cycle and timeline.unit in ("quarter", "month"):
        return _MONTH if timeline.unit == "month" else _QUARTER
    if not all(isinstance(value, int) for value in labels):
        return _YEAR if timeline is not None and timeline.unit == "year" else _NUMBERED
    top = max(map(int, labels))
    if all(is_year(int(value)) for value in labels):
        return _YEAR
    for scale, pattern, most in (
        (_MONTH, "month|mon|mo", 12),
        (_WEEK, "week|wk", 53),
        (_DAY_OF_YEAR, "doy|yday|julian.*|day.?of.?year", 366),
        (_DAY, "day", 366),
    ):
        if re.fullmatch(pattern, name) and top <= most:
            return _DAY_OF_YEAR if scale == _DAY and top > 31 else scale
    return _NUMBERED


def _calendar_label(parts: dict[int, Label]) -> str:
    """One label for a year with a season, month, week or day, with a ? if there is none such."""
    year = parts[_YEAR]
    try:
        if _DAY_OF_YEAR in parts:
            days = datetime.timedelta(int(parts[_DAY_OF_YEAR]) - 1)
            return str(datetime.date(int(year), 1, 1) + days)
        month = parts.get(_MONTH)
        number = month if isinstance(month, int | None) else timelines([month])[0].times[0]
        if number is not None and _DAY in parts:
            return str(datetime.date(int(year), int(number), int(parts[_DAY])))
    except ValueError:
        return " ".join(map(str, parts.values())) + "?"
    if _WEEK in parts:
        return f"{year}-W{parts[_WEEK]:02}"
    return f"{year} {parts[_QUARTER]}" if number is None else f"{year}-{number:02}"
