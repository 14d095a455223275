"""Tests of independence in contingency tables that may be sparse."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp, softmax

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
