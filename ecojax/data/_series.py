"""Runs of numbered columns, such as y.1, y.2, ..., and the covariates of a table."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ecojax.data import _spelling as spelling
from ecojax.data._column import Column, several
from ecojax.data._covariate import Covariate
from ecojax.data._records import Origin
from ecojax.data._table import Table, fold
from ecojax.data._values import brief, label

_BREAK = " ._-[(#"
_ENDING = re.compile(
    r"(?P<date>\d{4}[-./_]\d\d?[-./_]\d\d?|\d\d?[-./]\d\d?[-./]\d{2,4}"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d{2,4})$"
    r"|(?:(?P<major>\d{1,9})(?:[._, -]{1,2}|[._ ]?(?:v|visit)[._ ]?))?(?P<minor>\d{1,9})[\])]?$",
    re.I | re.A,
)
_IDENTIFIERS = re.compile(r"(?i)(.*[ ._])?(id|ring|tag|band|name|notes?|remarks?|comments?)")


@dataclass
class Series:
    """Columns that share a prefix, with the label that ends each one's name."""

    prefix: str
    columns: list[Column]
    labels: list[Any]
    """Numbers, ISO dates, or pairs of numbers."""

    @property
    def span(self) -> str:
        return f"`{self.columns[0].name}` to `{self.columns[-1].name}`"


def _ending(name: str) -> tuple[str, str, Any] | None:
    """A name's prefix, the kind of its ending, and that ending."""
    if len(name) > 200:
        return None
    if spelling.is_date(name):
        return "", "date", name
    if number := spelling.month(name):
        return "", "month", number
    match = _ENDING.search(name)
    if match is None:
        return None
    prefix = name[: match.start()].rstrip(_BREAK)
    if match["date"]:
        text = match["date"].replace("_", "-")
        return (prefix, "date", text) if spelling.is_date(text) else None
    if match["major"]:
        pair = int(match["major"]), int(match["minor"])
        prefix = re.sub(r"(?i)(?<=.)[ ._](s|season)$", "", prefix)
        return prefix, "pair", pair[::-1] if pair[0] < 100 and 1800 < pair[1] < 2100 else pair
    return prefix, "number", int(match["minor"])


def find_series(columns: list[Column], *, pairs: bool = False) -> list[Series]:
    """The columns that end in a label, grouped by prefix, in the order of their labels.

    With `pairs`, y.2.3 is visit 3 of season 2. Otherwise, or if the first number never changes,
    that number is part of the prefix.
    """
    groups: dict[tuple[str, str], Series] = {}
    for column in columns:
        if ending := _ending(column.name):
            prefix, kind, value = ending
            series = groups.setdefault((fold(prefix), kind), Series(prefix, [], []))
            series.columns.append(column)
            series.labels.append(value)
    found = []
    for (_, kind), series in groups.items():
        if kind == "date":
            series.labels = _dates(series)
        if kind == "pair" and not pairs and all(b % 100 == (a + 1) % 100 for a, b in series.labels):
            series.labels = [first for first, _ in series.labels]  # Winters, such as 2001-02.
        elif kind == "pair" and len({first for first, _ in series.labels}) == 1:
            series.prefix = re.sub(r"\d+\W?$", "", series.columns[0].name).rstrip(_BREAK)
            series.labels = [second for _, second in series.labels]
        if kind == "number":
            series.labels = _with_century(series)
        order = sorted(range(len(series.labels)), key=series.labels.__getitem__)
        if kind == "month":  # A field season may run over the new year.
            series.labels = [column.name for column in series.columns]
            order.sort()
        found.append(
            Series(
                series.prefix,
                *([part[i] for i in order] for part in (series.columns, series.labels)),
            )
        )
    return found


def _with_century(series: Series) -> list[Any]:
    """Years such as 99, 00, 01 in full, also where a visit's digit follows them: 991, 001."""
    numbers = series.labels
    digits = {len(re.findall("[0-9]+", column.name)[-1]) for column in series.columns}
    if digits not in ({2}, {3}):
        return numbers
    unit = 10 ** (digits.pop() - 2)
    years = sorted({number // unit for number in numbers})
    gap, start = max(((b - a, b) for a, b in pairwise(years)), default=(0, 0))
    if years[0] > 5 or years[-1] < 95 or gap < 20:
        return numbers
    return [number + unit * (1900 if number // unit >= start else 2000) for number in numbers]


def _dates(series: Series) -> list[Any]:
    first = series.columns[0]
    origin = Origin(first.origin.source, "header cell", np.arange(1, len(series.labels) + 1))
    names = Column("names", np.array(series.labels, object), origin, first.style)
    return [label((names.dates or [])[code]) for code in names.codes]


def distinct(table: Table, series: Series) -> Series:
    """The series, if no two of its columns have one label."""
    if len(set(series.labels)) < len(series.labels):
        names = brief(column.name for column in series.columns)
        raise table.error(f"two of the columns {names} have the same number. Rename one.")
    return series


def chosen(table: Table, keys: Any, option: str, *, pairs: bool = False) -> Series:
    """The columns that an option lists, in its order, labelled if they are one series."""
    if isinstance(keys, slice):
        columns = table.columns[keys]
    else:
        columns = [table.find(key, option) for key in several(keys)]
    if not columns:
        raise table.error(f"`{option}=` names no columns.")
    found = find_series(columns, pairs=pairs) if table.layout == "header" else []
    if len(found) == 1 and len(set(found[0].labels)) == len(columns):
        labels = dict(zip(found[0].columns, found[0].labels, strict=True))
        return Series(found[0].prefix, columns, [labels[column] for column in columns])
    if table.layout == "header":
        return Series("", columns, [column.name for column in columns])
    return Series("", columns, list(range(1, len(columns) + 1)))


def prefixed(table: Table, prefix: Any, *, pairs: bool = False) -> Series | None:
    """The series with this prefix."""
    if not isinstance(prefix, str) or table.layout != "header":
        return None
    wanted = fold(prefix.strip().rstrip(_BREAK))
    found = [s for s in find_series(table.free, pairs=pairs) if fold(s.prefix) == wanted]
    if len(found) > 1:
        spans = " and ".join(series.span for series in found)
        raise table.error(f"{spans} are numbered in different ways. List the columns to use.")
    return distinct(table, found[0]) if found else None


def leave_out_rest(table: Table, records: Series) -> list[Any]:
    """Set aside the columns of the records' series that were not chosen, and give its labels."""
    whole = find_series(table.columns, pairs=True) if table.layout == "header" else []
    for series in whole:
        if len(series.columns) > len(records.columns) and set(records.columns) < set(
            series.columns
        ):
            rest = set(series.columns) & set(table.free)
            table.take(*rest)
            names = brief((column.name for column in series.columns if column in rest), 5)
            table.note(f"without the columns {names}")
            return series.labels
    return records.labels


Arrange = Callable[[Series, Callable[[list[Column]], Covariate]], Covariate | None]


def read_covariates(
    table: Table, wanted: Any, arrange: Arrange | None = None
) -> dict[str, Covariate]:
    """The free columns as covariates: by row, or as `arrange` lays out a series of them."""
    columns = table.free
    if table.layout != "header" and wanted is not None and not _all_named(table, wanted):
        _name(table, columns, several(wanted))
        wanted = None
    factors = {fold(str(name)) for name in several(table.style.factors)}
    keep = None if wanted is None else {_folded(table, key) for key in several(wanted)}
    found = find_series(columns, pairs=True) if arrange and table.layout == "header" else []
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
    return all(not isinstance(key, str) or key in names for key in several(wanted))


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
