"""A reader's interpretation of a table, in the form that `_doubts` checks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ecojax.data._spelling import fold
from ecojax.data._values import as_list
from ecojax.data.readers.layouts._grid import RecordArrays
from ecojax.data.readers.layouts._series import Series
from ecojax.data.readers.layouts._spacing import Schedule
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table


@dataclass
class Reading:
    """The role that a reader gave to each column of a table, and the arrays that result."""

    table: Table
    arrays: RecordArrays
    schedule: Schedule
    values: np.ndarray
    """The records as the table has them: a row for each of its rows, and NaN for a gap."""
    records: Series | Column | None
    """The columns of the records. A log may have none."""
    cells: Column | None = None
    """The records' text, with a cell for each of `values`."""
    counts: list[Column] = field(default_factory=list)
    unit: Column | None = None
    """The column of the animal or the site."""
    keys: list[Column] = field(default_factory=list)
    """Further columns that identify a row: its species, season, visit or occasion."""
    is_long: bool = False
    """Whether the table has a row for each capture or visit."""
    captures: tuple[np.ndarray, np.ndarray] | None = None
    """In a log, each row's animal and its occasion, as numbers."""

    @property
    def is_captures(self) -> bool:
        """Whether the reader is `read_captures`, and not `read_surveys`."""
        return self.arrays.occasions is not None

    def is_given(self, *options: str) -> bool:
        """Whether the user gave any of these options, and so left nothing to guess there."""
        return any(self.table.options.get(option) is not None for option in options)

    @property
    def option(self) -> str:
        """The option that names the records' columns."""
        return "history" if self.is_captures else "response"

    @property
    def is_listed(self) -> bool:
        """Whether the user listed the records' columns one by one."""
        given = self.table.options.get(self.option)
        return isinstance(given, slice) or len(as_list(given)) > 1

    @cached_property
    def leftovers(self) -> list[Column]:
        """The columns that have no role, and that the user did not declare as covariates."""
        options, columns = self.table.options, self.table.columns
        declared = as_list(options["covariates"]) + as_list(options["factors"])
        declared += as_list(options.get("initial_age"))
        names = {fold(name) for name in declared if isinstance(name, str)}
        names |= {fold(name) for parts in self.table.origin.merged.values() for name in parts}
        indices = [key for key in as_list(options["covariates"]) if isinstance(key, int)]
        names |= {fold(columns[i].name) for i in indices if -len(columns) <= i < len(columns)}
        return [column for column in self.table.free if fold(column.name) not in names]
