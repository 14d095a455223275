"""The rows of a text table, dictionary-encoded while they are read.

As lists of strings, the rows of a file would take ten to thirty times its size.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self, overload

import numpy as np
import pandas as pd

from ecojax.data._limits import check_rows
from ecojax.data.readers.tables._column import Coded, code_type

#: The cells that are held as Python objects at one time.
_BATCH = 2**19


@dataclass(frozen=True, eq=False)
class TextRows(Sequence[list[str]]):
    """A read-only list of rows, which may differ in length. Each row comes out as a new list."""

    texts: np.ndarray
    """The cells that occur. One may be listed once for each batch of rows."""
    codes: np.ndarray
    """Every cell, row after row, as a position in `texts`."""
    starts: np.ndarray
    """Where each row starts in `codes`."""
    widths: np.ndarray
    """The number of cells in each row."""

    @classmethod
    def of(cls, rows: Iterable[list[str]], source: str) -> Self:
        """Store rows as they come from the file named `source`."""
        texts: list[str] = []
        codes, widths = array("i"), array("i")
        cells: list[str] = []

        def store() -> None:
            check_rows(source, len(widths))
            own, distinct = pd.factorize(np.array(cells, object))
            codes.frombytes((own + len(texts)).astype(np.intc).tobytes())
            texts.extend(distinct)
            cells.clear()

        for row in rows:
            cells += row
            widths.append(len(row))
            if len(cells) >= _BATCH:
                store()
        store()
        lengths = np.array(widths, np.int32)
        starts = np.cumsum(lengths, dtype=np.int64) - lengths
        return cls(np.array(texts, object), np.frombuffer(codes, np.intc), starts, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    @overload
    def __getitem__(self, index: int) -> list[str]: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> list[str] | Self:
        if isinstance(index, slice):
            return self.take(index)
        start = self.starts[index]
        return self.texts[self.codes[start : start + self.widths[index]]].tolist()

    def __iter__(self) -> Iterator[list[str]]:
        step = max(2**14 // int(self.widths.max(initial=1)), 1)
        for first in range(0, len(self), step):
            starts, widths = self.starts[first : first + step], self.widths[first : first + step]
            places = np.repeat(starts - (np.cumsum(widths) - widths), widths)
            cells = iter(self.texts[self.codes[places + np.arange(len(places))]].tolist())
            for width in widths.tolist():
                yield list(islice(cells, width))

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows at these positions."""
        return replace(self, starts=self.starts[rows], widths=self.widths[rows])

    def columns(self, width: int) -> list[Coded]:
        """The first `width` columns, which every row must have."""
        found = []
        for column in range(width):
            codes, places = pd.factorize(self.codes[self.starts + column])
            merged, texts = pd.factorize(self.texts[places])
            found.append(Coded(merged.astype(code_type(len(texts)))[codes], texts.tolist()))
        return found
