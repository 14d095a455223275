"""Count columns, which say how many animals or sites have a row's record.

Several count columns stand for groups, as in MARK, where `0110 3 5;` is three males and five
females. Each becomes a row of its own, with the group as a covariate.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._values import as_list, brief, label
from ecojax.data.readers.layouts._grid import RecordArrays
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table

Groups = int | Sequence[object] | Mapping[str, Sequence[object]]
"""The option `groups=`: the number of count columns, or their labels, or those of each factor."""


@dataclass
class RowCounts:
    """The rows of the data: one for each count that is not 0, with its table row and group."""

    rows: np.ndarray
    counts: np.ndarray
    groups: dict[str, Covariate]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The counted rows of an array that has the table's rows."""
        same = len(values) == len(self.rows) and (np.diff(self.rows) > 0).all()
        return values if same else values.take(self.rows, axis=0)

    def arrays(self, table: Table, y: np.ndarray, variables: dict[str, Covariate]) -> RecordArrays:
        """The counted rows of the table's records and covariates, with the groups among those."""
        if both := self.groups.keys() & variables.keys():
            raise table.error(f"`{min(both)}` names both a group and a covariate. Rename one.")
        own = {
            name: value if value.shape[0] == 1 else Covariate(self.of(value.values), value.levels)
            for name, value in variables.items()
        }
        covariates = {name: value.with_rank(y.ndim) for name, value in (self.groups | own).items()}
        return RecordArrays(self.of(y), covariates, table.origin.take(self.rows), self.counts)


def read_counts(table: Table, columns: list[Column]) -> RowCounts:
    """The counts in these columns, or one for each row if there are none."""
    size, groups = table.size, table.options["groups"]
    if not columns:
        if groups is not None:
            raise table.error("`groups=` names count columns. Say which they are with `count=`.")
        return RowCounts(np.arange(size), np.ones(size), {})
    for column in columns:
        column.refuse(~np.isfinite(column.parsed.numbers), "is not a count. Write 0 for none.")
    counts = np.stack([column.numbers() for column in columns], 1)
    rows, places = np.nonzero(counts)
    if not len(rows):
        raise table.error("every count is 0, so there are no records.")
    if empty := size - 1 - np.count_nonzero(np.diff(rows)):
        table.note(f"without {empty:,} of the rows, whose count is 0")
    names = group_labels(groups)
    if not names and len(columns) > 1:
        own = [column.name.removeprefix("S:").removeprefix("s:") for column in columns]
        named = table.layout in ("header", "esurge") and len(set(own) - {""}) == len(own)
        names = {"group": own if named else list(range(1, len(columns) + 1))}
        table.note(f"{len(columns)} count columns as `group` (`groups=` names them)")
    factors = {}
    for name, values in names.items():
        if len(values) != len(columns):
            raise table.error(
                f"`groups=` has {len(values)} labels for `{name}`, but there are {len(columns)} "
                "count columns. Give each factor a label for every one of them."
            )
        plain = [value if isinstance(value, str) else label(value) for value in values]
        levels = sorted(set(plain), key=lambda level: (isinstance(level, str), level))
        codes = np.array([levels.index(value) for value in plain], float)
        factors[name] = Covariate(codes[places], tuple(levels))
    return RowCounts(rows, counts[rows, places], factors)


def group_labels(groups: Groups | None) -> dict[str, list[Any]]:
    """Each factor's label for each count column. A bare number of columns has none."""
    if groups is None or isinstance(groups, int | np.integer):
        return {}
    given = groups if isinstance(groups, Mapping) else {"group": groups}
    if any(isinstance(v, str) or not np.iterable(v) or not len(as_list(v)) for v in given.values()):
        raise ValueError(
            "`groups` must be the number of count columns, or their labels, as in "
            f"{{'sex': ['M', 'F']}}, not {groups!r}."
        )
    return {str(name): as_list(values) for name, values in given.items()}


def named_counts(table: Table, count: object) -> list[Column]:
    """Take the columns that `count=` names."""
    return [] if count is False else table.take(*(table.find(k, "count") for k in as_list(count)))


def mark_counts(table: Table, history: Column) -> list[Column]:
    """Take the count columns that follow a history. The columns after them are covariates."""
    free, groups, covariates = table.free, table.options["groups"], table.options["covariates"]
    lengths = [len(values) for values in group_labels(groups).values()]
    if isinstance(groups, int | np.integer):
        number = int(groups)
    elif groups is not None:
        number = max(lengths, default=1)
    elif covariates is not None:
        number = len(free) - len(as_list(covariates))
    else:
        number = _number_of_counts(table, history, free)
    if not free and groups is None and not as_list(covariates):
        return []
    if not 1 <= number <= len(free):
        raise table.error(
            f"{len(free)} columns follow the history, which does not fit `groups=` and "
            "`covariates=`: the first names the count columns, and the second those after them."
        )
    if covariates is None and (rest := free[number:]):
        crossed = len(lengths) > 1 and math.prod(lengths) <= len(free)
        if crossed or not np.any([column.numbers() != 0 for column in free[:number]], 0).all():
            raise table.error(
                f"`groups=` accounts for {number} of the {len(free)} columns after the history. "
                "Give each factor a label for every count column, or name the rest in "
                "`covariates=`."
            )
        for position, column in enumerate(rest):
            column.name = f"covariate_{position + 1}"
        table.note(f"{brief(c.name for c in rest)} after the counts (`covariates=` names them)")
    return table.take(*free[:number])


def _number_of_counts(table: Table, history: Column, free: list[Column]) -> int:
    """How many of the columns after a history are counts. Raises unless the file shows that."""
    if len(free) < 2:
        return len(free)
    values = np.stack([column.numbers(strict=False) for column in free], 1)
    whole = (values == np.floor(values)).all(0)
    single = (np.abs(values[:, 0]) == 1).all()
    if single and not whole[1]:
        return 1
    if whole.all() and table.declared_groups in (None, len(free)):
        one_each = ((values != 0).sum(1) <= 1).all() and values.any(0).all()
        signs = np.signbit(values).any(1)
        is_distinct = len(np.unique(history.codes.astype(int) * 2 + signs)) == len(values)
        two_groups = len(free) == 2 and (values[:, 0] == 0).any()
        if table.declared_groups or one_each or (is_distinct and not single) or two_groups:
            return len(free)
    raise table.error(
        f"the {len(free)} columns after the history could be counts of groups, or covariates. Say "
        "how many are counts, as in `groups=1` or `groups={'sex': ['M', 'F']}`, and name the rest "
        "in `covariates=`."
    )
