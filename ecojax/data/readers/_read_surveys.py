"""`read_surveys`: detections or counts at sites, from a file or a data frame.

The source is read into a `Table`, whose columns are given roles as a wide or a long table. That
reading is checked for doubts before `Surveys` is built from it.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._limits import check_size, within_memory
from ecojax.data._records import amount
from ecojax.data._spelling import HISTORY_NAMES
from ecojax.data._values import Label, as_list, brief, switch
from ecojax.data.kinds._detection_times import SEARCH_TIME, DetectionTimes
from ecojax.data.kinds._surveys import Surveys, season_slots
from ecojax.data.readers._doubts import check_reading, refuse_coordinates, report_doubts
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.layouts import _wide
from ecojax.data.readers.layouts._codes import blank_value, looks_like_whole_histories, read_amounts
from ecojax.data.readers.layouts._counts import Groups, mark_counts, named_counts, read_counts
from ecojax.data.readers.layouts._covariates import ReadGrid, padded, read_covariates
from ecojax.data.readers.layouts._grid import RecordArrays, duplicated
from ecojax.data.readers.layouts._periods import cycle_length, timeline_as_ordered
from ecojax.data.readers.layouts._search_times import read_search_times
from ecojax.data.readers.layouts._series import Series
from ecojax.data.readers.layouts._spacing import Schedule, uneven_seasons
from ecojax.data.readers.layouts._stack import stack_seasons
from ecojax.data.readers.layouts._visits import SurveyKeys, lay_out, split_seasons, usual_visit
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Columns, Table, TableSource, table_for


@within_memory
def read_surveys(
    source: TableSource,
    *,
    response: Columns | slice | None = None,
    seasons: Columns | None = None,
    stack: bool = False,
    detections: bool = False,
    search_time: float | str | Sequence[str] | None = None,
    not_found: float | str | None = None,
    unsurveyed: object = None,
    digits: int | None = None,
    site: str | int | None = None,
    visit: str | int | None = None,
    species: str | int | None = None,
    count: Columns | None = None,
    groups: Groups | None = None,
    covariates: Columns | None = None,
    blank: int | str | None = None,
    factors: str | Iterable[str] | None = None,
    na_values: object = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    object_name: str | None = None,
    axes: Iterable[str] | None = None,
    match_case: bool = False,
) -> Surveys:
    r"""Read detections or counts at sites, from a wide or a long table or a MARK file.

    Print the result to see what was understood. A file that could mean two things raises a
    ValueError, or gives a warning, that names the option to give. An option that you give is not
    doubted. Columns are given by name, in any letter case, or by Python index. `docs/data.md` shows
    the layouts.

    Parameters
    ----------
    source : path, file object, data frame, DataArray or Dataset
        A frame is of pandas, polars or pyarrow. A file is delimited text, .xlsx, Parquet, R's .rds
        or .RData, MARK's .inp, PRESENCE's .pao or E-SURGE's headed format, and may be compressed.
        One of R's files may also hold an array, an unmarkedFrame or a list as spOccupancy takes it.
    response : str, int, list or slice, optional
        The prefix of a wide table's visits (y.1, y.2, ..., or by season y.2001.1, ...), a list of
        their columns in order, or the one column of a long table. By default "y".
    seasons : int, list, str or False, optional
        Their number, a list of their lengths, the column or columns that hold them, or False for
        none. By default they come from the names of a wide table's columns, or from a long table's
        column `season`.
    stack : bool, default False
        Whether each site and season becomes a row of its own, for a single-season model. Those
        without a survey are left out, and the seasons need not be evenly spaced. A column `season`
        or `year` gives them, unless `seasons` says otherwise. The covariates keep the site and the
        year, and gain the factor `season`.
    detections : bool, default False
        Whether to cut counts to detections, so that any count above 0 is 1.
    search_time : float, str or list of str, optional
        For records that are times to the first detection, the length of each search in their unit:
        one number, a column, or the prefix or the list of a column for each visit. The result is
        then `DetectionTimes`.
    not_found : str or float, optional
        With `search_time`, what marks a search without a detection: "NA" for a gap beside a search
        time above 0, "end" for a time equal to that, as in unmarked, or a value such as 0 or
        "never". "inf" always does. By default a gap does if each visit has its own search time, and
        a file that leaves a doubt is refused.
    unsurveyed : list, optional
        The labels of seasons without a survey, or of visits if there are no seasons. They are
        inserted as NaN. Records without labels take positions from 1, counted with the new ones.
        One that the file does have must hold no detection.
    digits : {1, 2, 3}, optional
        How many digits each count has in strings of records. With 2, MARK's 0312 is 3 and 12.
    site : str or int, optional
        The column that identifies the site, by default `site`.
    visit : str, int or False, optional
        The column of a long table that numbers or dates the visits, by default `visit`, `survey`,
        `rep` or `occasion`. Visits numbered 1, 2, ... keep their places, and dates and day numbers
        are put in order within each site. Without one, a site's rows are its visits in order.
    species : str or int, optional
        The column that names the species, by default `species`. The result then has a row for each
        site and species.
    count : str, int, list or False, optional
        The column that counts the sites with a row's record, a list of them for groups, or False
        for none.
    groups : mapping or int, optional
        The labels of a MARK file's count columns, as in ``{"habitat": ["wood", "field"]}``, or
        their number.
    covariates : list, optional
        With a header, the columns to keep as covariates, by default all. Without one, names for the
        remaining columns. Numbered columns such as wind.1, wind.2, ... make one covariate that
        varies over time.
    blank : 0 or "NA", optional
        What an empty cell means, or a species without a row on a visit: not detected, or not
        surveyed.
    factors : str or list of str, optional
        Columns to read as labels, though they hold numbers. Text is always a factor.
    na_values : list, optional
        Further spellings of a gap, such as ``[-999]``, beside an empty cell, NA, n/a, NaN, null,
        missing, ".", "-" and "?". With ``[]``, such an outlier is a real number, and only an empty
        cell or NA is a gap in the columns of `factors`.
    header : bool, optional
        Whether the table has a row of names. By default that is detected.
    separator : str, optional
        The character between cells. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark, needed if a number such as 1,234 leaves a doubt.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, needed if no date shows it.
    encoding : str, optional
        That of a text file, such as "cp1251". UTF-8, UTF-16 and Western code pages need none.
    sheet : str or int, optional
        The name or index of a workbook's sheet.
    object_name : str, optional
        The object to read from an .RData file that has several, or from a list, as in "study$y".
        For a Dataset, the variable with the records, by default `y`.
    axes : list of str, optional
        What the axes of an array count, in their order, where their names do not say: "site" and
        "visit", and any of "species" and "season".
    match_case : bool, default False
        Whether labels that differ only in letter case differ, as the genotypes AA and Aa do.

    Returns
    -------
    Surveys
        The records and their covariates. A column of a long table that is constant within each site
        is a site covariate. Dates become days since 1970-01-01, and times of day become hours since
        midnight.

    Examples
    --------
    >>> import ecojax as ej
    >>> ej.datasets.occupancy().table.to_csv("newts.csv", index=False)
    >>> ponds = ej.read_surveys("newts.csv")
    >>> ponds.y.shape, ponds.covariate_names
    ((250, 4), ('site', 'forest', 'fish', 'depth', 'temperature'))

    A long table of counts, as detections with a row for each site and year:

    >>> import io
    >>> table = "site,year,visit,y\nA,2020,1,0\nA,2020,2,3\nA,2021,1,2\nB,2021,2,0\n"
    >>> stacked = ej.read_surveys(io.StringIO(table), stack=True, detections=True)
    >>> stacked.y.tolist(), stacked.covariates["season"].tolist()
    ([[0.0, 1.0], [1.0, nan], [nan, 0.0]], [2020, 2021, 2021])
    """
    table = table_for(dict(locals()), "surveys")
    if digits is not None and digits not in (1, 2, 3):
        raise ValueError(f"`digits` must be 1, 2 or 3, not {digits!r}.")
    switch("stack", stack)
    switch("detections", detections)
    _check_times_options(table)
    counts = named_counts(table, count)
    keys = SurveyKeys(
        table.pick(site, "site"), table.pick(species, "species"), [], table.pick(visit, "visit")
    )
    if as_list(seasons) and all(isinstance(name, str) for name in as_list(seasons)):
        keys.season = table.pick_several(seasons, "seasons")
    elif seasons is not False:
        keys.lengths = seasons
    found = _wide.find_response(table, "y" if response is None else response)
    table.take(*(found.columns if isinstance(found, Series) else [found]))
    keys.site = keys.site or table.pick(site, "site", "site", "site_id")
    keys.species = keys.species or table.pick(species, "species", "species")
    has_seasons = isinstance(found, Series) and isinstance(found.labels[0], tuple)
    if stack and seasons is None and not has_seasons:
        keys.season = table.pick_several(None, "seasons", "season", "year", "yr")
    is_strings = isinstance(found, Column) and (digits is not None or _is_strings(table, found))
    is_strings = is_strings and search_time is None
    if digits is not None and (keys.visit or not is_strings):
        raise table.error("`digits=` is for records that are one string a site, as in MARK.")
    if isinstance(found, Column) and (keys.visit or not is_strings):
        if counts or groups is not None:
            raise table.error("a long table takes no `count=` or `groups=`. Is it the `response=`?")
        reading = _read_long(table, found, keys)
    elif keys.visit:
        raise table.error("`visit=` is for a long table, whose `response=` is one column.")
    else:
        if table.layout == "esurge":
            counts = _wide.esurge_counts(table) if count is None else counts
            _wide.esurge_rename(table)
        elif count is None and table.declared and table.declared.count:
            counts = table.take(table.declared.count)
        elif count is None and isinstance(found, Column):
            counts = _usual_counts(table, found)
        reading = _read_wide(table, found, keys, counts)
    check_reading(reading if search_time is None else _without_times(reading))
    arrays = reading.schedule.insert(reading.arrays)
    if stack:
        arrays = stack_seasons(table, arrays)
    elif arrays.y.ndim == 3 and keys.lengths is None:
        _check_seasons(table, reading, keys)
    if search_time is not None and not detections:
        if arrays.y.ndim == 3:
            raise table.error("times to detection have one season. Give `stack=True`.")
        times = arrays.build(DetectionTimes, search_time=SEARCH_TIME, not_found="inf")
        return report_doubts(times, table)
    if search_time is not None:
        arrays = replace(arrays, y=_as_detections(arrays.y))
    if detections and (cut := int(np.count_nonzero(arrays.y > 1))):
        arrays = replace(arrays, y=np.minimum(arrays.y, 1))
        table.note(f"{amount(cut, 'count')} above 1 as 1")
    return report_doubts(arrays.build(Surveys), table)


def _check_times_options(table: Table) -> None:
    """Refuse the options that do not go with `search_time`, or that need it."""
    options = table.options
    if options["search_time"] is None:
        if options["not_found"] is not None:
            raise ValueError("`not_found` is for times to detection. Give their `search_time` too.")
    elif options["digits"] is not None or blank_value(options["blank"]) == 0:
        raise ValueError(
            "`digits` and `blank=0` are for counts. For times, say what marks a search without a "
            "detection with `not_found`."
        )
    elif table.layout in ("mark", "esurge"):
        raise table.error("this file has strings of records, which cannot be times to detection.")


def _read_values(table: Table, cells: Column) -> tuple[np.ndarray, np.ndarray | None]:
    """The records with a row for each of the table's, and for times the searches' lengths."""
    if table.options["search_time"] is not None:
        return read_search_times(table, cells)
    return read_amounts(cells, table.options["blank"]).reshape(table.size, -1), None


def _as_detections(times: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(times), np.nan, np.isfinite(times))


def _without_times(reading: Reading) -> Reading:
    """A reading of times as the checks of counts can take it, with 0 for no detection."""
    return replace(
        reading, values=np.where(np.isinf(reading.values), 0, reading.values), cells=None
    )


def _check_seasons(table: Table, reading: Reading, keys: SurveyKeys) -> None:
    """Refuse seasons whose numbers are uneven, and warn of those whose names are."""
    way_out = "number them 1, 2, ... in a column for `seasons=`"
    if isinstance(reading.records, Series) and not keys.season:
        lengths = Counter(season for season, _ in reading.records.labels).values()
        way_out = f"give `seasons={list(lengths)}`"
    seasons = reading.schedule.labels
    if text := uneven_seasons(seasons, way_out):
        table.doubt(text, refuse=all(isinstance(value, int) for value in seasons))


def _schedule(arrays: RecordArrays, unsurveyed: object) -> Schedule:
    """A long table's seasons, or its visits if it has none, with those that were not surveyed."""
    own = arrays.seasons if arrays.y.ndim == 3 else arrays.visits
    labels = own or range(1, arrays.y.shape[1] + 1)
    return Schedule.of(arrays.origin.source, labels, unsurveyed, numbered=own is None)


def _read_long(table: Table, column: Column, keys: SurveyKeys) -> Reading:
    """Read a table with a row for each visit."""
    keys.visit = keys.visit or table.pick(table.options["visit"], "visit", "visit")
    if table.options["seasons"] is None and not keys.season:
        keys.season = table.pick_several(None, "seasons", "season")
    if keys.visit is None and table.options["visit"] is None:
        keys.visit = usual_visit(table, keys)
    if table.options["response"] is None and table.options["search_time"] is None:
        refuse_coordinates(table, column, keys.site)
    values, lengths = _read_values(table, column)
    searches = {} if lengths is None else {SEARCH_TIME: Covariate(lengths)}
    arrays = lay_out(table, keys, values, read_covariates(table) | searches)
    if keys.lengths is not None:
        arrays = split_seasons(arrays, keys.lengths)
    schedule = _schedule(arrays, table.options["unsurveyed"])
    reading = Reading(table, arrays, schedule, values, column, column)
    return replace(reading, unit=keys.site, keys=keys.others, is_long=True)


def _is_strings(table: Table, column: Column) -> bool:
    """Whether one column holds each site's whole record, such as 0110, and not one visit."""
    named = column.name.casefold() in HISTORY_NAMES
    unnamed = table.layout != "header" and len(table.columns) == 1
    alike = looks_like_whole_histories(column)
    return table.layout in ("mark", "esurge") or named or unnamed or alike


def _usual_counts(table: Table, history: Column) -> list[Column]:
    """The count columns beside strings of records, where `count=` does not name them."""
    groups, covariates = table.options["groups"], table.options["covariates"]
    if table.layout == "header":
        return [column] if (column := table.pick(None, "count", "freq")) else []
    if table.layout == "bare" and groups is None and covariates is None and table.free:
        raise table.error(
            "there is no header. Give the column that counts sites as `count=`, or `count=False`."
        )
    return mark_counts(table, history)


def _read_wide(
    table: Table, found: Series | Column, keys: SurveyKeys, counts: list[Column]
) -> Reading:
    """Read a table with a column for each visit, or with strings of records.

    A row is a site, or one season of a site if `keys` has the season.
    """
    source, digits = table.source, int(table.options["digits"] or 1)
    cells, labels, series_labels = _wide.read_cells(table, found, "response", digits)
    y, lengths = _read_values(table, cells)
    slots, seasons, visits = _seasons_of_columns(table, labels, keys.lengths)
    is_numbered = isinstance(found, Column) or table.is_numbered(labels[0])
    is_numbered = is_numbered or (slots is not None and visits is None)
    unsurveyed = None if keys.season else table.options["unsurveyed"]
    schedule = Schedule.of(source, seasons or visits or (), unsurveyed, numbered=is_numbered)
    counted = read_counts(table, counts)
    width = len(labels) if slots is None else slots.max(1).prod()
    check_size(source, len(counted.rows), width, "visits")

    def place(values: np.ndarray) -> np.ndarray:
        """Spread (rows, columns) over (rows, seasons, visits), with NaN where no column is."""
        if slots is None:
            return values
        grid = np.full((len(values), *(slots.max(1) + 1)), np.nan)
        grid[:, *slots] = values
        return grid

    def arrange(series: Series, grid: ReadGrid) -> Covariate | None:
        """A series with a column for each visit, or else for each season."""
        by_label = dict(zip(series.labels, series.columns, strict=True))
        has_more = not schedule.in_file.all() and set(labels) <= set(series.labels)
        is_parallel = len(by_label) == len(labels) and series.kind not in ("period", "winter")
        if (has_more and not is_numbered) or set(by_label) in (set(labels), set(series_labels)):
            value = grid([by_label[label] for label in labels])
        elif is_parallel and _counts_from_one(series.labels, labels) and _is_run(series.labels):
            value = grid(series.columns)
        else:
            spans = seasons is not None and schedule.spans(series.labels)
            return _by_season(series, grid, list(schedule.labels) if spans else seasons)
        return Covariate(place(value.values), value.levels)

    variables = keys.variables() | read_covariates(table, arrange)
    if lengths is not None:
        variables[SEARCH_TIME] = Covariate(place(lengths))
    if keys.season:
        if counts or slots is not None:
            raise table.error("with `seasons=` as a column, each row is one site in one season.")
        arrays = replace(lay_out(table, keys, y, variables), visits=visits)
        schedule = _schedule(arrays, table.options["unsurveyed"])
    else:
        codes = [key.codes for key in (keys.site, keys.species) if key]
        if keys.site and (repeats := int(duplicated(*codes).sum())):
            table.note(f"{repeats:,} rows that repeat a site as sites of their own")
        arrays = replace(counted.arrays(table, place(y), variables), seasons=seasons, visits=visits)
    reading = Reading(table, arrays, schedule, y, found, cells, counts)
    return replace(reading, unit=keys.site, keys=keys.others)


def _counts_from_one(*runs: Sequence[object]) -> bool:
    return any(run == list(range(1, len(run) + 1)) for run in runs)


def _is_run(labels: list[Any]) -> bool:
    """Whether labels could be those of visits, as the numbers in bio1, bio4, bio12 cannot."""
    return not isinstance(labels[0], int) or labels[-1] - labels[0] == len(labels) - 1


def _seasons_of_columns(
    table: Table, labels: list[Any], lengths: object
) -> tuple[np.ndarray | None, list[Label] | None, list[Label] | None]:
    """Split a wide table's columns into seasons, by labels such as y.2.3 or by their `lengths`.

    Returns each column's season and visit from 0, shaped (2, columns), and the labels of the
    seasons and of the visits. The first two are None without seasons, and the last if the visits
    have no labels of their own.
    """
    is_flat, response = table.options["seasons"] is False, as_list(table.options["response"])
    mask = None if lengths is None else season_slots(lengths, len(labels), table.source)
    if isinstance(labels[0], tuple):
        major, names = pd.factorize(np.array([season for season, _ in labels], object))
        minor, visits = pd.factorize(np.array([visit for _, visit in labels]))
        if table.declared and len(names) == 1 and len(response) > 1 and mask is None:
            return None, None, visits.tolist()
        rises = all(np.diff(minor)[np.diff(major) == 0] > 0)
        if not table.declared and not (rises and cycle_length(visits.tolist())):
            visits, minor = np.unique(visits[minor], return_inverse=True)
        agrees = mask is None or np.bincount(major).tolist() == mask.sum(1).tolist()
        if agrees and not is_flat:
            return np.array([major, minor]), names.tolist(), visits.tolist()
        labels = [f"{season}_{visit}" for season, visit in labels]
        timeline = timeline_as_ordered(labels)
        if not is_flat and len(response) < 2 and (timeline is None or timeline.unit == "session"):
            raise table.error(f"`seasons=` disagrees with the columns, which show {brief(names)}.")
    if mask is None:
        return None, None, labels
    return np.argwhere(mask).T, list(range(1, len(mask) + 1)), None


def _by_season(series: Series, grid: ReadGrid, seasons: list[Label] | None) -> Covariate | None:
    """A series with a column for each season, or for each but the last."""
    if seasons is None or len(series.labels) not in (len(seasons), len(seasons) - 1):
        return None
    if series.kind in ("period", "winter") and series.labels != seasons[: len(series.labels)]:
        return None
    whole = len(series.labels) == len(seasons)
    if not whole and series.labels != seasons[:-1] and not _counts_from_one(series.labels):
        return None
    value = padded(grid(series.columns), 0, len(seasons) - len(series.labels))
    return value.reshaped((*value.shape, 1))
