"""A ready model's animals or sites for leave-one-out, each with the effects that are its own.

Which level of an effect a row uses is read from the design's index. That is exact and compiles
nothing, where a hand-written model needs the derivatives of `inference/density/_dependence.py`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ecojax.data._pool import distinct_rows
from ecojax.formulas._cells import collapse
from ecojax.inference.density._sites import Trace
from ecojax.inference.loo._cubature import MOST_EFFECTS, AffineMap
from ecojax.inference.loo._pointwise import RowGroup, Units, record_text
from ecojax.models._model import Arrays, ReadyModel, take
from ecojax.models.problem._term_by_term import RowProblem, rows_of
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._links import with_blank_level


def units_of(problem: RowProblem, random: Sequence[str] | None) -> Units:
    """`random` names the effects to look at, if not all."""
    ready, data = problem.ready, problem.ready.data
    if unknown := [name for name in random or () if name not in problem.random]:
        raise ValueError(
            f"`random` names `{unknown[0]}`, which is not a random effect. The model has "
            f"{', '.join(problem.random) or 'none'}."
        )
    rows = ready._rows(ready._y, unknowns=False)
    count, owned, too_large = len(ready._y), dict[LatentTerm, np.ndarray](), []
    room = np.full(count, MOST_EFFECTS)
    independent = [effect for effect in ready._effects if effect.has_independent_levels]
    others = (effect for effect in ready._effects if effect not in independent)
    correlated = [effect.site for effect in others if _own_levels(ready, effect, room)[1].any()]
    for effect in (e for e in independent if random is None or e.site in random):
        index, levels = _own_levels(ready, effect, room // len(effect.columns))
        if (levels < 0).any():
            too_large.append(effect.site)
        if (levels > 0).any():
            _reindex(ready, rows, effect, index)
            owned[effect] = levels.clip(0)
            room -= owned[effect] * len(effect.columns)
    rows, first, kind = ready._distinct(rows)
    # Rows that have effects in the same terms share an integral's shape.
    leaders, pattern = distinct_rows([np.zeros(count), *(own > 0 for own in owned.values())])
    parts = []
    for chosen in (np.flatnonzero(pattern == i) for i in range(len(leaders))):
        kinds, inverse = np.unique(kind[chosen], return_inverse=True)
        slots = {e: int(own[chosen].max()) for e, own in owned.items() if own[chosen[0]]}
        parts.append(_part(problem, take(rows, first[kinds], count), slots, chosen, inverse))
    gaps, before = (np.isnan(y).reshape(count, -1).all(1) for y in (ready._y, data._y))
    return Units(
        parts,
        data._counts,
        before | ~gaps,
        ready._family.unit,
        lambda row: f"{data._where(row)} ({record_text(data._y[row])})",
        [effect.site for effect in owned],
        too_large,
        correlated=correlated,
    )


def _index(ready: ReadyModel, rows: Arrays, effect: LatentTerm) -> Array:
    """The effect's level in each cell of the rows."""
    effects = ready._predictors[effect.parameter].effects
    return rows["cells"][effect.parameter]["index"][effects.index(effect) - len(effects)]


def _reindex(
    ready: ReadyModel, rows: Arrays, effect: LatentTerm, index: Array | np.ndarray
) -> None:
    effects = ready._predictors[effect.parameter].effects
    rows["cells"][effect.parameter]["index"][effects.index(effect) - len(effects)] = index


def _own_levels(
    ready: ReadyModel, effect: LatentTerm, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The effect's index, with -1, -2, ... for the levels that bear on one animal or site alone.

    Also how many of those each row has, or -1 if it has no `room` for them.
    """
    counts, index, blank = ready.data._counts, effect.index, effect.shape[0]
    if len(index) != len(counts):
        return index, np.zeros(len(counts), int)
    used = collapse(ready._predictors[effect.parameter].used, index.shape)
    index = np.where(used, index, blank)
    pairs = np.arange(len(index))[:, None] * (blank + 1) + index.reshape(len(index), -1)
    row, level = np.divmod(np.unique(pairs), blank + 1)
    own = (np.bincount(level)[level] == 1) & (counts[row] == 1) & (level < blank)
    levels = np.bincount(row[own], minlength=len(index))
    own &= (levels <= room)[row]
    codes = np.arange(blank + 1, dtype=np.int32)
    codes[level[own]] = np.searchsorted(row[own], row[own]) - np.arange(own.sum()) - 1
    return codes[index], np.where(levels <= room, levels, -1)


def _part(
    problem: RowProblem,
    rows: Arrays,
    slots: dict[LatentTerm, int],
    chosen: np.ndarray,
    kinds: np.ndarray,
) -> RowGroup:
    """Distinct `rows`, which have up to `slots` levels of their own in each term."""
    count = len(rows["y"])
    own = _OwnLevels(problem.ready, rows, slots) if slots else None
    found = rows_of(problem, {"rows": rows, "counts": np.ones(count)}, count, own=own)
    start = None
    if own:
        identity = np.broadcast_to(np.eye(own.size), (count, own.size, own.size))
        start = AffineMap(np.zeros((count, own.size)), identity)
    cells = found.cells or rows["y"][0].size
    return RowGroup(chosen, kinds, found.arrays, found.terms, cells, start)


class _OwnLevels:
    """The `RowEffects` of the levels with a negative index, from standard normal coordinates."""

    def __init__(self, ready: ReadyModel, rows: Arrays, slots: dict[LatentTerm, int]) -> None:
        self._ready, self._slots = ready, slots
        self._edges = np.cumsum([0, *(number * len(e.columns) for e, number in slots.items())])
        #: The effects of which some rows also use a level that is not their own.
        self._mixed = tuple(
            e.site for e in slots if np.isin(_index(ready, rows, e), range(e.shape[0])).any()
        )
        self.size = int(self._edges[-1])
        self.key = tuple((effect.site, number) for effect, number in slots.items()), self._mixed

    def insert(self, trace: Trace, rows: Arrays, coordinates: Array) -> Array:
        parts = jnp.split(coordinates, self._edges[1:-1], 1)
        for (effect, number), part in zip(self._slots.items(), parts, strict=True):
            site, index = trace[effect.site], _index(self._ready, rows, effect)
            effects = site["fn"].support.to_effects(
                part.reshape(-1, len(effect.columns)), standard=True
            )
            # The rows' own levels follow those of the fit, or replace them if none is needed.
            known = with_blank_level(
                site["value"][: None if effect.site in self._mixed else 0], jnp
            )
            site["value"] = jnp.concatenate([known, effects])
            row = jnp.arange(len(coordinates)).reshape(-1, *(1,) * (index.ndim - 1))
            later = len(known) + row * number - index - 1
            index = jnp.where(index < 0, later, index.clip(0, len(known) - 1))
            _reindex(self._ready, rows, effect, index)
        return norm.logpdf(coordinates).sum(1)
