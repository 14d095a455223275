"""Code one term: which columns it has, their names, and their block for any data.

Columns come in R's order, and are named as `sex[M]:mass`. Those that are 0 in every used cell of
the fit are dropped, and new data that would need one are refused.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ecojax.data._chunks import mapped, tally
from ecojax.data._statistics import Statistics
from ecojax.formulas._cells import Cells, collapse, entry
from ecojax.formulas._functions import BASES, FACTORS
from ecojax.formulas._levels import label
from ecojax.formulas._matrix import MAX_COLUMNS, Block
from ecojax.formulas._syntax import Node

# A column is its group, then each variable's level or column, last variable first, with -1 for a
# factor that the group lacks. So columns sort into R's order.
_Column = tuple[int, ...]


def too_many_columns(name: str) -> ValueError:
    return ValueError(
        f"with {name}, the formula has more than {MAX_COLUMNS:,} columns. "
        "Use fewer levels or interactions."
    )


def _combinations(
    codes: list[np.ndarray], statistics: Statistics
) -> tuple[np.ndarray | None, np.ndarray]:
    """An index into the combinations of levels that occur, and those, one a row."""
    index, table = None, np.zeros((1, 0), dtype=int)
    for code in codes:
        size = int(statistics.range(code.max(initial=0))[1]) + 1
        if index is None:
            index, table = code, np.arange(size)[:, None]
            continue
        count = len(table) * size
        joint = index.astype(np.int32 if count < 2**31 else np.int64, copy=False) * size + code
        few = count <= max(joint.size, 2**16)
        seen = statistics.unique(np.flatnonzero(tally(joint, count)) if few else np.unique(joint))
        if few:
            places = np.zeros(count, np.int32)
            places[seen] = np.arange(len(seen))
        index = mapped(places.take if few else seen.searchsorted, joint, np.int32)
        table = np.column_stack([table[seen // size], seen % size])
    return index, table


class Coding:
    """A term, with the columns that are not 0 in every used cell of the fit.

    The term is the product of `atoms`, with the `groups` of columns that `codings` gives. `levels`
    has those of the atoms that are factors.
    """

    def __init__(
        self,
        atoms: tuple[Node, ...],
        groups: list[dict[Node, bool]],
        levels: Mapping[Node, Sequence[object]],
    ) -> None:
        self.atoms, self.groups = atoms, groups
        self.name = ":".join(atom.label for atom in atoms) or "Intercept"
        self.levels = {atom: levels[atom] for atom in atoms if atom in levels}
        self.numbers = [atom for atom in atoms if atom not in levels]
        self.columns: dict[_Column, int] = {}
        #: The number of columns of each numeric atom, and the combinations of levels in the fit.
        self._widths: list[int] = []
        self._seen: set[tuple[int, ...]] = set()

    def names(self) -> Iterator[str]:
        for group, *picks in self.columns:
            parts = [
                self._name(atom, pick, self.groups[group][atom])
                for atom, pick in zip(self.atoms, picks[::-1], strict=True)
                if pick >= 0
            ]
            yield ":".join(parts) or "Intercept"

    def _name(self, atom: Node, pick: int, reduced: bool) -> str:
        if atom not in self.levels:
            return f"{atom.label}[{pick + 1}]" if atom.calls(*BASES) else atom.label
        level = self.levels[atom][pick]
        if reduced and level is True and atom.kind == "call" and not atom.calls(*FACTORS):
            return atom.label
        return f"{atom.label}[{label(level)}]"

    def _entries(self, row: Sequence[int]) -> Iterator[tuple[int, _Column]]:
        """The columns that a combination of levels switches on, each with its numeric column."""
        levels = dict(zip(self.levels, row, strict=True))
        for g, group in enumerate(self.groups):
            if any(reduced and levels[atom] == 0 for atom, reduced in group.items()):
                continue
            for c, picks in enumerate(itertools.product(*map(range, self._widths))):
                pick = levels | dict(zip(self.numbers, picks, strict=True))
                yield c, (g, *(pick[atom] if atom in group else -1 for atom in self.atoms[::-1]))

    def places(self, row: Sequence[int]) -> list[int]:
        """Among the term's columns, those that a combination of levels switches on."""
        return [self.columns[one] for _, one in self._entries(row) if one in self.columns]

    def _values(self, arrays: list[np.ndarray], cells: Cells) -> np.ndarray | None:
        """The products of the numeric atoms' columns, or None if the term has no such atom."""
        if len(arrays) < 2:
            return arrays[0] if arrays else None
        values = arrays[0]
        for array in arrays[1:]:
            outer = values[..., :, None] * array[..., None, :]
            values = outer.reshape(*outer.shape[:-2], values.shape[-1] * array.shape[-1])
        bad = ~np.isfinite(values).all(axis=-1)
        if cells.exclude(bad, f"{self.name} is not finite. Change its variables' units."):
            values[bad] = 0
        return values

    def _learn(
        self, index: np.ndarray, table: np.ndarray, values: np.ndarray | None, cells: Cells
    ) -> None:
        """Set `columns` from the data of the fit. `index` and `table` are from `_combinations`."""

        def occurring(mask: np.ndarray) -> np.ndarray:
            if index.size == 1:
                found = (np.arange(len(table)) == index.item()) & mask.any()
            else:
                found = tally(index, len(table), np.broadcast_to(mask, index.shape)) > 0
            return cells.statistics.any(found[None], axis=0)

        seen = occurring(cells.on(index.shape))
        if seen.sum() * math.prod(self._widths) > MAX_COLUMNS:
            raise too_many_columns(self.name)
        live = [seen]
        if values is not None:
            used = cells.on(np.broadcast_shapes(index.shape, values.shape[:-1]))
            live = [
                occurring(collapse(used & (column != 0), index.shape))
                for column in np.moveaxis(values, -1, 0)
            ]
        rows = {int(i): tuple(table[i].tolist()) for i in np.flatnonzero(seen)}
        self._seen = set(rows.values())
        columns = {
            column for i, row in rows.items() for c, column in self._entries(row) if live[c][i]
        }
        self.columns = {column: k for k, column in enumerate(sorted(columns))}

    def block(
        self, arrays: Mapping[Node, np.ndarray], cells: Cells, start: int, *, learn: bool
    ) -> Block:
        """The term on these data, with its columns numbered from `start`.

        `arrays` has the value of each atom. With `learn`, these are the data of the fit.
        """
        self._widths = [arrays[atom].shape[-1] for atom in self.numbers]
        if (width := math.prod(self._widths)) > MAX_COLUMNS:
            raise too_many_columns(self.name)
        values = self._values([arrays[atom] for atom in self.numbers], cells)
        index, table = _combinations([arrays[atom] for atom in self.levels], cells.statistics)
        codes = np.zeros((1,) * cells.used.ndim, np.int32) if index is None else index
        if learn:
            self._learn(codes, table, values, cells)

        ones, kept = [], np.zeros(len(table), bool)
        dropped = np.zeros((len(table), width), bool)
        for i, row in enumerate(table.tolist()):
            entries = [(c, self.columns.get(column)) for c, column in self._entries(row)]
            dropped[i, [c for c, k in entries if k is None]] = True
            kept[i] = tuple(row) in self._seen or not dropped[i].any()
            ones += [(i, c, k) for c, k in entries if k is not None and kept[i]]
        if dropped.any():
            bad = ~kept[codes]
            if values is not None and dropped[kept].any():
                bad = bad | (dropped[codes] & (values != 0)).any(axis=-1)
            cells.exclude(bad, lambda at: self._not_fitted(table[entry(codes, at)]))

        renumbered = np.where(kept, np.cumsum(kept) - 1, 0).astype(np.int32)
        basis = np.zeros((max(int(kept.sum()), 1), width, len(self.columns)))
        at, numeric, column = np.array(ones, dtype=int).reshape(-1, 3).T
        basis[renumbered[at], numeric, column] = 1
        if index is not None and not kept.all():
            index = mapped(renumbered.take, index, np.int32)
        return Block(index, values, basis, slice(start, start + len(self.columns)))

    def _not_fitted(self, row: np.ndarray) -> str:
        levels = [
            f"{atom.label} is {label(levels[pick])}"
            for (atom, levels), pick in zip(self.levels.items(), row, strict=True)
        ]
        where = f" where {' and '.join(levels)}" if levels else ""
        return (
            f"the fit has no coefficient for {self.name}{where}, since its data had no such case. "
            "Leave that case out."
        )
