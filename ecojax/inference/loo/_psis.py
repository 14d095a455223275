"""Leave-one-out by Pareto-smoothed importance sampling (Vehtari et al. 2024), and WAIC.

Both take log-likelihoods shaped (row, chain, draw), a block of rows at a time. The generalised
Pareto distribution is fitted as by Zhang and Stephens (2009).
"""

import math

import numpy as np

from ecojax.inference.nuts._diagnostics import capped_ess

#: The fewest draws in a tail that can be fitted.
LEAST_TAIL = 5
# Log ratios that differ by less than this have no tail to speak of, whatever its shape.
_FLAT = 1e-4
# The fitted shape is drawn towards this value, as if by that many more draws.
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10


def shape_limit(draws: int) -> float:
    """The Pareto k above which that many draws give no reliable estimate."""
    return min(1 - 1 / math.log10(max(draws, 10)), 0.7)


def waic(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's elpd and effective number of parameters."""
    flat = logs.reshape(len(logs), -1)
    variance = flat.var(1, ddof=int(flat.shape[1] > 1))
    return _fitted(flat)[0] - variance, variance


def loo(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's elpd, effective number of parameters, and Pareto k."""
    flat = logs.reshape(len(logs), -1)
    fitted, likelihoods = _fitted(flat)
    elpd, shape = smoothed(flat, efficiency(likelihoods.reshape(logs.shape)))
    return elpd, fitted - elpd, shape


def efficiency(values: np.ndarray) -> np.ndarray:
    """The effective sample size of each row's mean, as a share of the draws."""
    half = values.shape[2] // 2
    if half < 4:
        return np.ones(len(values))
    split = np.concatenate([values[..., :half], values[..., -half:]], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(capped_ess(np.moveaxis(split, 0, -1)) / split[0].size, nan=1)


def smoothed(logs: np.ndarray, efficiency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elpd and the Pareto k of each row of draws."""
    count, logs = logs.shape[1], np.sort(logs, 1)
    # The importance ratios over their largest, which comes first.
    log_ratios = logs[:, :1] - logs
    ratios = np.exp(log_ratios)
    # A raw ratio times its likelihood is the same for every draw, and is the unit of `above`.
    above, below = np.full(len(logs), math.log(count)), ratios.sum(1)
    lengths = np.ceil(np.minimum(count / 5, 3 * np.sqrt(count / efficiency))).astype(int)
    flat = log_ratios[np.arange(len(logs)), np.minimum(lengths, count - 1)] > -_FLAT
    shapes = np.where(flat, 0, np.inf)
    for length in np.unique(lengths[lengths >= LEAST_TAIL]):
        rows = np.flatnonzero((lengths == length) & ~flat)
        tails, shape = _tails(ratios[rows, :length], ratios[rows, length, None])
        fits = np.isfinite(shape)
        rows, tails = rows[fits], tails[fits]
        changes = np.log(tails) - log_ratios[rows, :length]
        top = changes.max(1, initial=0, keepdims=True)
        total = np.exp(changes - top).sum(1) + (count - length) * np.exp(-top[:, 0])
        above[rows], shapes[rows] = top[:, 0] + np.log(total), shape[fits]
        below[rows] = ratios[rows, length:].sum(1) + tails.sum(1)
    return logs[:, 0] + above - np.log(below), shapes


def _fitted(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of each row's mean likelihood, and its likelihoods over their largest."""
    top = logs.max(1)
    likelihoods = np.exp(logs - top[:, None])
    return top + np.log(likelihoods.mean(1)), likelihoods


def _tails(tails: np.ndarray, cutoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Falling ratios as quantiles of a generalised Pareto distribution, and its shape or NaN."""
    excess, length = tails - cutoff, tails.shape[1]
    count = 30 + math.isqrt(length)
    with np.errstate(all="ignore"):
        # Candidates for minus the shape over the scale, each weighted by its profile likelihood.
        quartile = excess[:, -int(length / 4 + 0.5), None]
        rates = 1 / excess[:, :1] + (1 - np.sqrt(count / np.arange(0.5, count))) / (3 * quartile)
        shapes = np.log(1 - rates[..., None] * excess[:, None]).mean(2)
        profile = length * (np.log(-rates / shapes) - shapes - 1)
        weights = np.exp(profile - profile.max(1, keepdims=True))
        rate = (weights * rates).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
        shape = np.log1p(-rate * excess).mean(1, keepdims=True)
        scale = -shape / rate
        shape = (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS)
        quantiles = scale * np.expm1(-shape * np.log(np.arange(0.5, length) / length)) / shape
    return np.minimum(cutoff + quantiles, 1), shape[:, 0]
