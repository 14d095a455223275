"""`read_spatial_captures`: a table of captures with one of detectors, or secr's two text files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._join import match_labels
from ecojax.data._limits import check_size, within_memory
from ecojax.data._records import amount
from ecojax.data._spelling import TRUTHS, fold
from ecojax.data._values import Label, as_list, brief
from ecojax.data.kinds._spatial_captures import DetectorType, SpatialCaptures, checked_type
from ecojax.data.readers._doubts import report_doubts
from ecojax.data.readers.camera._columns import lacking
from ecojax.data.readers.spatial import _leftovers, _occasions
from ecojax.data.readers.spatial._detectors import LABEL_NAMES, Detectors, read_detectors
from ecojax.data.readers.spatial._study import Study, session_labels
from ecojax.data.readers.spatial._tables import pick, spatial_table, take_coordinates
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Columns, Table, TableSource

_ENDING = "_?(id|no|num|number|code|name)?"
#: The usual names of each role's column, the surest first.
_USUAL = {
    "animal": (
        f"(animal|individual|indiv|ind){_ENDING}",
        f"(pit_?tag|ear_?tag|tag|ring|band|mark|bird|genotype){_ENDING}",
        "id",
    ),
    "detector": LABEL_NAMES,
    "occasion": _occasions.OCCASION_NAMES,
    "session": (f"(session|sess){_ENDING}", "year|yr|season"),
    "died": ("died|dead|death|lost|removed|mortality",),
    "count": (
        "counts?|freq(uency)?|n|(n_?|num_?)?(detections|captures|photos)|detected|captured|caught",
    ),
}
_TRUTHS = TRUTHS | {"t": 1, "y": 1, "x": 1, "dead": 1, "died": 1, "f": 0, "n": 0, "alive": 0}
_MOMENT = r"(capture_?)?(date|time|date_?time(_?original)?|timestamp)"


@within_memory
def read_spatial_captures(
    source: TableSource,
    *,
    detectors: TableSource | Sequence[TableSource] | Mapping[Any, Any] | None = None,
    detector_type: DetectorType | None = None,
    effort: TableSource | Columns | None = None,
    occasions: int | Iterable[object] | Mapping[Any, Any] | None = None,
    sessions: Iterable[object] | None = None,
    units: str | None = None,
    animal: str | int | None = None,
    occasion: str | int | None = None,
    detector: str | int | None = None,
    session: Columns | None = None,
    died: str | int | None = None,
    count: str | int | None = None,
    coordinates: Columns | None = None,
    covariates: Columns | None = None,
    detector_covariates: Columns | None = None,
    factors: str | Iterable[str] | None = None,
    na_values: object = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    object_name: str | None = None,
    detectors_sheet: str | int | None = None,
    detectors_object: str | None = None,
    match_case: bool = False,
) -> SpatialCaptures:
    r"""Read where and when marked animals were detected, with the places of all the detectors.

    Each table has a header, or is one of secr's text files, whose columns are in a fixed order.
    Print the result to see what was understood. Columns are given by name, in any letter case, or
    by Python index.

    Parameters
    ----------
    source : path, file object or data frame
        A row for each detection. A frame is of pandas, polars or pyarrow. A file is delimited
        text, .xlsx, Parquet, or R's .rds or .RData, and may be compressed. Without a header, the
        columns are the session, the animal, the occasion, the detector or its x and y, and
        covariates. The animal NONE marks a session without captures, and its number of occasions.
    detectors : path, file object or data frame, or a list or mapping of these by session
        A row for each detector, with its label, `x`, `y`, and any effort and covariates. It may
        have a column of the session. Without a header, covariates follow a "/".
    detector_type : {"multi", "proximity", "count"}
        A multi-catch trap holds the animal, which is so caught at most once on an occasion. A
        proximity detector records whether it came, and one that counts how often.
    effort : path, file object, data frame, str, list or False, optional
        How much each detector was used on each occasion, where 0 is off. Either a table, with a
        row for each detector and occasion or a column for each occasion, or those columns of
        `detectors` or their prefix. By default `effort` or `usage` there, or else 1.
    occasions : int, list or mapping, optional
        Their number or their labels, or either for each session. By default they are those of the
        effort, or else run to each session's last capture, which misses any empty ones after it.
    sessions : list, optional
        The labels of all the sessions in their order, those in which nothing was caught too.
    units : {"m", "km", "cm", "ft", "yd", "mi", "nmi"}, optional
        That of the coordinates, and so of buffers, masks and sigma. By default it is metres, or as
        a name like `x_km` ends, and coordinates that look like degrees are refused.
    animal : str or int, optional
        The column of the animal, by default `animal`, `individual`, `tag`, `id` or the like.
    occasion : str, int or False, optional
        The column with the occasion's number or date, by default `occasion`, `day`, `date` or the
        like. A negative number is a death. False is for a study of one occasion.
    detector : str, int or False, optional
        The column of the detector, by default `detector`, `trap`, `station` or the like. Without
        one, captures are matched to detectors by their coordinates.
    session : str, int, list or False, optional
        The column or columns of the session, by default `session`, or else `year` or `season`.
    died : str, int or False, optional
        The column that is 1 or true on the capture at which an animal died or was removed.
    count : str, int or False, optional
        The column with the detections that a row stands for, by default `count` or `n`.
    coordinates : list, optional
        The two columns of x and y, by default those, or `easting` and `northing`.
    covariates, detector_covariates : list, optional
        The other columns of `source` and of `detectors` to keep, by default all. Without a header,
        their names.
    factors, na_values, header, separator, decimal, dayfirst, encoding, match_case : optional
        As in `read_captures`, for all the tables.
    sheet, object_name, detectors_sheet, detectors_object : optional
        The sheet of a workbook or the object of an .RData file, for `source` and for `detectors`.

    Returns
    -------
    SpatialCaptures
        A row for each animal in each session in which it was detected.

    Examples
    --------
    >>> import io
    >>> import ecojax as ej
    >>> captures = io.StringIO("animal,occasion,trap,sex\nm1,1,A,F\nm1,3,B,F\nm2,2,B,M\n")
    >>> traps = io.StringIO("trap,x,y\nA,0,0\nB,30,0\nC,60,0\n")
    >>> mice = ej.read_spatial_captures(captures, detectors=traps, detector_type="multi")
    >>> mice.y.shape, mice.covariates["sex"].tolist()
    ((2, 3, 3), ['F', 'M'])
    """
    options = dict(locals())
    for name in (*_USUAL, "effort"):  # The command line has only text.
        if isinstance(options[name], str | list) and options[name] in ("false", ["false"]):
            options[name] = False
    if detectors is None:
        raise ValueError(
            "Spatial captures need `detectors=`, a table with the label, x and y of every "
            "detector, those that caught nothing too."
        )
    kind = checked_type(detector_type)
    table = spatial_table(source, options, (2,))
    roles = _roles(table)
    keys = {role: [column.name for column in own] for role, own in roles.items()}
    given = read_detectors(options, keys)
    sessions, session_of_row = _sessions(table, roles["session"], given)
    study = Study.of(table, given, sessions)
    rows = _rows(table, roles).assign(session=session_of_row)
    rows["detector"] = _detectors_of(table, roles, rows, study)
    usage = _usage(given, study)
    plans = _plans(table, rows, study, given, usage)
    used = study.effort(table, usage, plans)
    rows = _on_occasions(table, rows[~rows.is_none], plans, given.tables[0])
    rows, animals = _with_animals(table, rows, roles["animal"][0])
    _leftovers.doubt_leftovers(table, rows)
    if kind == "proximity":
        rows = _once_an_occasion(table, rows, roles["occasion"])
    study.doubt_shared_layout(table, rows, used)
    _check_captures(table, rows, study, plans, used, kind)

    check_size(table.source, len(animals.values) * used.shape[2], used.shape[1])
    y = np.zeros((len(animals.values), *used.shape[1:]))
    np.add.at(y, (rows.animal, rows.occasion, rows.detector), rows.times)
    first, longest = rows.drop_duplicates("animal").sort_values("animal"), max(plans, key=len)
    data = SpatialCaptures(
        y,
        study.detectors.drop(columns="name"),
        detector_type=kind,
        effort=used,
        session=[study.sessions[place] for place in first.session],
        sessions=study.sessions,
        occasions=longest if all(plan == longest[: len(plan)] for plan in plans) else None,
        died=np.bincount(rows.animal, rows.died) > 0,
        units=given.units,
        _origin=table.origin.take(first.index.to_numpy()),
    )
    data._detector_names = tuple(study.detectors.name)
    data._set(roles["animal"][0].name, animals, by_animal=True)
    _add_session_column(data, roles["session"])
    _add_detector_covariates(data, given, study, plans)
    if given.effort is None and options["effort"] is None:
        _leftovers.doubt_usage(table, rows, data._design)
    _add_capture_covariates(data, table, rows)
    _finish_notes(table, given, data, options)
    return report_doubts(data, table)


def _roles(table: Table) -> dict[str, list[Column]]:
    """The columns of each role, which the `place` of a detector may be instead of its label."""
    options = dict(table.options)
    if table.layout == "bare" and options["animal"] is None:
        if len(table.columns) < 4:
            raise table.error(
                "without a header, the columns must be the session, the animal, the occasion and "
                "the detector, as in secr. Add a header, or a first column with the session."
            )
        usual = {"session": 0, "animal": 1, "occasion": 2}
        options |= {role: place for role, place in usual.items() if options[role] is None}
    roles: dict[str, list[Column]] = {}
    for role in sorted(_USUAL, key=lambda role: options[role] is None):
        keys = as_list(options[role]) or [None]
        if role == "detector" and isinstance(keys[0], str) and not table.named(keys[0]):
            keys = keys if keys[0].isdigit() else [None]  # It may be in the other table.
        found = (pick(table, role, *_USUAL[role], key=key) for key in keys)
        roles[role] = [column for column in found if column]
        if len(roles[role]) > 1 and role != "session":
            raise ValueError(f"`{role}=` takes one column, but has {len(keys)}.")
    named = as_list(options["coordinates"])
    has_named = all(isinstance(key, str) and table.named(key) for key in named)
    roles["place"] = take_coordinates(table, named if named and has_named else None)
    if not roles["animal"]:
        raise lacking(table, "the animal", "animal")
    if not roles["occasion"] and options["occasion"] is None:
        if options["detector_type"] != "count":
            raise lacking(table, "the occasion", "occasion")
        table.note("one occasion, as no column is known to hold any (`occasion=`)")
    if not (roles["detector"] or roles["place"] or (table.layout == "bare" and table.free)):
        raise lacking(table, "the detector", "detector")
    names = {role: own[0].name for role, own in roles.items() if len(own) == 1}
    table.origin = replace(table.origin, keys=names)
    if table.layout == "bare":
        table.note("secr's columns: session, animal, occasion and detector")
        table.origin = replace(table.origin, keys={})
        roles["animal"][0].name = "animal"
    return roles


def _sessions(
    table: Table, columns: Sequence[Column], detectors: Detectors
) -> tuple[list[Label], np.ndarray]:
    """The labels of all the sessions, and each row's position among them."""
    parts = [np.array(key.labels, object)[key.positions] for key in map(Column.key, columns)]
    own = [row[0] if len(row) == 1 else " ".join(map(str, row)) for row in zip(*parts, strict=True)]
    sessions = session_labels(table, own, detectors)
    if not own and len(sessions) > 1:
        raise lacking(table, "the session of each capture", "session")
    places = match_labels(pd.Series(own or sessions * table.size, dtype=object), sessions)
    if (places < 0).any():
        problem = f"session {own[places.argmin()]} is not among the `sessions`: {brief(sessions)}."
        raise table.origin.error(places.argmin(), problem)
    return sessions, places


def _rows(table: Table, roles: dict[str, list[Column]]) -> pd.DataFrame:
    """Each row's occasion (`label`), its detections (`times`), and whether the animal `died`.

    A row that `is_none` only says that its session was surveyed.
    """
    (animal,), rows = roles["animal"], pd.DataFrame(index=range(table.size))
    animal.refuse(
        [re.fullmatch(r"\d[.,]\d{1,6}[eE]\+\d\d", text) is not None for text in animal.texts],
        "is a tag that a spreadsheet has rounded. Format the column as text, and enter it again.",
    )
    rows["is_none"] = animal.each(np.array([text == "NONE" for text in animal.texts]))
    if roles["session"] and roles["detector"]:
        rows["is_none"] |= np.logical_and(*(c.each(c.gaps) for c in (animal, *roles["detector"])))
    _refuse_gaps(table, animal, rows)
    rows["label"], rows["died"], rows["times"] = pd.Series(1, rows.index, object), False, 1.0
    for column in roles["occasion"]:
        _refuse_gaps(table, column, rows)
        labels = _occasions.occasions_of(column)
        rows["died"] = [isinstance(one, int) and one < 0 for one in labels]
        rows["label"] = pd.Series(
            [abs(v) if isinstance(v, int) else v for v in labels], dtype=object
        )
        if rows.died.any():
            table.note("a negative occasion as a death")
    for column in roles["died"]:
        flags = np.abs(_numbers_or_truths(column))
        wrong = ~np.isin(flags, (0, 1)) & ~column.gaps
        column.refuse(
            wrong, "must be 1 for a death and 0 otherwise. Correct it, or give `died=False`."
        )
        rows["died"] |= column.each(flags == 1)
    for column in roles["count"]:
        times = _numbers_or_truths(column)
        _refuse_gaps(table, column, rows)
        wrong = ~column.gaps & ~((times >= 0) & (times == np.floor(times)) & (times < 1e6))
        column.refuse(wrong, "is not a number of detections. Correct it, or give `count=False`.")
        rows["times"] = column.each(times)
    if rows.is_none.all() or not rows.times[~rows.is_none].any():
        raise table.error("no animal was detected, so there is nothing to fit.")
    return rows


def _numbers_or_truths(column: Column) -> np.ndarray:
    """Each of a column's texts as a number, with 1 for yes, 0 for no and NaN for other words."""
    truths = [_TRUTHS.get(text.casefold(), np.nan) for text in column.texts]
    return np.where(column.parsed.is_word, truths, column.parsed.numbers)


def _refuse_gaps(table: Table, column: Column, rows: pd.DataFrame) -> None:
    if (gaps := column.each(column.gaps) & ~rows.is_none).any():
        raise table.origin.error(
            int(gaps.argmax()), f"`{column.name}` is missing. Fill it in, or leave the row out."
        )


def _detectors_of(
    table: Table, roles: dict[str, list[Column]], rows: pd.DataFrame, study: Study
) -> np.ndarray:
    """The position of each row's detector, from its label or else its coordinates."""
    session, real = rows.session.to_numpy(), ~rows.is_none.to_numpy()
    named, place = roles["detector"], roles["place"]

    def points(columns: Sequence[Column]) -> np.ndarray:
        return np.column_stack([column.numbers(strict=False) for column in columns])

    if not named and not place:
        pair = table.free[:2]
        is_xy = len(pair) == 2 and (study.locate(session, points(pair))[real] >= 0).mean() > 0.5
        named, place = ([], table.take(*pair)) if is_xy else (table.take(pair[0]), [])
    if named:
        _refuse_gaps(table, named[0], rows)
        texts = named[0].each(np.array(named[0].texts, object))
        found = study.find(session, texts)
    else:
        table.note("each capture at the detector that has its coordinates")
        found = study.locate(session, points(place))
    if (unknown := (found < 0) & real).any():
        row = int(unknown.argmax())
        own = study.layout[study.layout.session == session[row]]
        what = (
            f"detector {texts[row]}"
            if named
            else f"single detector at ({brief(points(place)[row])})"
        )
        raise table.origin.error(
            row,
            f"there is no {what} in {own.place.iloc[0].rpartition(', ')[0]}"
            f"{_of(study, session[row])}, which has {brief(own.detector, 8)}. Correct it, or add "
            f"the detector. This is so on {amount(unknown.sum(), table.origin.unit)}.",
        )
    if named and place:
        at = study.locate(session, points(place))
        if (elsewhere := (at >= 0) & (at != found) & real).any():
            row = int(elsewhere.argmax())
            raise table.origin.error(
                row,
                f"the detector is {texts[row]}, but the coordinates are those of "
                f"{study.detectors.name[at[row]]}. Correct one of the two.",
            )
        table.note("each capture at its detector, and not at its own coordinates")
    return found


def _of(study: Study, session: int) -> str:
    return f" for session {study.sessions[session]}" if len(study.sessions) > 1 else ""


def _usage(given: Detectors, study: Study) -> pd.DataFrame | None:
    """The effort with its sessions and detectors as positions."""
    if given.effort is None:
        return None
    usage = study.placed(given.effort)
    is_known = (usage.position >= 0).groupby(usage.place).transform("any")
    if (unknown := ~is_known & (usage.effort > 0)).any():
        row = usage[unknown].iloc[0]
        raise ValueError(
            f"{row.place}: detector {row.detector} has effort, but is not among the `detectors`"
            f"{_of(study, row.session)}. Correct the label, or add the detector."
        )
    return usage


def _plans(
    table: Table, rows: pd.DataFrame, study: Study, given: Detectors, usage: pd.DataFrame | None
) -> list[list[Label]]:
    """The labels of each session's occasions."""
    count, real = len(study.sessions), rows[~rows.is_none]
    seen = [real.label[real.session == place].tolist() for place in range(count)]
    stated = _occasions.stated(table.options["occasions"], study.sessions, real.label.tolist())
    listed: list[list[Label] | None] = [None] * count
    if usage is not None and "occasion" in usage:
        listed = [
            _occasions.in_order(usage.occasion[usage.session == s]) or None for s in range(count)
        ]
    first = _occasions.first_number(real.label.tolist(), listed[0], stated[0])
    is_shared = given.effort is None or listed[0] is None or (given.effort.session == "").all()
    if is_shared and not any(stated):
        if first is not None:
            _occasions.refuse_running_numbers(table, seen, study.sessions)
        elif count > 1 and listed[0] is not None:
            raise table.error(
                "the effort does not say which of its occasions are of which session. Give it a "
                "column `session`, or list each session's occasions with `occasions=`."
            )
    plans = []
    for place in range(count):
        own = stated[place]
        said = rows.label[rows.is_none & (rows.session == place)].dropna().tolist()
        if own is None and listed[place] is None and said and isinstance(said[0], int):
            own = max(said + [one for one in seen[place] if isinstance(one, int)]) or None
        plans.append(_occasions.schedule(table, seen[place], listed[place], own, first))
        if own is None and listed[place] is None and seen[place] and len(plans[-1]) > 1:
            _occasions.doubt_empty(table, seen[place], plans[-1])
            span = "from the first to" if first is None else "to"
            table.note(f"the occasions as running {span} the last capture (`occasions=`)")
    lengths = {len(plan) for plan in plans if plan}
    for place in (place for place, plan in enumerate(plans) if not plan):
        if len(lengths) > 1:
            raise table.error(
                f"nothing was caught in session {study.sessions[place]}, so its number of "
                "occasions is unknown. Give each session's with `occasions=`."
            )
        plans[place] = next(plan for plan in plans if plan)
        table.note("a session without captures as long as the others (`occasions=`)")
    return plans


def _on_occasions(
    table: Table, rows: pd.DataFrame, plans: list[list[Label]], detectors: Table
) -> pd.DataFrame:
    """The rows with a detection, each with its `occasion` as a position in its session."""
    rows = rows[rows.times > 0].assign(occasion=-1)
    for place, plan in enumerate(plans):
        own = rows.session == place
        rows.loc[own, "occasion"] = match_labels(rows.label[own], plan)
    if (rows.occasion < 0).any():
        row = rows.occasion.idxmin()
        advice = " In secr's file of traps, covariates follow a /." * (detectors.layout == "bare")
        raise table.origin.error(
            row,
            f"occasion {rows.label[row]} is not one of those that the effort or `occasions=` "
            f"gives: {brief(plans[rows.session[row]], 8)}. Correct it, or add it.{advice}",
        )
    return rows


def _with_animals(
    table: Table, rows: pd.DataFrame, column: Column
) -> tuple[pd.DataFrame, Covariate]:
    """The rows with their `animal`, counted by session as they come, and the label of each."""
    tags = column.factor()
    rows = rows.assign(tag=tags.values[rows.index])
    ordered = rows.sort_values("session", kind="stable")
    rows["animal"] = ordered.groupby(["session", "tag"], sort=False).ngroup()
    used, codes = np.unique(rows.groupby("animal").tag.first(), return_inverse=True)
    levels = tuple((tags.levels or ())[int(code)] for code in used)
    return rows, Covariate(codes.reshape(-1, 1, 1) * 1.0, levels)


def _once_an_occasion(table: Table, rows: pd.DataFrame, occasion: list[Column]) -> pd.DataFrame:
    """Count only the first of an animal's timed visits to a detector on one occasion.

    Rows that do not differ in their time stay, to be refused as repeats.
    """
    timed = [column for column in table.free if re.fullmatch(_MOMENT, fold(column.name))]
    timed += [column for column in occasion if column.dates is not None]
    cells = rows[["animal", "occasion", "detector"]]
    moments = cells.assign(**{f"_{j}": one.codes[rows.index] for j, one in enumerate(timed)})
    if not (again := cells.duplicated() & ~moments.duplicated()).any():
        return rows
    table.note(f"{again.sum():,} later visits on the same occasion as no further detection")
    return rows.assign(times=rows.times.mask(again, 0))


def _check_captures(
    table: Table,
    rows: pd.DataFrame,
    study: Study,
    plans: list[list[Label]],
    effort: np.ndarray,
    kind: DetectorType,
) -> None:
    """Refuse, by its line, a capture that cannot have happened."""

    def refuse(wrong: Any, problem: str, others: pd.Series | None = None) -> None:
        if wrong.any():
            row = rows.index[wrong.argmax()]
            session = rows.session[row]
            text = problem.format(
                detector=f"detector {study.detectors.name[rows.detector[row]]}",
                occasion=f"occasion {plans[session][rows.occasion[row]]}{_of(study, session)}",
                other="" if others is None else table.origin.where(int(others[row])),
            )
            raise table.origin.error(row, text)

    def first_alike(*keys: str) -> pd.Series:
        return rows.index.to_series().groupby([rows[key] for key in keys]).transform("min")

    refuse(
        effort[rows.session, rows.occasion, rows.detector] == 0,
        "{detector} was off on {occasion}, so it caught nothing. Correct this or the effort.",
    )
    deaths = rows[rows.died].sort_values("occasion", kind="stable").drop_duplicates("animal")
    line = rows.animal.map(pd.Series(deaths.index, deaths.animal))
    refuse(
        rows.occasion > rows.animal.map(deaths.set_index("animal").occasion),
        "the animal is caught on {occasion}, after its death on {other}. Correct one of the two, "
        "and mark a death only on the last capture.",
        line,
    )
    if kind == "count":
        return
    way_out = "Keep one detection, or if they are separate visits, give detector_type='count'."
    same = first_alike("animal", "occasion", "detector")
    refuse(rows.times > 1, "the animal counts more than once at {detector}. " + way_out)
    refuse(
        (same != rows.index) & (rows.times > 0),
        "this repeats {other}: the same animal at {detector} on {occasion}. " + way_out,
        same,
    )
    if kind == "multi":
        same = first_alike("animal", "occasion")
        refuse(
            same != rows.index,
            "the animal is caught at {detector} on {occasion}, but also in another trap on "
            "{other}, and a trap holds it until the occasion ends. Keep the first capture, or if "
            "animals were free to move on, give detector_type='proximity'.",
            same,
        )


def _add_session_column(data: SpatialCaptures, columns: Sequence[Column]) -> None:
    """Let formulas use a column such as `year` under its own name, as a factor."""
    if len(columns) == 1 and data._origin.keys.get("session", "session") != "session":
        codes = np.arange(len(data.sessions), dtype=float).reshape(-1, 1, 1)
        if fold(columns[0].name) != "session":
            data._set(columns[0].name, Covariate(codes, data.sessions), by_animal=False)


def _add_detector_covariates(
    data: SpatialCaptures, given: Detectors, study: Study, plans: list[list[Label]]
) -> None:
    for frame in given.covariates:
        own = study.placed(frame)
        own, keys = own[own.position >= 0], ("session", "detector", "occasion", "position")
        occasion = np.zeros(len(own), int)
        for place in own.session.unique() if "occasion" in own else ():
            rows = (own.session == place).to_numpy()
            occasion[rows] = _occasions.positions(own.occasion[rows], plans[place])
        own, occasion = own[occasion >= 0], occasion[occasion >= 0]
        shape = (len(plans), len(data.occasions) if "occasion" in own else 1, len(data._xy))
        for name in own.columns.difference(keys, sort=False):
            value, cells = Covariate.of(own[name]), np.full(shape, np.nan)
            cells[own.session, occasion, own.position] = value.values
            data._set(name, Covariate(_simplest(cells, data), value.levels), by_animal=False)


def _simplest(cells: np.ndarray, data: SpatialCaptures) -> np.ndarray:
    """A covariate with the axes of the effort, without those along which it never varies."""
    matters = data._effort > 0
    marked = np.broadcast_to(np.where(np.isnan(cells), np.inf, cells), matters.shape)
    for axes in ((0, 1), (1, 2), (0, 2), (0,), (1,), (2,)):
        low = marked.min(axes, keepdims=True, where=matters, initial=np.inf)
        if ((marked == low) | ~matters).all():
            unused = np.fmin.reduce(cells, axes, keepdims=True)
            low = np.where(np.isinf(low), np.nan, low)
            return np.where(matters.any(axes, keepdims=True), low, unused)
    return cells


def _add_capture_covariates(data: SpatialCaptures, table: Table, rows: pd.DataFrame) -> None:
    by_animal, by_occasion = _leftovers.animal_covariates(table, rows, data._design)
    sessions = len(data.sessions)
    for name, value in by_animal.items():
        if name in data._variables:
            raise table.error(
                f"`{name}` is a covariate of both the animals and the detectors. Rename one."
            )
        shared = np.full(sessions, np.nan)
        shared[data._session] = value.values.ravel()
        is_shared = np.array_equal(shared[data._session], value.values.ravel())
        is_shared &= len(set(shared)) > 1 and not np.isnan(shared).any()
        if is_shared and len(data._y) >= 3 * sessions:
            data._set(name, Covariate(shared.reshape(-1, 1, 1), value.levels), by_animal=False)
        else:
            data._set(name, value, by_animal=True)
    for name, value in by_occasion.items():
        cells, known = np.full((sessions, len(data.occasions), 1), np.nan), ~np.isnan(value.values)
        cells[rows.session[known], rows.occasion[known], 0] = value.values[known]
        data._set(name, Covariate(cells, value.levels), by_animal=False)


def _finish_notes(
    table: Table, given: Detectors, data: SpatialCaptures, options: Mapping[str, Any]
) -> None:
    """Gather what was understood of all the tables, and check the names that options gave."""
    tables = [table, *given.tables]
    names = [fold(column.name) for one in tables for column in one.columns]
    names += map(fold, data._variables)
    for option in ("factors", "detector"):
        for name in as_list(options[option]):
            if isinstance(name, str) and fold(name) not in names and not name.isdigit():
                table.find(name, option)
    for other in given.tables:
        table.style.notes += [f"in {other.source}, {text}" for text in other.style.notes]
        table.style.doubts += [f"in {other.source}, {text}" for text in other.style.doubts]
    caught = np.bincount(data._session, minlength=len(data.sessions))
    if empty := [one for one, number in zip(data.sessions, caught, strict=True) if not number]:
        table.note(f"session {brief(empty)} as surveyed without a capture")
