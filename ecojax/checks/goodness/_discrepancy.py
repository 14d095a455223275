"""Observed and expected cells for each kind of record, and the statistics made of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from ecojax.checks.goodness._predictive import RecordPredictive, SitePredictive
from ecojax.data._pool import distinct_rows

# A table of outcomes has at most about this many entries at a time.
_ENTRIES = 2**20
# An m-array's cells that expect fewer animals than this are pooled.
_SPARSE = 2


@dataclass(frozen=True, kw_only=True)
class Discrepancy:
    """Observed and expected cells, and the statistics of how far apart they are.

    One data set against one point.
    """

    statistics: dict[str, float]
    #: The cells of the chi-square. They depend on the records and the design alone.
    observed: np.ndarray
    expected: np.ndarray
    #: What each squared difference is divided by.
    scale: np.ndarray
    #: By column, the place of each cell on an axis (-1 for none), or its text.
    places: Callable[[], dict[str, np.ndarray]]
    #: For a way to divide the cells, such as "season", the chi-square of each part.
    parts: dict[str, np.ndarray] = field(default_factory=dict)


Measure = Callable[[Any, np.ndarray], Discrepancy]


def measure_for(
    chances: RecordPredictive | SitePredictive, y: np.ndarray, species: np.ndarray | None = None
) -> tuple[str, Measure]:
    """The kind of the real records, and how the misfit of such records is measured."""
    if isinstance(chances, SitePredictive):
        return "values", values
    if chances.largest == np.inf:
        return "counts", counts
    if chances.unit == "site":
        return "histories", partial(histories, species=species)
    return ("m-array", m_array) if are_captures(chances, y) else ("successions", successions)


def are_captures(chances: RecordPredictive, y: np.ndarray) -> bool:
    """Whether each record starts with a capture, so that 0 stands for not seen."""
    if chances.marked or "first" not in chances.distribution._kernel.signature.design:
        return chances.unit == "animal"
    starts = np.take_along_axis(y, chances.start[:, None].clip(0, y.shape[1] - 1), 1)
    return bool((starts != 0).all() and (y[chances.counted(y)] == 0).any())


def histories(
    chances: RecordPredictive, y: np.ndarray, species: np.ndarray | None = None
) -> Discrepancy:
    """MacKenzie and Bailey's cells: the sites with each history, among those with the same gaps.

    The histories that a cohort never shows share one cell, which has the rest of its sites.
    Their terms add up to just that in both statistics. Seasons and species are taken apart.
    """
    visits = chances.event[-1]
    y = y.reshape(len(y), -1, visits)
    seasons = y.shape[1]
    row, season = np.nonzero(~np.isnan(y).all(2))
    own, group = y[row, season], np.zeros_like(row) if species is None else species[row]
    leaders, cohort = distinct_rows([group, season, np.packbits(np.isnan(own), 1)])
    shown, history = distinct_rows([cohort, chances.packed(own)])
    # Each history is asked of each kind of site in its cohort.
    sites, kind = distinct_rows([cohort, chances.kinds[row]])
    order = np.argsort(cohort[sites], kind="stable")
    sites, weights, sizes = sites[order], np.bincount(kind)[order], np.bincount(cohort[sites])
    ends, last_site = sizes[cohort[shown]].cumsum(), sizes.cumsum()[cohort[shown]]

    def pairs(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = ends.searchsorted(numbers, "right")
        return cell, last_site[cell] + numbers - ends[cell]

    def questions(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, site = pairs(numbers)
        records = np.full((len(numbers), seasons, visits), np.nan)
        records[np.arange(len(numbers)), season[shown[cell]]] = own[shown[cell]]
        return row[sites[site]], records.reshape(len(numbers), -1)

    expected = np.zeros(len(shown))
    for numbers, logs in chances.log_probs(ends[-1], questions):
        cell, site = pairs(numbers)
        expected[cell[0] : cell[-1] + 1] += np.bincount(
            cell - cell[0], weights[site] * np.exp(logs)
        )
    rest = (np.bincount(cohort) - np.bincount(cohort[shown], expected)).clip(0)
    possible = (chances.largest + 1.0) ** (~np.isnan(own[leaders])).sum(1).clip(max=60)
    lacking = np.bincount(cohort[shown]) < possible
    cells, expected = np.r_[shown, leaders[lacking]], np.r_[expected, rest[lacking]]
    observed = np.r_[np.bincount(history), np.zeros(lacking.sum())]
    keys = {"species": group[cells]} if species is not None else {}
    keys |= {"season": season[cells]} if len(chances.event) > 1 else {}

    def places() -> dict[str, np.ndarray]:
        codes = np.nan_to_num(own[cells]).astype(int).astype(str)
        codes[len(shown) :] = "?"
        texts = ["".join(one) for one in np.where(np.isnan(own[cells]), ".", codes)]
        texts[len(shown) :] = [f"other {text}" for text in texts[len(shown) :]]
        return {**keys, "history": np.array(texts)}

    terms = pearson(observed, expected)
    parts = {name: np.bincount(key, terms) for name, key in keys.items()}
    return _counted(observed, expected, places, parts=parts)


def m_array(chances: RecordPredictive, y: np.ndarray) -> Discrepancy:
    """The next capture after each release, expected from that animal's covariates and past.

    The m-array does not show who was newly marked, so "transience" compares them with the rest.
    """
    (first, kind), length, states = chances.pooled(y), y.shape[1], int(chances.largest)
    time, width = np.arange(length), length * states + 1
    records, size = y[first], np.bincount(kind)
    caught = (records > 0) & (time >= chances.start[first, None])
    end = np.where(np.isnan(records), -1, time).max(1)
    animal, released = np.nonzero(
        caught & chances.distribution._released(records) & (time < end[:, None])
    )
    state, weights = records[animal, released].astype(int) - 1, size[animal]
    # An outcome is an occasion and a state, or last of all never.
    when, code = np.divmod(np.arange(width), states)
    upcoming = np.where(caught, time * states + np.nan_to_num(records) - 1, width - 1).astype(int)
    outcome = np.minimum.accumulate(upcoming[:, ::-1], 1)[:, ::-1][animal, released + 1]
    line = released * states + state
    group = 2 * state + (caught.cumsum(1)[animal, released] == 1)
    observed = np.bincount(line * width + outcome, weights, width**2).reshape(width, width)
    total, gone = (np.bincount(group, w) for w in (weights, weights * (outcome == width - 1)))

    # Releases with the same past and the same distribution have the same chances.
    pasts = np.where(time <= released[:, None], records[animal], np.nan)
    alike, which = distinct_rows([chances.kinds[first[animal]], chances.packed(pasts)])
    rows, weights = first[animal[alike]], np.bincount(which, weights)
    pasts, released, line, group = (one[alike] for one in (pasts, released, line, group))

    def ask(low: int, place: np.ndarray, to: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place, target = low + place, when[to, None]
        future = np.where(time < target, 0, np.where(time == target, code[to, None] + 1, np.nan))
        return rows[place], np.where(time <= released[place, None], pasts[place], future)

    expected, never = np.zeros((width, width)), np.zeros(len(rows))
    reached = np.zeros((width, width), bool)
    for low in range(0, len(rows), step := max(_ENTRIES // width, 1)):
        part = slice(low, low + step)
        surveyed = chances.surveyed[rows[part]][:, when % length]
        wanted = (surveyed & (when > released[part, None])) | (when == length)
        shares = weights[part, None] * softmax(chances.table(wanted, partial(ask, low)), 1)
        cell = (line[part, None] * width + np.arange(width)).ravel()
        expected += np.bincount(cell, shares.ravel(), width**2).reshape(width, width)
        reached.flat[cell[wanted.ravel()]] = True
        never[part] = shares[:, -1]
    due = np.bincount(group, never)
    transience = pearson(np.r_[gone, total - gone], np.r_[due, total - due]).sum()

    def places() -> dict[str, np.ndarray]:
        source, to = np.nonzero(reached)
        found = {"released": when[source], "state": code[source]}
        for name, place in (("recaptured", when), ("to", code)):
            found[name] = np.where(when[to] < length, place[to], -1)
        return found if states > 1 else {k: found[k] for k in ("released", "recaptured")}

    others = {"chi_square": _pooled_by_line(observed, expected), "transience": transience}
    return _counted(observed[reached], expected[reached], places, others)


def successions(chances: RecordPredictive, y: np.ndarray) -> Discrepancy:
    """Each occasion's codes by the code before, expected from each record's whole past.

    "memory" takes them by the two codes before, over all occasions together.
    """
    (first, kind), codes = chances.pooled(y), int(chances.largest) + 1
    place, cell = np.nonzero(chances.counted(y)[first])
    rows, weights = first[place], np.bincount(kind)[place]
    code, choices = y[rows, cell].astype(int), np.broadcast_to(np.arange(codes), (len(rows), codes))
    shares = weights[:, None] * softmax(chances.following(y, rows, cell, choices), 1)

    def before(lag: int) -> np.ndarray:
        same = (np.roll(rows, lag) == rows) & (np.arange(len(rows)) >= lag)
        return np.where(same, np.roll(code, lag), -1)

    def table(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        leaders, line = distinct_rows(list(keys))
        cells = (line[:, None] * codes + choices).ravel()
        observed = np.bincount(line * codes + code, weights, len(leaders) * codes)
        return observed, np.bincount(cells, shares.ravel()), leaders.repeat(codes)

    observed, expected, leaders = table(cell, before(1))

    def places() -> dict[str, np.ndarray]:
        own = np.arange(len(leaders)) % codes
        return {"occasion": cell[leaders], "previous": before(1)[leaders], "code": own}

    memory = pearson(*table(before(2), before(1))[:2]).sum()
    return _counted(observed, expected, places, {"memory": memory})


def counts(chances: RecordPredictive, y: np.ndarray) -> Discrepancy:
    """Each count against its mean, and each site's total against its own."""
    made = ~np.isnan(y)
    mean = np.where(made, chances.mean(), 0)
    totals = {"site_totals": pearson(np.nansum(y, 1), mean.sum(1)).sum()}
    return _counted(y[made], mean[made], partial(_by_row, made), totals)


def values(chances: SitePredictive, y: np.ndarray) -> Discrepancy:
    """Pearson's chi-square divides by the variance, or for want of that by the mean.

    A fitted scale absorbs that statistic, so continuous values get Anderson and Darling's too.
    """
    made = ~np.isnan(y)
    observed, mean, variance = y[made], *(chances.moment(k)[made] for k in ("mean", "variance"))
    positive = chances.limit("lower_bound", 0 if chances.discrete else -np.inf).min() >= 0
    scale = np.where(np.isfinite(variance), variance, np.abs(mean) if positive else 1)
    statistics = {"chi_square": pearson(observed, mean, scale).sum()}
    if positive:
        statistics["freeman_tukey"] = _freeman_tukey(observed, mean)
    if not (chances.discrete or chances.joint):
        ranked = np.sort(chances.cdf(y)[made]).clip(1e-300, 1 - 1e-16)
        if not np.isnan(ranked).all():
            logs, size = np.log(ranked) + np.log1p(-ranked[::-1]), len(ranked)
            statistics["anderson_darling"] = -size - np.arange(1, 2 * size, 2) @ logs / size
    places = partial(_by_row, made)
    return Discrepancy(
        statistics=statistics, observed=observed, expected=mean, scale=scale, places=places
    )


def pearson(observed: np.ndarray, expected: np.ndarray, scale: Any = None) -> np.ndarray:
    """Each cell's term. It is 0 for a cell that is impossible and empty, and always finite."""
    scale = np.maximum(expected if scale is None else scale, 1e-100)
    squares = (observed - expected) ** 2
    return np.where((observed > 0) & (squares < 1e-20), 0, squares / scale)


def p_values(real: np.ndarray, simulated: np.ndarray, slack: float) -> np.ndarray:
    """For each column, the share of replicates that reach the real value, counting that itself."""
    return (1 + (simulated >= real - slack * (1 + np.abs(real))).sum(0)) / (1 + len(simulated))


def joint_p_value(real: np.ndarray, simulated: np.ndarray, slack: float) -> float:
    """That of the smallest p-value of the columns, which the replicates calibrate.

    Equal ones are ordered by their largest standard score. `real` has one row, or as many as
    `simulated` if each replicate has a point of its own.
    """
    if len(real) > 1:
        return min(1.0, real.shape[1] * float(p_values(real, simulated, slack).min()))
    table = np.vstack([real, simulated])
    relevant = table - slack * (1 + np.abs(table))
    ranks = [len(a) - np.sort(a).searchsorted(b) for a, b in zip(table.T, relevant.T, strict=True)]
    rank = np.min(ranks, 0)
    if rank[0] == len(table):
        return 1.0
    score = ((table - table.mean(0)) / (table.std(0) + slack)).max(1)
    return float(np.mean((rank < rank[0]) | ((rank == rank[0]) & (score >= score[0] - slack))))


def _pooled_by_line(observed: np.ndarray, expected: np.ndarray) -> float:
    """The chi-square with each line's smallest cells merged, so that no one animal rules it."""
    order = np.argsort(expected, 1)
    observed, expected = (np.take_along_axis(one, order, 1) for one in (observed, expected))
    merged = (expected < _SPARSE) | (expected.cumsum(1) - expected < _SPARSE)
    pools = pearson((observed * merged).sum(1), (expected * merged).sum(1))
    return float(pools.sum() + pearson(observed[~merged], expected[~merged]).sum())


def _freeman_tukey(observed: np.ndarray, expected: np.ndarray) -> float:
    return float(((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())


def _by_row(made: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("row", "cell"), np.nonzero(made), strict=True))


def _counted(
    observed: np.ndarray,
    expected: np.ndarray,
    places: Callable[[], dict[str, np.ndarray]],
    others: Mapping[str, float] | None = None,
    parts: dict[str, np.ndarray] | None = None,
) -> Discrepancy:
    statistics = {
        "chi_square": pearson(observed, expected).sum(),
        "freeman_tukey": _freeman_tukey(observed, expected),
        **(others or {}),
    }
    cells = {"observed": observed, "expected": expected, "scale": expected}
    return Discrepancy(statistics=statistics, places=places, parts=parts or {}, **cells)
