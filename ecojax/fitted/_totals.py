"""The uncertainty of totals over the records, such as an abundance or the sites occupied.

Their error has two parts: that from the parameters, and that which would remain if those were
known, from the luck of the catch or from the hidden states. With d the gradient of the estimates,
S the covariance of the parameters, V that of the second part and c its covariance with the score,
the whole is

    V + d'Sd + d'Sc + c'Sd = (d + c)'S(d + c) + (V - c'Sc),

whose last term is the *residual* covariance: that of an error which is independent of the
parameters' own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import block_diag
from scipy.special import ndtri

from ecojax.fitted._draws import covariance_of_draws, describe_draws
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, PyTree, trace_function
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._quantities import (
    EmpiricalEstimand,
    NormalEstimand,
    SampledEstimand,
    TotalEstimand,
    common_totals,
)
from ecojax.models.problem._interface import ModelProblem

Labelled = TypeVar("Labelled", bound=NormalEstimand | SampledEstimand)


class NormalTotals(NamedTuple):
    """The normal approximation to some totals, beside that of a point estimate's parameters."""

    estimate: np.ndarray
    se: np.ndarray
    #: d + c, with a row for each value.
    gradients: np.ndarray
    #: The residual covariance, or just its diagonal.
    residual: np.ndarray
    #: The values whose error is unknown although the parameters' is not.
    unknown: np.ndarray
    #: The degrees of freedom of each `se`, if that is in part empirical.
    freedom: np.ndarray | None = None

    def extended(self, maximum: LocalMaximum) -> tuple[np.ndarray, Covariance | None, np.ndarray]:
        """The point and its covariance with a coordinate for each residual error, and gradients.

        The errors of the `unknown` values count as directions to a boundary.
        """
        root = np.c_[_square_root(self.residual), np.eye(len(self.se))[:, self.unknown]]
        point, covariance, count = maximum.result.point, maximum.covariance, root.shape[1]
        if covariance is not None:
            edge, none = np.arange(count) >= count - self.unknown.sum(), np.zeros(count, bool)
            local = covariance.local
            if local is not None:  # Its padding is the length of the point.
                local = replace(local, places=local.places + count * (local.places == len(point)))
            covariance = replace(
                covariance,
                basis=block_diag(covariance.basis, np.eye(count)),
                variance=np.r_[covariance.variance, ~edge],
                confounded=np.r_[covariance.confounded, none],
                boundary=np.r_[covariance.boundary, edge],
                idle=np.r_[covariance.idle, none],
                local=local,
            )
        return np.r_[point, np.zeros(count)], covariance, np.c_[self.gradients, root]


class TotalDraws(NamedTuple):
    """Draws of some totals, in columns, with the moments that their own tables give."""

    draws: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    #: If the draws were reshaped to have the limits of their tables, as they were before that.
    additive: np.ndarray | None = None
    #: As in `NormalTotals`.
    freedom: np.ndarray | None = None

    def matched(self) -> np.ndarray:
        """The draws, shifted and scaled to have those moments without Monte Carlo error."""
        draws = self.draws if self.additive is None else self.additive
        # A state that is nearly certain may be the same in every draw.
        noise = np.random.default_rng(0).normal(size=draws.shape)
        draws = np.where(np.ptp(draws, 0) == 0, noise, draws)
        mean, sd = describe_draws(draws, 0.5).T[:2]
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(self.se / sd, posinf=0)
            return self.estimate + (draws - mean) * ratio


def at_maximum(
    problem: ModelProblem,
    maximum: LocalMaximum,
    c_hat: float,
    estimands: Sequence[NormalEstimand],
    *,
    joint: bool,
) -> NormalTotals:
    """The estimands' values end to end. Only if `joint` is the residual covariance a matrix."""
    function, has_shared = _frozen(problem, estimands, joint)
    point, covariance = maximum.result.point, maximum.covariance
    values, rows = _delta.linearize(function, "moments", point)
    (estimate, _, variance, freedom), (own, shared, *_) = np.split(values, 4), np.split(rows, 4)
    if isinstance(estimands[0], EmpiricalEstimand):  # Its variance has any overdispersion already.
        c_hat = 1

    def error(rows: np.ndarray) -> np.ndarray:
        return _delta.from_gradients(rows, covariance, problem.dtype).standard_error

    shared = np.where(np.isnan(error(own) + error(shared))[:, None], 0, shared)
    residual = diagonal = (c_hat * variance - error(shared) ** 2).clip(0)
    if joint:
        residual = c_hat * np.asarray(_evaluation.call(function, point)["covariance"], float)
        residual -= _delta.covariance_matrix(shared, covariance, problem.dtype)
        np.fill_diagonal(residual, diagonal)
    unknown = _none_caught(estimands, estimate) & has_shared
    se = np.where(unknown, np.nan, np.sqrt(error(own + shared) ** 2 + diagonal))
    combined = _satterthwaite(estimands[0], se, diagonal, freedom)
    return NormalTotals(estimate, se, own + shared, residual, unknown, combined)


def over_draws(
    problem: ModelProblem, points: np.ndarray, estimands: Sequence[NormalEstimand], *, joint: bool
) -> tuple[TotalDraws, bool]:
    """The estimands' values end to end at each point, and whether they have a residual error.

    That error is in the draws only if `joint`. They then keep their ranks, and take the
    distribution that their `Scale` gives the limits of.
    """
    function, has_shared = _frozen(problem, estimands, joint)
    parts, covariance = [], np.zeros(())
    for _, found in _evaluation.blocks(function, points, ("moments", "covariance")):
        parts.append(found["moments"].astype(float))
        covariance = covariance + found["covariance"].sum(0, dtype=float) / len(points)
    own, shared, variances, freedoms = np.split(np.vstack(parts), 4, axis=1)
    estimate, overlap = own.mean(0), describe_draws(shared, 0.5)[:, 1] ** 2
    draws, noisy = own + shared - shared.mean(0), bool(np.nan_to_num(variances).any())
    diagonal = (variances.mean(0) - overlap).clip(0)
    se = np.sqrt(describe_draws(draws, 0.5)[:, 1] ** 2 + diagonal)
    se[_none_caught(estimands, estimate) & has_shared & noisy] = np.nan
    if not (joint and noisy):
        freedom = _satterthwaite(estimands[0], se, diagonal, freedoms.mean(0))
        return TotalDraws(draws, estimate, se, freedom=freedom), noisy
    residual = covariance - covariance_of_draws(shared)
    np.fill_diagonal(residual, diagonal)
    root = _square_root(residual)
    draws = draws + np.random.default_rng(0).normal(size=(len(draws), root.shape[1])) @ root.T
    scores, known = ndtri((draws.argsort(0).argsort(0) + 0.5) / len(draws)), np.nan_to_num(se)
    shaped = within_range(estimands, estimate, known, scores * known)
    return TotalDraws(shaped, estimate, se, draws), noisy


def split(estimands: Sequence[Labelled], values: PyTree) -> list[tuple[Labelled, PyTree]]:
    """Each estimand with its part of the last axis."""
    ends = np.cumsum([0, *(len(one.index) for one in estimands)])
    return [(one, values[..., ends[i] : ends[i + 1]]) for i, one in enumerate(estimands)]


def within_range(
    estimands: Sequence[NormalEstimand], estimate: np.ndarray, se: np.ndarray, change: PyTree
) -> PyTree:
    """`Scale.moved`, for the values of several estimands end to end."""
    xp = np if isinstance(change, np.ndarray) else jnp
    parts = zip(*(split(estimands, one) for one in (estimate, se, change)), strict=True)
    return xp.concatenate([e.scale.moved(a, b, c, xp) for (e, a), (_, b), (_, c) in parts], -1)


def _none_caught(estimands: Sequence[NormalEstimand], estimate: np.ndarray) -> np.ndarray:
    """To catch no animal of a state does not show that there is none."""
    parts = split(estimands, estimate)
    return np.concatenate([(own == 0) | ((own == 1) & one.scale.share) for one, own in parts])


def _satterthwaite(
    estimand: NormalEstimand, se: np.ndarray, residual: np.ndarray, freedom: np.ndarray
) -> np.ndarray | None:
    """The degrees of freedom of each `se`, whose `residual` variance has that much `freedom`."""
    if not isinstance(estimand, EmpiricalEstimand):
        return None
    with np.errstate(all="ignore"):
        share = residual / se**2
        return np.asarray(1 / (share**2 / freedom + (1 - share) ** 2 / estimand.freedom))


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix whose product with its transpose is the covariance.

    An estimated one may have slightly negative eigenvalues. They become 0, and the variances stay.
    """
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(covariance / sd / sd[:, None], posinf=0, neginf=0)
        sizes, vectors = np.linalg.eigh(correlation)
        root = vectors[:, sizes > 1e-12] * np.sqrt(sizes[sizes > 1e-12])
        return np.nan_to_num(
            root * (sd / np.linalg.norm(root, axis=1))[:, None], posinf=0, neginf=0
        )


def _frozen(
    problem: ModelProblem, estimands: Sequence[NormalEstimand], joint: bool
) -> tuple[PointFunction, bool]:
    """`_moments` as a function of a point, and whether the totals rest on the animals seen."""
    values, shared = problem.values.traced, list[bool]()
    empirical = [one for one in estimands if isinstance(one, EmpiricalEstimand)]
    others = [one for one in estimands if isinstance(one, TotalEstimand)]

    def function(point: Array, inputs: PyTree) -> dict[str, Array]:
        sites = values.code.function(point, inputs)
        if empirical:
            return _empirical_moments(empirical, sites, joint)
        return _moments(others, sites, joint, shared.append)

    return trace_function(function, problem.blank, values.inputs), bool(empirical) or shared[0]


def _empirical_moments(
    estimands: Sequence[EmpiricalEstimand], values: Mapping[str, Array], joint: bool
) -> dict[str, Array]:
    """As `_moments`, where V is the spread between clusters and c is 0."""
    parts = zip(*(one.moments(values, None) for one in estimands), strict=True)
    estimate, deviations, freedom = map(jnp.concatenate, parts)
    deviations, freedom = lax.stop_gradient((deviations, freedom))
    whole = jnp.matmul(deviations, deviations.T, precision="highest") if joint else jnp.zeros(())
    moments = [estimate, jnp.zeros_like(estimate), (deviations**2).sum(1), freedom]
    return {"moments": jnp.concatenate(moments), "covariance": whole}


def _moments(
    estimands: Sequence[TotalEstimand],
    values: Mapping[str, Array],
    joint: bool,
    note_shared: Callable[[bool], None],
) -> dict[str, Array]:
    """The estimates, an array whose gradient is c, V's diagonal and its freedom; if `joint`, V.

    The errors of different rows are independent. So the totals are taken in cells of rows that
    share all their groups, and each group adds up its cells.
    """
    cells, of_row = np.unique([one.groups.codes for one in estimands], axis=1, return_inverse=True)
    members = of_row.ravel() == np.arange(cells.shape[1])[:, None]
    totals = common_totals(estimands)(values, members, joint or estimands[0].serial)
    note_shared(totals.shared is not None)
    covariance = lax.stop_gradient(totals.covariance)
    scores = jnp.zeros_like(totals.estimate) if totals.shared is None else totals.shared
    estimates, shared, variances, loadings = [], [], [], []
    for one, groups in zip(estimands, cells, strict=True):
        sums, score, own = (
            jax.ops.segment_sum(array, groups, one.groups.size)
            for array in (totals.estimate, scores, covariance)
        )
        slopes = jax.vmap(jax.jacfwd(one.function))(lax.stop_gradient(sums))
        estimates.append(_weighted(one, jax.vmap(one.function)(sums).ravel()))
        shared.append(_weighted(one, jnp.einsum("gvk,gk->gv", slopes, score).ravel()))
        variance = jnp.einsum("gvk,gkl,gvl->gv", slopes, own, slopes).ravel()
        variances.append(_weighted(one, variance, power=2))
        if joint:
            inside = groups == np.arange(one.groups.size)[:, None]
            by_cell = jnp.where(inside[:, None, :, None], slopes[:, :, None], 0)
            loadings.append(_weighted(one, by_cell.reshape(-1, *by_cell.shape[2:])))
    whole = jnp.zeros(())
    if joint:
        rows = jnp.concatenate(loadings)
        whole = jnp.einsum("vck,ckl,wcl->vw", rows, covariance, rows)
    freedom = [jnp.full_like(one, jnp.inf) for one in variances]
    moments = jnp.concatenate([*estimates, *shared, *variances, *freedom])
    return {"moments": moments, "covariance": whole}


def _weighted(estimand: TotalEstimand, values: Array, power: int = 1) -> Array:
    """The rows of its table, from the groups' values on the first axis."""
    if estimand.weights is None:
        return values
    return jnp.tensordot(estimand.weights**power, values, 1, precision="highest")
