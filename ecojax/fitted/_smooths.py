"""The smooths of a fit: their effective degrees of freedom, and their curves."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecojax.fitted._draws import describe_draws
from ecojax.inference.compile import _evaluation
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._quantities import COLUMNS
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._latent import Curve, LatentTerm

# The degree of the polynomial that takes a coefficient's dependence on the smoothness out of it.
_DEGREE = 4


class Fitted(Protocol):
    """What this module needs of `_fitted.Fitted`, whose printout it serves."""

    @property
    def problem(self) -> ModelProblem: ...
    @property
    def maximum(self) -> LocalMaximum | None: ...
    @property
    def c_hat(self) -> float: ...
    def points(self, count: int | None) -> np.ndarray: ...
    def covariance_of(self, sites: Sequence[str]) -> np.ndarray: ...


def curves(problem: ModelProblem) -> Iterator[tuple[LatentTerm, int, Curve]]:
    """Each curve of the model, with its term and its row in that term's table."""
    for predictor in problem.parameters.values():
        for effect in predictor.effects:
            assert predictor.design is not None
            for level, curve in enumerate(effect.curves(predictor.design)):
                yield effect, level, curve


def table(result: Fitted) -> pd.DataFrame:
    """A row for each curve, with its effective degrees of freedom and the most that it can have.

    A penalised coefficient counts for the share of its prior variance that the data have removed,
    given the smoothness. The sum is the trace of Wood (2017, section 6.1.2).
    """
    found, shares, rows = list(curves(result.problem)), {}, []
    for effect, level, curve in found:
        if effect not in shares:
            shares[effect] = 1 - _variances(result, effect)
        width = effect.shape[1]
        own = np.clip(shares[effect][level].sum(), 0, width)
        rows.append((curve.num_free + own, curve.num_free + width))
    labels = [[effect.parameter for effect, *_ in found], [curve.name for *_, curve in found]]
    codes, levels = zip(
        *(pd.factorize(pd.Series(own, dtype=object)) for own in labels), strict=True
    )
    index = pd.MultiIndex(levels, codes, names=["parameter", "term"])
    return pd.DataFrame(rows, index, ["edf", "max_edf"]).astype({"edf": float, "max_edf": int})


def describe(result: Fitted) -> list[str]:
    """A line of the printout for each curve."""
    if not any(curves(result.problem)):
        return []
    return [
        f"{parameter}: {term} has {edf:.1f} effective degrees of freedom, of at most {most}."
        for (parameter, term), edf, most in table(result).dropna().itertuples()
    ]


def _values(result: Fitted, sites: list[str]) -> dict[str, np.ndarray]:
    """The sites along a first axis of draws, or of the one estimate."""
    if result.maximum is not None:
        return {site: result.maximum.errors.estimates[site][None].astype(float) for site in sites}
    with result.problem.context():
        return _evaluation.at_each(result.problem.values, result.points(None), tuple(sites))


def _variances(result: Fitted, effect: LatentTerm) -> np.ndarray:
    """The variance of each coefficient given the standard deviations, over its prior variance."""
    sds = [one.sd_site for one in result.problem.effects]
    if result.maximum is None:
        values = _values(result, [effect.site, effect.sd_site])
        standard = values[effect.site] / effect.scales(values)
        ranks = values[effect.sd_site].argsort(0).argsort(0) / len(standard)
        found = []
        for level, own in enumerate(ranks.T):
            powers = np.polynomial.legendre.legvander(2 * own - 1, _DEGREE)
            left = standard[:, level] - powers @ np.linalg.lstsq(powers, standard[:, level])[0]
            found.append((left**2).sum(0) / (max(len(left) - _DEGREE - 1, 0) or np.nan))
        return np.array(found)
    if result.maximum.covariance is None:
        return np.full(effect.shape, np.nan)
    size, covariance = (
        np.prod(effect.shape),
        result.covariance_of([effect.site, *sds]) / result.c_hat,
    )
    variance = covariance.diagonal()
    given = size + np.flatnonzero(variance[size:] > 0)
    scaled = covariance[:, given] / np.sqrt(variance[given])
    inverse = np.linalg.pinv(scaled[given] / np.sqrt(variance[given])[:, None])
    variance = (variance - (scaled @ inverse * scaled).sum(1))[:size].reshape(effect.shape)
    scales = effect.scales(result.maximum.errors.estimates).astype(float)
    # With a standard deviation of 0, the data have removed nothing.
    vanished = effect.vanished(result.maximum.errors.estimates)[:, None] & np.isnan(variance)
    return np.where(vanished, 1, variance / np.where(vanished, 1, scales) ** 2)


def evaluated(
    result: Fitted, effect: LatentTerm, row: int, matrix: np.ndarray, level: float
) -> pd.DataFrame:
    """A curve with its errors and limits, from its `Curve.matrix` at some points."""
    predictor, width = result.problem.parameters[effect.parameter], effect.shape[1]
    size = len(predictor.columns)
    sites = [predictor.site, effect.site] if size else [effect.site]
    places = np.r_[:size, size + row * width : size + (row + 1) * width][matrix.any(0)]
    matrix, values = matrix[:, matrix.any(0)], _values(result, sites)
    draws = np.hstack([values[site].reshape(len(values[site]), -1) for site in sites])
    draws = draws[:, places] @ matrix.T
    if result.maximum is None:
        return pd.DataFrame(describe_draws(draws, level), columns=COLUMNS)
    covariance = result.covariance_of(sites)[np.ix_(places, places)]
    if result.maximum.covariance and effect.vanished(result.maximum.errors.estimates)[row]:
        lost = (places >= size) & np.isnan(covariance.diagonal())
        covariance = np.where(lost | lost[:, None], 0, covariance)
    error = np.sqrt((matrix @ covariance * matrix).sum(1).clip(0))
    limits = draws[0] + np.outer([-1, 1], ndtri(0.5 + level / 2) * error)
    return pd.DataFrame(np.c_[draws[0], error, limits.T], columns=COLUMNS)
