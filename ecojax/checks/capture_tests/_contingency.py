"""Tests of independence in contingency tables that may be sparse."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp, softmax, xlog1py, xlogy

SPARSE = 2 - 1e-9
"""An expected count below this is too small for Pearson's test."""


class TableTest(NamedTuple):
    """The test of one table."""

    statistic: float = 0.0
    df: int = 0
    test: str = "none"
    sparse: bool = False
    """Whether pooling left an expected count below 2."""


def independence(table: np.ndarray, *, ordered: bool = False) -> TableTest:
    """Pearson's test after any pooling, or Fisher's for a 2 x 2 table that is still sparse.

    `ordered` is for two rows whose columns are times, so that only neighbours are merged.
    """
    table = trimmed(table)
    if min(table.shape) < 2:
        return TableTest()
    pooled = _pool_ends(table) if ordered else _pool_sparsest(table)
    expected = expected_counts(pooled)
    if expected.min() < SPARSE:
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
    seen, chances = 0, np.ones(1)
    for table in map(np.round, tables):
        if spread := excess(table)[1]:
            place, logs = _log_chances(table, 40 * np.sqrt(spread) + 200)
            chances = np.convolve(chances, softmax(logs))
            low, high = np.flatnonzero(chances > 1e-300)[[0, -1]]
            seen, chances = seen + place - low, chances[low : high + 1]
    if two_sided:
        own = chances[seen] if 0 <= seen < len(chances) else 0
        return z, min(chances[chances <= own * (1 + 1e-7)].sum(), 1.0)
    return z, min(chances[max(seen, 0) :].sum(), 1.0)


def excess(table: np.ndarray) -> tuple[float, float]:
    """How far a 2 x 2 table's first cell is above its mean given the margins, and its variance."""
    (a, b), (c, d) = table
    total = a + b + c + d
    if total <= 1:
        return 0.0, 0.0
    variance = (a + b) * (c + d) * (a + c) * (b + d) / (total**2 * (total - 1))
    return (a * d - b * c) / total, variance


def trimmed(table: np.ndarray) -> np.ndarray:
    """The table without its empty rows and columns."""
    return table[table.any(1)][:, table.any(0)]


def sparsest(table: np.ndarray, least: int) -> tuple[int, int, int]:
    """The axis to shorten, if longer than `least`, and its two lines with the smallest totals.

    The smallest expected count lies in the sparsest row and column. Of those two, the one with
    less in an average cell is chosen.
    """
    rows, columns = table.sum(1), table.sum(0)
    by_row = rows.min() * len(rows) <= columns.min() * len(columns)
    axis = 0 if len(columns) <= least or (by_row and len(rows) > least) else 1
    one, other = np.argsort((rows, columns)[axis], kind="stable")[:2]
    return axis, one, other


def merge(table: np.ndarray, one: int, other: int, axis: int) -> np.ndarray:
    """The table with row or column `one` added to `other`."""
    lines = table.swapaxes(0, axis).copy()
    lines[other] += lines[one]
    return np.delete(lines, one, 0).swapaxes(0, axis)


def expected_counts(table: np.ndarray) -> np.ndarray:
    """The counts that the margins lead one to expect."""
    return np.outer(table.sum(1), table.sum(0)) / table.sum()


def _pool_ends(table: np.ndarray) -> np.ndarray:
    """Merge the last two columns, and go on from whichever end has the smaller total."""
    last = True
    while table.shape[1] > 2 and expected_counts(table).min() < SPARSE:
        table = merge(table, -1, -2, 1) if last else merge(table, 0, 1, 1)
        last = table[:, -1].sum() <= table[:, 0].sum()
    return table


def _pool_sparsest(table: np.ndarray) -> np.ndarray:
    while table.size > 4 and expected_counts(table).min() < SPARSE:
        axis, one, other = sparsest(table, 2)
        table = merge(table, one, other, axis)
    return table


def _fisher(table: np.ndarray) -> TableTest:
    """Fisher's two-sided p as a chi-square. Logs keep it finite however small p is."""
    table = np.round(table)
    if trimmed(table).size < 4:
        return TableTest()
    seen, logs = _log_chances(table, abs(excess(table)[0]) + 100)
    log_p = np.logaddexp.reduce(logs[logs <= logs[seen] + 1e-7]) - np.logaddexp.reduce(logs)
    return TableTest(float(ndtri_exp(log_p - np.log(2)) ** 2), 1, "Fisher", True)


def _log_chances(table: np.ndarray, relevant: float) -> tuple[int, np.ndarray]:
    """The first cell's place among the values within `relevant` of its mean, and their log odds."""
    first, row, column, total = table[0, 0], table[0].sum(), table[:, 0].sum(), table.sum()
    mean, rest = row * column / total, total - row - column
    low = max(0, -rest, np.floor(mean - relevant))
    k = np.arange(low, min(row, column, mean + relevant))
    ratios = (row - k) * (column - k) / ((k + 1) * (rest + k + 1))
    return int(first - low), np.append(0, np.log(ratios).cumsum())


STARTS = 64
CYCLES = 100
TINY = 1e-12

Point = tuple[np.ndarray, np.ndarray]
"""Weights, shaped (..., rows, size), and laws, shaped (..., size, columns)."""


def mixture(mixed: np.ndarray, bases: np.ndarray) -> TableTest:
    """The test that each row of `mixed` follows a mixture of the laws behind those of `bases`."""
    size, whole = len(bases), np.concatenate([mixed, bases])
    if size == 1:
        return independence(whole)
    whole = trimmed(whole)
    table, count = pooled(whole, int(mixed.any(1).sum()), size)
    if min(table.shape) <= size:
        return TableTest()
    statistic = _statistic(table, count, *fit_mixtures(table, count, size))
    df = (table.shape[0] - size) * (table.shape[1] - size)
    return TableTest(statistic, df, "mixture" if table.size == whole.size else "pooled mixture")


def pooled(table: np.ndarray, count: int, size: int) -> tuple[np.ndarray, int]:
    """The table once its margins expect 2 in every cell, or leave nothing to test, and `count`.

    Columns can be merged, and so can mixtures. A sparse sample of one law can only be left out.
    """
    while min(table.shape) > size and expected_counts(table).min() < SPARSE:
        axis, one, other = sparsest(table, size + 1)
        if axis == 1:
            table = merge(table, one, other, 1)
        elif one >= count or count == 1:
            table, count = trimmed(np.delete(table, one, 0)), count - (one < count)
        else:
            one, other = np.argsort(table[:count].sum(1), kind="stable")[:2]
            table, count = merge(table, one, other, 0), count - 1
    return table, count


def fit_mixtures(table: np.ndarray, count: int, size: int) -> Point:
    """The weights and laws whose product is the expected counts of greatest likelihood.

    Sparse or ill-fitting tables have several maxima. So EM explores from many fixed starts at
    once, and L-BFGS-B, which can reach a weight of exactly 0, finishes from the best few.
    """
    weights = np.random.default_rng(0).random((STARTS, len(table), size)) ** 6 + 1e-3
    weights[0] = 1
    weights[:, count:] = np.eye(len(table) - count, size)
    weights = _shares(weights)
    point = weights, _shares(weights.mT @ table + 0.01 * _shares(table.sum(0)))
    heights = np.full(STARTS, -np.inf)
    for _ in range(CYCLES):
        before, (point, heights) = heights, _leap(table, point)
        # A start is given up once even a steady climb at its last pace would not take the lead.
        alive = heights + CYCLES * np.abs(heights - before) >= heights.max()
        pace = (heights - before)[alive].max()
        point, heights = (point[0][alive], point[1][alive]), heights[alive]
        if pace < 1e-4:
            break
    order = np.argsort(-heights, kind="stable")
    distinct = order[np.diff(heights[order], prepend=np.inf) < -1e-3][:3]
    totals = table.sum(1, keepdims=True)
    ends = [_climb(table, count, point[0][i] * totals, point[1][i]) for i in distinct]
    return min(ends, key=lambda end: end[0])[1:]


def _step(table: np.ndarray, point: Point) -> Point:
    """One step of EM."""
    weights, laws = point
    ratio = table / np.maximum(weights @ laws, TINY**2)
    return _shares(weights * (ratio @ laws.mT)), _shares(laws * (weights.mT @ ratio))


def _leap(table: np.ndarray, point: Point) -> tuple[Point, np.ndarray]:
    """Two steps of EM, extrapolated where that gains (SQUAREM), and the log-likelihoods."""
    one = _step(table, point)
    two = _step(table, one)
    paths = [(a, b - a, c - 2 * b + a, c) for a, b, c in zip(point, one, two, strict=True)]
    speed, bend = (sum((path[i] ** 2).sum((1, 2), keepdims=True) for path in paths) for i in (1, 2))
    relevant = np.clip(np.sqrt(speed / (bend + TINY**2)), 1, 100)
    weights, laws = (
        _shares(np.maximum(a + relevant * (2 * r + relevant * v), c / 4)) for a, r, v, c in paths
    )
    far = _step(table, (weights, laws))
    low, high = (xlogy(table, w @ p).sum((1, 2)) for w, p in (two, far))
    gains = (high > low)[:, None, None]
    return (np.where(gains, far[0], two[0]), np.where(gains, far[1], two[1])), np.fmax(low, high)


def _shares(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(-1, keepdims=True), TINY**2)


def _climb(
    table: np.ndarray, count: int, weights: np.ndarray, laws: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Half the deviance at the nearest maximum, and its weights and laws.

    The Poisson likelihood has the multinomial's maximum, and needs no sums to be constrained.
    """
    from scipy.optimize import Bounds, minimize  # Slow to import.

    cut = count * len(laws)
    inverse = 1 / np.maximum(weights @ laws, 0.5)
    information = np.append((inverse @ laws.T**2)[:count], weights.T**2 @ inverse)
    scale = np.sqrt(information + TINY**2)

    def unpack(point: np.ndarray) -> Point:
        point = point / scale
        mixing = np.concatenate([point[:cut].reshape(count, -1), weights[count:]])
        return mixing, point[cut:].reshape(laws.shape)

    def misfit(point: np.ndarray) -> tuple[float, np.ndarray]:
        mixing, shares = unpack(point)
        mean = mixing @ shares + TINY
        slope = 1 - table / mean
        gradient = np.append(slope[:count] @ shares.T, mixing.T @ slope)
        return (mean - table + xlog1py(table, -slope)).sum(), gradient / scale

    found = minimize(
        misfit,
        np.append(weights[:count], laws) * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.inf),
        options={"ftol": 1e-13, "gtol": 1e-5},
    )
    return found.fun, *unpack(found.x)


def _statistic(table: np.ndarray, count: int, weights: np.ndarray, laws: np.ndarray) -> float:
    """Pearson's statistic, less the part that comes from weights being held at 0.

    That part has no degrees of freedom to go with it, so it would make a true model fail too
    often where some state is seldom missed. It is removed as in a score test, by regressing the
    residuals on the derivatives of the expected counts. With no weight at 0, that changes nothing.
    """
    expected = weights @ laws
    scale = np.where(expected > 1e-8, np.maximum(expected, 1e-8) ** -0.5, 0).T
    residuals = (table - expected).T * scale
    # Axes: column, row, parameter. A column's shares act on it alone, so they are removed first.
    by_law = scale[..., None] * _shares(weights.T).T * (laws.T > 0)[:, None]
    by_weight = np.einsum("cr,rm,sc->crms", scale, np.eye(len(table), count), _shares(laws))
    by_weight = by_weight.reshape(*scale.shape, -1)
    by_weight /= np.maximum(np.linalg.norm(by_weight, axis=(0, 1)), TINY)
    both = np.concatenate([residuals[..., None], by_weight], -1)
    both = (both - by_law @ (np.linalg.pinv(by_law, 1e-10) @ both)).reshape(table.size, -1)
    directions, lengths, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
    directions = directions[:, lengths > 1e-8]
    return float(((both[:, 0] - directions @ (both[:, 0] @ directions)) ** 2).sum())
