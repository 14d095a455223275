"""Labels that name periods of time, such as May-19, 2019-W51, 2001/02 or spring 2020.

A set of labels can often be read in several ways: 11_19 is November 2019, or 19 November.
`timelines` gives each reading as a `LabelTimes`, and callers choose among them by the order of the
file and by evenness.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecojax.data import _spelling as spelling
from ecojax.data._values import Label, label

_TOKEN = re.compile(r"[0-9]+|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_QUARTERS = {"spring": 0, "summer": 1, "autumn": 2, "fall": 2, "winter": 3}
_MARKERS = {
    **dict.fromkeys(("w", "wk", "week"), "week"),
    **dict.fromkeys(("m", "mo", "month"), "month"),
    **dict.fromkeys(("q", "quarter"), "quarter"),
    **dict.fromkeys(("d", "day", "doy"), "day"),
    **dict.fromkeys(("v", "visit", "rep", "survey", "occ", "occasion", "night"), "visit"),
}
_PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
YEAR_LENGTH = {**_PER_YEAR, "number": 1, "week": 52.18, "day": 365.25}
"""The length of a year in each unit of `LabelTimes`."""
SESSION = 10**9
"""A time in the unit "session" is this many times the session, plus the number within it."""
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?")
_CYCLES = (12, 28, 29, 30, 31, 52, 53, 100, 365, 366)
"""Where months, days of a month, weeks, two-digit years and days of a year start again."""


LabelAt = Callable[[float], Label]
"""Gives the label that a time would have."""


@dataclass(frozen=True, eq=False)
class LabelTimes:
    """A timeline: one reading of a set of labels, with the time of each in some unit."""

    unit: str
    """"number", "year", "quarter", "month", "week", "day" or "hour". "session" is a number
    within a year or a session, whose order is known but not its time."""
    times: np.ndarray
    label_at: LabelAt | None = None
    """The label of any time, spelled like the others."""
    cycle: int | None = None
    """Where the times start again, for labels without a year."""

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def is_rising(self) -> bool:
        return bool((self.steps > 0).all())

    @property
    def is_even(self) -> bool:
        """Whether the times, once sorted, are known to be equally far apart."""
        steps = np.diff(np.sort(self.times))
        return self.unit != "session" and bool(np.allclose(steps, steps[:1]))

    def starting_at(self, first: float) -> "LabelTimes":
        """The same labels, with those below `first` in the next turn of the cycle."""
        later = self.times < first
        return replace(self, times=self.times + (self.cycle or 0) * later)


@dataclass(frozen=True, eq=False)
class LabelPart:
    """The number, month or season of the year that stands at one place in every label."""

    kind: str
    """"number", "month" or "quarter"."""
    texts: list[str]
    values: np.ndarray
    marker: str | None
    """What the word before it says that it counts, as the W of W51 does."""

    @property
    def is_year(self) -> bool:
        return self.kind == "number" and all(map(spelling.is_year, self.values))

    @property
    def could_be_year(self) -> bool:
        short = self.kind == "number" and set(map(len, self.texts)) == {2} and not self.marker
        return self.is_year or short

    @property
    def years(self) -> np.ndarray:
        """The values as years, with a century for those of two digits."""
        return self.values if self.is_year else np.array([*map(spelling.full_year, self.values)])

    def counts_within(self, groups: np.ndarray) -> bool:
        """Whether this is 1, 2, ... within each of the groups, as visits are within seasons."""
        return self.kind == "number" and _counts_within(self.values, groups)

    def spell(self, value: int) -> str:
        """Another value, written as these are."""
        if self.kind == "number":
            width = min(map(len, self.texts))
            is_short_year = width == 2 and value > 1800
            return str(value % 100 if is_short_year else value).zfill(width)
        if value in self.values:
            return self.texts[self.values.tolist().index(value)]
        if self.kind == "quarter":
            word = next(name for name, number in _QUARTERS.items() if number == value)
        else:
            word = spelling.MONTHS[value - 1][: 3 if max(map(len, self.texts)) < 5 else None]
        sample = self.texts[0]
        return word.upper() if sample.isupper() else word if sample.islower() else word.title()


class LabelToken(NamedTuple):
    """A word or a number within a label."""

    kind: str
    """"number", "month", "quarter", or "word" for any other."""
    value: int
    match: re.Match[str]


def tokens(text: str) -> list[LabelToken]:
    """Split a label into its words and numbers. A plain word has the value 0."""
    found = []
    for match in _TOKEN.finditer(text):
        word = match[0].casefold()
        if word.isdigit() and len(word) < 10:
            found.append(LabelToken("number", int(word), match))
        elif number := spelling.month(word):
            found.append(LabelToken("month", number, match))
        elif word in _QUARTERS:
            found.append(LabelToken("quarter", _QUARTERS[word], match))
        else:
            found.append(LabelToken("word", 0, match))
    return found


def _common_pattern(texts: Sequence[str]) -> "_LabelPattern | None":
    """The pattern of words and numbers that all the labels follow, or None if they differ."""
    rows, markers, patterns = [], [], set()
    around: list[str] = []
    for text in texts:
        text = re.sub(r"(?i)(?<=\d)(st|nd|rd|th)\b", "", text[:200])
        text = re.sub(r"(?i)(winter\D{0,2}\d{4})[-/_.]\d\d(\d\d)?$", r"\1", text)
        found = [token for token in tokens(text) if token.kind != "word"]
        edges = [0, *(edge for _, _, match in found for edge in match.span()), len(text)]
        between = [text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
        words = tuple(re.sub(r"[\W_]+", "", piece).casefold() for piece in between)
        patterns.add((words, tuple(kind for kind, _, _ in found)))
        if len(patterns) > 1 or not found:
            return None
        rows.append(found)
        if not around:
            around = between
            last = (["", *_TOKEN.findall(piece)] for piece in between)
            markers = [_MARKERS.get(words[-1].casefold()) for words in last]
    parts = []
    for cells, marker in zip(zip(*rows, strict=True), markers, strict=False):
        kinds, values, matches = zip(*cells, strict=True)
        parts.append(LabelPart(kinds[0], [match[0] for match in matches], np.array(values), marker))
    return _LabelPattern(parts, around)


def season_and_visit(texts: Sequence[str]) -> list[tuple[str, int]] | None:
    """Labels such as May19_v2 as a season and a visit, if one number counts within the rest."""
    for pattern in (
        r"(?P<season>.*?)[\W_]*(?:(?<![a-z])(?:v|visit|rep))?[\W_]*(?<!\d)(?P<visit>\d{1,3})",
        r"(?P<visit>\d{1,3})[\W_]*(?<!\d(?=\d))(?P<season>.*)",
    ):
        matches = [match for text in texts if (match := re.fullmatch(pattern, text, re.I))]
        seasons = [match["season"] for match in matches]
        visits = np.array([int(match["visit"]) for match in matches])
        is_counted = len(matches) == len(texts) and _counts_within(visits, seasons)
        if is_counted and len(set(seasons)) > 1:
            return list(zip(seasons, visits.tolist(), strict=True))
    return None


def _counts_within(numbers: np.ndarray, groups: Sequence[str] | np.ndarray) -> bool:
    """Whether the numbers run 1, 2, ... within each group, and some group has several."""
    if len(set(groups)) == len(groups):
        return False
    found = pd.Series(numbers).groupby(np.asarray(groups)).agg(["min", "max", "size"])
    return bool(((found["min"] == 1) & (found["max"] == found["size"])).all())


def timelines(labels: Sequence[Label]) -> list[LabelTimes]:
    """Each way to read these labels as distinct times, with the likeliest first."""
    if not any(isinstance(value, str) for value in labels):
        return _number_timelines(np.array(labels))
    texts = list(map(str, labels))
    if all(map(ISO_DATE.fullmatch, texts)):
        return _date_timelines(texts)
    hours = [spelling.hours(text) for text in texts]
    if None not in hours:
        return [LabelTimes("hour", np.array(hours))]
    pattern = _common_pattern(texts)
    found = pattern.timelines() if pattern else []
    return [timeline for timeline in found if len(set(timeline.times.tolist())) == len(texts)]


def timeline_as_ordered(labels: Sequence[Label]) -> LabelTimes | None:
    """The best reading of labels that are said to be in order of time. It may contradict that."""
    found = [timeline.starting_at(timeline.times[0]) for timeline in timelines(labels)]
    if found and found[0].unit == "number" and (cycle := cycle_length(found[0].times.tolist())):
        found[0] = _cyclic_numbers(found[0], cycle).starting_at(found[0].times[0])
    return max(found, key=lambda one: (one.is_rising, one.is_even), default=None)


def cycle_length(numbers: Sequence[int]) -> int | None:
    """The length of the cycle, if numbers in this order start again, as weeks 51, 52, 1, 2 do.

    The step across the end of the cycle must be no longer than the one that sorting would leave.
    """
    if not is_rotation(numbers) or any(number % 1 or number < 0 for number in numbers):
        return None
    top, bottom = max(numbers), min(numbers)
    cycles = [c for c in _CYCLES if 0 < c - top + bottom <= numbers[0] - numbers[-1] and c >= top]
    cycles = [cycle for cycle in cycles if cycle != 100 or (top >= 90 and bottom <= 10)]
    usual = min((b - a for a, b in pairwise(numbers) if b > a), default=1)
    return min(cycles, key=lambda cycle: abs(cycle - top + bottom - usual), default=None)


def is_rotation(numbers: Sequence[int]) -> bool:
    """Whether numbers rise, fall once to below the first, and stay below it as they rise again."""
    return int((np.diff(numbers) < 0).sum()) == 1 and numbers[-1] < numbers[0]


def _cyclic_numbers(timeline: LabelTimes, cycle: int) -> LabelTimes:
    """A timeline of plain numbers whose labels start again after `cycle`."""
    first = 0 if cycle == 100 or timeline.times.min() == 0 else 1
    spell = timeline.label_at or label
    return replace(timeline, cycle=cycle, label_at=lambda t: spell((t - first) % cycle + first))


def _number_timelines(values: np.ndarray) -> list[LabelTimes]:
    """Plain numbers, unless all are dates or months without separators, such as 201905."""
    found = [LabelTimes("number", values, label)]
    if values.dtype.kind != "i" or values.min() < 10_000:
        return found
    texts = [str(value).zfill(6) for value in values]
    for pattern in (r"(\d{4})(\d\d)", r"(\d\d)(\d{4})", r"(\d{4})(\d\d)(\d\d)"):
        matches = [re.fullmatch(pattern, text) for text in texts]
        if all(matches):
            for timeline in timelines(["-".join(match.groups()) for match in matches if match]):
                if timeline.unit in ("month", "week", "day") and (spell := timeline.label_at):
                    found.insert(-1, replace(timeline, label_at=_without_separators(spell)))
    return found


def _without_separators(spell: LabelAt) -> LabelAt:
    return lambda time: int(str(spell(time)).replace("-", ""))


def _date_timelines(texts: list[str]) -> list[LabelTimes]:
    """ISO dates, in months if all fall on one day of the month or on its last, and in days."""
    dates = pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce"))
    if dates.hasnans:
        return []
    first = dates[0]
    days = np.asarray((dates - first) / pd.Timedelta(days=1))
    found = [LabelTimes("day", days, lambda time: label(first + pd.Timedelta(days=time)))]
    months = np.asarray(dates.year * 12 + dates.month - 1)
    ends = bool(dates.is_month_end.all())
    if len(set(months)) == len(months) and (ends or dates.day.nunique() == 1):

        def label_at(time: float) -> Label:
            date = first + pd.DateOffset(months=int(time - months[0]))
            return label(date + pd.offsets.MonthEnd(0) if ends else date)

        found.insert(0, LabelTimes("month", months, label_at))
    return found


class _LabelPattern:
    """Labels that share a pattern, and the timelines that their parts can make.

    `around` is the text before, between and after the `parts`, as the first label has it.
    """

    def __init__(self, parts: list[LabelPart], around: list[str]) -> None:
        self.parts, self.around = parts, around

    def _speller(self, parts: list[LabelPart], values: Callable[[int], Sequence[int]]) -> LabelAt:
        """A `LabelTimes.label_at`, from the values that some parts have at each time."""

        def label_at(time: float) -> Label:
            new = dict(zip(parts, values(int(time)), strict=True))
            texts = [p.spell(int(new[p])) if p in new else p.texts[0] for p in self.parts]
            return "".join(a + b for a, b in zip(self.around, [*texts, ""], strict=True))

        return label_at

    def timelines(self) -> Iterator[LabelTimes]:
        """Each reading, likeliest first. Parts that never change are mostly ignored."""
        parts = list(self.parts)
        for part in self.parts:
            is_constant = len(set(part.values)) == 1
            if is_constant and len(parts) > (1 if part.kind == "quarter" else 2):
                parts.remove(part)
        if len(parts) == 1:
            yield self._of_one_part(parts[0])
        elif len(parts) == 2:
            yield from self._of_two_parts(*parts)

    def _of_one_part(self, part: LabelPart) -> LabelTimes:
        if part.kind == "number":
            unit = "year" if part.is_year else "number"
            return LabelTimes(unit, part.values, self._speller([part], lambda time: [time]))
        cycle, first = _PER_YEAR[part.kind], int(part.kind == "month")
        spell = self._speller([part], lambda time: [(time - first) % cycle + first])
        return LabelTimes(part.kind, part.values, spell, cycle)

    def _of_two_parts(self, a: LabelPart, b: LabelPart) -> Iterator[LabelTimes]:
        """Read two parts as a winter, a time within a year, a date or a session's visit."""
        if a.could_be_year and b.kind == "number" and ((b.values - a.values) % 100 == 1).all():
            yield LabelTimes("year", a.years, self._speller([a, b], lambda year: [year, year + 1]))
        dated = a.is_year or b.is_year
        numbered = a.kind == b.kind == "number"
        if numbered and not dated and (b.marker == "visit" or b.counts_within(a.values)):
            yield self._sessions(a, b)
            if not (a.could_be_year or b.could_be_year):
                return
        for year, within in ((a, b), (b, a)):
            if year.is_year or (year.could_be_year and not dated):
                yield from self._within_years(year, within)
        if not dated and not (numbered and a.counts_within(b.values)):
            for month, day in ((a, b), (b, a)):
                yield from self._days_of_months(month, day)
        if numbered and not dated:
            yield self._sessions(b, a) if a.marker == "visit" else self._sessions(a, b)

    def _within_years(self, year: LabelPart, part: LabelPart) -> Iterator[LabelTimes]:
        """Read `part` as a season, month, week, day or visit of the `year`."""
        unit, top = part.kind, part.values.max()
        if unit == "number":
            counted = part.counts_within(year.values) and top not in (12, 52, 53)
            guess = "month" if top <= 12 else "week" if top <= 53 else "day"
            unit = part.marker or ("visit" if counted else guess)
        fits = part.kind != "number" or part.values.min() > 0
        if unit == "quarter" and part.kind == unit:
            yield self._in_years(year, part, unit, 0)
            # A winter may also bear the year in which it ends.
            spell = self._speller([year, part], lambda time: [(time + 1) // 4, time % 4])
            yield LabelTimes(unit, year.years * 4 + (part.values + 1) % 4 - 1, spell)
        elif unit in _PER_YEAR and fits and top <= _PER_YEAR[unit]:
            yield self._in_years(year, part, unit, 1)
        elif unit == "week" and fits and top <= 53:
            yield from self._weeks(year, part)
        elif unit == "day" and fits and top <= 366:
            yield self._days_of_years(year, part)
        elif part.kind == "number":
            yield self._sessions(year, part, year.years)

    def _in_years(self, year: LabelPart, part: LabelPart, unit: str, first: int) -> LabelTimes:
        """Weeks, months or quarters of years, which `part` counts from `first`."""
        size = max(52, int(part.values.max())) if unit == "week" else _PER_YEAR[unit]
        spell = self._speller([year, part], lambda time: [time // size, time % size + first])
        return LabelTimes(unit, year.years * size + part.values - first, spell)

    def _weeks(self, year: LabelPart, week: LabelPart) -> Iterator[LabelTimes]:
        """ISO weeks, and then weeks of years that all have as many."""

        def iso_week(time: int) -> tuple[int, int]:
            return datetime.date.fromordinal(time * 7 + 1).isocalendar()[:2]

        starts = [datetime.date.fromisocalendar(y, 1, 1).toordinal() // 7 for y in year.years]
        yield LabelTimes("week", starts + week.values - 1, self._speller([year, week], iso_week))
        yield self._in_years(year, week, "week", 1)

    def _days_of_years(self, year: LabelPart, day: LabelPart) -> LabelTimes:
        def values(time: int) -> tuple[int, int]:
            date = datetime.date.fromordinal(time)
            return date.year, date.timetuple().tm_yday

        starts = [datetime.date(y, 1, 1).toordinal() for y in year.years]
        return LabelTimes("day", starts + day.values - 1, self._speller([year, day], values))

    def _days_of_months(self, month: LabelPart, day: LabelPart) -> Iterator[LabelTimes]:
        """Read two parts as dates without a year, which recur after 365 or 366 days."""
        if month.kind == "quarter" or day.kind != "number":
            return
        is_leap = ((month.values == 2) & (day.values == 29)).any()
        start, cycle = datetime.date(2004 if is_leap else 2001, 1, 1), 365 + int(is_leap)
        try:
            pairs = zip(month.values, day.values, strict=True)
            times = [(start.replace(month=m, day=d) - start).days for m, d in pairs]
        except ValueError:
            return

        def values(time: int) -> tuple[int, int]:
            date = start + datetime.timedelta(time % cycle)
            return date.month, date.day

        yield LabelTimes("day", np.array(times), self._speller([month, day], values), cycle)

    def _sessions(
        self, outer: LabelPart, inner: LabelPart, numbers: np.ndarray | None = None
    ) -> LabelTimes:
        """Visits (`inner`) within sessions (`outer`, or its years as `numbers`)."""
        if len(set(outer.values)) == 1:
            return self._of_one_part(inner)
        times = (outer.values if numbers is None else numbers) * SESSION + inner.values
        spell = self._speller([outer, inner], lambda time: divmod(time, SESSION))
        return LabelTimes("session", times, spell)
