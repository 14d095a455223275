"""The tables of detectors and of their effort, as long frames with the place of each row."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data import _spelling
from ecojax.data._spelling import fold
from ecojax.data._values import as_list, brief
from ecojax.data.kinds._spatial_captures import DETECTOR_NAMES
from ecojax.data.readers.camera._columns import RETRIEVAL, SETUP, lacking, usual
from ecojax.data.readers.layouts._covariates import read_covariates
from ecojax.data.readers.spatial._occasions import OCCASION_NAMES, occasions_of
from ecojax.data.readers.spatial._tables import (
    POSITIONAL,
    pick,
    points_of,
    spatial_table,
    take_coordinates,
    texts_of,
)
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Options, Table
from ecojax.data.spatial._coordinates import resolve_unit

#: The names of the column of detectors, the surest first.
LABEL_NAMES = (
    r"(detector|det|trap)_?(id|no|num|number|code|name|label)?",
    r"(station|camera|cam|net|snare)_?(id|no|num|number|code|name)?",
    DETECTOR_NAMES,
)
_EFFORT = (
    "effort|usage|used?|active|operational|operating|oper|operation|open|working|on"
    "|(trap|net|camera)_?(nights|days|hours)"
)
#: What may come before the number of an occasion, in the name of a column of effort.
_BY_OCCASION = rf"{_EFFORT}|occ(asion)?|day|night|week|visit|check|[dekotuvx]?"


@dataclass
class Detectors:
    """What the tables say of the detectors.

    Each frame has the columns `session` ("" for all) and `detector`, as they are written.
    """

    #: A row for each detector and session, with `x`, `y` and its `place` in the tables.
    layout: pd.DataFrame
    units: str
    #: With `effort`, `place` and, unless it is the same on all, `occasion`.
    effort: pd.DataFrame | None = None
    #: Their other columns are covariates, apart from any `occasion`.
    covariates: list[pd.DataFrame] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    #: The number of tables, if they were in a list. Their sessions are then as `listed` has them.
    num_listed: int = 0


def listed(position: int) -> str:
    """What stands for the session of the table at this position in a list."""
    return f"[{position}]"


def read_detectors(options: Options, keys: Mapping[str, Sequence[str]]) -> Detectors:
    """Read the options `detectors` and `effort`. `keys` has the captures' columns for each role."""
    given = options["detectors"]
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    is_listed = isinstance(given, list | tuple)
    sources: Mapping[Any, Any] = {"": given}
    if is_listed:
        sources = {listed(position): one for position, one in enumerate(given)}
    if isinstance(given, Mapping):
        is_table = all(np.ndim(one) == 1 for one in given.values())
        sources = {"": pd.DataFrame(given)} if is_table else given
    if not sources:
        raise ValueError("`detectors` is empty. Give a table of the detectors.")
    own = {
        **options,
        "sheet": options["detectors_sheet"],
        "object_name": options["detectors_object"],
        "covariates": options["detector_covariates"],
    }
    parts = [
        _one_table(
            spatial_table(_labeled(source), own, (1, 2), "detectors"), _spelling.spell(key), keys
        )
        for key, source in sources.items()
    ]
    if len(units := {part.units for part in parts}) > 1:
        raise ValueError(f"The tables of detectors are in several units: {brief(sorted(units))}.")
    efforts = [part.effort for part in parts if part.effort is not None]
    if len({"occasion" in one for one in efforts}) > 1 or 0 < len(efforts) < len(parts):
        raise ValueError("Only some tables of detectors have their effort. Give it in all.")
    alike: dict[tuple[str, ...], list[pd.DataFrame]] = {}
    for frame in (frame for part in parts for frame in part.covariates):
        alike.setdefault(tuple(frame.columns), []).append(frame)
    result = Detectors(
        _stacked(part.layout for part in parts),
        units.pop(),
        _stacked(efforts) if efforts else None,
        [_stacked(frames) for frames in alike.values()],
        [table for part in parts for table in part.tables],
        len(sources) if is_listed else 0,
    )
    if _is_table(options["effort"], result.tables[0]):
        if efforts:
            raise result.tables[0].error(
                "this table has the detectors' effort, and so has `effort=`. Keep one of the two."
            )
        _add_effort(result, {**own, "sheet": None, "object_name": None, "covariates": None}, keys)
    return result


def _labeled(source: Any) -> Any:
    """A frame with any index of text as its first column, as R writes row names."""
    if not isinstance(source, pd.DataFrame) or source.index.names != [None]:
        return source
    is_text = not pd.api.types.is_numeric_dtype(source.index)
    return source.reset_index(names="") if is_text else source


def _stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(list(frames), ignore_index=True)


def _is_table(effort: object, detectors: Table) -> bool:
    """Whether the option `effort` is a table of its own, and not columns of the `detectors`."""
    if isinstance(effort, str):
        names = [fold(column.name) for column in detectors.columns]
        is_prefix = any(name.startswith(fold(effort)) for name in names)
        return not is_prefix and (os.path.exists(effort) or bool(re.search(r"[./\\]", effort)))
    if isinstance(effort, np.ndarray):
        raise ValueError(
            "`effort` must be a table with the label of each detector, or columns of `detectors`. "
            "For arrays, use SpatialCaptures."
        )
    return not (effort is None or isinstance(effort, int | list | tuple))


def _keys(table: Table, session: str, keys: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Take the columns of the detector, and of any session and occasion."""
    same = {role: [re.escape(fold(name)) for name in names] for role, names in keys.items()}
    named = table.options["detector"]
    if table.layout == "bare":
        column: Column | None = table.take(table.columns[0])[0]
    else:
        key = named if isinstance(named, str) and table.named(named) else None
        others = ["id|label|name|code|no|number"]
        if not any(_could_label(one) for one in table.free[1:]):
            others.append(f"{POSITIONAL}0")  # R's row names.
        column = pick(table, "detector", *same["detector"], *LABEL_NAMES, *others, key=key)
    if column is not None:
        frame = pd.DataFrame({"session": session, "detector": texts_of(column)})
    elif keys["detector"] or not keys["place"] or table.options["source"] is None:
        raise lacking(table, "the labels of the detectors", "detector")
    else:  # The captures have coordinates.
        frame = pd.DataFrame({"session": session, "detector": np.arange(1, table.size + 1)})
        frame["detector"] = frame["detector"].astype(str)
    shared = table.named(*keys["session"])
    if 0 < len(shared) < len(keys["session"]):
        raise table.error(f"it needs all the columns of the session: {brief(keys['session'])}.")
    columns = table.take(*(shared or table.named("session")))
    if columns and not session:
        frame["session"] = [" ".join(row) for row in zip(*map(texts_of, columns), strict=True)]
    is_long = frame.duplicated().any() or table.named("occasion")
    if is_long and (column := pick(table, "occasion", *same["occasion"], *OCCASION_NAMES)):
        column.refuse(column.gaps, "is a gap, but every row needs a value here.")
        frame["occasion"] = occasions_of(column)
    rows = range(table.size)
    return frame.assign(place=[f"{table.source}, {table.origin.where(row)}" for row in rows])


def _could_label(column: Column) -> bool:
    """Whether all cells differ, and are words or whole numbers."""
    is_distinct = len(column.texts) == len(column.codes) > 1
    return is_distinct and (column.has_words or column.all_match(r"\d+"))


def _refuse_repeats(frame: pd.DataFrame, way_out: str) -> None:
    names = [name for name in ("session", "detector", "occasion") if name in frame]
    if (repeats := frame.duplicated(names)).any():
        row = frame[repeats].iloc[0]
        first = frame.place[(frame[names] == row[names]).all(axis=1)].iloc[0]
        raise ValueError(
            f"{row.place}: detector {row.detector} is listed again, after "
            f"{first.rpartition(', ')[2]}. {way_out}"
        )


def _one_table(table: Table, session: str, keys: Mapping[str, Sequence[str]]) -> Detectors:
    """One table of detectors, which is of one `session` or, if that is "", of any."""
    options = table.options
    if table.layout == "bare" and len(table.columns) < 3:
        raise table.error("without a header, a table of detectors needs a label, x and y.")
    given = [1, 2] if table.layout == "bare" else options["coordinates"]
    if not (columns := take_coordinates(table, given)):
        raise lacking(table, "the coordinates x and y", "coordinates")
    points = points_of(columns)
    units = resolve_unit(options["units"], points, (columns[0].name, columns[1].name), table.source)
    frame = _keys(table, session, keys)
    layout = frame.assign(x=points[:, 0], y=points[:, 1])
    way_out = "Give each its own label, or if the sessions differ in layout, name their column."
    _refuse_repeats(layout, way_out)
    layout = layout.drop(columns="occasion", errors="ignore")
    layout = layout.drop_duplicates(["session", "detector", "x", "y"])
    _refuse_repeats(layout, "It is at another place there. Give each place its own label.")
    wanted = None if _is_table(options["effort"], table) else options["effort"]
    effort = _effort(table, frame, wanted)
    if effort is None and "occasion" in frame and options["effort"] is None:
        effort = frame.assign(effort=1.0)
    if effort is None and options["effort"] is None:
        _doubt_dates(table)
    return Detectors(layout, units, effort, _covariates(table, frame), [table])


def _add_effort(detectors: Detectors, options: Options, keys: Mapping[str, Sequence[str]]) -> None:
    """Read a table of effort, in which a row is a detector, or a detector on one occasion."""
    table = spatial_table(_labeled(options["effort"]), {**options, "source": None}, (1,), "effort")
    frame = _keys(table, "", keys)
    _refuse_repeats(frame, "Keep one row, or name the columns `session` and `occasion`.")
    take_coordinates(table)
    effort = _effort(table, frame, None)
    if effort is None and ("occasion" not in frame or table.free):
        names = brief(column.name for column in table.columns)
        raise table.error(
            "no column is known to hold the effort. Name it `effort`, beside a column `occasion`, "
            f"or have one for each occasion, as in effort.1, effort.2. The columns are: {names}."
        )
    detectors.effort = frame.assign(effort=1.0) if effort is None else effort
    detectors.covariates += _covariates(table, frame)
    detectors.tables.append(table)


def _series(columns: Sequence[Column]) -> dict[str, dict[Any, Column]]:
    """By prefix, the columns whose names end in the number or the date of an occasion."""
    found: dict[str, dict[Any, Column]] = {}
    for column in columns:
        if dated := re.fullmatch(r"(\D*?)[ ._]?(\d{4})[-./_](\d\d)[-./_](\d\d)", column.name):
            found.setdefault(dated[1], {})["-".join(dated.groups()[1:])] = column
        elif numbered := re.fullmatch(r"(\D*?)[ ._-]?(\d{1,4})", column.name):
            found.setdefault(numbered[1], {})[int(numbered[2])] = column
    return found


def _by_occasion(frame: pd.DataFrame, occasions: Sequence[object]) -> pd.DataFrame:
    """Each row, repeated for the `occasions`."""
    repeated = frame.loc[frame.index.repeat(len(occasions))].reset_index(drop=True)
    return repeated.assign(occasion=pd.Series(list(occasions) * len(frame), dtype=object))


def _effort_columns(table: Table, wanted: object) -> dict[Any, Column]:
    """The columns of effort by occasion. One that is for no single occasion has the key None."""
    series = _series(table.free)
    if isinstance(wanted, list | tuple):
        return {place: table.find(key, "effort") for place, key in enumerate(wanted, 1)}
    if wanted is not None:
        named = [own for prefix, own in series.items() if fold(prefix) == fold(str(wanted))]
        return named[0] if named else {None: table.find(wanted, "effort")}
    if table.layout == "bare":
        own = [column for column in table.free if column.name.startswith(POSITIONAL)]
        if any(column.has_words for column in own):
            return {}
        return {None: own[0]} if len(own) == 1 and _is_usage(own[0]) else dict(enumerate(own, 1))
    declared = {fold(str(name)) for name in as_list(table.options["covariates"])}
    found = [
        own
        for prefix, own in series.items()
        if re.fullmatch(_BY_OCCASION, fold(prefix))
        and fold(prefix) not in declared
        and (len(own) > 1 or re.fullmatch(_EFFORT, fold(prefix)))
        # Covariates are often named x1 and x2, as R names columns that were numbers.
        and (fold(prefix) not in "xv" or not prefix or all(map(_is_binary, own.values())))
    ]
    names = [column for column in table.free if fold(column.name) not in declared]
    found = found or [{None: c} for c in names if re.fullmatch(_EFFORT, fold(c.name))]
    if len(found) > 1:
        firsts = brief(f"`{next(iter(own.values())).name}`" for own in found)
        raise table.error(f"any of {firsts} could be the effort. Name one with `effort=`.")
    return found[0] if found else {}


def _is_usage(column: Column) -> bool:
    """Whether a column has strings of 0 and 1 by occasion, and not amounts such as 10 or 1000."""
    longest = max(map(len, column.known), default=0)
    is_named = fold(column.name) == "usage" or column.name.startswith(POSITIONAL)
    is_padded = any(text[0] == "0" and len(text) > 1 for text in column.known)
    return column.all_match("[01]+") and (is_padded or longest > (1 if is_named else 4))


def _is_binary(column: Column) -> bool:
    return column.all_match(r"[01](\.0)?")


def _effort(table: Table, frame: pd.DataFrame, wanted: object) -> pd.DataFrame | None:
    """The effort in a table whose keys are in `frame`: in one column, in several or in strings."""
    if wanted is False or not (columns := _effort_columns(table, wanted)):
        return None
    own = table.take(*columns.values())
    if table.layout != "bare":
        table.note(f"{brief((f'`{column.name}`' for column in own), 4)} as the effort")
    if None not in columns:
        if "occasion" in frame:
            raise table.error("it has both a row and a column for each occasion. Keep one layout.")
        amounts = _amounts(Column.stack("", own))
        return _within_dates(_by_occasion(frame, list(columns)).assign(effort=amounts))
    if "occasion" in frame or not _is_usage(own[0]):
        return frame.assign(effort=_amounts(own[0]))
    texts = pd.Series(texts_of(own[0]))
    lengths = texts.str.len()
    if (short := lengths < (most := lengths.groupby(frame.session).transform("max"))).any():
        row = int(short.argmax())
        raise table.origin.error(
            row,
            f'the usage "{texts[row]}" has {lengths[row]} occasions where others have {most[row]}. '
            "A spreadsheet or pandas may have dropped its leading zeros: keep the column as text.",
        )
    result = frame.loc[frame.index.repeat(lengths)]
    occasions = result.groupby(level=0).cumcount().to_numpy() + 1
    digits = [float(digit) for text in texts for digit in text]
    return result.assign(occasion=occasions.astype(object), effort=digits).reset_index(drop=True)


def _within_dates(effort: pd.DataFrame) -> pd.DataFrame:
    """Without the dates before and after each session, for which a wide table has only gaps."""
    if not isinstance(effort.occasion.iloc[0], str):
        return effort
    dates = pd.to_datetime(effort.occasion)
    known = dates.where(effort.effort.notna()).groupby(effort.session)
    return effort[dates.between(known.transform("min"), known.transform("max"))]


def _amounts(column: Column) -> np.ndarray:
    """Cells of effort as numbers, with NaN for a gap."""
    truths = [_spelling.TRUTHS.get(text.casefold(), np.nan) for text in column.texts]
    values = np.where(np.isnan(truths), column.parsed.numbers, truths)
    wrong = (column.parsed.is_word & np.isnan(values)) | (values < 0) | np.isinf(values)
    column.refuse(wrong, "is not an effort, which is a number from 0 up. Write 0 for off.")
    return column.each(values)


def _doubt_dates(table: Table) -> None:
    """Dates of setting up and retrieval that differ among detectors mean that their effort does."""
    declared = {fold(str(name)) for name in as_list(table.options["covariates"])}
    for column in usual(table, (*SETUP, *RETRIEVAL)):
        if len(column.known) > 1 and fold(column.name) not in declared:
            table.warn(
                f"`{column.name}` differs among the detectors, but all are taken to have worked on "
                "every occasion. Give their effort by occasion with `effort=`, or `effort=False` "
                "if that is so."
            )
            return


def _covariates(table: Table, frame: pd.DataFrame) -> list[pd.DataFrame]:
    """The other columns, of which a series such as bait.1, bait.2, ... varies by occasion."""
    keys, frames = frame.drop(columns="place"), []
    wanted = table.options["covariates"]
    kept = None if wanted is None else {fold(str(name)) for name in as_list(wanted)}
    for prefix, own in _series(table.free).items() if table.layout == "header" else ():
        is_wanted = kept is None or fold(prefix) in kept
        if is_wanted and prefix and len(own) > 1 and "occasion" not in frame:
            column = Column.stack(prefix, list(own.values()))
            value = column.factor() if fold(prefix) in table.style.factor_names else None
            values = (value or column.variable()).column()
            frames.append(_by_occasion(keys, list(own)).assign(**{prefix: values}))
    if wanted is not None and table.layout == "header":
        series = {fold(one.columns[-1]) for one in frames}
        wanted = [name for name in as_list(wanted) if fold(str(name)) not in series]
        table.options = {**table.options, "covariates": wanted}
    table.style.factor_names &= {fold(column.name) for column in table.free}
    values = {
        f"{name}_column" if name in ("session", "detector", "occasion") else name: value.column()
        for name, value in read_covariates(table).items()
        if name != f"{POSITIONAL}0"
    }
    return [*frames, keys.assign(**values)] if values else frames
