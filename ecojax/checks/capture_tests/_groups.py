"""The histories that a check is given, and their groups."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._captures import Captures
from ecojax.data._places import variation
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.data._values import Label, brief, label

By = str | Sequence[str] | None
MAX_GROUPS = 1000


def as_captures(captures: Any) -> Captures:
    """`Captures` as they are, and anything else as an array of histories."""
    if isinstance(captures, Captures):
        return captures
    if isinstance(captures, Records | str) or not hasattr(captures, "__len__"):
        raise ValueError(
            f"`captures` must be Captures or an array of histories, not {type(captures).__name__}. "
            "read_captures makes them from a file or a data frame."
        )
    return Captures(captures)


def split(captures: Captures, by: By) -> tuple[list[str], dict[tuple[Label, ...], Captures]]:
    """The names in `by`, and the animals of each combination of their values, in order."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return [], {(): captures}
    columns = [_column(captures, name) for name in names]
    if len(set(names)) < len(names):
        raise ValueError(f"`by` names a covariate twice: {brief(names)}. Give each once.")
    first, group = distinct_rows(columns)
    if len(first) > MAX_GROUPS:
        raise ValueError(
            f"`by={by!r}` makes {len(first):,} groups, and the limit is {MAX_GROUPS:,}. "
            "Cut a continuous covariate into a few classes."
        )
    levels = [captures._variables[str(name)].levels for name in names]
    groups = {}
    for row in sorted(first, key=lambda row: [column[row] for column in columns]):
        key = tuple(
            label(column[row]) if known is None else known[int(column[row])]
            for column, known in zip(columns, levels, strict=True)
        )
        groups[key] = copy.copy(captures)
        groups[key]._keep(np.flatnonzero(group == group[row]))
    return [str(name) for name in names], groups


def _column(captures: Captures, name: Any) -> np.ndarray:
    if not isinstance(name, str) or name not in captures._variables:
        raise ValueError(
            f"`by` must name a covariate, or be a list of such names, but has {brief([name])}. "
            f"The covariates: {brief(captures._variables)}. `with_covariates` adds one."
        )
    values = captures._variables[name].values
    if values.shape[1] > 1:
        change = variation(captures, captures._variables[name])
        raise ValueError(
            f"`by` needs one value an animal, but `{name}` varies over time"
            f"{f': {change}' if change else ''}. Group by its value at marking, or make it a state."
        )
    column = np.broadcast_to(values[:, 0], len(captures._y))
    if np.isnan(column).any():
        raise captures._origin.error(
            np.isnan(column).argmax(),
            f"`{name}` is missing, so this animal is in no group. Give such animals a level of "
            "their own, or leave them out.",
        )
    return column


def ordered_index(keys: Sequence[tuple[Any, ...]], names: Sequence[str | None]) -> pd.Index:
    """An index whose levels keep the order of `keys`, in which labels of any type may be mixed."""
    columns = [np.array([key[i] for key in keys], object) for i in range(len(names))]
    if len(names) == 1:
        return pd.Index(columns[0].tolist(), name=names[0])
    coded = [pd.factorize(column) for column in columns]
    levels = [pd.Index(level.tolist()) for _, level in coded]
    return pd.MultiIndex(levels, [codes for codes, _ in coded], names=names)
