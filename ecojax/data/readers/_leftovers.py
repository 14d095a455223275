"""Checks that no column without a role could change the records. `_doubts` runs them.

They go by what a column holds, and by how it varies with the keys, rather than by its name.
"""

import datetime
import re

import numpy as np
import pandas as pd

from ecojax.data._spelling import TRUTHS, fold
from ecojax.data._values import brief, days
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.layouts._codes import looks_like_histories
from ecojax.data.readers.layouts._grid import duplicated
from ecojax.data.readers.layouts._log import ANIMAL_NAMES
from ecojax.data.readers.layouts._periods import YEAR_LENGTH, timeline_as_ordered, timelines
from ecojax.data.readers.layouts._series import Series, find_series
from ecojax.data.readers.tables._column import Column

_FLAGS = TRUTHS | {"1": 1, "1.0": 1, "y": 1, "t": 1, "0": 0, "0.0": 0, "n": 0, "f": 0}
_PERIOD = re.compile(r"(?i)(.*[ ._])?(year|yr|session|season|period|primary|trip)s?([ ._].*)?")
_FREQUENCY = re.compile(r"(?i)freq(uency)?|counts?|n|(n|num|no|number)?[ ._]?(of[ ._])?sites")


def _in_years(column: Column) -> np.ndarray | None:
    """Each row's time in years, if the column holds years, dates or other periods of years."""
    if not column.known or column.gaps[column.codes].mean() > 0.5:
        return None
    if not column.is_numeric and column.dates is not None:
        return days(column.dates)[column.codes] / 365.25 + 1970
    if len(column.known) > 200:
        return None
    values, wrong = column.parsed
    if not wrong.any():
        known = values[~np.isnan(values)]
        latest = datetime.date.today().year + 30
        is_years = known.size and ((known % 1 == 0) & (known > 1900) & (known < latest)).all()
        return values[column.codes] if is_years and np.ptp(known) < 3 * len(known) + 3 else None
    timeline = next(iter(timelines(column.known)), None)
    if (
        timeline is None
        or timeline.cycle
        or timeline.unit not in ("year", "quarter", "month", "week")
    ):
        return None
    times = np.full(len(column.texts), np.nan)
    times[~column.gaps] = timeline.times / YEAR_LENGTH[timeline.unit]
    return times[column.codes]


def _as_ranks(column: Column) -> np.ndarray | None:
    """Each row's number, if the column counts from 1 in whole numbers, or in labels such as S1."""
    if column.gaps.any() or not 1 < len(column.texts) <= 100:
        return None
    found = [re.fullmatch(r"\D*([0-9]{1,4})", text) for text in column.texts]
    if not all(found) or len({re.sub("[0-9]", "", text) for text in column.texts}) > 1:
        return None
    numbers = np.array([int(match[1]) for match in found if match])
    return numbers[column.codes] if np.ptp(numbers) < len(numbers) else None


def _varies(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether any group has two different values."""
    return bool(pd.Series(values).groupby(groups).nunique().max() > 1)


def _repeats(*keys: np.ndarray) -> int:
    """The number of rows that have the same keys as an earlier one."""
    return int(duplicated(*keys).sum())


def sessions_in_a_log(reading: Reading) -> None:
    """Doubt occasions that seem numbered within a leftover column of years or sessions.

    Read alone, they would merge the first night of every year into one occasion.
    """
    if reading.times is None or len(reading.roles.keys) > 1:
        return
    times, animals, when = reading.times, reading.units, reading.roles.keys[0]
    if _in_years(when) is not None:
        return
    repeats = _repeats(animals, times)
    for column in reading.leftovers:
        years = _in_years(column)
        outer = _as_ranks(column) if years is None else years
        if outer is None and _PERIOD.fullmatch(column.name):
            outer = pd.factorize(column.codes)[0]
        if outer is None or not _varies(outer, animals):
            continue
        frame = pd.DataFrame({"animal": animals, "outer": outer, "time": times}).dropna()
        is_period = years is not None or bool(_PERIOD.fullmatch(column.name))
        # Dates of one occasion differ, and sites may take their turns.
        slack = 0.5 if column.dates is not None else 0.0
        spans = frame.groupby("time")["outer"].agg(["min", "max"])
        is_crossed = (spans["max"].cummax().shift() > spans["min"] + slack).any()
        is_crossed |= (spans["max"] - spans["min"] > 0.5).sum() > 1
        own = frame.sort_values(["animal", "outer", "time"])
        goes_back = ((own["animal"].diff() == 0) & (own["time"].diff() < 0)).any()
        tells_apart = repeats > 2 and not _repeats(animals, times, outer)
        if is_period:
            is_doubt = is_crossed or (years is not None and goes_back)
        else:
            is_doubt = is_crossed and (tells_apart or (goes_back and _is_sorted_by(frame)))
        if is_doubt and reading.is_given("occasion"):
            reading.table.note(f"each `{when.name}` as one occasion, whatever its `{column.name}`")
        elif is_doubt:
            both = "" if slack else f", or `occasion=[{column.name!r}, {when.name!r}]` for both"
            reading.table.doubt(
                f"`{when.name}` seems to be numbered within `{column.name}`, whose periods would "
                f"be folded together. Give `occasion={column.name!r}` for one occasion each{both}. "
                f"If it is right as it is, give `occasion={when.name!r}`.",
                refuse=years is not None,
            )


def _is_sorted_by(frame: pd.DataFrame) -> bool:
    """Whether each animal's rows run in order of `outer`, and of `time` within that."""
    steps = frame.groupby("animal").diff().dropna()
    return bool(((steps["outer"] > 0) | ((steps["outer"] == 0) & (steps["time"] >= 0))).all())


def tags_within_groups(reading: Reading) -> None:
    """Warn if animals are numbered from 1 in each plot or species, and so are merged."""
    tag = reading.roles.unit
    if reading.times is None or tag is None or tag.has_words:
        return
    if _repeats(reading.units, reading.times) < 3:
        return
    numbers = pd.Series(tag.numbers())
    for column in reading.leftovers:
        if not 1 < len(column.texts) <= 20 or _repeats(reading.units, reading.times, column.codes):
            continue
        found = numbers.groupby(column.codes).agg(["min", "max", "nunique"])
        if ((found["min"] <= 1) & (found["nunique"] >= 0.9 * found["max"])).all():
            reading.table.warn(
                f"`{tag.name}` is numbered from 1 in each `{column.name}`, so different animals "
                f"may have been merged. Give each its own tag, or list `{column.name}` in "
                "`factors=` if they have."
            )


def misses_in_a_log(reading: Reading) -> None:
    """Doubt a log that may have rows for animals not caught, which would count as captures."""
    if reading.times is None or reading.is_given("states"):
        return
    if reading.options["state"] is False or not (reading.values > 0).all():
        return
    animals, times = reading.units, pd.Series(reading.times)
    by_animal = times.groupby(animals)
    is_first = (times == by_animal.transform("min")).to_numpy()
    is_last = (times == by_animal.transform("max")).to_numpy()
    # A row for every occasion from each animal's first suggests a list that was ticked off.
    is_complete = bool((by_animal.nunique() == times.max() + 1 - by_animal.min()).all())
    for column in reading.leftovers:
        flags = _as_flags(column, is_complete)
        if flags is None or not _varies(flags, animals):
            continue
        if is_complete:
            is_doubt = not (np.array_equal(flags, ~is_first) or is_last[flags].all())
            is_doubt = is_doubt or flags[is_first].all()
        else:
            ever = pd.Series(flags).groupby(animals).any().all()
            is_doubt = ever and not np.array_equal(flags, is_first) and (flags & is_first).any()
            is_doubt = is_doubt and not np.array_equal(flags, is_last)
        if is_doubt:
            reading.table.doubt(
                f"every row counts as a capture, but `{column.name}` ({brief(column.texts, 4)}) "
                f"may say whether the animal was caught. If so, give `state={column.name!r}` with "
                "0 for a miss, or delete the misses. If not, give `state=False`, or list it in "
                "`covariates=`.",
                refuse=is_complete and flags[is_first].all() and reading.roles.records is None,
            )
            return
    if is_complete and (~is_first).sum() >= 12:
        reading.table.warn(
            "every animal has a row for every occasion from its first, so none was ever missed. "
            "If some rows are misses, mark them with 0 in a column for `state=`. If not, give "
            "`state=False` or `states=`."
        )


def _as_flags(column: Column, loosely: bool) -> np.ndarray | None:
    """Each row as true or false. `loosely` also takes two words, counts, or a mark and blanks."""
    words = [text.casefold() for text in column.known[:50]]
    if words and all(word in _FLAGS for word in words) and (loosely or not column.gaps.any()):
        return column.each(np.array([_FLAGS.get(t.casefold(), 0) == 1 for t in column.texts]))
    if not loosely or not words:
        return None
    if "0" in words and all(word.isdigit() and int(word) < 20 for word in words):
        return column.each(column.parsed.numbers > 0)
    if len(column.texts) == 2 and column.has_words:
        return np.asarray(column.codes == column.codes[0])
    return None


def counted_rows(reading: Reading) -> None:
    """Doubt a leftover column of whole numbers that may say how often each record occurred.

    The sign of that is its name, or that no two rows are equal where chance would make several so.
    """
    table, size = reading.table, len(reading.values)
    if (
        reading.is_long
        or reading.roles.counts
        or reading.is_given("count")
        or not 1 < size <= 100_000
    ):
        return
    candidates = [column for column in reading.leftovers if _could_count(column)]
    if not candidates or table.layout != "header":
        return
    others = [
        c
        for c in (*table.free, reading.roles.unit, *reading.roles.keys)
        if c and c not in candidates
    ]
    others = [c for c in others if not _is_row_number(c)]
    cells = [*np.nan_to_num(reading.values, nan=-1).T, *(column.codes for column in others)]
    is_distinct = not _repeats(*cells) and not any(len(c.texts) == size for c in others)
    shares = (np.unique(cell, return_counts=True)[1] / size for cell in cells)
    # The number of pairs of equal rows to expect, if these were not counted.
    expected = size * (size - 1) / 2 * np.prod([s @ s for s in shares]) if is_distinct else 0
    for column in candidates:
        counts = column.numbers()
        if np.array_equal(counts, np.nansum(reading.values, 1)):
            continue
        is_frequency = column.name.casefold() in ("freq", "frequency")
        is_named = is_distinct and bool(_FREQUENCY.fullmatch(column.name))
        if is_frequency or is_named or (expected > 3 and counts.min() * 4 < counts.max()):
            noun = "animals" if reading.is_captures else "sites"
            table.doubt(
                f"column {column.name!r} could count the {noun} that have each record. Give "
                f"`count={column.name!r}` if it does, or `count=False`.",
                refuse=is_frequency and is_distinct,
            )
            return


def _could_count(column: Column) -> bool:
    """Whether a column holds whole numbers that are not row numbers, years or a small code."""
    is_whole = all(re.fullmatch(r"-?[0-9]{1,7}(\.0)?", text) for text in column.texts)
    if not is_whole or _is_row_number(column) or _in_years(column) is not None:
        return False
    return bool(column.parsed.numbers.max() > (1 if _FREQUENCY.fullmatch(column.name) else 3))


def _is_row_number(column: Column) -> bool:
    """Whether this is the unnamed 1, 2, 3, ... that R and pandas write."""
    is_unnamed = column.name.startswith("column_") and not column.has_words
    return is_unnamed and bool((np.diff(column.numbers(strict=False)) == 1).all())


def further_records(reading: Reading) -> None:
    """Warn of columns that look like the records, but were left as covariates."""
    records, table, cells = reading.roles.records, reading.table, reading.roles.cells
    if cells is None or reading.is_listed or table.layout != "header":
        return
    is_guess = not reading.is_given(reading.option)
    codes = set(cells.known) | {"0", "1"}
    stray = []
    if isinstance(records, Series):
        is_counts = not reading.is_captures and len(codes) > 2
        alike = [c for c in reading.leftovers if _holds_records(c, codes, is_counts)]
        stray = [column for column in alike if _continues(reading, records, column)]
        if is_guess and not stray:
            stray = _second_run([c for c in alike if set(c.known) <= codes])
    elif is_guess and reading.is_long and not reading.is_captures:
        if reading.arrays.y.shape[-1] == 1:
            stray = _second_run([c for c in reading.leftovers if _holds_records(c, codes, True)])
    elif is_guess and not reading.is_long:
        stray = [
            column
            for column in reading.leftovers
            if looks_like_histories(column)
            and set("".join(column.known)) <= codes | {"."}
            and len(set(map(len, column.known))) == 1
        ]
    if stray:
        table.warn(
            f"the columns {brief((f'`{c.name}`' for c in stray), 6)} look like records too, but "
            f"are read as covariates. List all the records' columns in `{reading.option}=`."
        )


def _holds_records(column: Column, codes: set[str], is_counts: bool) -> bool:
    """Whether a column holds only the records' `codes`, or small counts if they are counts."""
    if is_counts and column.all_match("[0-9]{1,3}"):
        return bool(column.known)
    return bool(column.known) and set(column.known) <= codes


def _continues(reading: Reading, records: Series, column: Column) -> bool:
    """Whether a column is named like the records, as y4b is after y3, or Mai-19 after Apr-19."""
    if re.match(re.escape(fold(records.prefix)) + r"_?\d", fold(column.name)):
        return True
    columns, labels = reading.table.columns, records.labels
    places = sorted(columns.index(other) for other in (records.columns[0], records.columns[-1]))
    place = columns.index(column)
    if not places[0] - 1 <= place <= places[1] + 1:
        return False
    numbers = [int(text) for text in re.findall("[0-9]{1,9}", column.name)]
    if isinstance(labels[0], int):
        is_new = bool(numbers) and numbers[0] not in (0, *labels)
        return is_new and min(labels) - 1 <= numbers[0] <= max(labels) + 1
    shapes = [
        re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", c.name)) for c in (column, *records.columns)
    ]
    is_inside = places[0] < place < places[1]
    return records.kind != "pair" and shapes[0] in shapes[1:] and (is_inside or bool(numbers))


def _second_run(columns: list[Column]) -> list[Column]:
    """The first series among these columns that is not the dummy variables of one factor."""
    for series in find_series(columns):
        found = np.array([column.numbers(strict=False) > 0 for column in series.columns])
        if len(found) > 1 and found.sum(0).max() > 1 and not found.all():
            return series.columns
    return []


def repeated_units(reading: Reading) -> None:
    """Warn if a wide table has several rows for one animal or site, as one for each year."""
    table = reading.table
    if reading.is_long or reading.roles.counts or reading.is_given("seasons"):
        return
    if reading.is_captures:
        named = table.named(*ANIMAL_NAMES)
        unit = next((column for column in reading.leftovers if column in named), None)
    else:
        unit = reading.roles.unit
    if unit is None or len(unit.texts) == len(unit.codes):
        return
    known = ~unit.gaps[unit.codes]
    keys = [column.codes[known] for column in (unit, *reading.roles.keys)]
    if not _repeats(*keys):
        return
    row = np.flatnonzero(known)[duplicated(*keys).argmax()]
    start = f"{unit.name} {unit.texts[unit.codes[row]]} is repeated on {table.origin.where(row)}"
    periods = [
        column
        for column in reading.leftovers
        if (_PERIOD.fullmatch(column.name) or _in_years(column) is not None)
        and not _repeats(*keys, column.codes[known])
    ]
    if not reading.is_captures and periods:
        name = periods[0].name
        table.warn(
            f"{start}, with another `{name}`, and is read as a site of its own. Give "
            f"`seasons={name!r}` if those are its seasons, or `seasons=False` to keep them apart."
        )
    elif reading.is_captures and (periods or 2 * len(unit.known) > known.sum()):
        table.warn(
            f"{start}, and is read as another animal. Give each animal one row, or list "
            f"`{unit.name}` in `factors=` if it does not identify them."
        )


def seasons_as_visit_columns(reading: Reading) -> None:
    """Warn if a wide table's visits fall in several years, but are read as one season."""
    records, is_single = (
        reading.roles.records,
        reading.arrays.y.ndim == 2 and not reading.is_captures,
    )
    if not isinstance(records, Series) or not is_single or reading.is_given("seasons"):
        return
    timeline = timeline_as_ordered(records.labels)
    if timeline is None or timeline.cycle or timeline.unit not in ("month", "week", "day"):
        return
    steps = timeline.steps / YEAR_LENGTH[timeline.unit]
    if len(steps) > 2 and steps.max() > 0.5 > 2 * steps.min():
        lengths = np.diff([-1, *np.flatnonzero(steps > 0.5), len(steps)]).tolist()
        reading.table.warn(
            f"the visits {records.span} fall in several years, but are read as one season. Give "
            f"`seasons={lengths}`, or `seasons=False` for one."
        )


def seasons_or_species_as_visits(reading: Reading) -> None:
    """Warn if the rows that a long table has for a site differ in their year or their species."""
    if reading.is_captures or not reading.is_long or reading.roles.unit is None:
        return
    table = reading.table
    record = pd.DataFrame(
        dict(enumerate(c.codes for c in (reading.roles.unit, *reading.roles.keys)))
    )
    visit = table.origin.keys.get("visit")
    visits = [column for column in reading.roles.keys if column.name == visit]
    group = record.groupby(list(record.columns[: record.shape[1] - len(visits)])).ngroup()
    candidates = [] if reading.is_given("seasons") else [*reading.leftovers, *visits]
    for column in candidates:
        years = _in_years(column)
        if years is None and _PERIOD.fullmatch(column.name) and column not in visits:
            years = column.codes.astype(float) if not visits else None
        if years is None:
            continue
        frame = pd.DataFrame({"group": group, "year": years}).sort_values(["group", "year"])
        steps = frame.groupby("group")["year"].diff()
        if (steps > 0.5).any() and (steps < 0.25).any():
            how = "a column of years" if column.dates is not None else repr(column.name)
            table.warn(
                f"a site's visits differ by years or sessions in `{column.name}`, but are read as "
                f"one season. Give {how} as `seasons=`, or `seasons=False` for one season."
            )
            break
    if not visits and not reading.is_given("visit", "species"):
        _species_as_visits(reading, group.to_numpy())


def _species_as_visits(reading: Reading, group: np.ndarray) -> None:
    """Warn if rows that are read as visits share a date, and differ in some label."""
    dates = [c for c in reading.leftovers if c.dates is not None or _as_ranks(c) is not None]
    labels = [c for c in reading.leftovers if c not in dates and c.has_words]
    for when in dates:
        if not _varies(when.codes, group) or 2 * _repeats(group, when.codes) < len(group):
            continue
        for column in labels:
            is_shared = 2 * len(column.texts) <= len(group)
            if is_shared and not _repeats(group, when.codes, column.codes):
                reading.table.warn(
                    f"each row is read as a visit, but rows with the same `{when.name}` differ in "
                    f"`{column.name}`. Give `visit={when.name!r}` and `species={column.name!r}` "
                    "if that is what they are, or `visit=False`."
                )
                return
