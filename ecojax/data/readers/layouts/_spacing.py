"""The spacing of occasions and seasons, and the insertion of those that were not surveyed.

The models take consecutive occasions to be one unit of time apart. Where the labels say otherwise,
the checks here tell the user which are missing. `Schedule` carries out the option `unsurveyed=`.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._limits import MAX_OCCASIONS, check_size
from ecojax.data._spelling import full_year, is_year, natural
from ecojax.data._values import Label, as_list, brief, label
from ecojax.data.readers.layouts import _periods
from ecojax.data.readers.layouts._grid import RecordArrays
from ecojax.data.readers.layouts._periods import SESSION, LabelTimes, timeline_as_ordered


def check_occasions(source: str, occasions: Sequence[Label], warn: Callable[[str], None]) -> None:
    """Make sure that occasions without `intervals` can be taken as one unit of time apart.

    Numbers and dates that are uneven are refused. Other labels only `warn`, since their spacing is
    inferred from words, and does not matter within a closed period.
    """
    timeline = timeline_as_ordered(occasions)
    if timeline is None or len(occasions) < 2:
        return
    start = f"the occasions {brief(occasions)}"
    if not timeline.is_rising:
        text = f"{start} are not in order. Sort them, or give `intervals=` if this is their order."
    elif timeline.unit == "session":
        steps = np.diff(timeline.times // SESSION).tolist()
        text = (
            f"{start} are numbered within years or sessions, but are taken as evenly spaced. Give "
            f"`intervals=[{brief(steps, 40)}]` if no time passes within one, or else `intervals=1`."
        )
    elif not timeline.is_even:
        text = f"{start} are unevenly spaced. {_uneven_advice(timeline)}"
    else:
        return
    if all(not isinstance(value, str) or _periods.ISO_DATE.fullmatch(value) for value in occasions):
        raise ValueError(f"{source}: {text}")
    warn(text)


def _uneven_advice(timeline: LabelTimes) -> str:
    """The ways out for uneven occasions: to insert the missing ones, or to give intervals."""
    unit = "" if timeline.unit == "number" else f" in {timeline.unit}s"
    intervals = (
        f"the time between them{unit}, as in `intervals=[{brief(timeline.steps.tolist(), 40)}]`, "
        "or `intervals=1` to treat them as even."
    )
    if missing := _missing_labels(timeline):
        return (
            f"{_advice(missing)} In a log, `occasions=` instead adds occasions that "
            "were surveyed, but on which nothing was caught. A long interval is no substitute for "
            f"either, if age or movement is modelled. If no occasion is missing, give {intervals}"
        )
    return f"Give {intervals} In a log, `occasions=` adds those on which nothing was caught."


def uneven_seasons(seasons: Sequence[Label], way_out: str) -> str | None:
    """A message if the seasons are unevenly spaced, or None. `way_out` ends its advice."""
    timeline = timeline_as_ordered(seasons) if len(seasons) > 2 else None
    if timeline is None or timeline.is_even:
        return None
    missing = _missing_labels(timeline)
    is_near_even = timeline.unit == "day" and timeline.steps.max() < 1.4 * timeline.steps.min()
    if is_near_even or (timeline.unit == "session" and not missing):
        return None
    advice = _advice(missing) if missing else "Add any that were missed with `unsurveyed=`."
    text = f"the seasons {brief(seasons)} are unevenly spaced. {advice}"
    return f"{text} To treat them as even, {way_out}."


def intervals_of_sessions(source: str, occasions: Sequence[Label]) -> np.ndarray:
    """For occasions such as 2019_3: 0 within a session, and 1 from each session to the next."""
    sessions = [_session(value) for value in occasions]
    names = list(dict.fromkeys(sessions))
    timeline = timeline_as_ordered(names)
    if timeline is not None and timeline.unit != "session" and not timeline.is_even:
        missing = _missing_labels(timeline)
        raise ValueError(
            f"{source}: the sessions {brief(names)} are unevenly spaced. "
            + (f"{_advice(missing)} Otherwise give " if missing else "Give ")
            + f"the {len(sessions) - 1} `intervals=` between occasions, with 0 within a session."
        )
    return np.array([a != b for a, b in pairwise(sessions)], float)


def _session(occasion: Label) -> Label:
    """The session of a nested label: 2019 for 2019_3."""
    return label(str(occasion).rsplit("_", 1)[0])


def _advice(missing: list[Label]) -> str:
    """The sentence that tells the user to insert the `missing` times."""
    listing = brief(map(repr, missing), 40)
    return f"If there was no survey in {brief(missing)}, read them with `unsurveyed=[{listing}]`."


def _missing_labels(timeline: LabelTimes) -> list[Label]:
    """The labels that would make the times even, if whole periods are missing from them."""
    if timeline.label_at is None or not timeline.is_rising:
        return []
    if timeline.unit == "session":
        sessions = np.unique(timeline.times // SESSION)
        return _missing_labels(LabelTimes("number", sessions, label)) if len(sessions) > 2 else []
    year = _periods.YEAR_LENGTH[timeline.unit]
    years = timeline.steps / year
    is_yearly = (abs(years - years.round()) < 0.25 * years.round()).all()
    if timeline.unit in ("day", "week") and is_yearly:
        gaps = zip(timeline.times, years.round().astype(int), strict=False)
        return [timeline.label_at(t + round(k * year)) for t, n in gaps for k in range(1, n)][:99]
    if (timeline.times % 1).any():
        return []
    times = timeline.times.astype(np.int64)
    step = np.gcd.reduce(np.diff(times))
    is_years = timeline.unit == "year" or (is_year(times[0]) and is_year(times[-1]))
    is_regular = step == np.diff(times).min() and times[-1] - times[0] < 4 * len(times) * step
    if not (is_years or is_regular) or times[-1] - times[0] > MAX_OCCASIONS * step:
        return []
    return [timeline.label_at(t) for t in np.setdiff1d(np.arange(times[0], times[-1], step), times)]


@dataclass(frozen=True, eq=False)
class Schedule:
    """All the occasions, seasons or visits of a study, those that were not surveyed included."""

    labels: tuple[Label, ...]
    in_file: np.ndarray
    """Whether the records have a place for each."""
    unsurveyed: np.ndarray
    """Whether each is to be NaN. One that the file has may be so too, if it holds only zeros."""

    @classmethod
    def of(
        cls, source: str, labels: Sequence[Label], unsurveyed: object, *, numbered: bool = False
    ) -> "Schedule":
        """From the labels of the records, and the option `unsurveyed=`.

        With `numbered`, the file has no labels of its own, and the option gives positions from 1.
        """
        values = list(dict.fromkeys(map(label, as_list(unsurveyed))))
        if numbered:
            places = tuple(range(1, len(labels) + len(values) + 1))
            if wrong := [value for value in values if value not in places]:
                raise ValueError(
                    f"{source}: the records have no labels, so `unsurveyed=` takes positions from "
                    f"1 to {len(places)}, not {wrong[0]!r}. For captures, `occasions=` gives them "
                    "labels."
                )
            inserted = np.isin(places, values)
            return cls(places, ~inserted, inserted)
        known = {str(value).casefold(): value for value in labels}
        skipped = {known[key] for value in values if (key := str(value).casefold()) in known}
        every = tuple(labels)
        if new := [value for value in values if str(value).casefold() not in known]:
            every, added = _with_labels(source, labels, new)
            skipped |= added
        own = set(labels)
        in_file = np.array([value in own for value in every])
        return cls(every, in_file, np.array([value in skipped for value in every]))

    @classmethod
    def of_sessions(cls, source: str, labels: Sequence[Label], unsurveyed: object) -> "Schedule":
        """For occasions such as 2019_3. A whole session that was missed becomes one occasion."""
        given = {str(value) for value in as_list(unsurveyed)}
        whole = [value for value in as_list(unsurveyed) if str(value) not in labels]
        sessions = cls.of(source, list(dict.fromkeys(map(_session, labels))), whole)
        groups = [[v for v in labels if _session(v) == s] or [f"{s}_1"] for s in sessions.labels]
        every, sizes = tuple(chain(*groups)), list(map(len, groups))
        skipped = sessions.unsurveyed.repeat(sizes) | [value in given for value in every]
        return cls(every, sessions.in_file.repeat(sizes), skipped)

    def insert(self, arrays: RecordArrays) -> RecordArrays:
        """The records and their covariates, with NaN at the times that were not surveyed."""
        if not self.unsurveyed.any():
            return arrays
        y, origin = arrays.y, arrays.origin
        check_size(origin.source, len(y), len(self.labels) * y[0, 0].size)
        idle = self.unsurveyed[self.in_file]
        found = (y[:, idle] > 0).reshape(len(y), idle.sum(), y[0, 0].size).any(2)
        if found.any():
            row, place = np.argwhere(found)[0]
            place = np.flatnonzero(idle)[place]
            number = origin.lines and origin.lines.find(int(row), (int(place),))
            where = f"{origin.unit} {number}" if number else origin.where(row)
            raise ValueError(
                f"{origin.source}, {where}: there is a detection in {self.surveyed[place]}, "
                "which `unsurveyed=` lists. Correct the record, or the option."
            )
        filled = np.zeros((len(self.labels), *y.shape[2:]), bool)
        filled[self.in_file] = True
        if not self.in_file.all():
            y = np.full((len(y), *filled.shape), np.nan)
            y[:, self.in_file] = arrays.y
        y[:, self.unsurveyed] = np.nan
        covariates = {name: self._widened(value) for name, value in arrays.covariates.items()}
        axis = "occasions" if arrays.occasions else "seasons" if y.ndim == 3 else "visits"
        changes: dict[str, Any] = {"y": y, "covariates": covariates, axis: self.labels}
        return replace(arrays, origin=origin.moved(filled), **changes)

    def _widened(self, value: Covariate) -> Covariate:
        """A covariate by occasion, or by the interval that each starts, with gaps inserted."""
        _, width, *rest = value.shape
        if width in (1, len(self.labels)) or self.in_file.all():
            return value
        is_times = value.levels is None and value.shape[0] == 1 and np.prod(rest) == 1
        if is_times and tuple(value.values.ravel()) == self.surveyed:  # A column of the years.
            return Covariate(np.reshape(self.labels, (1, -1, *rest)).astype(float))
        filled = np.zeros((len(self.labels), *rest), bool)
        filled[np.flatnonzero(self.in_file)[:width]] = True
        return value.moved(filled)

    @property
    def surveyed(self) -> tuple[Label, ...]:
        """The labels of the places that the records have."""
        return tuple(compress(self.labels, self.in_file))

    def spans(self, labels: Sequence[object]) -> bool:
        """Whether a covariate with these labels has the inserted occasions too."""
        return not self.in_file.all() and tuple(labels) in (self.labels, self.labels[:-1])


def _with_labels(
    source: str, labels: Sequence[Label], new: list[Label]
) -> tuple[tuple[Label, ...], set[Label]]:
    """The labels with new ones in their places in time, and those as they are spelled there."""
    timeline = timeline_as_ordered(labels)
    if timeline is None or timeline.label_at is None or not timeline.is_rising:
        raise ValueError(
            f"{source}: the labels {brief(labels)} do not show where `unsurveyed=` {new[0]!r} "
            "belongs. For captures, list them all in order with `occasions=`. Or number them."
        )
    by_time = dict(zip(timeline.times.tolist(), labels, strict=True))
    added = set()
    for value in new:
        time = _time_of(timeline, value)
        if time is None:
            raise ValueError(
                f"{source}: `unsurveyed=` has {value!r}, which is no time near {brief(labels)}. "
                "Spell it as those are spelled."
            )
        added.add(by_time.setdefault(time, timeline.label_at(time)))
    return tuple(by_time[time] for time in sorted(by_time)), added


def _time_of(timeline: LabelTimes, value: Label) -> float | None:
    """The time of a label, or of a bare year where there is one occasion a year."""
    spell = timeline.label_at or label
    if timeline.unit == "session":
        starts = [session * SESSION for session in _years_in(value)[:1] + _numbers_in(value)[:1]]
        found = (t for start in starts for t in range(start + 1, start + 100) if spell(t) == value)
        return starts[0] + 1 if isinstance(value, int) else next(found, None)
    year = _periods.YEAR_LENGTH.get(timeline.unit, 1)
    reach = max(timeline.times[-1] - timeline.times[0], 3 * year)
    first, last = timeline.times[0] - reach, timeline.times[-1] + reach
    is_plain = timeline.unit == "number" and not timeline.cycle
    if is_plain and not isinstance(spell(timeline.times[0]), str):
        return value if not isinstance(value, str) and first <= value <= last else None
    times = np.arange(np.ceil(first), last + 1)[: 10 * MAX_OCCASIONS].astype(int)
    # Labels without a year recur. The nearest to the study is meant.
    times = times[np.argsort(abs(times - timeline.times.mean()), kind="stable")].tolist()
    wanted = _canonical(value)
    for time in times:
        if _canonical(spell(time)) == wanted:
            return time
    if timeline.cycle:
        return None
    month = re.fullmatch(r"(\d{4})-(\d\d)", str(value))
    time = int(month[1]) * 12 + int(month[2]) - 1 if month else None
    if timeline.unit == "month" and time in times:
        return time
    if isinstance(value, int) and timeline.steps.min(initial=year) > 0.7 * year:
        for time in timeline.times[0] + np.round(np.arange(-3, reach / year + 4) * year):
            if value in _years_in(spell(time))[:1]:
                return float(time)
    return None


def _canonical(value: Label) -> list[tuple[int, str]]:
    """A label without its letter case, separators and leading zeros."""
    return [part for part in natural(re.sub(r"[\W_]+", " ", str(value))) if part != (0, " ")]


def _numbers_in(value: Label) -> list[int]:
    return [int(text) for text in re.findall("[0-9]{1,9}", str(value))]


def _years_in(value: Label) -> list[int]:
    """The numbers of a label as years, with those of four digits first."""
    numbers = _numbers_in(value)
    short = [full_year(n) for n in numbers if n < 100]
    return [n for n in numbers if n > 1800] or short
