"""`read_camera_traps`: timed records and their deployments, as `Surveys`.

Either kind of source becomes two tables. The stations give the times at which each camera worked,
and the records its events, which are then counted by site and occasion.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields, replace
from os import PathLike
from typing import Literal

import numpy as np

from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate
from ecojax.data._limits import within_memory
from ecojax.data._records import amount
from ecojax.data._values import brief, label, switch
from ecojax.data.kinds._surveys import Surveys
from ecojax.data.readers._doubts import report_doubts
from ecojax.data.readers.camera import _columns
from ecojax.data.readers.camera._deployments import Deployments, take_periods
from ecojax.data.readers.camera._events import read_events, take_link, take_times
from ecojax.data.readers.camera._occasions import Calendar, Grid, bin_events
from ecojax.data.readers.camera._package import is_package, read_package, renamed
from ecojax.data.readers.camera._sites import Sites
from ecojax.data.readers.camera._species import Species, read_species
from ecojax.data.readers.camera._times import DAY, Clock, Written, read_zone
from ecojax.data.readers.layouts._grid import RecordArrays
from ecojax.data.readers.layouts._stack import stack_seasons
from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._table import Columns, Options, Table, TableSource, read_table

Time = str | datetime.date | np.datetime64


@within_memory
def read_camera_traps(
    source: TableSource,
    *,
    species: str | Iterable[str] | None = None,
    occasion_days: float = 7,
    stations: TableSource | None = None,
    start: Time | None = None,
    end: Time | None = None,
    timezone: str | datetime.tzinfo | None = None,
    count_events: bool = False,
    independence_minutes: float | None = None,
    outside: Literal["error", "drop"] = "error",
    site: str | None = None,
    seasons: str | Literal[False] | None = None,
    stack: bool = False,
    species_column: str | int | None = None,
    time: Columns | None = None,
    setup: Columns | None = None,
    retrieval: Columns | None = None,
    covariates: Columns | None = None,
    factors: str | Iterable[str] | None = None,
    na_values: object = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    stations_sheet: str | int | None = None,
    object_name: str | None = None,
    stations_object: str | None = None,
    match_case: bool = False,
) -> Surveys:
    """Read the records of camera traps or recorders, as detections by site and occasion.

    Print the result to see what was understood. The columns of camtrapR and of Camtrap DP are
    known, as are other usual names, in any letter case. The options from `factors` to `encoding`,
    and `match_case`, hold for both tables. `docs/camera-traps.md` says how times are read.

    Parameters
    ----------
    source : path, file object or data frame
        A Camtrap DP package, as a folder, a zip archive or its datapackage.json. Or a table with a
        row for each record, in any format that `read_surveys` takes.
    species : str or list of str, optional
        One name, for a row for each site. A list, or by default all animals, gives a row for each
        site and species. A name is in any letter case, or is a vernacular one that the package or a
        column gives. Blanks, people, vehicles and unknowns are no animals, though people can be
        asked for by name. A genus or a subspecies is a name of its own.
    occasion_days : float, default 7
        The length of an occasion. A last one may be short.
    stations : path, file object or data frame, optional
        For a table of records, a table with a row for each deployment: its station, its setup and
        retrieval, and any pairs such as Problem1_from and Problem1_to for times when it was down. A
        station may have several rows, which may overlap or leave gaps.
    start : str or date, optional
        The date or time at which the first occasion starts at every site. By default each site
        starts with its first camera, or at midnight if that has only a date. Earlier events are
        left out.
    end : str or date, optional
        The last day to use, or the time to stop at.
    timezone : str or tzinfo, optional
        The zone of times that have no offset. With a name such as "Europe/Brussels", occasions keep
        their local hour when the clocks change. For cameras that keep one time all year, give an
        offset such as "+01:00".
    count_events : bool, default False
        Give the number of events that began in each occasion, instead of 0 or 1.
    independence_minutes : float, optional
        A record that follows one of its species at its site by less than this is part of the same
        event. Otherwise a column such as `eventID` gives the events, or each distinct time is one.
    outside : {"error", "drop"}, default "error"
        Whether to refuse or to drop a record from outside its deployment, from while the camera was
        down, or from an unknown station. The printed data list those that were dropped.
    site : str, optional
        The column of the stations that identifies the site, such as `Station` or `Camera`. In a
        package, deployments with one `locationID` are one site, and "deploymentID" keeps them
        apart.
    seasons : str or False, optional
        The column of the stations that holds the season, or False for none.
    stack : bool, default False
        Whether each site and season becomes a row of its own, for a single-season model.
    species_column : str, int or False, optional
        The column of the records that names the species, such as `Species` or `scientificName`, or
        False if all are one.
    time : str, int or list, optional
        The column of the records' times, such as `DateTimeOriginal` or `timestamp`, or the two of
        their dates and their times of day.
    setup, retrieval : str, int or list, optional
        The same for the start and the end of each deployment, such as `Setup_date` and
        `Retrieval_date`. A date alone counts as noon, so as half a day of effort.
    covariates : list, optional
        The columns of the stations to keep, by default all.
    factors : str or list of str, optional
        Columns to read as labels, though they hold numbers. Text is always a factor.
    na_values : list, optional
        Further spellings of a gap, such as ``[-999]``, beside an empty cell, NA, n/a, NaN, null,
        missing, ".", "-" and "?". With ``[]``, such an outlier is a real number, and only an empty
        cell or NA is a gap in the columns of `factors`.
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
    stations_sheet : str or int, optional
        The sheet of `stations`, as `sheet` is that of the records.
    stations_object : str, optional
        The object of `stations`, as `object_name` is that of the records.
    match_case : bool, default False
        Whether labels that differ only in letter case differ, as the genotypes AA and Aa do.

    Returns
    -------
    Surveys
        The sites in the order of the stations, with a visit for each occasion. A site without
        records has zeros, and an occasion in which no camera worked is NaN. The visit covariate
        `effort` has the days on which any camera of the site worked, and `date` the occasion's
        start in days since 1970. The stations' other columns are site covariates. One that differs
        among a site's deployments is a visit covariate, from the deployment that worked longest in
        the occasion.

    Examples
    --------
    >>> import ecojax as ej
    >>> study = ej.datasets.camera_traps()
    >>> foxes = ej.read_camera_traps(study.records, stations=study.stations, species="red fox")
    >>> foxes.y.shape
    (120, 7)
    >>> foxes.covariate("effort")[0].tolist()
    [6.5, 7.0, 5.0, 6.0, 7.0, 7.0, 0.5]
    """
    options = dict(locals())
    if np.iterable(species) and not isinstance(species, str):
        options["species"] = list(species)
    _check_options(options)
    zone = read_zone(timezone)
    name, records, cameras, taxa = _tables(options)
    records.options = cameras.options = options
    link, site_column = take_link(records, cameras)
    periods = take_periods(cameras)
    found = read_species(records, taxa)
    times = take_times(records, found)
    limits = [own for period in periods for own in period]
    zone = zone or _stated_zone(records, [times], cameras, limits)
    clock = Clock.of(zone, [times, *limits], cameras)
    if zone is None and times.is_naive.any():
        _doubt_zones(records, cameras)
    deployments = Deployments.of(cameras, periods, clock)
    sites = Sites.of(site_column, deployments)
    calendar = _calendar(cameras, clock, periods[0].start)
    moments = (times, clock.moments(times))
    events = read_events(records, link, found, moments, deployments, sites.unit)
    grid = bin_events(events, len(found.wanted), deployments, sites, calendar)
    data = _surveys(name, cameras, sites, found, grid)
    return report_doubts(data, replace(records, origin=data._origin))


def _check_options(options: Options) -> None:
    """Refuse options that are wrong whatever the tables hold."""
    limits = {"occasion_days": (1 / DAY, 1e5), "independence_minutes": (0, 1e8)}
    for name, (least, most) in limits.items():
        value = options[name]
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_default = value is None and name == "independence_minutes"
        if not is_default and not (is_number and least <= value <= most):
            raise ValueError(f"`{name}=` must be a positive number, such as 7, not {value!r}.")
    for name in ("count_events", "stack"):
        switch(name, options[name])
    if options["outside"] not in ("error", "drop"):
        raise ValueError(f"`outside=` must be 'error' or 'drop', not {options['outside']!r}.")
    seasons = options["seasons"]
    if seasons is not None and seasons is not False:
        if not isinstance(seasons, str):
            raise ValueError("`seasons=` must be the name of one column of the stations, or false.")
        if options["start"] is not None:
            raise ValueError("`start=` is one date, so it cannot start several `seasons=`.")


def _tables(options: Options) -> tuple[str, Table, Table, dict[str, list[str]]]:
    """The source's name, the records, the stations, and any vernacular names.

    The tables share one list of notes and one of doubts.
    """
    source, stations = options["source"], options["stations"]
    style = Style(**{own.name: options[own.name] for own in fields(Style) if own.name in options})
    if stations is None:
        package = read_package(source, style)
        return package.name, package.observations, package.deployments, package.taxa
    if isinstance(source, str | PathLike) and is_package(source):
        raise ValueError("A Camtrap DP package has its own deployments. Leave out `stations=`.")
    records = read_table(source, replace(style, header=True))
    own = {"sheet": options["stations_sheet"], "object_name": options["stations_object"]}
    try:
        cameras = read_table(stations, replace(style, header=True, **own))
    except ValueError as error:
        if re.search("`(sheet|object_name)=", text := str(error)):
            text = text.replace("`sheet=", "`stations_sheet=")
            raise ValueError(text.replace("`object_name=", "`stations_object=")) from None
        raise
    if cameras.source in ("a data frame", "a file object"):
        cameras = renamed(cameras, replace(cameras.origin, source="the table of stations"))
    return records.source, records, cameras, {}


def _stated_zone(
    records: Table, times: list[Written], cameras: Table, limits: list[Written]
) -> datetime.tzinfo | None:
    """The zone that a column gives to the times without an offset, if others have one."""
    if all(np.isnan(own.offset).all() for own in (*times, *limits)):
        return None
    pairs = ((records, times), (cameras, limits))
    tables = [table for table, written in pairs if any(own.is_naive.any() for own in written)]
    columns = [column for table in tables for column in _columns.usual(table, _columns.ZONE)]
    if not columns:
        return None
    names = sorted({text for column in columns for text in column.known})
    if len(names) == 1:
        with suppress(ValueError):
            return read_zone(names[0])
    raise ValueError(
        f"{columns[0].origin.source}: only some times have an offset, and `{columns[0].name}` "
        f"({brief(names, 5)}) does not give one known zone for the others. Give it as "
        "`timezone=`, or write each time with its offset, as in 2024-05-31T18:40:00+02:00."
    )


def _doubt_zones(*tables: Table) -> None:
    """Warn if columns of time zones, which are not applied, show that the clocks differ."""
    columns = [column for table in tables for column in _columns.usual(table, _columns.ZONE)]
    zones = {frozenset(column.known) for column in columns}
    if len(zones) > 1 or any(
        column in tables[0].columns and column.known[1:] for column in columns
    ):
        tables[0].warn(
            f"the zones in `{columns[0].name}` are not applied, so all times are taken to be on "
            "one clock. Write each time with its offset, as in 2024-05-31T18:40:00+02:00."
        )


def _calendar(table: Table, clock: Clock, setup: Written) -> Calendar:
    """The occasions that the options ask for."""
    options = table.options
    start, end = (
        default if options[name] is None else clock.limit(options[name], name, table, setup)
        for name, default in (("start", -math.inf), ("end", math.inf))
    )
    if end <= start:
        raise ValueError("`end=` is before `start=`. Swap them.")
    since = "each site's start" if options["start"] is None else label(options["start"])
    until = "" if options["end"] is None else f" to {label(options['end'])}"
    days = float(options["occasion_days"])
    table.note(f"occasions of {amount(days, 'day')} (`occasion_days=`) from {since}{until}")
    return Calendar(clock, round(days * DAY, 3), start, end)


def _surveys(name: str, table: Table, sites: Sites, species: Species, grid: Grid) -> Surveys:
    """The data, with a row for each site, or for each site and species."""
    options, names = table.options, [species.names[code] for code in species.wanted]
    if names != [""]:
        table.note(f"{amount(int(grid.events.sum()), 'event')} of {brief(names)}")
    y = grid.events if options["count_events"] else np.minimum(grid.events, 1)
    y = np.where(np.isnan(grid.effort[:, None]), np.nan, y).reshape(-1, *grid.effort.shape[1:])
    site, kind = np.divmod(np.arange(len(y)), len(names))

    labels = sites.column.factor().take(sites.first).with_rank(3)
    by_site = {"site": labels, "effort": Covariate(grid.effort), "date": Covariate(grid.date)}
    keys = {"site": "site" if sites.column.name.casefold() == "site" else sites.column.name}
    reserved = {*by_site, "species", "visit", *["season"] * (sites.seasons is not None)}
    by_site[keys["site"]] = labels
    for key, value in sites.covariates(table, grid.deployment).items():
        own = key
        while own.casefold() in reserved or own in by_site:
            own += "_"
        if own != key:
            table.note(f"column `{key}` of the stations as `{own}`")
        by_site[own] = value
    variables = {key: Covariate(v.values[site], v.levels) for key, v in by_site.items()}
    if names != [""] and isinstance(options["species"], list | None):
        keys["species"] = "species"
        variables["species"] = Covariate(kind.astype(float), tuple(map(label, names))).with_rank(3)
    if sites.seasons is None:
        y = y[:, 0]
        variables = {key: Covariate(v.values[:, 0], v.levels) for key, v in variables.items()}
    lines = table.origin.numbers[sites.first[site]]
    origin = Origin(name, f"{table.source} {table.origin.unit}", lines, keys=keys)
    arrays = RecordArrays(y, variables, origin, seasons=sites.seasons)
    return (stack_seasons(table, arrays) if options["stack"] else arrays).build(Surveys)
