"""Reading a log of captures: a long table with a row for each capture of an animal."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._limits import check_size
from ecojax.data._spelling import spell
from ecojax.data._values import Label, brief, label, listed
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.layouts._codes import looks_like_histories, read_flags, read_states
from ecojax.data.readers.layouts._covariates import read_covariates
from ecojax.data.readers.layouts._grid import RecordArrays, first_seen, on_grid
from ecojax.data.readers.layouts._spacing import Schedule, intervals_of_sessions
from ecojax.data.readers.layouts._time_order import Times, read_times
from ecojax.data.readers.tables._column import Coded, Column
from ecojax.data.readers.tables._table import Table

_ANIMALS = "animal|individual|indiv|ind|ring|tag|pit_tag|band|bird|fish"
_ENDINGS = ("", "id", "_id", "_no", "_number", "_code")
ANIMAL_NAMES = ("id", *(name + end for name in _ANIMALS.split("|") for end in _ENDINGS))
_TIMES = ("occasion", "occ", "year", "yr", "date", "session", "time", "week", "month", "day")
OCCASION_NAMES = (
    *(start + name for start in ("", "capture_", "trap_", "sampling_") for name in _TIMES),
    *("period", "season", "visit", "survey"),
)
_SEEN_NAMES = ("y", "seen", "detected", "detection", "detect", "caught", "captured", "observed")
_SEEN_VALUES = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "y", "n"}


def is_log(table: Table) -> bool:
    """Whether columns name the animal and the occasion, and are not notes beside histories."""
    who, when = table.named(*ANIMAL_NAMES), table.named(*OCCASION_NAMES)
    if not who or not when:
        return False
    if any(len(column.texts) < len(column.codes) for column in who):
        return True
    rest = [column for column in table.free if column not in who + when]
    flags = sum(set(column.known) == {"0", "1"} for column in rest)
    return flags < 3 and not any(map(looks_like_histories, rest))


def read_log(table: Table, lost: Column | None) -> Reading:
    """Lay a log out as histories, with the animals in their order of appearance.

    `lost` is the column that marks a loss on capture, if there is one.
    """
    options = table.options
    who = table.pick(options["animal"], "animal", *ANIMAL_NAMES)
    usual = next((n for n in (("occasion",), _TIMES) if table.named(*n)), OCCASION_NAMES)
    when = table.pick_several(options["occasion"], "occasion", *usual)
    if who is None or not when:
        raise table.error("name the columns of a log of captures with `animal=` and `occasion=`.")
    ids, names = who.key()
    rows, first = first_seen(ids)
    found = _occasions(table, when, rows, options["occasions"])
    times, occasions = found.positions, found.labels
    shape = (len(first), len(occasions))
    check_size(table.source, *shape)
    codes, states, column = _states(table)
    y = np.zeros(shape)
    y[rows, times] = codes
    clash = (y[rows, times] != codes) & ~(np.isnan(codes) & np.isnan(y[rows, times]))
    if clash.any():
        row = clash.argmax()
        raise table.origin.error(
            row,
            f"animal {names[ids[row]]} has another row for occasion {occasions[times[row]]}, with "
            "a different state. Keep one of them.",
        )
    if repeats := len(rows) - len(np.unique(rows * shape[1] + times)):
        table.note(f"{repeats:,} repeat captures within an occasion, counted once")
    variables = {who.name: Covariate(ids[first, None].astype(float), names)}
    for name, value in read_covariates(table).items():
        grid = on_grid(table, name, value, [rows, times], shape, [(0,), (1,), (0, 1)])
        if grid is None:
            table.note(f"without `{name}`, which differs within an animal's occasion")
        else:
            variables[name] = grid
    removed = np.zeros(len(first), bool)
    if lost is not None:
        flags = read_flags(lost)
        last = shape[1] - 1 - (y > 0)[:, ::-1].argmax(1)
        if (early := flags & (times < last[rows])).any():
            raise table.origin.error(early.argmax(), "this animal is lost, but is caught later.")
        removed[rows[flags]] = True
    make_schedule = Schedule.of_sessions if found.is_nested else Schedule.of
    schedule = make_schedule(table.source, occasions, options["unsurveyed"])
    intervals = None
    if found.is_nested and options["intervals"] is None:
        intervals = intervals_of_sessions(table.source, schedule.labels)
        table.note("no time between the occasions of a session (`intervals=` gives it)")
    origin = table.origin.laid_out(first, [rows, times], shape, None)
    arrays = RecordArrays(
        y, variables, origin, occasions=occasions, states=states, lost=removed, intervals=intervals
    )
    reading = Reading(table, arrays, schedule, codes[:, None], column)
    return replace(reading, unit=who, keys=when, is_long=True, captures=(ids, times))


def _states(table: Table) -> tuple[np.ndarray, tuple[Label, ...], Column | None]:
    """Each row's code, the states, and their column. Another column may say seen or not."""
    state, states = table.options["state"], table.options["states"]
    column = table.pick(state, "state", "state", "stratum")
    codes, labels = np.ones(table.size), tuple(states or (1,))
    flags = [] if state is False else table.named(*_SEEN_NAMES)
    if seen := next((c for c in flags if set(map(str.casefold, c.known)) <= _SEEN_VALUES), None):
        table.take(seen)
        table.note(f"column `{seen.name}` as seen or not (`state=False` ignores it)")
        codes = np.where(seen.gaps[seen.codes], np.nan, read_flags(seen))
    if column is not None:
        values, labels = read_states(column, states, "NA", words=True)
        if (unknown := np.isnan(values) & (codes == 1)).any():
            raise table.origin.error(
                unknown.argmax(),
                f"this capture has no state in `{column.name}`. Fill it in, or give `state=False`.",
            )
        codes = np.where(codes == 1, values, codes)
    return codes, labels, column


def _occasions(table: Table, columns: list[Column], animals: np.ndarray, given: object) -> Times:
    """Each row's occasion, among those in the file or those that `occasions=` lists."""
    columns = [_without_clock(column) for column in columns]
    found = read_times(table, columns, animals)
    names = " and ".join(f"`{column.name}`" for column in columns)
    if given is None:
        if not found.evident:
            raise table.error(
                f"the order of the occasions in {names} ({brief(found.labels)}) is not evident. "
                "List them in order with `occasions=`."
            )
        if found.doubt:
            table.warn(f"{found.doubt}. List the occasions in order with `occasions=`.")
        if found.is_nested and (skipped := _skipped(found.labels)):
            table.warn(
                f"nothing was caught on the occasions {brief(skipped)}, which are left out. If "
                "they were surveyed, list all the occasions in `occasions=`."
            )
        return found
    occasions = tuple(label(value) for value in listed(given, "occasions"))
    places = {spell(value).casefold(): place for place, value in enumerate(occasions)}
    by_label = [places.get(spell(value).casefold(), -1) for value in found.labels]
    times = np.array(by_label)[found.positions]
    cells = Coded(found.positions, [*map(str, found.labels)])
    when = Column(names[1:-1], cells, table.origin, table.style)
    if len(columns) == 1:
        when = columns[0]
        by_text = np.array([places.get(text.casefold(), -1) for text in when.texts])[when.codes]
        times = np.where(by_text < 0, times, by_text)
    outside = np.bincount(when.codes, times < 0) > 0
    when.refuse(outside, f"is not one of `occasions=` ({brief(occasions)}).")
    return Times(times, occasions, is_nested=found.is_nested)


def _without_clock(column: Column) -> Column:
    """A column of dates without their times of day. Any other column as it is."""
    if column.dates is None:
        return column
    days = np.array([str(value.date()) if value else "" for value in column.dates], object)
    return Column(column.name, days[column.codes], column.origin, column.style)


def _skipped(occasions: tuple[Label, ...]) -> list[str]:
    """The numbers that are missing between those of one session, as 2_2 is from 2_1, 2_3."""
    pairs = [str(value).rsplit("_", 1) for value in occasions]
    return [
        f"{session}_{number}"
        for (session, start), (other, end) in pairwise(pairs)
        if session == other and start.isdigit() and end.isdigit()
        for number in range(int(start) + 1, min(int(end), int(start) + 20))
    ]
