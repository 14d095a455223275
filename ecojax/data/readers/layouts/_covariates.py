"""The columns of a table that are left, as covariates."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._spelling import fold
from ecojax.data._values import as_list, brief
from ecojax.data.readers.layouts._series import Series, find_periods, find_series
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table

_IDENTIFIERS = re.compile(r"(?i)(.*[ ._])?(id|ring|tag|band|name|notes?|remarks?|comments?)")
Arrange = Callable[[Series, Callable[[list[Column]], Covariate]], Covariate | None]


def read_covariates(
    table: Table, wanted: Any, arrange: Arrange | None = None, *, pairs: bool = True
) -> dict[str, Covariate]:
    """The free columns as covariates: by row, or as `arrange` lays out a series of them."""
    columns = table.free
    if table.layout != "header" and wanted is not None and not _all_named(table, wanted):
        _name(table, columns, as_list(wanted))
        wanted = None
    factors = table.style.factor_names
    keep = None if wanted is None else {_folded(table, key) for key in as_list(wanted)}
    found, periods = [], []
    if arrange and table.layout == "header":
        periods = find_periods(columns, pairs=pairs)
        found = find_series(columns, pairs=pairs) + periods
    known = {fold(column.name) for column in table.columns} | {fold(s.prefix) for s in found}
    for option, names in (("factors", factors), ("covariates", keep or set())):
        if unknown := names - known - {fold(column.name) for column in columns}:
            table.find(min(unknown), option)

    def read(name: str, column: Column) -> Covariate:
        if fold(name) in factors:
            return column.factor()
        if _IDENTIFIERS.fullmatch(name[-40:]) and not column.is_numeric and _is_text(column):
            return column.factor()
        return column.variable()

    result: dict[str, Covariate] = {}
    plain = {fold(column.name) for column in columns}
    for series in found:
        name = series.prefix
        usable = name and len(set(series.labels)) == len(series.labels) > 1
        if not arrange or not usable or fold(name) in plain or fold(name) not in (keep or known):
            continue

        def grid(parts: list[Column], name: str = name) -> Covariate:
            value = read(name, Column.stack(name, parts))
            values = value.values.reshape(-1, len(parts))
            same = all(
                np.array_equal(part[1:], part[:-1], equal_nan=True) for part in (values[:9], values)
            )
            return Covariate(values[:1] if same else values, value.levels)

        if (value := arrange(series, grid)) is not None:
            result[name] = value
            plain.add(fold(name))
            # Columns such as rain_May or snow_2001_02 can also be used by their own names.
            if series.kind != "winter" and not any(series is period for period in periods):
                table.take(*series.columns)
            merged = {**table.origin.merged, name: [column.name for column in series.columns]}
            table.origin = replace(table.origin, merged=merged)
    singles = [c for c in table.free if keep is None or fold(c.name) in keep]
    if unused := (keep or set()) - {fold(name) for name in (*result, *plain)}:
        raise table.error(f"`covariates=` names `{min(unused)}`, which does not fit the records.")
    return {column.name: read(column.name, column) for column in singles} | result


def _is_text(column: Column) -> bool:
    return not all(re.fullmatch(r"-?[0-9.]{1,15}", text) for text in column.known)


def _folded(table: Table, key: Any) -> str:
    return fold(key if isinstance(key, str) else table.find(key, "covariates").name)


def _all_named(table: Table, wanted: Any) -> bool:
    names = {column.name for column in table.free}
    return all(not isinstance(key, str) or key in names for key in as_list(wanted))


def _name(table: Table, columns: list[Column], names: list[Any]) -> None:
    if len(set(map(str, names))) != len(columns) or len(names) != len(columns):
        raise table.error(
            f"`covariates=` needs a different name for each of the {len(columns)} columns that "
            f"are neither records nor counts, but has: {brief(names)}."
        )
    for column, name in zip(columns, names, strict=True):
        column.name = str(name)


def by_row(
    variables: dict[str, Covariate],
    rank: int,
    take: Callable[[np.ndarray], np.ndarray] | None = None,
) -> dict[str, Covariate]:
    """Covariates with `rank` axes, for the rows of the table that `take` picks."""
    result = {}
    for name, value in variables.items():
        values = value.values.reshape(value.values.shape + (1,) * (rank - value.values.ndim))
        result[name] = Covariate(
            values if take is None or len(values) == 1 else take(values), value.levels
        )
    return result
