"""Tests of contingency tables that may be sparse: of independence, and of mixtures.

`independence` pools a table as far as it must, and applies Pearson's or Fisher's test.
`common_direction` combines 2 x 2 tables by the Cochran-Mantel-Haenszel test.

`mixture` tests that some multinomials are mixtures of others (Pradel, Wintrebert and Gimenez
2003). In its helpers, a table's first `count` rows are the mixtures. Each later row is a sample
from one of the `size` base distributions that they mix, whose cell probabilities are `probs`. A
base without such a row is estimated from the mixtures alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp, softmax, xlog1py, xlogy

_SPARSE = 2 - 1e-9
"""An expected count below this is too small for Pearson's test."""


# The search for a mixture's maximum: its starts, and the most iterations of each.
_STARTS, _ITERATIONS = 64, 100
_TINY = 1e-12

#: Mixing weights, shaped (..., rows, size), and base probabilities, shaped (..., size, columns).
Mixture = tuple[np.ndarray, np.ndarray]


class TableTest(NamedTuple):
    """A table's chi-square and the name of its test. The default is for nothing to test."""

    statistic: float = 0.0
    df: int = 0
    test: str = "none"
    sparse: bool = False
    """Whether pooling left an expected count below 2."""


def independence(table: np.ndarray, *, ordered: bool = False) -> TableTest:
    """Pearson's test after any pooling, or Fisher's for a 2 x 2 table that is still sparse.

    `ordered` is for two rows whose columns are times, so that only neighbours are merged.
    """
    table = _trimmed(table)
    if min(table.shape) < 2:
        return TableTest()
    pooled = _pool_ends(table) if ordered else _pool_sparsest(table)
    expected = _expected(pooled)
    if expected.min() < _SPARSE:
        return _fisher(pooled)
    statistic = ((pooled - expected) ** 2 / expected).sum()
    df = (pooled.shape[0] - 1) * (pooled.shape[1] - 1)
    return TableTest(statistic, df, "Pearson" if pooled.size == table.size else "pooled Pearson")


def common_direction(tables: list[np.ndarray], *, two_sided: bool) -> tuple[float, float]:
    """Cochran, Mantel and Haenszel's z for the first cells of 2 x 2 tables, and its p-value.

    Sparse tables make z skewed, so the p-value is exact, given the margins, unless they are large.
    """
    surplus, variance = np.sum([(0, 0), *map(excess, tables)], 0)
    if not variance:
        return np.nan, 1.0
    z = surplus / np.sqrt(variance)
    if variance > 1000:
        return z, 2 * ndtr(-abs(z)) if two_sided else ndtr(-z)
    seen, pmf = 0, np.ones(1)
    for table in map(np.round, tables):
        if table_variance := excess(table)[1]:
            place, logs = _log_hypergeometric(table, 40 * np.sqrt(table_variance) + 200)
            pmf = np.convolve(pmf, softmax(logs))
            low, high = np.flatnonzero(pmf > 1e-300)[[0, -1]]
            seen, pmf = seen + place - low, pmf[low : high + 1]
    if two_sided:
        own = pmf[seen] if 0 <= seen < len(pmf) else 0
        return z, min(pmf[pmf <= own * (1 + 1e-7)].sum(), 1.0)
    return z, min(pmf[max(seen, 0) :].sum(), 1.0)


def excess(table: np.ndarray) -> tuple[float, float]:
    """How far a 2 x 2 table's first cell is above its mean given the margins, and its variance."""
    (a, b), (c, d) = table
    total = a + b + c + d
    if total <= 1:
        return 0.0, 0.0
    variance = (a + b) * (c + d) * (a + c) * (b + d) / (total**2 * (total - 1))
    return (a * d - b * c) / total, variance


def _trimmed(table: np.ndarray) -> np.ndarray:
    """The table without its empty rows and columns."""
    return table[table.any(1)][:, table.any(0)]


def _sparsest(table: np.ndarray, least: int) -> tuple[int, int, int]:
    """The two rows or columns with the smallest totals, and their axis, if longer than `least`.

    The smallest expected count lies in the sparsest row and column. Of those two, the one with
    less in an average cell is chosen.
    """
    rows, columns = table.sum(1), table.sum(0)
    by_row = rows.min() * len(rows) <= columns.min() * len(columns)
    axis = 0 if len(columns) <= least or (by_row and len(rows) > least) else 1
    one, other = np.argsort((rows, columns)[axis], kind="stable")[:2]
    return one, other, axis


def _merged(table: np.ndarray, one: int, other: int, axis: int) -> np.ndarray:
    """The table with row or column `one` added to `other`."""
    lines = table.swapaxes(0, axis).copy()
    lines[other] += lines[one]
    return np.delete(lines, one, 0).swapaxes(0, axis)


def _expected(table: np.ndarray) -> np.ndarray:
    """The counts that the margins lead one to expect."""
    return np.outer(table.sum(1), table.sum(0)) / table.sum()


def _pool_ends(table: np.ndarray) -> np.ndarray:
    """Merge the last two columns, and go on from whichever end has the smaller total."""
    last = True
    while table.shape[1] > 2 and _expected(table).min() < _SPARSE:
        table = _merged(table, -1, -2, 1) if last else _merged(table, 0, 1, 1)
        last = table[:, -1].sum() <= table[:, 0].sum()
    return table


def _pool_sparsest(table: np.ndarray) -> np.ndarray:
    """Merge the sparsest rows or columns, until the table is 2 x 2 or no longer sparse."""
    while table.size > 4 and _expected(table).min() < _SPARSE:
        table = _merged(table, *_sparsest(table, 2))
    return table


def _fisher(table: np.ndarray) -> TableTest:
    """Fisher's two-sided p as a chi-square. Logs keep it finite however small p is."""
    table = np.round(table)
    if _trimmed(table).size < 4:
        return TableTest()
    seen, logs = _log_hypergeometric(table, abs(excess(table)[0]) + 100)
    log_p = np.logaddexp.reduce(logs[logs <= logs[seen] + 1e-7]) - np.logaddexp.reduce(logs)
    return TableTest(float(ndtri_exp(log_p - np.log(2)) ** 2), 1, "Fisher", True)


def _log_hypergeometric(table: np.ndarray, radius: float) -> tuple[int, np.ndarray]:
    """The hypergeometric distribution of a 2 x 2 table's first cell, given its margins.

    Returns the observed value's place among the values within `radius` of the mean, and their log
    probabilities up to a constant.
    """
    first, row, column, total = table[0, 0], table[0].sum(), table[:, 0].sum(), table.sum()
    mean, rest = row * column / total, total - row - column
    low = max(0, -rest, np.floor(mean - radius))
    k = np.arange(low, min(row, column, mean + radius))
    ratios = (row - k) * (column - k) / ((k + 1) * (rest + k + 1))
    return int(first - low), np.append(0, np.log(ratios).cumsum())


def mixture(mixed: np.ndarray, bases: np.ndarray) -> TableTest:
    """Test that each row of `mixed` is a mixture of the distributions that `bases` sample."""
    size, whole = len(bases), np.concatenate([mixed, bases])
    if size == 1:
        return independence(whole)
    whole = _trimmed(whole)
    table, count = pooled(whole, int(mixed.any(1).sum()), size)
    if min(table.shape) <= size:
        return TableTest()
    statistic = _score_statistic(table, count, *fit_mixtures(table, count, size))
    df = (table.shape[0] - size) * (table.shape[1] - size)
    return TableTest(statistic, df, "mixture" if table.size == whole.size else "pooled mixture")


def pooled(table: np.ndarray, count: int, size: int) -> tuple[np.ndarray, int]:
    """The table once its margins expect 2 in every cell, or leave nothing to test, and `count`.

    Columns can be merged, and so can mixtures. A sparse sample of a base can only be left out.
    """
    while min(table.shape) > size and _expected(table).min() < _SPARSE:
        one, other, axis = _sparsest(table, size + 1)
        if axis == 1:
            table = _merged(table, one, other, 1)
        elif one >= count or count == 1:
            table, count = _trimmed(np.delete(table, one, 0)), count - (one < count)
        else:
            one, other = np.argsort(table[:count].sum(1), kind="stable")[:2]
            table, count = _merged(table, one, other, 0), count - 1
    return table, count


def fit_mixtures(table: np.ndarray, count: int, size: int) -> Mixture:
    """The weights and base probabilities of greatest likelihood. Their product is the fit.

    Sparse or ill-fitting tables have several maxima. So EM explores from many fixed starts at
    once, and L-BFGS-B, which can reach a weight of exactly 0, finishes from the best few.
    """
    weights = np.random.default_rng(0).random((_STARTS, len(table), size)) ** 6 + 1e-3
    weights[0] = 1
    weights[:, count:] = np.eye(len(table) - count, size)
    weights = _normalized(weights)
    point = weights, _normalized(weights.mT @ table + 0.01 * _normalized(table.sum(0)))
    log_liks = np.full(_STARTS, -np.inf)
    for _ in range(_ITERATIONS):
        before, (point, log_liks) = log_liks, _squarem_step(table, point)
        # A start is given up once even a steady climb at its last pace would not take the lead.
        alive = log_liks + _ITERATIONS * np.abs(log_liks - before) >= log_liks.max()
        pace = (log_liks - before)[alive].max()
        point, log_liks = (point[0][alive], point[1][alive]), log_liks[alive]
        if pace < 1e-4:
            break
    order = np.argsort(-log_liks, kind="stable")
    distinct = order[np.diff(log_liks[order], prepend=np.inf) < -1e-3][:3]
    totals = table.sum(1, keepdims=True)
    ends = [_maximize(table, count, point[0][i] * totals, point[1][i]) for i in distinct]
    return min(ends, key=lambda end: end[0])[1:]


def _em_step(table: np.ndarray, point: Mixture) -> Mixture:
    """One step of EM."""
    weights, probs = point
    ratio = table / np.maximum(weights @ probs, _TINY**2)
    return _normalized(weights * (ratio @ probs.mT)), _normalized(probs * (weights.mT @ ratio))


def _squarem_step(table: np.ndarray, point: Mixture) -> tuple[Mixture, np.ndarray]:
    """Two steps of EM, extrapolated where that gains, and each start's log-likelihood.

    The method is SQUAREM (Varadhan and Roland 2008).
    """
    one = _em_step(table, point)
    two = _em_step(table, one)
    paths = [(a, b - a, c - 2 * b + a, c) for a, b, c in zip(point, one, two, strict=True)]
    r_squared = sum((r**2).sum((1, 2), keepdims=True) for _, r, _, _ in paths)
    v_squared = sum((v**2).sum((1, 2), keepdims=True) for _, _, v, _ in paths)
    s = np.clip(np.sqrt(r_squared / (v_squared + _TINY**2)), 1, 100)  # The step length.
    weights, probs = (
        _normalized(np.maximum(a + s * (2 * r + s * v), c / 4)) for a, r, v, c in paths
    )
    far = _em_step(table, (weights, probs))
    low, high = (xlogy(table, w @ p).sum((1, 2)) for w, p in (two, far))
    gains = (high > low)[:, None, None]
    return (np.where(gains, far[0], two[0]), np.where(gains, far[1], two[1])), np.fmax(low, high)


def _normalized(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(-1, keepdims=True), _TINY**2)


def _maximize(
    table: np.ndarray, count: int, weights: np.ndarray, probs: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Half the deviance at the nearest maximum, and its weights and `probs`, by L-BFGS-B.

    The Poisson likelihood has the multinomial's maximum, and needs no sums to be constrained.
    """
    from scipy.optimize import Bounds, minimize  # Slow to import.

    cut = count * len(probs)
    inverse = 1 / np.maximum(weights @ probs, 0.5)
    information = np.append((inverse @ probs.T**2)[:count], weights.T**2 @ inverse)
    scale = np.sqrt(information + _TINY**2)

    def unpack(point: np.ndarray) -> Mixture:
        point = point / scale
        mixing = np.concatenate([point[:cut].reshape(count, -1), weights[count:]])
        return mixing, point[cut:].reshape(probs.shape)

    def half_deviance(point: np.ndarray) -> tuple[float, np.ndarray]:
        mixing, shares = unpack(point)
        mean = mixing @ shares + _TINY
        slope = 1 - table / mean
        gradient = np.append(slope[:count] @ shares.T, mixing.T @ slope)
        return (mean - table + xlog1py(table, -slope)).sum(), gradient / scale

    start, options = np.append(weights[:count], probs) * scale, {"ftol": 1e-13, "gtol": 1e-5}
    bounds = Bounds(0, np.inf)
    found = minimize(
        half_deviance, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.fun, *unpack(found.x)


def _score_statistic(
    table: np.ndarray, count: int, weights: np.ndarray, probs: np.ndarray
) -> float:
    """Pearson's statistic, less the part that comes from weights being held at 0.

    That part has no degrees of freedom to go with it, so it would make a true model fail too
    often where some state is seldom missed. It is removed as in a score test, by regressing the
    residuals on the derivatives of the expected counts. With no weight at 0, that changes nothing.
    """
    expected = weights @ probs
    scale = np.where(expected > 1e-8, np.maximum(expected, 1e-8) ** -0.5, 0).T
    residuals = (table - expected).T * scale
    # Axes: column, row, parameter. A column's shares act on it alone, so they are removed first.
    by_prob = scale[..., None] * _normalized(weights.T).T * (probs.T > 0)[:, None]
    by_weight = np.einsum("cr,rm,sc->crms", scale, np.eye(len(table), count), _normalized(probs))
    by_weight = by_weight.reshape(*scale.shape, -1)
    by_weight /= np.maximum(np.linalg.norm(by_weight, axis=(0, 1)), _TINY)
    both = np.concatenate([residuals[..., None], by_weight], -1)
    both = (both - by_prob @ (np.linalg.pinv(by_prob, 1e-10) @ both)).reshape(table.size, -1)
    directions, lengths, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
    directions = directions[:, lengths > 1e-8]
    return float(((both[:, 0] - directions @ (both[:, 0] @ directions)) ** 2).sum())
