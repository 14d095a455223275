"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

# Values are taken in blocks of about this many draws, to bound the memory.
_BLOCK = 2_000_000


class Mixing(NamedTuple):
    """The diagnostics of each value of a site. The fields name the columns of a summary."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def mixing(draws: np.ndarray) -> Mixing:
    """The diagnostics of draws shaped (chain, draw, ...): NaN for a constant, or under 4 draws."""
    flat = draws.reshape(*draws.shape[:2], -1).astype(float, copy=False)
    result = np.full((3, flat.shape[2]), np.nan)
    half = flat.shape[1] // 2
    varies = np.flatnonzero(np.isfinite(flat).all((0, 1)) & (flat != flat[:1, :1]).any((0, 1)))
    width = max(1, _BLOCK // (flat.shape[0] * flat.shape[1]))
    for start in range(0, len(varies) if half >= 2 else 0, width):
        columns = varies[start : start + width]
        block = flat[..., columns]
        split = np.concatenate([block[:, :half], block[:, -half:]])
        low, median, high = np.quantile(block, [0.05, 0.5, 0.95], axis=(0, 1))
        bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = [capped_ess((split <= edge).astype(float)) for edge in (low, high)]
            r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(folded))
            result[:, columns] = capped_ess(bulk), np.fmin(*tails), r_hat
    return Mixing(*result.reshape(3, *draws.shape[2:]))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantiles of the draws' ranks, where ties share their mean rank.

    SciPy's `rankdata` takes longer to import than a small fit takes to draw.
    """
    columns = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    count, scores = columns.shape[1], np.empty_like(columns)
    by_half_rank = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for column, score in zip(columns, scores, strict=True):
        _, place, ties = np.unique(column, return_inverse=True, return_counts=True)
        score[:] = by_half_rank[2 * ties.cumsum() - ties - 1][place]
    return scores.T.reshape(draws.shape)


def capped_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size, capped as in Stan: antithetic chains make it unstable."""
    count = draws.shape[0] * draws.shape[1]
    size, cap = effective_sample_size(draws), count * np.log10(count)
    return np.where((size < 0) | (size > cap), cap, size)
