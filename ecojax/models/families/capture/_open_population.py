"""Whole populations of an open model: who enters, lives and is caught, and who is never seen.

Animals with the same group, history and hidden state are drawn together, by a multinomial. So the
work grows with the number of distinct histories, and not with the size of the population.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ecojax.data import Captures
from ecojax.data._pool import distinct_rows
from ecojax.models._options import spelled
from ecojax.models._population import Catch


class OpenPopulation:
    """The `Population` of a Jolly-Seber model.

    Its tables, by group, are the number `unseen`, the chances that an animal `enters` on each
    occasion in each hidden state, and those that it is `alive` in each hidden state on the next.
    """

    def __init__(
        self, data: Captures, group: np.ndarray, covariates: Sequence[str], caught: np.ndarray
    ) -> None:
        """`group` is each row's, by the `covariates`. `caught` marks hidden states of capture."""
        self._data, self._group, self._caught = data, group, caught > 0
        self._covariates = {spelled(name, data._variables) for name in covariates}
        self._first_rows = np.unique(group, return_index=True)[1]
        self._fieldwork = ~np.isnan(data._y).all(0)
        self._real = Catch(np.arange(len(group)), data._y, data._counts, data._lost)

    def totals(self, catch: Catch | None = None) -> dict[str, np.ndarray]:
        """By group, the number `seen`, and those `lost` on capture on each occasion."""
        rows, y, counts, lost, *_ = catch or self._real
        group, last = self._group[rows], y.shape[1] - 1 - (y[:, ::-1] > 0).argmax(1)
        losses = np.zeros((len(self._first_rows), y.shape[1]))
        np.add.at(losses, (group, last), counts * lost)
        return {"seen": np.bincount(group, counts, len(losses)).astype(float), "lost": losses}

    def draw(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        """Animals are lost on capture at the rate that their group had on that occasion."""
        data, enters, alive = self._data, tables["enters"], tables["alive"]
        totals, (_, occasions, states) = self.totals(), enters.shape
        captures = np.zeros_like(totals["lost"])
        np.add.at(captures, self._group, data._counts[:, None] * (data._y > 0))
        rate = np.minimum(totals["lost"] / np.maximum(captures, 1), 1)
        sizes = self._sizes(tables)
        groups = len(sizes)
        enters = np.broadcast_to(enters, (groups, occasions, states)).reshape(groups, -1)
        new = rng.multinomial(sizes, enters / enters.sum(1, keepdims=True))
        new = new.reshape(groups, occasions, states)
        alive = np.broadcast_to(alive, (groups, occasions - 1, states, states))

        # A row for each group and history so far, with its number in each hidden state.
        group, y = np.arange(groups), np.zeros((groups, occasions), np.int8)
        present, ended = np.zeros((groups, states), np.int64), []
        for time in range(occasions):
            if time:
                moves = alive[group, time - 1]
                moves = np.concatenate([moves, (1 - moves.sum(2, keepdims=True)).clip(0)], 2)
                after = rng.multinomial(present, moves / moves.sum(2, keepdims=True)).sum(1)
                present = after[:, :-1]
                ended.append((group, y, after[:, -1], False))
            # The first rows are those of the animals that are not yet marked.
            present[:groups] += new[:, time]
            caught, marked = present * self._caught, y.copy()
            marked[:, time] = 1
            lost = rng.binomial(caught, rate[group, time, None])
            ended.append((group, marked, lost.sum(1), True))
            present = np.concatenate([present - caught, caught - lost])
            kept = present.any(1) | (np.arange(len(present)) < groups)
            group, y, present = np.tile(group, 2)[kept], np.r_[y, marked][kept], present[kept]
        ended.append((group, y, present.sum(1), False))
        return self._pooled(ended, sizes)

    def resample(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        """Each group's animals, those never seen included, drawn with replacement.

        This is the second method of Norris and Pollock (1996).
        """
        real, sizes = self._distinct, self._sizes(tables)
        counts, of_row = np.zeros(len(real.rows)), self._group[real.rows]
        for group, (size, unseen) in enumerate(zip(sizes, tables["unseen"], strict=True)):
            shares = np.append(real.counts[of_row == group], unseen)
            counts[of_row == group] = rng.multinomial(size, shares / shares.sum())[:-1]
        return real._replace(counts=counts, unseen=sizes - np.bincount(of_row, counts))

    @cached_property
    def _distinct(self) -> Catch:
        """The real records, pooled."""
        data = self._data
        first, kind = distinct_rows([self._group, data._y, data._lost])
        return Catch(first, data._y[first], np.bincount(kind, data._counts), data._lost[first])

    def records(self, catch: Catch) -> Captures:
        """With the covariates of the groups and of the occasions. No others are known."""
        data = self._data
        if not catch.counts.any():
            raise ValueError(
                "No animal of a simulated population was caught, so it has no histories. Use "
                "another `seed`, or leave `new_population` out."
            )
        labels = {"occasions": data.occasions, "states": data.states, "intervals": data.intervals}
        found = Captures(catch.y, counts=catch.counts, lost=catch.lost, **labels)  # type: ignore[arg-type]
        found._variables = {
            name: variable.take(catch.rows)
            for name, variable in data._variables.items()
            if name in self._covariates or variable.shape[0] == 1
        }
        return found

    def _sizes(self, tables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each group's superpopulation, to the nearest animal."""
        sizes = self.totals()["seen"] + tables["unseen"]
        if not sizes.sum() < 2**53:
            raise ValueError(
                f"A population of {sizes.sum():.3g} animals cannot be drawn. The data do not bound "
                "`never_seen`: simplify the model, or give that a narrower prior."
            )
        return sizes.round().astype(np.int64)

    def _pooled(
        self, parts: list[tuple[np.ndarray, np.ndarray, np.ndarray, bool]], sizes: np.ndarray
    ) -> Catch:
        """From groups, histories, their counts and whether they end in a loss."""
        full = [(g[n > 0], y[n > 0], n[n > 0], np.full((n > 0).sum(), x)) for g, y, n, x in parts]
        columns = [np.concatenate(column) for column in zip(*full, strict=True)]
        group, y, counts, lost = (column[columns[1].any(1)] for column in columns)
        unseen = sizes - np.bincount(group, counts, len(sizes))
        if not len(y):
            return self._real._replace(counts=0 * self._real.counts, unseen=unseen)
        first, kind = distinct_rows([group, y, lost])
        order = np.argsort(group[first], kind="stable")
        first, counts = first[order], np.bincount(kind, counts)[order]
        y, lost = y[first], lost[first]
        later = np.logical_or.accumulate(y[:, ::-1], axis=1)[:, ::-1]
        y = np.where(self._fieldwork & (later | ~lost[:, None]), y, np.nan)
        return Catch(self._first_rows[group[first]], y, counts, lost, unseen)
