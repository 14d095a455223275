"""Coefficients from which to search, where links of 0 would be a saddle or far off."""

from collections.abc import Mapping

import numpy as np

from ecojax.models._family import Family
from ecojax.models._prediction import Prediction
from ecojax.models.terms._coefficients import is_bounded
from ecojax.models.terms._predictor import Predictor

_ENOUGH = 2000


def of(family: Family, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
    """By site, those that come nearest to the family's links. A bounded prior keeps its middle."""
    found = {}
    for name, start in family.starts(predictors).items():
        prior = predictors[name].prior
        if prior is not None and not any(is_bounded(piece.prior) for piece in prior.pieces):
            prediction = Prediction.of(predictors[name], None, population=True)
            links = np.broadcast_to(start(prediction.variables), len(prediction.index))
            chosen = np.unique(np.linspace(0, len(links) - 1, _ENOUGH).astype(int))
            rows = prediction.rows(chosen)
            free = ~rows.inactive & np.isnan(np.nan if rows.fixed_at is None else rows.fixed_at)
            cells = np.arange(len(chosen)), rows.chosen.argmax(1)
            wanted = links[chosen] - np.broadcast_to(rows.offset, rows.chosen.shape)[cells]
            matrix = (rows.matrix * free[..., None])[cells]
            found[predictors[name].site] = np.linalg.lstsq(matrix, wanted)[0]
    return found
