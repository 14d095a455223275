"""Two parameters whose roles the records may leave free to swap, and doubts of their order.

A family names them in `ordered`, the greater first. Their order is that of their mean links.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from ecojax.models._model import ReadyModel
from ecojax.models.terms._predictor import Predictor

# A smaller share of a posterior's draws may be in the other order.
_STRAY = 0.01


def swapped(model: ReadyModel, values: Mapping[str, Any]) -> np.ndarray:
    """Whether the sites' values are in the wrong order, along any leading axes."""
    if not (pair := _pair(model)):
        return np.array(False)
    greater, lesser = (_mean_link(predictor, values) for predictor in pair)
    return np.asarray(greater < lesser)


def doubts(model: ReadyModel, values: Mapping[str, Any], *, draws: bool = False) -> list[str]:
    """A warning for one estimate, or for a posterior's `draws`."""
    share = swapped(model, values).mean()
    if share <= _STRAY:
        return []
    greater, lesser = (predictor.name for predictor in _pair(model))
    return [
        f"On average {lesser} is above {greater}{f' in {share:.1%} of the draws' * draws}, "
        "so the hidden states have swapped their meanings, and each estimate may be the mirror "
        f"image of the true one. Start with `init` where {greater} is the greater, or keep "
        f"{lesser} low by `priors` or `fixed`."
    ]


def _pair(model: ReadyModel) -> list[Predictor]:
    return [model._predictors[name] for name in model._family.ordered]


def _mean_link(predictor: Predictor, values: Mapping[str, Any]) -> Any:
    """Over the free cells, or over the fixed ones if there are no others."""
    if predictor.design is None:
        return logit(_mean(predictor.pinned, predictor.grid.reach))
    slopes = np.asarray(values[predictor.site]) if predictor.columns else np.zeros(0)
    return slopes @ predictor.design.mean + _mean_offset(predictor)


def _mean_offset(predictor: Predictor) -> float:
    offset = predictor.design and predictor.design.matrix.offset
    return 0.0 if offset is None else _mean(offset, predictor.used)


def _mean(array: Any, cells: np.ndarray) -> float:
    return float(np.broadcast_to(array, cells.shape)[cells].mean())
