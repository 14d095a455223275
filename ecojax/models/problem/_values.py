"""A ready model's sites as elementary functions of its coordinates, in NumPy.

These are NumPyro's own transforms. They take points with any leading axes, and complex ones too.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ecojax.models._model import GLOBAL, ReadyModel
from ecojax.models.terms import _dense, _links
from ecojax.models.terms._priors import is_bounded

Values = dict[str, np.ndarray]
_OfPoints = Callable[[np.ndarray], Values]


def function(model: ReadyModel, slices: Mapping[str, slice]) -> _OfPoints | None:
    """From points to the value of each site. None if a prior has a support that needs NumPyro."""
    predictors = model._predictors.values()
    pieces = (piece for p in predictors for piece in p.prior_blocks)
    elementary = all(effect.is_elementary for effect in model._effects)
    if any(is_bounded(piece.prior) for piece in pieces) or not elementary:
        return None
    deterministic = _deterministic(model, slices)

    def values(points: np.ndarray) -> Values:
        found, coordinates = {}, {site: points[..., part] for site, part in slices.items()}
        for predictor in predictors:
            beta = points[..., slices.get(predictor.site, slice(0))] @ predictor.basis.T
            if predictor.columns:
                found[predictor.site] = beta[..., 0] if predictor.single else beta
            if predictor.columns and predictor.scalar:
                natural = np.exp if predictor.grid.link == "log" else _links.sigmoid
                found[predictor.name] = natural(beta[..., 0])
            for effect in predictor.effects:
                found |= effect.values_at(beta, coordinates)
        return found | deterministic(points)

    return values


def start(model: ReadyModel, slices: Mapping[str, slice], size: int) -> np.ndarray:
    """The point from which a search starts, for a model that has a `function`."""
    point = np.zeros(size)
    for predictor in model._predictors.values():
        if predictor.site in model._start:
            beta = np.ravel(model._start[predictor.site])
            point[slices[predictor.site]] = np.linalg.solve(predictor.basis, beta)
    for effect in model._effects:
        for site, coordinates in effect.start_coordinates().items():
            point[slices[site]] = coordinates
    return point


def _deterministic(model: ReadyModel, slices: Mapping[str, slice]) -> _OfPoints:
    """The function of points that gives the family's deterministic sites."""
    family, groups = model._family, model._family.global_rows()
    if groups is None:
        return lambda _: {}
    rows, parts = model._tables()[GLOBAL], {}
    for name in family.implied:
        own = {name: model._predictors[name]}
        dense = _dense.design(
            own, _dense.slots(own), rows["cells"], len(groups[0]), conditioned=True
        )
        matrix = dense.table[dense.index[0]].T
        parts[name] = slices.get(own[name].site, slice(0)), matrix, dense.offset[0]

    def deterministic(points: np.ndarray) -> Values:
        links = {k: points[..., at] @ matrix + offset for k, (at, matrix, offset) in parts.items()}
        return family.deterministic(np, links, **rows["design"])

    return deterministic
