"""A ready model's sites as elementary functions of its coordinates, in NumPy.

These are NumPyro's own transforms. They take points with any leading axes, and complex ones too.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from ecojax.models._model import ONCE, ReadyModel
from ecojax.models.terms import _dense, _links
from ecojax.models.terms._coefficients import base_support, is_bounded
from ecojax.models.terms._effects import Effect
from ecojax.models.terms._noncentring import walk

Values = dict[str, np.ndarray]


def function(model: ReadyModel, slices: Mapping[str, slice]) -> Callable[[Any], Values] | None:
    """From points to the value of each site. None if a prior has a support that needs NumPyro."""
    predictors = model._predictors.values()
    pieces = (piece for p in predictors if p.prior for piece in p.prior.pieces)
    spreads = (_spread_support(effect) for effect in model._effects)
    if any(is_bounded(piece.prior) for piece in pieces) or None in spreads:
        return None
    derived = _derived(model, slices)

    def values(points: np.ndarray) -> Values:
        found = {}
        for predictor in predictors:
            beta = points[..., slices.get(predictor.site, slice(0))] @ predictor.basis.T
            if predictor.columns:
                found[predictor.site] = beta[..., 0] if predictor.single else beta
            if predictor.columns and predictor.scalar:
                natural = np.exp if predictor.grid.link == "log" else _links.sigmoid
                found[predictor.name] = natural(beta[..., 0])
            for effect in predictor.effects:
                found |= _of_effect(effect, beta, points, slices)
        return found | derived(points)

    return values


def start(model: ReadyModel, slices: Mapping[str, slice], size: int) -> np.ndarray:
    """The point from which a search starts, for a model that has a `function`."""
    point = np.zeros(size)
    for predictor in model._predictors.values():
        if predictor.site in model._start:
            beta = np.ravel(model._start[predictor.site])
            point[slices[predictor.site]] = np.linalg.solve(predictor.basis, beta)
    for effect in (effect for effect in model._effects if effect.start):
        low, high = _spread_support(effect) or (0, 0)
        sd = np.linalg.solve(_spread_basis(effect), np.ravel(effect.start[effect.sd_site]))
        point[slices[effect.sd_site]] = np.log((sd - low) / (high - sd))
    return point


def _spread_support(effect: Effect) -> tuple[Any, Any] | None:
    """The bounds of a term's standardised spreads, if they are the same plain numbers for all."""
    support = base_support(effect.sd_prior.pieces[0].prior)
    if not isinstance(support, constraints.greater_than | constraints.interval):
        return None
    bounds = support.lower_bound, getattr(support, "upper_bound", np.inf)
    return (
        None if any(np.size(b) > 1 for b in bounds) else tuple(np.asarray(b).item() for b in bounds)
    )


def _spread_basis(effect: Effect) -> np.ndarray:
    return np.eye(1) if effect.single else effect.sd_prior.basis


def _of_effect(
    effect: Effect, beta: np.ndarray, points: np.ndarray, slices: Mapping[str, slice]
) -> Values:
    (low, high), free = _spread_support(effect) or (0, 0), points[..., slices[effect.sd_site]]
    sd = low + (np.exp(free) if high == np.inf else (high - low) * _links.sigmoid(free))
    sd = sd @ _spread_basis(effect).T
    found, cholesky, parabola = {effect.sd_site: sd[..., 0] if effect.single else sd}, None, None
    if effect.pairs:
        cholesky = _cholesky(points[..., slices[effect.cholesky_site]], len(effect.columns))
        upper = np.triu_indices(len(effect.columns), 1)
        found[effect.cholesky_site] = cholesky
        found[effect.cor_site] = (cholesky @ cholesky.mT)[..., *upper]
    if effect.guide is not None:
        information, pull, cross = effect.guide
        parabola = information, pull - np.einsum("lcb,...b->...lc", cross, beta)
    free = points[..., slices[effect.site]].reshape(*points.shape[:-1], *effect.shape)
    return found | {effect.site: walk(np, free, sd, cholesky, parabola)}


def _cholesky(free: np.ndarray, size: int) -> np.ndarray:
    """The Cholesky factor of correlations, from the inverse tanh of the partial correlations."""
    partial = np.zeros((*free.shape[:-1], size, size), free.dtype) + np.eye(size)
    partial[..., *np.tril_indices(size, -1)] = np.tanh(free)
    kept = np.ones_like(partial)
    kept[..., *np.tril_indices(size, -1)] = 1 / np.cosh(free)
    partial[..., 1:] *= np.cumprod(kept, -1)[..., :-1]
    return partial


def _derived(model: ReadyModel, slices: Mapping[str, slice]) -> Callable[[Any], Values]:
    """The function of points that gives the family's derived sites."""
    family, groups = model._family, model._family.groups()
    if groups is None:
        return lambda _: {}
    rows, parts = model._tables()[ONCE], {}
    for name in family.implied:
        own = {name: model._predictors[name]}
        dense = _dense.design(
            own, _dense.slots(own), rows["cells"], len(groups[0]), conditioned=True
        )
        matrix = dense.table[dense.index[0]].T
        parts[name] = slices.get(own[name].site, slice(0)), matrix, dense.offset[0]

    def derived(points: np.ndarray) -> Values:
        links = {k: points[..., at] @ matrix + offset for k, (at, matrix, offset) in parts.items()}
        return family.derive(np, links, **rows["design"])

    return derived
