"""The distribution of a field's values, and the coordinates in which they are fitted.

Laplace's method works on the values over their standard deviation, whose precision is sparse. NUTS
works on each location's distance from its mean given its neighbours, which with a parabola for its
own data is the partial non-centring of `_noncentring.py`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, random
from numpyro import distributions as dist
from numpyro.distributions import constraints

from ecojax.inference.compile._programs import program, with_static
from ecojax.kernels import _field
from ecojax.kernels._field import Conditionals, Neighborhoods, Table
from ecojax.models.terms._noncentring import Effects, Parabola
from ecojax.models.terms._priors import OntoSupport


@with_static(1)
def _conditionals(
    smoothness: float, log_range: Array, graph: Neighborhoods, table: Table | None
) -> Conditionals:
    return _field.conditionals(smoothness, log_range, graph, table)  # type: ignore[no-any-return]


class _Chain(NamedTuple):
    """Each value is ``weights @ neighbours + shift + scale * z``, for its coordinate z."""

    graph: Neighborhoods
    weights: Array
    shift: Array
    scale: Array

    @classmethod
    def of(cls, graph: Neighborhoods, given: Conditionals, sd: Array) -> "_Chain":
        """That in which the coordinates are standard normal."""
        scale = sd * jnp.sqrt(given.variance)
        return cls(graph, given.weights, jnp.zeros_like(scale), scale)

    def updated(self, parabola: Parabola) -> "_Chain":
        """That in which they would be, given each location's own data."""
        information, gradient = (part[:, 0] for part in parabola)
        share = 1 / (1 + self.scale**2 * information)
        shift, scale = share * self.scale**2 * gradient, self.scale * jnp.sqrt(share)
        return _Chain(self.graph, self.weights * share[:, None], shift, scale)


@program
def _to_values(chain: _Chain, coordinates: Array) -> Array:
    def one(z: Array) -> Array:
        return _field.from_residuals(chain.shift + chain.scale * z, chain.weights, chain.graph)

    return jnp.vectorize(one, signature="(n)->(n)")(coordinates[..., 0])[..., None]  # type: ignore[no-any-return]


@program
def _to_coordinates(chain: _Chain, values: Array) -> Array:
    def one(own: Array) -> Array:
        return (_field.residuals(own, chain.weights, chain.graph) - chain.shift) / chain.scale

    return jnp.vectorize(one, signature="(n)->(n)")(values[..., 0])[..., None]  # type: ignore[no-any-return]


class _Support(constraints.Constraint):
    """All finite columns of values. It carries the chain that maps coordinates onto them."""

    event_dim = 2

    def __init__(self, chain: _Chain) -> None:
        self.chain = chain

    def __call__(self, x: Array) -> Array:
        return jnp.isfinite(x).all((-2, -1))

    def __repr__(self) -> str:
        return "finite numbers"

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[object, object]:
        return (self.chain,), (("chain",), {})


class _Coordinates(OntoSupport):
    """The bijection from those coordinates to the values, which NumPyro looks up."""

    domain = constraints.real_matrix

    def __call__(self, x: Array) -> Array:
        return _to_values(self.codomain.chain, jnp.asarray(x))  # type: ignore[no-any-return]

    def _inverse(self, y: Array) -> Array:
        return _to_coordinates(self.codomain.chain, jnp.asarray(y))  # type: ignore[no-any-return]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return jnp.broadcast_to(jnp.log(self.codomain.chain.scale).sum(), x.shape[:-2])


dist.biject_to.register(_Support, _Coordinates)


class Process(dist.Distribution):
    """A nearest-neighbour Gaussian process of mean 0, as a column with a row for each location.

    With a `parabola` its coordinates are those for NUTS. `log_range` is in the graph's units.
    """

    pytree_data_fields = ("sd", "log_range", "graph", "_standard", "_support")
    pytree_aux_fields = ("smoothness",)

    def __init__(
        self,
        sd: Array,
        log_range: Array,
        smoothness: float,
        graph: Neighborhoods,
        table: Table | None,
        parabola: Parabola | None,
    ) -> None:
        self.sd, self.log_range, self.smoothness, self.graph = sd, log_range, smoothness, graph
        self._standard: _Chain | None = None
        self._support: Any = self.unlinked().support
        if parabola is not None:
            self._standard = self._chain(table)
            self._support = _Support(self._standard.updated(parabola))
        super().__init__((), (len(graph.neighbors), 1), validate_args=False)

    def _chain(self, table: Table | None = None) -> _Chain:
        if self._standard is not None:
            return self._standard
        given = _conditionals(self.smoothness, self.log_range, self.graph, table)
        return _Chain.of(self.graph, given, self.sd)

    def unlinked(self) -> Effects:
        """Independent values of the same variance, as `MarkovField` describes."""
        return Effects(len(self.graph.neighbors), jnp.reshape(self.sd, 1), None, None)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def log_prob(self, value: Array) -> Array:
        chain = self._chain()
        squares = (_to_coordinates(chain, jnp.asarray(value)) ** 2).sum((-2, -1))
        return -squares / 2 - (jnp.log(chain.scale) + math.log(math.tau) / 2).sum()  # type: ignore[no-any-return]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return _to_values(self._chain(), random.normal(key, self.shape(sample_shape)))  # type: ignore[no-any-return]
