"""The test that some multinomials are mixtures of others (Pradel, Wintrebert and Gimenez 2003).

A table's first `count` rows are the mixtures. Each later row is a sample from one of the `size`
laws that they mix. A law without such a row is estimated from the mixtures alone.
"""

import numpy as np
from scipy.special import xlog1py, xlogy

from ecojax.checks.capture_tests._contingency import (
    SPARSE,
    TableTest,
    expected_counts,
    independence,
    merge,
    sparsest,
    trimmed,
)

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
