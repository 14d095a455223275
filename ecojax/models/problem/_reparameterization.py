"""Coordinates in which a ready model's random effects sample well."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._host import HostObjective
from ecojax.inference.optimize._curvature import hessian_products
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._optimizer_result import Evaluate, is_finite
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._noncentring import Noncentring

P = TypeVar("P", bound=ModelProblem)

_STEP = 0.02
# Up to this many levels are moved one at a time, since a record may depend on several.
_FEW = 30
# The search for the joint mode stops after this many steps, or when it expects to gain this little.
_MAX_STEPS, _GAIN = 400, 1e-6


def noncentred(problem: P, evaluator: Callable[[P], Evaluate]) -> P:
    """The problem with a partial non-centring of each latent term.

    Each level's log-likelihood is approximated at the joint mode for a fixed spread, by finite
    differences of the gradient. A poor approximation costs only time. `evaluator` gives the
    posterior's objective, which takes the result as data, so nothing more is compiled.
    """
    effects, sizes = problem.effects, {k: p.stop - p.start for k, p in problem.slices.items()}
    betas = {e.site: problem.predictor(e.parameter).site for e in effects}
    blanks = {
        e.site: Noncentring(
            np.zeros(e.shape), np.zeros(e.shape), np.zeros((*e.shape, sizes.get(betas[e.site], 0)))
        )
        for e in effects
    }
    plain = problem.with_noncentring(blanks)
    evaluate, start = evaluator(plain), plain.point(None).astype(float)
    free = plain.covers([*plain.columns, *betas])
    objective = HostObjective.evaluated_by(evaluate)
    (result,) = descend(objective, start[None], _MAX_STEPS, metric=free, gain=_GAIN)
    if not is_finite(result):
        return plain
    values = _evaluation.at_each(plain.values, result.point, tuple(plain.shapes))
    noncentring = {}
    for effect in effects:
        places = np.arange(plain.size)[plain.slices[effect.site]].reshape(effect.shape)
        fixed = np.arange(plain.size)[plain.slices.get(betas[effect.site], slice(0))]
        groups = places.ravel()[:, None] if len(places) <= _FEW else places.T
        # So far the coordinates are this times the effects, and their prior has a curvature of 1.
        whitening, own = effect.whitening(values), plain.slices[effect.site]
        scales = np.broadcast_to(effect.scales(values), effect.shape).ravel().astype(float)
        members = np.array([np.isin(places.ravel(), group) for group in groups])
        moves = np.zeros((len(groups) + len(fixed), plain.size))
        moves[: len(groups), own] = members * scales @ whitening.T
        moves[np.arange(len(groups), len(moves)), fixed] = 1
        products = hessian_products(evaluate, result.point, _STEP * moves, result.gradient) / _STEP
        products = (products - moves)[:, own] @ whitening
        information = ((products[: len(groups)] * members).sum(0) / scales).reshape(effect.shape)
        beta = np.atleast_1d(values.get(betas[effect.site], np.zeros(0))).astype(float)
        cross = products[len(groups) :].T.reshape(*effect.shape, len(fixed))
        if len(fixed):
            cross = cross @ np.linalg.inv(plain.predictor(effect.parameter).prior.basis)  # type: ignore[union-attr]
        gradient = ((result.point - result.gradient)[own] @ whitening).reshape(effect.shape)
        gradient += information * values[effect.site] + cross @ beta
        known = (information > 0) & np.isfinite(gradient)
        parts = np.where(known, information, 0), np.where(known, gradient, 0)
        noncentring[effect.site] = Noncentring(*parts, np.where(known[..., None], cross, 0))
    return problem.with_noncentring(noncentring)
