"""Surveys of sites from a file or a data frame."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._limits import check_size, within_memory
from ecojax.data._spelling import HISTORY_NAMES
from ecojax.data._surveys import Surveys, season_slots
from ecojax.data._values import as_list, brief
from ecojax.data.readers._doubts import announce, confirm
from ecojax.data.readers._reading import Reading
from ecojax.data.readers._suitability import refuse_coordinates
from ecojax.data.readers.layouts import _esurge
from ecojax.data.readers.layouts._codes import (
    looks_like_histories,
    read_amounts,
    split_histories,
)
from ecojax.data.readers.layouts._counts import mark_counts, named_counts, read_counts
from ecojax.data.readers.layouts._covariates import by_row, read_covariates
from ecojax.data.readers.layouts._periods import timeline_as_ordered, wrap
from ecojax.data.readers.layouts._series import (
    Series,
    chosen,
    find_records,
    leave_out_rest,
    prefixed,
    settle_order,
)
from ecojax.data.readers.layouts._spacing import Schedule, uneven_seasons
from ecojax.data.readers.layouts._visits import Keys, lay_out, split_seasons, usual_visit
from ecojax.data.readers.tables._column import Column, Style
from ecojax.data.readers.tables._table import Table, read_table


@within_memory
def read_surveys(
    source: Any,
    *,
    response: Any = None,
    seasons: Any = None,
    unsurveyed: Any = None,
    digits: int | None = None,
    site: str | int | None = None,
    visit: str | int | None = None,
    species: str | int | None = None,
    count: Any = None,
    groups: Any = None,
    covariates: Any = None,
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
) -> Surveys:
    """Read detections or counts at sites, from a wide or a long table or a MARK file.

    Print the result to see what was understood. The options from `factors` on are those of
    `read_captures`.

    Args:
        source: A path, a file object or a data frame.
        response: The prefix of a wide table's visits (y.1, y.2, ...), a list of their columns,
            or the one column of a long table. By default, "y".
        seasons: Their number, a list of their lengths, the column or columns that hold them, or
            False for none.
        unsurveyed: The labels of seasons without a survey, or of visits if there are no seasons.
            They are inserted as NaN. For records without labels, their positions from 1.
        digits: How many digits each count has in strings of records: 2 for MARK's 0312.
        site: The column that identifies the site.
        visit: The column of a long table that numbers or dates the visits. Without one, a site's
            rows are its visits in order.
        species: The column that names the species.
        count: The column that counts the sites with a row's record.
        groups: The labels of a MARK file's count columns, or their number.
        covariates: Without a header, names for the remaining columns. With one, those to keep.
        blank: What an empty cell means, or a species without a row on a visit: 0 or "NA".

    >>> import io
    >>> table = "site,visit,y\\nA,1,0\\nA,2,3\\nB,1,1\\n"
    >>> read_surveys(io.StringIO(table)).y.tolist()
    [[0.0, 3.0], [1.0, nan]]
    """
    options = dict(locals())
    style = Style(encoding, sheet, separator, header, decimal, dayfirst, na_values, factors)
    style.match_case = match_case
    table = read_table(source, style)
    if digits is not None and digits not in (1, 2, 3):
        raise ValueError(f"`digits` must be 1, 2 or 3, not {digits!r}.")
    counts = named_counts(table, count)
    keys = Keys(
        table.pick(site, "site"), table.pick(species, "species"), [], table.pick(visit, "visit")
    )
    lengths = None if seasons is False else seasons
    if as_list(seasons) and all(isinstance(name, str) for name in as_list(seasons)):
        keys.season, lengths = table.pick_several(seasons, "seasons"), None
    found = _response(table, "y" if response is None else response, covariates)
    table.take(*(found.columns if isinstance(found, Series) else [found]))
    keys.site = keys.site or table.pick(site, "site", "site", "site_id")
    keys.species = keys.species or table.pick(species, "species", "species")
    is_strings = isinstance(found, Column) and (digits is not None or _is_strings(table, found))
    if digits is not None and (keys.visit or not is_strings):
        raise table.error("`digits=` is for records that are one string a site, as in MARK.")
    if isinstance(found, Column) and (keys.visit or not is_strings):
        if counts or groups is not None:
            raise table.error("a long table takes no `count=` or `groups=`. Is it the `response=`?")
        reading = _read_long(table, found, keys, lengths, options)
    elif keys.visit:
        raise table.error("`visit=` is for a long table, whose `response=` is one column.")
    else:
        if table.layout == "esurge":
            counts = _esurge.counts(table) if count is None else counts
            _esurge.rename(table)
        elif count is None and isinstance(found, Column):
            counts = _usual_counts(table, found, groups, covariates)
        reading = _read_wide(table, found, keys, counts, lengths, options)
    confirm(reading)
    has_seasons = reading.arguments["y"].ndim == 3
    arguments = reading.schedule.insert(reading.arguments, "seasons" if has_seasons else "visits")
    if has_seasons and lengths is None:
        _check_seasons(table, reading, keys)
    return announce(Surveys(**arguments), table)


def _check_seasons(table: Table, reading: Reading, keys: Keys) -> None:
    """Refuse seasons whose numbers are uneven, and warn of those whose names are."""
    way_out = "number them 1, 2, ... in a column for `seasons=`"
    if isinstance(reading.records, Series) and not keys.season:
        lengths = Counter(season for season, _ in reading.records.labels).values()
        way_out = f"give `seasons={list(lengths)}`"
    seasons = reading.schedule.labels
    if text := uneven_seasons(seasons, way_out):
        table.doubt(text, refuse=all(isinstance(value, int) for value in seasons))


def _schedule(table: Table, arguments: dict[str, Any], unsurveyed: Any) -> Schedule:
    """A long table's seasons, or its visits if it has none, with those that were not surveyed."""
    y, source = arguments["y"], table.origin.source
    own = arguments.get("seasons" if y.ndim == 3 else "visits")
    if own is None:
        return Schedule.of(source, range(1, y.shape[1] + 1), unsurveyed, numbered=True)
    return Schedule.of(source, own, unsurveyed)


def _read_long(
    table: Table, column: Column, keys: Keys, lengths: Any, options: dict[str, Any]
) -> Reading:
    """The table as one with a row for each visit."""
    keys.visit = keys.visit or table.pick(options["visit"], "visit", "visit")
    if options["seasons"] is None:
        keys.season = table.pick_several(None, "seasons", "season")
    if keys.visit is None and options["visit"] is None:
        keys.visit = usual_visit(table, keys)
    if options["response"] is None:
        refuse_coordinates(table, column, keys.site)
    values = read_amounts(column, options["blank"])[:, None]
    variables = by_row(read_covariates(table, options["covariates"]), 2)
    arguments = lay_out(table, keys, values, variables, options["blank"])
    if lengths is not None:
        arguments = split_seasons(table, arguments, lengths)
    schedule = _schedule(table, arguments, options["unsurveyed"])
    return Reading(
        table,
        "surveys",
        options,
        arguments,
        schedule,
        values,
        records=column,
        cells=column,
        unit=keys.site,
        keys=[key for key in keys.columns if key is not keys.site],
        is_long=True,
    )


def _is_strings(table: Table, column: Column) -> bool:
    named = column.name.casefold() in HISTORY_NAMES
    unnamed = table.layout != "header" and len(table.columns) == 1
    padded = looks_like_histories(column) and len(set(map(len, column.known))) == 1
    return table.layout in ("mark", "esurge") or named or unnamed or padded


def _usual_counts(table: Table, history: Column, groups: Any, covariates: Any) -> list[Column]:
    if table.layout == "header":
        return [column] if (column := table.pick(None, "count", "freq")) else []
    if table.layout == "bare" and groups is None and covariates is None and table.free:
        raise table.error(
            "there is no header. Give the column that counts sites as `count=`, or `count=False`."
        )
    return mark_counts(table, history, groups, covariates)


def _response(table: Table, response: Any, covariates: Any) -> Series | Column:
    if table.layout == "mark":
        return table.columns[0]
    if not isinstance(response, str | int | np.integer):
        return chosen(table, response, "response", pairs=True)
    default = isinstance(response, str) and response == "y"
    if default and table.layout == "esurge":
        return _esurge.histories(table)
    if default and table.layout == "bare":
        return _bare(table, covariates)
    series = prefixed(table, response, pairs=True)
    single = table.named(str(response))
    if series and (len(series.columns) > 1 or not single):  # A lone y beside these is a coordinate.
        return series
    if default and not single:
        if len(strings := table.named(*HISTORY_NAMES)) == 1:
            return strings[0]
        runs = [s.span for s in find_records(table.free, pairs=True) if len(s.columns) > 1]
        raise table.error(
            "there are no columns y.1, y.2, ... and no column y. Give the prefix or the list of "
            "the visits' columns, or a long table's one column, as `response=`. The columns are: "
            f"{brief(runs or [column.name for column in table.columns], 20)}."
        )
    return table.find(response, "response")


def _bare(table: Table, covariates: Any) -> Series | Column:
    """Without a header, every column is a visit, unless the first or last is unlike one."""
    columns = table.free[: max(len(table.free) - len(as_list(covariates)), 0)]
    if columns and (len(table.columns) == 1 or looks_like_histories(columns[0])):
        return columns[0]
    if len(columns) > 1 and (first := columns[0]).parsed.is_word.all() and len(first.known) > 1:
        columns = columns[1:]
    tops = [np.fmax.reduce(column.parsed.numbers) for column in columns]
    ids = (
        len(columns) > 1
        and len(columns[0].codes) > 2
        and (np.diff(columns[0].numbers(strict=False)) == 1).all()
    )
    if not columns or ids or (len(tops) > 2 and max(tops[0], tops[-1]) > 10 * max(1, *tops[1:-1])):
        raise table.error(
            "there is no header, and not every column looks like a visit. List the visits' "
            "columns by index, as in `response=[1, 2, 3]`."
        )
    return Series("", columns, list(range(1, len(columns) + 1)))


def _read_wide(
    table: Table,
    found: Series | Column,
    keys: Keys,
    counts: list[Column],
    lengths: Any,
    options: dict[str, Any],
) -> Reading:
    """The table as one with a column for each visit."""
    size, source = len(table.origin.numbers), table.origin.source
    if isinstance(found, Series):
        check_size(source, size, len(found.columns), "visits")
        cells, marks = Column.stack(found.prefix or "response", found.columns), found.labels
        every = leave_out_rest(table, found)
        settle_order(table, found, "response")
        table.note(f"{found.span} as the visits")
    else:
        cells = split_histories(found, int(options["digits"] or 1))
        marks = every = list(range(1, len(cells.codes) // size + 1))
    y = read_amounts(cells, options["blank"]).reshape(size, -1)
    is_flat = options["seasons"] is False
    slots, seasons, visits = _slots(table, marks, lengths, is_flat, as_list(options["response"]))
    is_numbered = isinstance(found, Column) or (table.layout != "header" and marks[0] == 1)
    is_numbered = is_numbered or (slots is not None and visits is None)
    unsurveyed = None if keys.season else options["unsurveyed"]
    schedule = Schedule.of(source, seasons or visits, unsurveyed, numbered=is_numbered)
    counted = read_counts(table, counts, options["groups"])
    check_size(
        source,
        len(counted.rows),
        len(marks) if slots is None else slots[0].max() * slots[1].max(),
        "visits",
    )

    def place(values: np.ndarray) -> np.ndarray:
        if slots is None:
            return values
        grid = np.full((len(values), slots[0].max() + 1, slots[1].max() + 1), np.nan)
        grid[:, *slots] = values
        return grid

    def arrange(series: Series, grid: Callable[[list[Column]], Covariate]) -> Covariate | None:
        by_label = dict(zip(series.labels, series.columns, strict=True))
        has_more = not schedule.in_file.all() and set(marks) <= set(series.labels)
        if (has_more and not is_numbered) or set(series.labels) in (set(marks), set(every)):
            value = grid([by_label[mark] for mark in marks])
        elif (
            len(by_label) == len(marks)
            and series.kind not in ("period", "winter")
            and _counts_from_one(series.labels, marks)
            and _is_run(series.labels)
        ):
            value = grid(series.columns)
        else:
            spans = seasons is not None and schedule.spans(series.labels)
            return _by_season(series, grid, list(schedule.labels) if spans else seasons)
        return Covariate(place(value.values), value.levels)

    variables = keys.variables() | read_covariates(table, options["covariates"], arrange)
    if keys.season:
        if counts or slots is not None:
            raise table.error("with `seasons=` as a column, each row is one site in one season.")
        arguments = lay_out(table, keys, y, by_row(variables, 2), options["blank"])
        arguments["visits"] = visits
        schedule = _schedule(table, arguments, options["unsurveyed"])
    else:
        rank = 2 if slots is None else 3
        _note_repeats(table, keys)
        variables = counted.join(table, by_row(variables, rank, counted.of))
        arguments = {
            "y": counted.of(place(y)),
            "counts": counted.counts,
            "covariates": by_row(variables, rank),
            "seasons": seasons,
            "visits": visits,
            "_origin": table.origin.take(counted.rows),
        }
    others = [key for key in keys.columns if key is not keys.site]
    return Reading(
        table, "surveys", options, arguments, schedule, y, found, cells, counts, keys.site, others
    )


def _counts_from_one(*runs: list[Any]) -> bool:
    return any(run == list(range(1, len(run) + 1)) for run in runs)


def _is_run(labels: list[Any]) -> bool:
    """Whether labels could be those of visits, as the numbers in bio1, bio4, bio12 cannot."""
    return not isinstance(labels[0], int) or labels[-1] - labels[0] == len(labels) - 1


def _note_repeats(table: Table, keys: Keys) -> None:
    if keys.site:
        pairs = keys.site.codes.astype(np.int64) * len(keys.site.codes)
        pairs += keys.species.codes if keys.species else 0
        if repeats := len(pairs) - len(np.unique(pairs)):
            table.note(f"{repeats:,} rows that repeat a site as sites of their own")


def _slots(
    table: Table, marks: list[Any], lengths: Any, is_flat: bool, response: list[Any]
) -> tuple[Any, list[Any] | None, Any]:
    """The season and visit of each column, if there are seasons, and the labels of both."""
    mask = None if lengths is None else season_slots(lengths, len(marks), table.origin.source)
    if isinstance(marks[0], tuple):
        major, names = pd.factorize(np.array([season for season, _ in marks], object))
        minor, visits = pd.factorize(np.array([visit for _, visit in marks]))
        if not all(np.diff(minor)[np.diff(major) == 0] > 0) or not wrap(visits.tolist()):
            visits, minor = np.unique(visits[minor], return_inverse=True)
        agrees = mask is None or np.bincount(major).tolist() == mask.sum(1).tolist()
        if agrees and not is_flat:
            return (major, minor), names.tolist(), visits.tolist()
        marks = [f"{season}_{visit}" for season, visit in marks]
        line = timeline_as_ordered(marks)
        if not is_flat and len(response) < 2 and (line is None or line.unit == "session"):
            raise table.error(f"`seasons=` disagrees with the columns, which show {brief(names)}.")
    if mask is None:
        return None, None, marks
    return np.nonzero(mask), list(range(1, len(mask) + 1)), None


def _by_season(
    series: Series, grid: Callable[[list[Column]], Covariate], seasons: list[Any] | None
) -> Covariate | None:
    """A series with a column for each season, or for each but the last."""
    if seasons is None or len(series.labels) not in (len(seasons), len(seasons) - 1):
        return None
    if series.kind in ("period", "winter") and series.labels != seasons[: len(series.labels)]:
        return None
    whole = len(series.labels) == len(seasons)
    if not whole and series.labels != seasons[:-1] and not _counts_from_one(series.labels):
        return None
    value = grid(series.columns)
    values = np.pad(value.values, ((0, 0), (0, 1 - whole)), constant_values=np.nan)
    return Covariate(values[..., None], value.levels)
