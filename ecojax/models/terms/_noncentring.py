"""The normal distribution of random effects, in coordinates that suit a sampler.

Levels with little data sample best as standard normal values times their spread, and levels with
much data as they are. Given a parabola that approximates each level's log-likelihood, a coordinate
here is the effect's distance from its conditional mean in conditional standard deviations, which
covers both cases (Papaspiliopoulos, Roberts and Sköld 2007 discuss such partial non-centring).
The support carries that change of coordinates, and the density is unchanged.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro import distributions as dist
from numpyro.distributions import constraints

from ecojax.models.terms._links import Numbers
from ecojax.models.terms._priors import OntoSupport

#: Each level's information and gradient at the current coefficients.
Parabola = tuple[Numbers, Numbers]


class Noncentring(NamedTuple):
    """The partial non-centring of a latent term, from a quadratic approximation in its effects u.

    The log-likelihood is near ``(gradient - cross @ beta) * u - information * u**2 / 2``. Each
    is shaped (levels, columns), and `cross` has the parameter's coefficients `beta` last.
    """

    information: np.ndarray
    gradient: np.ndarray
    cross: np.ndarray

    def at(self, beta: Numbers) -> Parabola:
        """The information and the gradient at these coefficients, which may have leading axes."""
        return self.information, self.gradient - (self.cross * beta[..., None, None, :]).sum(-1)


class _Support(constraints.Constraint):
    """All finite tables of effects. It carries what `_Coordinates` needs to map onto them."""

    event_dim = 2

    def __init__(self, sd: Array, cholesky: Array | None, parabola: Parabola | None) -> None:
        self.sd, self.cholesky, self.parabola = sd, cholesky, parabola

    def __call__(self, x: Array) -> Array:
        return jnp.isfinite(x).all((-2, -1))

    def __repr__(self) -> str:
        return "finite numbers"

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[object, object]:
        return (self.sd, self.cholesky, self.parabola), (("sd", "cholesky", "parabola"), {})

    @property
    def spreads(self) -> Array:
        """Of each column, given those before it."""
        return self.sd if self.cholesky is None else self.sd * jnp.diagonal(self.cholesky)

    def to_effects(self, x: Array, *, back: bool = False, standard: bool = False) -> Array:
        """Coordinates to effects, or `back`. `standard` coordinates ignore the parabola."""
        parabola = None if standard else self.parabola
        return to_effects(
            jnp, x, self.sd, self.cholesky, parabola, back=back, by_level=self.sd.ndim == 2
        )


def to_effects(
    xp: ModuleType,
    x: Numbers,
    sd: Numbers,
    cholesky: Numbers | None,
    parabola: Parabola | None,
    *,
    back: bool = False,
    by_level: bool = False,
) -> Any:
    """From coordinates to effects or `back`, in NumPy or in JAX.

    Correlated columns, which have a `cholesky` factor, go one at a time, each given those before.
    `sd` is by column, and has an axis of levels too if it is `by_level`.
    """
    sd, found, mean = sd if by_level else sd[..., None, :], [], xp.zeros_like(x)
    spreads = sd if cholesky is None else sd * xp.diagonal(cholesky, 0, -2, -1)[..., None, :]
    columns = [slice(k, k + 1) for k in range(x.shape[-1])]
    for part in [slice(None)] if cholesky is None else columns:
        spread, centre, shift, scale = spreads[..., part], mean[..., part], 0.0, 1.0
        if parabola is not None:
            information, gradient = (one[..., part] for one in parabola)
            scale = 1 / xp.sqrt(1 + spread**2 * information)
            shift = spread * (gradient - information * centre) * scale**2
        standard = (x[..., part] - centre) / spread if back else shift + scale * x[..., part]
        found.append((standard - shift) / scale if back else centre + spread * standard)
        if cholesky is not None:
            mean = mean + standard * (sd * cholesky[..., None, :, part.start])
    return xp.concatenate(found, -1)


class _Coordinates(OntoSupport):
    """The bijection from unconstrained coordinates to effects, which NumPyro looks up."""

    domain = constraints.real_matrix

    def __call__(self, x: Array) -> Array:
        return self.codomain.to_effects(jnp.asarray(x))

    def _inverse(self, y: Array) -> Array:
        return self.codomain.to_effects(jnp.asarray(y), back=True)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return self.by_level(x).sum(-1)

    def by_level(self, x: Array) -> Array:
        """The log determinant of each level's Jacobian."""
        spreads, parabola = self.codomain.spreads, self.codomain.parabola
        logs = jnp.log(spreads)
        if parabola is not None:
            logs -= jnp.log1p(spreads**2 * parabola[0]) / 2
        return jnp.broadcast_to(logs.sum(-1), x.shape[:-1])


dist.biject_to.register(_Support, _Coordinates)


class Effects(dist.Distribution):
    """Independent rows of mean 0, with the Cholesky factor of their correlations, if any.

    `sd` has a value for each column, or without correlations, for each entry.
    """

    pytree_data_fields = ("_support",)

    def __init__(
        self, levels: int, sd: Array, cholesky: Array | None, parabola: Parabola | None
    ) -> None:
        self._support = _Support(sd, cholesky, parabola)
        super().__init__((), (levels, sd.shape[-1]), validate_args=False)

    @property
    def support(self) -> _Support:
        return self._support

    def log_prob(self, value: Array) -> Array:
        return self.by_level(value).sum(-1)

    def by_level(self, value: Array) -> Array:
        standard = self.support.to_effects(value, back=True, standard=True)
        return -(standard**2 / 2 + jnp.log(self.support.spreads) + np.log(2 * np.pi) / 2).sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.support.to_effects(random.normal(key, self.shape(sample_shape)), standard=True)
