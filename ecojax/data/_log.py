"""A log with a row for each capture."""

from typing import Any

import numpy as np

from ecojax.data._codes import looks_like_histories, read_states, truths
from ecojax.data._column import Column
from ecojax.data._covariate import Covariate
from ecojax.data._limits import check_size
from ecojax.data._long import first_seen, in_time, spread
from ecojax.data._series import read_covariates
from ecojax.data._spelling import spell
from ecojax.data._table import Table
from ecojax.data._values import Label, brief, label, listed

_ANIMALS = (
    "animal",
    "individual",
    "indiv",
    "ind",
    "ring",
    "tag",
    "pit_tag",
    "band",
    "bird",
    "fish",
)
ANIMAL_NAMES = (
    "id",
    *(name + end for name in _ANIMALS for end in ("", "id", "_id", "_no", "_number", "_code")),
)
_TIMES = ("occasion", "occ", "year", "yr", "date", "session", "time", "week", "month", "day")
OCCASION_NAMES = (
    *(start + name for start in ("", "capture_", "trap_", "sampling_") for name in _TIMES),
    *("period", "season", "visit", "survey"),
)
_SEEN_NAMES = ("y", "seen", "detected", "detection", "detect", "caught", "captured", "observed")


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


def read_log(
    table: Table, animal: Any, occasion: Any, state: Any, lost: Column | None, **given: Any
) -> dict[str, Any]:
    """The arguments of `Captures`, with the animals in their order of appearance."""
    who = table.pick(animal, "animal", *ANIMAL_NAMES)
    usual = next((n for n in (("occasion",), _TIMES) if table.named(*n)), OCCASION_NAMES)
    when = table.pick(occasion, "occasion", *usual)
    if who is None or when is None:
        raise table.error("name the columns of a log of captures with `animal=` and `occasion=`.")
    ids, names = who.key()
    rows, first = first_seen(ids)
    times, occasions = _occasions(table, when, given["occasions"])
    shape = (len(first), len(occasions))
    check_size(table.origin.source, *shape)
    codes, states = _states(table, state, given["states"])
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
    for name, value in read_covariates(table, given["covariates"]).items():
        grid = spread(table, name, value, [rows, times], shape, [(0,), (1,), (0, 1)])
        if grid is None:
            table.note(f"without `{name}`, which differs within an animal's occasion")
        else:
            variables[name] = grid
    removed = np.zeros(len(first), bool)
    if lost is not None:
        flags = truths(lost)
        last = shape[1] - 1 - (y > 0)[:, ::-1].argmax(1)
        if (early := flags & (times < last[rows])).any():
            raise table.origin.error(early.argmax(), "this animal is lost, but is caught later.")
        removed[rows[flags]] = True
    return {
        "y": y,
        "covariates": variables,
        "occasions": occasions,
        "states": states,
        "lost": removed,
        "_origin": table.origin.laid_out(first, [rows, times], shape),
    }


def _states(table: Table, state: Any, states: Any) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Each row's code, from a column of states, one that says seen or not, or both."""
    column = table.pick(state, "state", "state", "stratum")
    codes, labels = np.ones(len(table.origin.numbers)), tuple(states or (1,))
    flags = [] if state is False else table.named(*_SEEN_NAMES)
    flags = [c for c in flags if {t.casefold() for t in c.known} <= _FLAGS][:1]
    if flags:
        table.take(*flags)
        table.note(f"column `{flags[0].name}` as seen or not (`state=False` ignores it)")
        codes = np.where(flags[0].gaps[flags[0].codes], np.nan, truths(flags[0]))
    if column is not None:
        values, labels = read_states(column, states, "NA", words=True)
        if (unknown := np.isnan(values) & (codes == 1)).any():
            raise table.origin.error(
                unknown.argmax(),
                f"this capture has no state in `{column.name}`. Fill it in, or give `state=False`.",
            )
        codes = np.where(codes == 1, values, codes)
    return codes, labels


_FLAGS = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "y", "n"}


def _occasions(table: Table, when: Column, given: Any) -> tuple[np.ndarray, tuple[Label, ...]]:
    if when.dates is not None:
        days = np.array([str(value.date()) if value else "" for value in when.dates], object)
        when = Column(when.name, days[when.codes], when.origin, when.style)
    times, found, evident = in_time(when)
    if given is None:
        if not evident:
            raise table.error(
                f"the order of the occasions in `{when.name}` ({brief(found)}) is not evident. "
                "List them in order with `occasions=`."
            )
        return times, found
    occasions = tuple(label(value) for value in listed(given, "occasions"))
    places = {spell(value).casefold(): place for place, value in enumerate(occasions)}
    by_text = np.array([places.get(text.casefold(), -1) for text in when.texts])[when.codes]
    by_label = np.array([places.get(spell(value).casefold(), -1) for value in found])[times]
    times = np.where(by_text < 0, by_label, by_text)
    outside = np.bincount(when.codes, times < 0) > 0
    when.refuse(outside, f"is not one of `occasions=` ({brief(occasions)}).")
    return times, occasions
