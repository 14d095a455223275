"""The prior of a formula's coefficients, as one NumPyro distribution.

Its values are on the scale of the user's own columns. Its support carries the change of
coordinates that conditions the problem, so every sampler and optimiser gets that for free.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms
from numpyro.distributions.constraints import Constraint

from ecojax.data._chunks import chunks
from ecojax.formulas import Design
from ecojax.formulas._cells import serving
from ecojax.kernels._precision import full_precision

Places = tuple[int, ...]


class LogRatios(dist.Distribution):
    """The logs of a Dirichlet's shares over its first share."""

    pytree_data_fields = ("concentration",)
    support = constraints.real_vector

    def __init__(self, concentration: np.ndarray) -> None:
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


class _Conditioned(Constraint):
    """Vectors ``basis @ w``, where the entries of `w` at `places` keep to their own supports."""

    event_dim = 1

    def __init__(
        self, basis: Array, supports: Sequence[Constraint], places: Sequence[Places]
    ) -> None:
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

    def tree_flatten(self) -> tuple[object, object]:
        return (self.basis, self.supports), (("basis", "supports"), {"places": self.places})


class OntoSupport(transforms.Transform):
    """A change of coordinates that its codomain, a support, holds all the arrays for."""

    def __init__(self, codomain: Constraint) -> None:
        self._codomain = codomain

    @property
    def codomain(self) -> Constraint:
        return self._codomain

    def tree_flatten(self) -> tuple[object, object]:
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

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        # The basis is triangular, in some order of its columns.
        total = jnp.full(x.shape[:-1], jnp.log(jnp.diagonal(self.codomain.basis)).sum())
        for transform, places in self._parts():
            total += transform.log_abs_det_jacobian(x[..., places], y[..., places])
        return total

    def _parts(self) -> list[tuple[transforms.Transform, np.ndarray]]:
        pairs = zip(self.codomain.supports, self.codomain.places, strict=True)
        return [(dist.biject_to(support), np.array(places)) for support, places in pairs]


dist.biject_to.register(_Conditioned, _Conditioning)


def base_support(prior: object) -> Constraint:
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
        self,
        basis: Array,
        standardize: Array,
        priors: Sequence[dist.Distribution],
        places: Sequence[Places],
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
    def support(self) -> Constraint:
        return jax.tree.map(jnp.squeeze, base_support(self.vector.priors[0]))

    def log_prob(self, value: Array) -> Array:
        return self.vector.log_prob(jnp.asarray(value)[..., None])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.vector.sample(key, sample_shape)[..., 0]


def spreads(design: Design) -> np.ndarray:
    """Each column's standard deviation, or its size if it is constant."""
    deviation, size = np.sqrt(np.diag(design.covariance).clip(0)), np.abs(design.mean)
    return np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1))


def conditioning(design: Design, used: np.ndarray, levels: Places, bounded: set[int]) -> np.ndarray:
    """The basis whose coordinates are fitted. Coefficients with `bounded` priors stay as they are.

    Each numeric column is made orthogonal to the indicators and to those before it, and of size 1.
    """
    mean = design.mean
    centred = bool(levels) and not bounded & set(levels)
    moments = design.covariance if centred else design.covariance + np.outer(mean, mean)
    scale = spreads(design) if centred else np.sqrt(np.diag(moments))
    moments = moments / np.outer(scale, scale)
    basis = _by_cell(design, used, bounded)
    done = [i for i in np.flatnonzero(design.indicator) if i not in bounded]
    for i in (i for i in np.flatnonzero(~design.indicator) if i not in bounded):
        slopes = np.linalg.lstsq(moments[np.ix_(done, done)], moments[done, i], rcond=1e-12)[0]
        left = moments[i, i] - moments[done, i] @ slopes
        if left > 1e-12:
            basis[done, i] = -slopes / scale[done] * scale[i]
            done.append(i)
        if centred:
            basis[list(levels), i] -= mean @ basis[:, i]
        basis[:, i] /= scale[i] * (np.sqrt(left) if left > 1e-12 else 1)
    return basis


def _examples(index: np.ndarray, size: int, used: np.ndarray) -> np.ndarray:
    """For each level of `index`, the flat position of a used cell that has it, or -1."""
    used, cells = serving(used, index.shape), np.full(size, -1)
    for rows in chunks(index.shape):
        places = np.flatnonzero(used[rows])
        cells[index[rows].ravel()[places]] = places + rows.start * index[0].size
        if cells.min() >= 0:
            break
    return cells


def _by_cell(design: Design, used: np.ndarray, bounded: set[int]) -> np.ndarray:
    """Give each cell of the largest factor term its own coordinate, in place of a contrast.

    A cell on the boundary then moves one coordinate only, even if it is the reference.
    """
    everything = np.arange(len(design.columns))
    terms = [
        (set(name.split(":")) - {"Intercept"}, block)
        for name, block in zip(design.terms, design.matrix.blocks, strict=True)
        if block.values is None and not bounded & set(everything[block.columns])
    ]
    basis = np.eye(len(everything))
    for factors, block in sorted(terms, key=lambda term: -len(term[1].basis)):
        margins = [other for names, other in terms if names <= factors]
        if block.index is None or len(margins) == 1:
            continue
        shape = block.index.shape
        cells = _examples(block.index, len(block.basis), used)
        places = np.unravel_index(cells[cells >= 0], shape)
        codes = [np.broadcast_to(0 if one.index is None else one.index, shape) for one in margins]
        rows = np.hstack([one.basis[at[places], 0] for one, at in zip(margins, codes, strict=True)])
        rows = design.statistics.unique(np.column_stack([np.flatnonzero(cells >= 0), rows]))[:, 1:]
        rows = rows[np.argsort((rows * np.arange(1, rows.shape[1] + 1)).max(1))]
        if rows.shape[0] == rows.shape[1] and np.array_equal(np.triu(rows), np.eye(len(rows))):
            columns = np.concatenate([everything[one.columns] for one in margins])
            basis[np.ix_(columns, columns)] = np.linalg.inv(rows).round()
            break
    return basis
