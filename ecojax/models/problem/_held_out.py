"""A ready model with some of its animals or sites held out, for cross-validation.

Their records become gaps, and the formulas are not bound again. So the scaling, the levels, the
knots and the latent terms stay those of all the data, and a point means the same with any records.
"""

import copy
from dataclasses import replace

import numpy as np

from ecojax.formulas._matrix import moments
from ecojax.models._model import ReadyModel

# An eigenvalue of the columns' products is rounding below these: in all rows, and as a share.
_NO_VARIATION, _NO_SHARE = 1e-9, 1e-7


def restricted(ready: ReadyModel, counts: np.ndarray) -> ReadyModel:
    """The model with only `counts` of the animals or sites that each counted row stands for."""
    family = ready._family
    if family.global_site:
        raise ValueError(
            f"The likelihood of this {family.name} model has the term `{family.global_site}`, "
            "which rests on all the records together, so none can be held out. Compare such "
            "models by AIC, or use a conditional likelihood if the family has one."
        )
    if family.no_refits:
        raise ValueError(family.no_refits)
    data, y = copy.copy(ready.data), ready._y.copy()
    data._counts = np.where(counts > 0, counts, data._counts)
    y[counts == 0] = np.nan
    return replace(ready, data=data, _y=y)


def unestimable(ready: ReadyModel, counts: np.ndarray) -> list[str]:
    """The coefficients on which all the rows bear, but not those `counts` of them."""
    labels = []
    for name, predictor in ready._predictors.items():
        if not predictor.columns:
            continue
        parts = (
            moments(predictor.matrix.blocks, predictor.used, own)
            for own in (ready.data._counts, counts.astype(float))
        )
        whole, kept = (covariance + np.outer(mean, mean) for _, mean, covariance in parts)
        scale = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))
        sizes, axes = np.linalg.eigh(whole / np.outer(scale, scale))
        basis = axes[:, sizes > _NO_VARIATION] / np.sqrt(sizes[sizes > _NO_VARIATION])
        shares, directions = np.linalg.eigh(basis.T @ (kept / np.outer(scale, scale)) @ basis)
        lost = np.abs(basis @ directions[:, shares < _NO_SHARE])
        involved = (lost > 1e-3 * lost.max(0, initial=0)).any(1)
        labels += [f"{name}: {predictor.columns[i]}" for i in np.flatnonzero(involved)]
    return labels
