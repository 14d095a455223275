"""A ready model's animals or sites, each with the random effects that are its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ecojax.data._pool import distinct_rows
from ecojax.formulas._cells import collapse
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.loo._cubature import MOST_EFFECTS, AffineMap
from ecojax.inference.loo._pointwise import RowGroup, Units, record_text
from ecojax.kernels._scaling import Scaling
from ecojax.models._model import Arrays, ReadyModel, take
from ecojax.models.problem._term_by_term import RowProblem, rows_of
from ecojax.models.terms._effects import Effect
from ecojax.models.terms._links import with_blank_level


def units_of(problem: RowProblem, random: Sequence[str] | None) -> Units:
    """`random` names the effects to look at, if not all."""
    ready, data = problem.ready, problem.ready.data
    for name in (name for name in random or () if name not in problem.random):
        raise ValueError(
            f"`random` names `{name}`, which is not a random effect. The model has "
            f"{', '.join(problem.random) or 'none'}."
        )
    rows = ready._rows(ready._y, unknowns=False)
    count, owned, too_large = len(ready._y), dict[Effect, np.ndarray](), []
    room = np.full(count, MOST_EFFECTS)
    for effect in (e for e in ready._effects if random is None or e.site in random):
        index, levels = _own_levels(ready, effect, room // len(effect.columns))
        too_large += [effect.site] * bool((levels < 0).any())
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
    )


def _index(ready: ReadyModel, rows: Arrays, effect: Effect) -> Any:
    effects = ready._predictors[effect.parameter].effects
    return rows["cells"][effect.parameter]["index"][effects.index(effect) - len(effects)]


def _reindex(ready: ReadyModel, rows: Arrays, effect: Effect, index: Any) -> None:
    effects = ready._predictors[effect.parameter].effects
    rows["cells"][effect.parameter]["index"][effects.index(effect) - len(effects)] = index


def _own_levels(
    ready: ReadyModel, effect: Effect, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The effect's index, with -1, -2, ... for the levels that bear on one animal or site alone.

    Also how many of those each row has, or -1 if it has no `room` for them.
    """
    counts, index, blank = ready.data._counts, effect.index, len(effect.levels)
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
    slots: dict[Effect, int],
    chosen: np.ndarray,
    kinds: np.ndarray,
) -> RowGroup:
    """Distinct `rows`, which have up to `slots` levels of their own in each term."""
    ready, coefficients, count = problem.ready, problem.coefficients, len(rows["y"])
    plain = rows_of(problem, {"rows": rows, "counts": np.ones(count)}, count)
    cells = plain.cells or rows["y"][0].size
    if not slots:
        return RowGroup(chosen, kinds, plain.arrays, plain.terms, cells)
    leaves, structure = jax.tree.flatten(rows)
    leaves = [a.astype(problem.dtype if a.dtype.kind == "f" else np.int32) for a in leaves]
    varies = tuple(len(leaf) == count for leaf in leaves)
    arrays = [leaf for leaf in leaves if len(leaf) == count]
    shared = coefficients.data.arrays, [jnp.array(leaf) for leaf in leaves if len(leaf) != count]
    edges = np.cumsum([0, *(number * len(e.columns) for e, number in slots.items())])
    mixed = tuple(e.site for e in slots if np.isin(_index(ready, rows, e), range(e.shape[0])).any())

    def log_density(point: Array, shared: Any, *block: Array) -> Array:
        own, others, standard = iter(block), iter(shared[1]), block[-1]
        rows = jax.tree.unflatten(structure, [next(own if v else others) for v in varies])
        trace = coefficients.at(point, shared[0])
        values = {name: site["value"] for name, site in trace.items()}
        for effect, part in zip(slots, jnp.split(standard, edges[1:-1], 1), strict=True):
            support = trace[effect.site]["fn"].support
            effects = support.walk(part.reshape(-1, len(effect.columns)), guided=False)
            # The rows' own levels follow those of the fit, or replace them if none is needed.
            known = with_blank_level(
                values[effect.site][: None if effect.site in mixed else 0], jnp
            )
            values[effect.site] = jnp.concatenate([known, effects])
            index = _index(ready, rows, effect)
            row = jnp.arange(len(standard)).reshape(-1, *(1,) * (index.ndim - 1))
            later = len(known) + row * slots[effect] - index - 1
            _reindex(
                ready, rows, effect, jnp.where(index < 0, later, index.clip(0, len(known) - 1))
            )
        tables = coefficients.data.arguments(shared[0])["tables"]
        distribution = ready._distribution(values, rows, tables)
        return distribution.log_prob(rows["y"]) + norm.logpdf(standard).sum(1)

    def terms(size: int, scaling: Scaling) -> PointFunction:
        block = [jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in arrays]
        block.append(jax.ShapeDtypeStruct((size, int(edges[-1])), problem.dtype))
        own = tuple((effect.site, number) for effect, number in slots.items())
        key = coefficients.key and (coefficients.key, structure, varies, scaling, own, mixed)
        with scaling.applied():
            return trace_function(log_density, coefficients.blank, shared, block, key=key)

    unit = np.broadcast_to(np.eye(edges[-1]), (count, edges[-1], edges[-1]))
    return RowGroup(chosen, kinds, arrays, terms, cells, AffineMap(np.zeros(unit.shape[:2]), unit))
