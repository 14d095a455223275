"""E-SURGE's headed format, in which a prefix gives each column's role.

H: marks a history, S: a count, RC: a loss on capture, COV: a covariate and $COV: a factor.
"""

import re

from ecojax.data._spelling import fold
from ecojax.data.readers.layouts._series import Series
from ecojax.data.readers.layouts._time_order import order_of_numbers
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table


def histories(table: Table) -> Series | Column:
    """The H: columns, labelled if their names give every occasion a number."""
    columns = [column for column in table.free if column.name[:2].upper() == "H:"]
    if not columns:
        raise table.error("the headed format needs an H: column.")
    if len(columns) == 1:
        return columns[0]
    ends = [re.search(r"(?<![.\d])\d{1,9}$", column.name[-20:]) for column in columns]
    numbers = {place: int(end[0]) for place, end in enumerate(ends) if end}
    starts = {number - place for place, number in numbers.items()}
    if len(set(numbers.values())) == len(columns):
        labels = list(numbers.values())
        order, doubt = order_of_numbers([column.name for column in columns], labels)
        return Series("", columns, labels, doubt=doubt).in_order(order)
    start = starts.pop() if len(starts) == 1 else 1
    return Series("", columns, list(range(start, start + len(columns))))


def counts(table: Table) -> list[Column]:
    """Take the S: columns."""
    columns = [column for column in table.free if column.name[:2].upper() == "S:"]
    table.take(*columns)
    return columns


def rename(table: Table) -> Column | None:
    """Give the $COV: and COV: columns their own names, and take the RC: column of losses."""
    lost, names = None, set()
    for position, column in enumerate(table.free):
        if column.name[:3].upper() == "RC:" and lost is None:
            lost = column
            table.take(column)
        elif marker := re.match(r"(?i)(\$?)COV:", column.name):
            column.name = column.name[marker.end() :] or f"covariate_{position + 1}"
            if marker[1]:
                table.style.factor_names.add(fold(column.name))
        if column.name in names:
            raise table.error(f"two columns are named `{column.name}`. Rename one.")
        names.add(column.name)
    return lost
