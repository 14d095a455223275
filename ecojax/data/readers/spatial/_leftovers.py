"""The columns of a table of captures that have no role: covariates, or signs of a misreading."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._spelling import fold
from ecojax.data._values import as_list
from ecojax.data.kinds._transects import shown
from ecojax.data.readers.layouts._covariates import read_covariates
from ecojax.data.readers.spatial._tables import POSITIONAL
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table

_OF_CAPTURE = (
    r"(.*_)?(date|time|datetime(original)?|timestamp|hour|notes?|remarks?|comments?|observers?"
    r"|initials|recap(ture)?d?|new|photo|image|file(_?name)?|sample|record|row|index|capture|event"
    r"|status|fate|alive)(_?(id|no|num|number|type))?"
)
_COUNTERS = rf"{POSITIONAL}0|id|no|obs|objectid|fid"
_CELL = ("session", "occasion", "detector")
_PERIODS = r"(year|yr|season|period|primary(_?period)?|trip|campaign)(_?(id|no))?"
_PLACES = r"(grid|site|plot|array|web|(study_?)?area|region|block)(_?(id|no|name))?"
_DEAD = r"dead|died|death|killed|removed|euthani[sz]ed|mort(ality)?"
_UNKNOWN = ("u", "unk", "unknown", "undetermined")


def _undeclared(table: Table) -> list[Column]:
    declared = {fold(str(name)) for name in as_list(table.options["covariates"])}
    return [column for column in table.free if fold(column.name) not in declared]


def _conflicts(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether it differs from the first known value of its group, and that row."""
    known = np.flatnonzero(~np.isnan(values))[::-1]
    first = np.full(groups.max() + 1, -1)
    first[groups[known]] = known
    return ~np.isnan(values) & (values != values[first[groups]]), first


def _is_fixed_by(values: np.ndarray, *keys: np.ndarray) -> bool:
    groups = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    return not _conflicts(values, groups)[0].any()


def doubt_leftovers(table: Table, rows: pd.DataFrame) -> None:
    """Refuse a column without a role that looks like another session, or like a death."""
    for column in _undeclared(table):
        name, codes = fold(column.name), np.where(column.gaps, np.nan, 1)[column.codes]
        values = (codes * column.codes)[rows.index]
        keys = [rows.session, rows.detector] if re.fullmatch(_PLACES, name) else [rows.session]
        is_split = re.fullmatch(f"{_PERIODS}|{_PLACES}", name) and not _is_fixed_by(values, *keys)
        if is_split and table.options["session"] is None:
            raise table.error(
                f"`{column.name}` may tell sessions apart, whose captures would be pooled. Give "
                "the column or columns of the session as `session=`, or `session=False` if there "
                "is only one."
            )
        if table.options["died"] is None and "died" not in table.origin.keys:
            dead = [re.fullmatch(_DEAD, text.casefold()) is not None for text in column.texts]
            if name in ("alive", "released"):
                dead = [text.casefold() in ("0", "false", "no", "n") for text in column.texts]
            column.refuse(
                dead,
                "seems to mark a death, after which an animal cannot be caught. Add a column "
                "`died` that is 1 there and 0 elsewhere, or give `died=False`.",
            )


def doubt_usage(table: Table, rows: pd.DataFrame, design: Mapping[str, Covariate]) -> None:
    """Doubt a covariate by detector and occasion that is 0 only where nothing was caught."""
    for name, value in design.items():
        if value.levels is None and min(value.shape[1:]) > 1:
            at_captures = value.at(*(rows[key].to_numpy() for key in _CELL))
            if at_captures.all() and (value.values == 0).mean() * len(rows) > 3:
                table.warn(
                    f"nothing was caught where `{name}` is 0, but the detectors are taken to have "
                    f"worked there. If it is their effort, give `effort={name!r}`, and if not, "
                    "`effort=False`."
                )


def animal_covariates(
    table: Table, rows: pd.DataFrame, of_detectors: Collection[str]
) -> tuple[dict[str, Covariate], dict[str, Covariate]]:
    """The free columns as covariates by animal, and those by row that go with the occasion.

    `rows` has the positions of each capture's `animal`, `session`, `occasion` and `detector`, and
    its row of the table as the index. An animal's value may be on any of its rows.
    """
    wanted = table.options["covariates"] is not None
    for column in _undeclared(table):
        is_counter = re.fullmatch(_COUNTERS, fold(column.name)) and len(column.texts) == table.size
        is_text = re.fullmatch(r"notes?|remarks?|comments?", fold(column.name))
        if is_counter or is_text or (not column.known and table.layout == "header"):
            table.take(column)
    animals, by_animal, by_occasion = rows.animal.to_numpy(), {}, {}
    repeated = (np.bincount(animals) > 1).sum()
    table.style.factor_names &= {fold(column.name) for column in table.free}
    for name, whole in read_covariates(table).items():
        value = _without_unknown(table, name, Covariate(whole.values[rows.index], whole.levels))
        differs, first = _conflicts(value.values, animals)
        # A mistake touches a few animals, and what is recorded with each capture many.
        often = len(set(animals[differs])) > 2 + repeated / 4
        is_unnamed = name.startswith(POSITIONAL)
        if name in of_detectors and _is_fixed_by(value.values, rows.session, rows.detector):
            table.note(f"`{name}` from the table of detectors")
        elif not differs.any():
            values = np.append(value.values, np.nan)[first]
            own = f"{name}_column" if name in ("animal", "session", "occasion") else name
            by_animal[own] = Covariate(values.reshape(-1, 1, 1), value.levels)
        elif not wanted and (re.fullmatch(_OF_CAPTURE, fold(name)) or (is_unnamed and often)):
            table.note(f"without `{name}`, which varies between an animal's captures")
        elif _is_shared(value, rows, "occasion"):
            by_occasion[name] = value
        elif not wanted and _is_shared(value, rows, "detector"):
            table.note(f"without `{name}`, which belongs in the table of detectors")
        elif not wanted and value.levels is None and often:
            table.warn(
                f"`{name}` is left out, since it varies between an animal's captures. To use it, "
                "give each animal one value with `with_covariates`. If it counts detections, name "
                "it with `count=`. `covariates=` lists the columns to keep."
            )
        else:
            row = int(differs.argmax())
            other = first[animals[row]]
            raise table.origin.error(
                rows.index[row],
                f"`{name}` is {shown(value, row)} here but {shown(value, other)} on "
                f"{table.origin.where(rows.index[other])}, for the same animal in one session. "
                "Correct one of the two, or list only the columns to keep in `covariates=`.",
            )
    return by_animal, by_occasion


def _is_shared(value: Covariate, rows: pd.DataFrame, key: str) -> bool:
    """Whether enough captures share an occasion or a detector to show that it fixes the value."""
    known = rows[~np.isnan(value.values)]
    repeats = known.duplicated(["session", key]).sum()
    return bool(repeats >= 3) and _is_fixed_by(value.values, rows.session, rows[key])


def _without_unknown(table: Table, name: str, value: Covariate) -> Covariate:
    """A sex that is written as unknown is a gap, and no third sex."""
    if fold(name) not in ("sex", "gender") or table.style.na_values is not None:
        return value
    if not (unknown := [one for one in value.levels or () if str(one).casefold() in _UNKNOWN]):
        return value
    table.note(f'"{unknown[0]}" in `{name}` as a gap (unless `na_values=[]`)')
    return Covariate.of(pd.Categorical(value.column()).remove_categories(unknown))
