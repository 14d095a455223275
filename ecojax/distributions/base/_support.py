"""The support of a distribution over records."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions.constraints import ParameterFreeConstraint


class RecordSupport(ParameterFreeConstraint):
    """Whole numbers from 0 to `largest`, and NaN for a cell that was not surveyed.

    `largest` follows from shapes alone, and NumPyro's mixtures need a support that says so.
    """

    is_discrete = True

    def __init__(self, largest: float, event_dim: int) -> None:
        self.largest = largest
        self.event_dim = event_dim

    def __call__(self, value: Any) -> Array:
        value = jnp.asarray(value)
        valid = (value >= 0) & (value <= self.largest) & (value % 1 == 0)
        return (valid | jnp.isnan(value)).all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Any) -> Array:
        """Records without evidence, which NumPyro puts in the place of masked rows."""
        return jnp.full(jnp.shape(prototype), jnp.nan)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, RecordSupport) and vars(other) == vars(self)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), (self.largest, self.event_dim)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "RecordSupport":
        return cls(*static)

    def __repr__(self) -> str:
        return f"Records(largest={self.largest}, event_dim={self.event_dim})"
