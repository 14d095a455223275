"""Putting occasions, seasons and visits in order of time, from their labels and the file."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecojax.data._spelling import natural
from ecojax.data._values import Label, brief
from ecojax.data.readers.layouts._grid import first_seen
from ecojax.data.readers.layouts._periods import LabelTimes, is_rotation, timelines, wrap
from ecojax.data.readers.tables._column import Coded, Column
from ecojax.data.readers.tables._table import Table

_CYCLIC = re.compile(r"(?i)week|wk|month|doy|julian|yday|day.?of")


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
    """The order in time of columns that are named for periods, and any doubt of it."""
    found = timelines(names)
    if not found:
        return None
    is_alphabetical = _is_sorted_as_text(names) or _is_sorted_as_text(names[::-1])
    in_file = [line.starting_at(line.times[0]) for line in found]
    in_file = [line for line in in_file if (line.steps > 0).all()]
    lines = [line.starting_at(_after_longest_gap(line)) for line in found]
    best = max(lines, key=lambda line: line.is_even)
    is_even = best.is_even and len(names) > 2
    if any(line.is_even or not is_even for line in in_file):
        return list(range(len(names))), None
    order = np.argsort(best.times).tolist()
    agreed = all(np.argsort(line.times).tolist() == order for line in lines)
    is_dated = all(re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name) for name in names)
    if (agreed or is_even) and (is_dated or is_alphabetical):
        return order, None
    if is_even and not best.cycle and not in_file:
        return order, None
    return order, _disorder([names[i] for i in order])


def order_of_numbers(names: Sequence[str], numbers: list[int]) -> tuple[list[int], str | None]:
    """The order in time of columns with one prefix and a number, and any doubt of it."""
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    in_file = list(range(len(numbers)))
    if order == in_file or all(1800 < number < 2200 for number in numbers):
        return order, None
    if wrap(numbers):
        if max(np.diff(sorted(numbers))) > numbers[0] - numbers[-1] or _is_whole_cycle(numbers):
            return in_file, f"the columns {brief(names)} may or may not run across New Year"
        return in_file, None
    if min(numbers) > 10_000 and (line := timelines(numbers)[0]).unit != "number":
        return np.argsort(line.times).tolist(), None
    consecutive = max(numbers) - min(numbers) < len(numbers) and not is_rotation(numbers)
    if consecutive or _is_sorted_as_text(names) or order == in_file[::-1]:
        return order, None
    return order, _disorder([names[i] for i in order])


def _is_whole_cycle(numbers: list[int]) -> bool:
    """Whether the numbers would be evenly spaced if sorted, as July to June are."""
    return len(numbers) > 2 and len(set(np.diff(sorted(numbers)))) == 1


def _disorder(names: list[str]) -> str:
    return f"the columns were put in the order {brief(names)}, which is not that of the file"


def _is_sorted_as_text(names: Sequence[str]) -> bool:
    return list(names) in (sorted(names), sorted(names, key=str.casefold))


def _after_longest_gap(line: LabelTimes) -> float:
    """The time at which a study most likely began, for labels that go round a cycle."""
    times = np.sort(line.times)
    gaps = np.diff(times, prepend=times[-1] - (line.cycle or np.inf))
    return float(times[gaps.argmax()])


def in_time(column: Column, units: np.ndarray) -> Times:
    """The times in a column of a long table. `units` numbers each row's animal or site.

    Labels such as visit_1 and visit_2 become their numbers. Where labels can be read in several
    ways, or have no year, the order of each unit's rows decides.
    """
    positions, labels = column.key()
    if getattr(column.cells.dtype, "ordered", False):
        return Times(positions, _as_numbers(labels) or labels)
    name = f"{column.name} {labels[0]}"
    labels = _as_numbers(labels) or labels
    found = timelines(labels)
    if not found:
        return _without_timeline(positions, labels, units)
    moves = _moves(positions, units)
    if found[0].unit == "number":
        found = [_with_cycle(found[0], name, moves)]
    best, doubt = _choose(found, moves)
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
    if len({re.sub("[0-9]+", "0", text.casefold()) for text in texts}) > 1:
        return None
    if not all(len(numbers) == 1 and len(numbers[0]) < 10 for numbers in found):
        return None
    numbers = tuple(int(numbers[0]) for numbers in found)
    return numbers if len(set(numbers)) == len(numbers) else None


def _moves(positions: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each pair of different labels that follow one another in the rows of a unit, as (2, n)."""
    order = np.argsort(units, kind="stable")
    own, size = positions[order].astype(np.int64), positions.max() + 1
    changes = (np.diff(units[order]) == 0) & (np.diff(own) != 0)
    return np.array(np.divmod(np.unique(own[:-1][changes] * size + own[1:][changes]), size))


def _agrees(line: LabelTimes, moves: np.ndarray) -> bool:
    return bool((line.times[moves[0]] < line.times[moves[1]]).all())


def _with_cycle(line: LabelTimes, name: str, moves: np.ndarray) -> LabelTimes:
    """Plain numbers, with their cycle if their name or the rows' order shows that they have one."""
    numbers = np.sort(line.times)
    if len(numbers) < 2 or numbers[-1] > 366:
        return line
    backward = line.times[moves[1]][line.times[moves[0]] > line.times[moves[1]]]
    cuts = {int(np.diff(numbers).argmax()) + 1}
    if backward.size:
        cuts |= set(range(np.searchsorted(numbers, backward.max()) + 1, len(numbers)))
    for cut in sorted(cuts):
        if cycle := wrap(np.roll(numbers, -cut).tolist()):
            cyclic = replace(line, cycle=cycle)
            shown = backward.size and _agrees(cyclic.starting_at(numbers[cut]), moves)
            if shown or cycle == 100 or _CYCLIC.search(name):
                return cyclic
    return line


def _choose(found: list[LabelTimes], moves: np.ndarray) -> tuple[LabelTimes, bool]:
    """The reading that is even or else fits the rows, and whether another order is as good."""
    lines = [_start(line, moves) for line in found]
    ranks = [(line.is_even, _agrees(line, moves)) for line, _ in lines]
    best, doubt = lines[ranks.index(max(ranks))]
    rivals = [line for (line, _), rank in zip(lines, ranks, strict=True) if rank == max(ranks)]
    differ = any((np.argsort(line.times) != np.argsort(best.times)).any() for line in rivals)
    return best, doubt or differ


def _start(line: LabelTimes, moves: np.ndarray) -> tuple[LabelTimes, bool]:
    """A cycle of labels, opened where the study began, and whether that is in doubt."""
    if not line.cycle:
        return line, False
    likeliest = line.starting_at(_after_longest_gap(line))
    if line.cycle == 100 or ((likeliest.times == line.times).all() and _agrees(line, moves)):
        return likeliest, False
    if _agrees(likeliest, moves):
        return likeliest, _agrees(line, moves)
    for first in np.sort(line.times):
        if _agrees(line.starting_at(first), moves):
            return line.starting_at(first), True
    return likeliest, bool((likeliest.times != line.times).any())


def _without_timeline(positions: np.ndarray, labels: tuple[Label, ...], units: np.ndarray) -> Times:
    texts = [str(value) for value in labels]
    alike = len({re.sub("[0-9]+", "0", text.casefold()) for text in texts}) == 1
    if alike and all(re.match(r"\D*\d{4}(?!\d)", text) for text in texts):
        order = sorted(range(len(labels)), key=lambda i: natural(texts[i]))
        return Times(np.argsort(order)[positions], tuple(labels[i] for i in order))
    order = positions[first_seen(positions)[1]].tolist()
    years = [re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text) for text in texts]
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


def in_nested_time(table: Table, columns: list[Column], units: np.ndarray) -> Times:
    """The times that several columns give together, such as a year and an occasion within it."""
    if len(columns) == 1:
        return in_time(columns[0], units)
    scales = [_scale(column) for column in columns]
    # The columns are listed from the longest period to the shortest, unless they show otherwise.
    ranks = [scale != _YEAR for scale in scales] if _NUMBERED in scales else scales
    order = np.argsort(ranks, kind="stable")
    columns, scales = [columns[i] for i in order], [scales[i] for i in order]
    name = ", ".join(column.name for column in columns)
    if tuple(scales) in _CALENDARS and isinstance(columns[0].key().labels[0], int):
        keys = [column.key() for column in columns]
        rows, codes = np.unique([positions for positions, _ in keys], axis=1, return_inverse=True)
        parts = [[key[1][i] for key, i in zip(keys, row, strict=True)] for row in rows.T]
        texts = [_calendar_label(dict(zip(scales, part, strict=True))) for part in parts]
        joined = Column(name, Coded(codes.ravel(), texts), table.origin, table.style)
        joined.refuse(["?" in text for text in texts], "is not a date.")
        return in_time(joined, units)
    levels, groups = [], units
    for column in columns:
        levels.append(in_time(column, groups))
        groups = groups.astype(np.int64) * len(levels[-1].labels) + levels[-1].positions
    rows, codes = np.unique([level.positions for level in levels], axis=1, return_inverse=True)
    parts = [[level.labels[i] for level, i in zip(levels, row, strict=True)] for row in rows.T]
    return Times(
        codes.ravel(),
        tuple("_".join(map(str, part)) for part in parts),
        all(level.evident for level in levels),
        next((level.doubt for level in levels if level.doubt), None),
        is_nested=True,
    )


_YEAR, _QUARTER, _MONTH, _WEEK, _DAY_OF_YEAR, _DAY, _NUMBERED = range(7)
_CALENDARS = (
    *((_YEAR, scale) for scale in (_QUARTER, _MONTH, _WEEK, _DAY_OF_YEAR)),
    (_YEAR, _MONTH, _DAY),
)


def _scale(column: Column) -> int:
    """What a column of times counts, as a number that is lower for longer periods."""
    name, labels = column.name.casefold(), column.key().labels
    line = next(iter(timelines(labels)), None)
    if line is not None and line.cycle and line.unit in ("quarter", "month"):
        return _MONTH if line.unit == "month" else _QUARTER
    if not all(isinstance(value, int) for value in labels):
        return _YEAR if line is not None and line.unit == "year" else _NUMBERED
    top = max(map(int, labels))
    if top > 1800 and all(1800 < int(value) < 2200 for value in labels):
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
