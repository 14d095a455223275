"""The priors of all of a ready model's coefficients as arrays, so that they too are data.

That covers normal priors and Dirichlet priors on log ratios. The standard logistic is one of those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy.special import gammaln

from ecojax.models.terms._coefficients import LogRatios
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._priors import bare


class PriorTable(NamedTuple):
    """Each has an entry for each standardised coefficient. All zeros are no prior at all."""

    mean: np.ndarray
    precision: np.ndarray
    #: The concentration of the coefficient's own share.
    concentration: np.ndarray
    #: In the row of the first coefficient of each Dirichlet, its members and total concentration.
    members: np.ndarray
    total: np.ndarray
    log_normalizer: np.ndarray

    def log_density(self, z: Array) -> Array:
        normal = self.precision * (z - self.mean) ** 2 / 2
        # The largest log ratio is taken out of each sum, and a first share has the log ratio 0.
        ratios = jnp.where(self.members > 0, z, -jnp.inf)
        top = lax.stop_gradient(jnp.maximum(ratios.max(1), 0))
        logs = top + jnp.log(jnp.exp(-top) + self.members @ jnp.exp(z - top @ self.members))
        return (self.concentration * z - normal - self.total * logs + self.log_normalizer).sum()


class DensePrior(dist.Distribution):
    """A `PriorTable` as a distribution. It cannot be sampled."""

    pytree_data_fields = ("table",)
    support = constraints.real_vector

    def __init__(self, table: PriorTable) -> None:
        self.table = table
        super().__init__((), np.shape(table.mean), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.table.log_density(value)


class JointPrior(NamedTuple):
    """The table, and the matrices of `Prior` for all the coefficients together."""

    table: PriorTable
    basis: np.ndarray
    standardize: np.ndarray


def flat_priors(predictors: Sequence[Predictor], size: int) -> JointPrior:
    """No prior at all, for the coefficients of each predictor in turn, padded to `size`."""
    parts = (np.zeros((size, size) if name == "members" else size) for name in PriorTable._fields)
    basis, standardize, start = np.eye(size), np.eye(size), 0
    for predictor in predictors:
        assert predictor.prior is not None
        own = slice(start, start := start + len(predictor.columns))
        basis[own, own], standardize[own, own] = predictor.basis, predictor.prior.standardize
    return JointPrior(PriorTable(*parts), basis, standardize)


def priors_of(predictors: Sequence[Predictor], size: int) -> JointPrior | None:
    """The same with the predictors' own priors, or None if one is neither normal nor Dirichlet."""
    priors, start = flat_priors(predictors, size), 0
    found = priors.table
    for predictor in predictors:
        for piece in predictor.prior_blocks:
            places, own = start + np.array(piece.places), bare(piece.prior)
            if type(own) is dist.Normal:
                scale = np.asarray(own.scale, float)
                found.mean[places], found.precision[places] = own.loc, scale**-2
                found.log_normalizer[places] = -np.log(scale * np.sqrt(2 * np.pi))
            elif type(own) is LogRatios:
                _add_dirichlet(found, places, np.asarray(own.concentration, float))
            elif type(own) is dist.Logistic and _is_standard(own):
                for place in places:
                    _add_dirichlet(found, np.array([place]), np.ones(2))
            else:
                return None
        start += len(predictor.columns)
    return priors


def _is_standard(prior: dist.Logistic) -> bool:
    return bool(np.all(np.asarray(prior.loc) == 0) and np.all(np.asarray(prior.scale) == 1))


def _add_dirichlet(table: PriorTable, places: np.ndarray, concentration: np.ndarray) -> None:
    """Enter a Dirichlet prior whose log ratios are the coefficients at `places`."""
    first = places[0]
    table.concentration[places], table.members[first, places] = concentration[1:], 1
    table.total[first] = concentration.sum()
    table.log_normalizer[first] = gammaln(concentration.sum()) - gammaln(concentration).sum()
