"""A ready model's parameter on its natural scale, from an estimate or from draws."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from ecojax.fits._ready import ReadyProblem
from ecojax.inference import _delta
from ecojax.inference._maxima import Peak
from ecojax.models._prediction import Prediction, Rows

COLUMNS = ["estimate", "se", "lower", "upper"]
#: From the link scale to an increasing function of it, and that function's derivative.
Natural = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Rows are taken in parts of about this many values, over all draws or directions.
_VALUES = 4_000_000


def at_peak(
    problem: ReadyProblem, peak: Peak, prediction: Prediction, natural: Natural, level: float
) -> pd.DataFrame:
    """By the delta method, with limits made on the link scale."""
    predictor, size = prediction.predictor, problem.size
    basis, weights = _delta.directions(peak.geometry, size)
    beta, loadings, parts = np.zeros(0), np.zeros((size, 0)), []
    with problem.context():
        if predictor.columns:
            beta, loadings = _delta.slopes(problem.values, predictor.site, peak.end.point, basis)
        for rows in prediction.parts(_VALUES // (size * 8) + 1):
            eta, slopes = map(np.asarray, _linearized(rows, beta, loadings))
            error = _delta.errors(weights.T @ np.where(np.isinf(eta), 0, slopes) ** 2, eta.dtype)[0]
            (value, slope), half = natural(eta.astype(float)), error * ndtri(0.5 + level / 2)
            se = np.where(error == 0, 0, error * np.nan_to_num(slope))
            parts.append(np.c_[value, se, natural(eta - half)[0], natural(eta + half)[0]])
    return pd.DataFrame(np.vstack(parts), index=prediction.index, columns=COLUMNS)


def over_draws(
    problem: ReadyProblem, beta: np.ndarray, prediction: Prediction, natural: Natural, level: float
) -> pd.DataFrame:
    """`beta` is shaped (draws, columns)."""
    with problem.context():
        etas = (_at_each(rows, beta) for rows in prediction.parts(_VALUES // (len(beta) * 4) + 1))
        parts = [describe_draws(natural(np.asarray(eta, float))[0], level) for eta in etas]
    return pd.DataFrame(np.vstack(parts), index=prediction.index, columns=COLUMNS)


def describe_draws(draws: np.ndarray, level: float) -> np.ndarray:
    """The mean, standard deviation and central limits of each column."""
    with np.errstate(invalid="ignore"):
        limits = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        return np.c_[draws.mean(0), draws.std(0, ddof=int(len(draws) > 1)), limits.T]


@jax.jit
def _linearized(rows: Rows, beta: Any, loadings: Any) -> tuple[Array, Array]:
    eta, change = jax.linearize(rows.on_link_scale, beta)
    return eta, jax.vmap(change)(loadings)


@jax.jit
def _at_each(rows: Rows, beta: Any) -> Array:
    return jax.vmap(rows.on_link_scale)(beta)
