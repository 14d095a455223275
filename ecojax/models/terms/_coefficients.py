"""The prior of a formula's coefficients, as one NumPyro distribution.

Its values are on the scale of the user's own columns. Its support carries the change of
coordinates that conditions the problem, so every sampler and optimiser gets that for free.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from ecojax.kernels._precision import full_precision

Places = tuple[int, ...]


class LogRatios(dist.Distribution):
    """The logs of a Dirichlet's shares over its first share."""

    pytree_data_fields = ("concentration",)
    support = constraints.real_vector

    def __init__(self, concentration: Any) -> None:
        self.concentration = concentration
        *batch, size = np.shape(concentration)
        super().__init__(tuple(batch), (size - 1,), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        alpha = jnp.asarray(self.concentration)
        logs = jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(value[..., :1]), value], -1))
        return (alpha * logs - gammaln(alpha)).sum(-1) + gammaln(alpha.sum(-1))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        alpha = jnp.asarray(self.concentration)
        logs = jax.random.loggamma(key, alpha, (*sample_shape, *alpha.shape))
        return logs[..., 1:] - logs[..., :1]


class _Conditioned(constraints.Constraint):
    """Vectors ``basis @ w``, where the entries of `w` at `places` keep to their own supports."""

    event_dim = 1

    def __init__(self, basis: Array, supports: tuple[Any, ...], places: tuple[Places, ...]) -> None:
        self.basis, self.supports, self.places = basis, supports, places

    def __call__(self, x: Array) -> Array:
        valid = jnp.isfinite(x).all(-1)
        for support, places in zip(self.supports, self.places, strict=True):
            valid &= support(x[..., np.array(places)]).reshape(*valid.shape, -1).all(-1)
        return valid

    def __repr__(self) -> str:
        return " and ".join(["finite numbers", *map(str, self.supports)])

    def feasible_like(self, prototype: Array) -> Array:
        return _Conditioning(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.basis, self.supports), (("basis", "supports"), {"places": self.places})


class OntoSupport(transforms.Transform):
    """A change of coordinates that its codomain, a support, holds all the arrays for."""

    def __init__(self, codomain: Any) -> None:
        self._codomain = codomain

    @property
    def codomain(self) -> Any:
        return self._codomain

    def tree_flatten(self) -> Any:
        return (self.codomain,), (("_codomain",), {})

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__


class _Conditioning(OntoSupport):
    """The bijection from well-conditioned coordinates to coefficients, which NumPyro looks up."""

    domain = constraints.real_vector

    @full_precision()
    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        for transform, places in self._parts():
            x = x.at[..., places].set(transform(x[..., places]))
        return x @ self.codomain.basis.T

    @full_precision()
    def _inverse(self, y: Array) -> Array:
        x = y @ jnp.linalg.inv(self.codomain.basis).T
        for transform, places in self._parts():
            x = x.at[..., places].set(transform.inv(x[..., places]))
        return x

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        # The basis is triangular, in some order of its columns.
        total = jnp.full(x.shape[:-1], jnp.log(jnp.diagonal(self.codomain.basis)).sum())
        for transform, places in self._parts():
            total += transform.log_abs_det_jacobian(x[..., places], y[..., places])
        return total

    def _parts(self) -> list[tuple[Any, np.ndarray]]:
        pairs = zip(self.codomain.supports, self.codomain.places, strict=True)
        return [(dist.biject_to(support), np.array(places)) for support, places in pairs]


dist.biject_to.register(_Conditioned, _Conditioning)


def base_support(prior: Any) -> Any:
    """The support of each of a prior's values, or None if it is no distribution."""
    support = getattr(prior, "support", None)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_bounded(prior: dist.Distribution) -> bool:
    """Whether a prior allows less than all real numbers."""
    return not isinstance(base_support(prior), type(constraints.real))


class Coefficients(dist.Distribution):
    """Each of `priors` is over a vector: the entries at its `places` of ``standardize @ value``."""

    pytree_data_fields = ("basis", "standardize", "priors")
    pytree_aux_fields = ("places",)

    def __init__(
        self, basis: Array, standardize: Array, priors: tuple[Any, ...], places: tuple[Places, ...]
    ) -> None:
        self.basis, self.standardize, self.priors, self.places = basis, standardize, priors, places
        super().__init__((), (len(basis),), validate_args=False)

    @property
    def support(self) -> _Conditioned:
        bounded = [i for i, prior in enumerate(self.priors) if is_bounded(prior)]
        supports = tuple(self.priors[i].support for i in bounded)
        return _Conditioned(self.basis, supports, tuple(self.places[i] for i in bounded))

    @full_precision()
    def log_prob(self, value: Array) -> Array:
        scaled = value @ self.standardize.T
        total = jnp.log(jnp.diagonal(self.standardize)).sum()
        for prior, places in zip(self.priors, self.places, strict=True):
            total += prior.log_prob(scaled[..., np.array(places)])
        return total

    @full_precision()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, len(self.priors))
        parts = [prior.sample(k, sample_shape) for k, prior in zip(keys, self.priors, strict=True)]
        scaled = jnp.concatenate(parts, -1)[..., np.argsort(np.concatenate(self.places))]
        return scaled @ jnp.linalg.inv(self.standardize).T


class Single(dist.Distribution):
    """`Coefficients` of an intercept alone, as a number."""

    pytree_data_fields = ("vector",)

    def __init__(self, vector: Coefficients) -> None:
        self.vector = vector
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return jax.tree.map(jnp.squeeze, base_support(self.vector.priors[0]))

    def log_prob(self, value: Array) -> Array:
        return self.vector.log_prob(jnp.asarray(value)[..., None])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.vector.sample(key, sample_shape)[..., 0]
