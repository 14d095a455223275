"""What follows from a drawn model's tables: its parameters' cells, and what can happen when."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.kernels.markov._tables import chances, product
from ecojax.models.families.capture._hmm_tables import REST, SpecifiedTable
from ecojax.models.terms._grid import Choice

KINDS = ("initial", "transition", "emission")
# The range over which a move's cells start, from the lowest. It is less than any lean of emission.
_APART = 0.8


@dataclass(frozen=True)
class HMMSpecification:
    """The rows of `initial` are events, or else it has one row. The first event is "not seen"."""

    initial: tuple[SpecifiedTable, ...]
    transition: tuple[SpecifiedTable, ...]
    emission: tuple[SpecifiedTable, ...]

    @cached_property
    def places(self) -> dict[str, tuple[str, list[SpecifiedTable]]]:
        """For each parameter, the kind of its tables and those."""
        found: dict[str, tuple[str, list[SpecifiedTable]]] = {}
        for kind in (*KINDS[1:], KINDS[0]):
            for table in getattr(self, kind):
                for name in table.parameters:
                    other, tables = found.setdefault(name, (kind, []))
                    if tables and (
                        other != kind or name in (*table.multinomial, *tables[0].multinomial)
                    ):
                        why = "which hold at other times" if other != kind else "and shares a row"
                        raise ValueError(
                            f"`{name}` is in both {tables[0].title} and {table.title}, {why}. "
                            "Give it another name in one of them."
                        )
                    tables.append(table)
        return found

    def leads(self, kind: str, before: SpecifiedTable | None = None) -> np.ndarray:
        """Which columns each row can lead to, through all steps or those `before` one."""
        tables = getattr(self, kind)
        own = tables if before is None else tables[: tables.index(before)]
        return reduce(np.matmul, (t.possible for t in own), np.eye(len(tables[0].rows), dtype=bool))

    def living(self) -> np.ndarray:
        """The states after which something can still be seen."""
        moves, later = self.leads("transition"), self.leads("emission")[:, 1:].any(1)
        for _ in moves:
            later = later | moves @ later
        return np.asarray(moves @ later)

    def final(self) -> np.ndarray:
        """The events after which nothing can be seen."""
        return ~((self.leads("emission") | self.marked_as()).T @ self.living())

    def moves_scale(
        self, rates: Collection[str], by_cell: Collection[str], held: Mapping[str, float]
    ) -> bool:
        """Whether the living end up in the same states over an interval of 2 as over two of 1.

        This is tried at arbitrary values. `rates` are raised to the length, the parameters
        `by_cell` differ among their cells, and those `held` have a known value.
        """

        def over(length: int) -> np.ndarray:
            steps = []
            for table in self.transition:
                cells, rest = table.numbers.copy(), table.where(REST)
                for name in table.parameters:
                    rng = np.random.default_rng(list(self.places).index(name))
                    specification = rng.uniform(0.2, 0.9, cells.shape if name in by_cell else ())
                    value = held.get(name, specification) ** (length if name in rates else 1)
                    share = len(table.columns) if name in table.multinomial else 1
                    cells += table.where(name) * value / share
                steps.append(cells + rest * (1 - cells.sum(1, keepdims=True)))
            return reduce(np.matmul, steps)[np.ix_(living, living)]

        living = self.living()
        global_log_prob = over(1)
        stays = np.array_equal(global_log_prob, np.diag(global_log_prob.diagonal()))
        return stays or np.allclose(global_log_prob @ global_log_prob, over(2))

    def marked_as(self) -> np.ndarray:
        """Which events each state can give at marking."""
        starts, rows = self.leads("initial"), self.initial[0].rows
        if rows == ("",):
            return starts.T & self.leads("emission")
        return starts.T @ (np.array(rows)[:, None] == self.emission[-1].columns)

    def impossible(self, event: np.ndarray, first: np.ndarray, from_marking: bool) -> np.ndarray:
        """The cells of records that no path reaches. A gap is -1, and `first` marks each start."""
        emits = np.vstack([self.leads("emission").T, np.ones(len(self.transition[0].rows), bool)])
        starts = self.marked_as().T if from_marking else emits & self.leads("initial")
        moves, found = self.leads("transition").astype(np.float32), np.zeros(event.shape, bool)
        states = np.zeros((len(event), len(moves)), bool)
        for time, (now, new) in enumerate(zip(event.T, first.T, strict=True)):
            states = np.where(new[:, None], starts[now], (states @ moves > 0) & emits[now])
            found[:, time] = ~states.any(1)
        return found & np.logical_or.accumulate(first, 1)

    def leanings(self) -> dict[str, list[tuple[str, str, float]]]:
        """By parameter, the row and the column of each cell, and a link from which to search."""
        found = {}
        for name, (kind, tables) in self.places.items():
            cells = self.cells(name)
            if kind == "emission":
                links = [_leaning(*cell) for cell in cells]
            elif kind == "transition" and name not in tables[0].multinomial:
                links = [_APART * ((i + 0.5) / len(cells) - 0.5) for i in range(len(cells))]
            else:
                continue
            pairs = zip(cells, links, strict=True)
            found[name] = [(t.rows[row], t.columns[to], link) for (t, row, to), link in pairs]
        return found

    def at_marking(self) -> set[str]:
        """The parameters of emission that bear on which event is seen, given that one is."""
        names = [name for name, (kind, _) in self.places.items() if kind == "emission"]

        def given_seen(changed: str) -> np.ndarray:
            seeds = {name: i + len(names) * (name == changed) for i, name in enumerate(names)}
            seen = reduce(np.matmul, (table.at_random(seeds) for table in self.emission))[:, 1:]
            seen = seen[self.leads("initial").any(0)]
            return np.asarray(seen / seen.sum(1, keepdims=True))

        shared = {name for table in self.emission for name in table.multinomial}
        return shared | {
            name for name in names if not np.allclose(given_seen(name), given_seen(""))
        }

    def cells(self, name: str) -> list[tuple[SpecifiedTable, int, int]]:
        """Those of a parameter, in the order of its last axis if it has the logit link."""
        tables = self.places[name][1]
        return [(t, row, column) for t in tables for row, column in np.argwhere(t.where(name))]

    def matrix(self, kind: str, links: Mapping[str, Array]) -> Array:
        """The product of the steps, shaped (rows, times, from, to)."""
        return reduce(product, (self._step(table, links) for table in getattr(self, kind)))

    def _step(self, table: SpecifiedTable, links: Mapping[str, Array]) -> Array:
        """Each cell is picked from the constants, or from the chances of one of the parameters."""
        values = [jnp.asarray(table.numbers.ravel())[None, None]]
        index = np.arange(table.numbers.size).reshape(table.numbers.shape)
        if table.multinomial:
            shares = jax.nn.softmax(links[table.multinomial[0]])
            shares = shares if shares.ndim == 4 else shares[:, :, None]
            values.append(shares.reshape(*shares.shape[:2], -1))
            index += table.where(*table.multinomial).any(1, keepdims=True) * index.size
        for name in (name for name in table.parameters if name not in table.multinomial):
            start, width = sum(value.shape[-1] for value in values), links[name].shape[-1]
            values += chances(links[name])
            for place, (own, row, column) in enumerate(self.cells(name)):
                if own is table:
                    index[row, column] = start + place % width
                    index[row, table.where(REST)[row]] = start + width + place % width
        leading = jnp.broadcast_shapes(*(value.shape[:2] for value in values))
        parts = [jnp.broadcast_to(value, (*leading, value.shape[-1])) for value in values]
        return jnp.concatenate(parts, -1)[..., index]


def _leaning(table: SpecifiedTable, row: int, column: int) -> float:
    """Of rows that can be confused, each leans to the column of its name, or else of its rank."""
    own = table.possible[row]
    rivals, likes = (table.possible & own).sum(1) > 1, np.array(table.columns) == table.rows[row]
    if rivals.sum() < 2:
        return 0.0
    if not (likes & own).any():
        ranks = [(np.cumsum(among) - 1) / (among.sum() - 1) for among in (rivals, own)]
        likes = -abs(ranks[0][row] - ranks[1])
    return float(likes[column]) - float(likes[table.cells[row].index(REST)])


def choice_of(table: SpecifiedTable, names: Sequence[str]) -> Choice:
    """Of the rows with a multinomial logit. The others stand idle, with all in their first cell."""
    free = table.where(*table.multinomial)
    used = free.any(1, keepdims=True)
    reference = np.where(used, table.where(REST), np.arange(len(table.columns)) == 0)
    held = np.where(free | reference, np.nan, table.numbers * used)
    if len(names) == 1:
        reference, held = reference[0], held[0]
    return Choice(tuple(names), reference, held)
