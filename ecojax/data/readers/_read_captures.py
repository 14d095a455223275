"""Capture histories from a file or a data frame."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ecojax.data._captures import Captures
from ecojax.data._covariate import Covariate
from ecojax.data._limits import check_size, within_memory
from ecojax.data._values import labels, listed
from ecojax.data.readers._doubts import announce, confirm
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.layouts import _esurge
from ecojax.data.readers.layouts._codes import read_states, split_histories, truths
from ecojax.data.readers.layouts._counts import group_labels, mark_counts, named_counts, read_counts
from ecojax.data.readers.layouts._covariates import by_row, read_covariates
from ecojax.data.readers.layouts._histories import find_histories, unnamed_histories
from ecojax.data.readers.layouts._log import is_log, read_log
from ecojax.data.readers.layouts._series import Series, leave_out_rest, settle_order
from ecojax.data.readers.layouts._spacing import Schedule, check_occasions
from ecojax.data.readers.tables._column import Column, Style
from ecojax.data.readers.tables._table import Table, read_table

_COUNT_NAMES = ("freq", "frequency", "count", "counts")
_DOUBTFUL_NAMES = ("n", "number", "num", "total", "effectif", "n_animals", "individuals")


@within_memory
def read_captures(
    source: Any,
    *,
    history: Any = None,
    count: Any = None,
    groups: Any = None,
    covariates: Any = None,
    intervals: Any = None,
    initial_age: Any = None,
    animal: str | int | None = None,
    occasion: Any = None,
    state: str | int | None = None,
    lost: str | int | None = None,
    occasions: Any = None,
    unsurveyed: Any = None,
    states: Any = None,
    blank: int | str | None = None,
    factors: Any = None,
    na_values: Any = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    match_case: bool = False,
) -> Captures:
    """Read capture histories: as strings, as a column an occasion, or as a log of captures.

    Print the result to see what was understood. A file that could mean two things raises a
    ValueError, or gives a warning, that names the option to give. Columns are given by name or by
    Python index.

    Args:
        source: A path, a file object or a data frame. A file is delimited text, .xlsx, MARK's
            .inp or E-SURGE's headed format.
        history: The column of strings, or the prefix or list of the occasions' columns.
        count: The column that counts animals, a list of them for groups, or False for none. A
            negative count is a loss on capture.
        groups: The labels of the count columns, as in `{"sex": ["M", "F"]}`, or their number.
        covariates: Without a header, names for the remaining columns. With one, those to keep.
        intervals: The time between occasions, needed if their labels are unevenly spaced.
        initial_age: Age at marking: a number or a column.
        animal: The column of a log that identifies the animal.
        occasion: The column of a log that holds the occasion: numbers, dates or labels. A list
            such as `["year", "night"]` numbers the occasions within years or sessions.
        state: The column of a log that holds the state, or False for none.
        lost: The column that is true for a loss on capture, or False for none.
        occasions: The labels of all occasions, in order, those without captures included.
        unsurveyed: The labels of occasions without a survey, such as a missed year. They are
            inserted as NaN. For records without labels, their positions from 1.
        states: The codes of the states, in order.
        blank: What an empty cell of a history means: 0, or "NA" for not surveyed.
        factors: Columns to read as labels, though they hold numbers.
        na_values: Further spellings of a gap, such as -999.
        header: Whether the table has one.
        separator: The character between cells.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        encoding: That of a text file, such as "cp1251".
        sheet: The name or index of a workbook's sheet.
        match_case: Whether labels such as "a" and "A" differ.

    >>> import io
    >>> birds = read_captures(io.StringIO("ch,sex\\n0110,F\\n1001,M\\n"))
    >>> birds.y.tolist(), birds.covariates["sex"].tolist()
    ([[0.0, 1.0, 1.0, 0.0], [1.0, 0.0, 0.0, 1.0]], ['F', 'M'])
    """
    options = dict(locals())
    style = Style(
        encoding, sheet, separator, header, decimal, dayfirst, na_values, factors, match_case
    )
    table = read_table(source, style)
    removed = table.pick(lost, "lost", "lost", "lost_on_capture", "loss_on_capture")
    counts = named_counts(table, count)
    found = None
    if animal is None and occasion is None and (state is None or state is False):
        found = find_histories(table, history, count, covariates)
        if found is None and not is_log(table):
            found = unnamed_histories(table)
    elif history is not None:
        raise table.error("give `history=`, or the `animal=` and `occasion=` of a log, not both.")
    if found is not None:
        table.take(*(found.columns if isinstance(found, Series) else [found]))
        if count is None:
            counts = _usual_counts(table, found, groups, covariates)
        reading = _read_wide(table, found, counts, removed, options)
    elif counts or groups is not None:
        raise table.error("a log has a row for each capture, so it takes no `count=` or `groups=`.")
    else:
        reading = read_log(table, removed, options)
    confirm(reading)
    arguments = {"intervals": intervals} | reading.schedule.insert(reading.arguments, "occasions")
    if arguments["intervals"] is None:
        check_occasions(table.origin.source, arguments["occasions"], table.warn)
        arguments["intervals"] = 1
    if isinstance(initial_age, str):
        initial_age = _at_marking(table, arguments, initial_age, is_log=found is None)
    return announce(Captures(**arguments, initial_age=initial_age), table)


def _at_marking(table: Table, arguments: dict[str, Any], name: str, *, is_log: bool) -> Any:
    """Each animal's value of a covariate at its first capture, or else the covariate's name."""
    if name not in arguments["covariates"]:
        name = table.find(name, "initial_age").name
    y, value = arguments["y"], arguments["covariates"].get(name)
    if value is None or not (value.by_row or is_log):
        return name
    ages = value.at(np.arange(len(y)), (y > 0).argmax(1))
    if value.levels is None:
        return ages
    if any(isinstance(level, str | bool) for level in value.levels):
        return name
    # Groups and factors whose labels are numbers.
    return np.array([*value.levels, np.nan])[np.nan_to_num(ages, nan=-1).astype(int)]


def _usual_counts(
    table: Table, found: Series | Column, groups: Any, covariates: Any
) -> list[Column]:
    """The count columns, where `count=` does not name them."""
    if table.layout == "esurge":
        return _esurge.counts(table)
    if isinstance(found, Column) and table.layout != "header":
        if table.layout == "mark" or groups is not None:
            return mark_counts(table, found, groups, covariates)
        doubtful = [] if covariates is not None else table.free
    else:
        if column := table.pick(None, "count", *_COUNT_NAMES):
            return [column]
        for values in group_labels(groups).values():
            columns = table.named(*dict.fromkeys(map(str, values)))
            if len(set(columns)) == len(columns) == len(values):
                table.take(*columns)
                return columns
        doubtful = table.named(*_DOUBTFUL_NAMES)
    for column in doubtful:
        if column.known and all(re.fullmatch(r"-?\d+", text) for text in column.texts):
            key = column.name if table.layout == "header" else table.columns.index(column)
            raise table.error(
                f"column {key!r} could count animals or be a covariate. Give `count={key!r}` or "
                "`count=False`."
            )
    return []


def _read_wide(
    table: Table,
    found: Series | Column,
    counts: list[Column],
    lost: Column | None,
    options: dict[str, Any],
) -> Reading:
    """The table as one with a row for each history."""
    size = len(table.origin.numbers)
    if isinstance(found, Series):
        check_size(table.origin.source, size, len(found.columns))
        cells = Column.stack(found.prefix or "history", found.columns)
        own = ["_".join(map(str, v)) if isinstance(v, tuple) else v for v in found.labels]
        every = leave_out_rest(table, found, pairs=False)
        settle_order(table, found, "history")
        table.note(f"{found.span} as the occasions")
    else:
        cells = split_histories(found)
        own = every = list(range(1, len(cells.codes) // size + 1))
    if len(own) < 2:
        raise table.error("a history needs two occasions or more. Check `history=`.")
    codes, states = read_states(cells, options["states"], options["blank"])
    values = codes.reshape(size, -1)
    is_numbered = isinstance(found, Column) or (table.layout != "header" and own[0] == 1)
    schedule = _schedule(table, own, options, is_numbered)
    occasions = schedule.surveyed
    if table.layout == "esurge":
        lost = _esurge.rename(table) or lost
    counted = read_counts(table, counts, options["groups"])
    check_size(table.origin.source, len(counted.rows), len(own))
    marks = found.labels if isinstance(found, Series) else own

    def arrange(series: Series, grid: Callable[[list[Column]], Covariate]) -> Covariate | None:
        by_label = dict(zip(series.labels, series.columns, strict=True))
        if set(series.labels) == set(every) and set(marks) <= set(every):
            return grid([by_label[mark] for mark in marks])
        for known in (marks, list(occasions), list(range(1, len(own) + 1))):
            if series.labels in (known, known[:-1]):
                return grid(series.columns)
            if series.labels == known[1:]:
                value = grid(series.columns)
                padded = np.pad(value.values, ((0, 0), (1, 0)), constant_values=np.nan)
                return Covariate(padded, value.levels)
        if schedule.spans(series.labels):
            value = grid(series.columns)
            after = len(schedule.labels) - len(series.labels)
            padded = np.pad(value.values, ((0, 0), (0, after)), constant_values=np.nan)
            return Covariate(padded, value.levels)
        return None

    variables = read_covariates(table, options["covariates"], arrange, pairs=False)
    variables = by_row(variables, 2, counted.of)
    arguments = {
        "y": counted.of(values),
        "counts": counted.counts,
        "covariates": by_row(counted.join(table, variables), 2),
        "occasions": occasions,
        "states": states,
        "lost": None if lost is None else truths(lost)[counted.rows],
        "_origin": table.origin.take(counted.rows),
    }
    return Reading(table, "captures", options, arguments, schedule, values, found, cells, counts)


def _schedule(table: Table, own: list[Any], options: dict[str, Any], is_numbered: bool) -> Schedule:
    """The occasions of a wide table. `occasions=` may list the unsurveyed ones too, or not."""
    source, given, unsurveyed = table.origin.source, options["occasions"], options["unsurveyed"]
    if given is None:
        own = list(labels(own, len(own), "occasions"))
        return Schedule.of(source, own, unsurveyed, numbered=is_numbered)
    given = listed(given, "occasions")
    if len(given) > len(own):
        whole = Schedule.of(source, labels(given, len(given), "occasions"), unsurveyed)
        if (~whole.unsurveyed).sum() == len(own):
            return Schedule(whole.labels, ~whole.unsurveyed, whole.unsurveyed)
    return Schedule.of(source, labels(given, len(own), "occasions"), unsurveyed)
