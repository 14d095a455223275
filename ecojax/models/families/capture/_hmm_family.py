"""Families that give the tables of a hidden Markov chain, and get all else from them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.distributions._lumped import LumpedHMM, Meaning
from ecojax.distributions.base._base import RecordDistribution
from ecojax.models.families.capture._marked import Marked, When

Arrays = Mapping[str, Array]


class HMMTables(NamedTuple):
    """The arguments of `HMM`. Each has an axis of rows and any of time, if only of length 1."""

    initial: Array
    transition: Array
    emission: Array
    first_emission: Array | None = None
    surveyed: Array | None = None


class HMMFamily(Marked):
    """A family of marked animals that is defined by the tables of a hidden Markov model."""

    #: When each parameter has a value.
    timing: Mapping[str, When]
    meaning: Meaning

    @abstractmethod
    def chain(self, links: Arrays, design: Arrays) -> HMMTables:
        """From each parameter on its link scale, and the arrays of `design`."""

    @property
    def num_hidden(self) -> int:
        return len(self.meaning.states)

    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        return self._of(self.chain(links, design), y, design)

    def with_unknowns(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        """An unknown value would spoil the others' gradients, so it only ends a record's states."""
        chain = self.chain({k: jnp.where(jnp.isnan(v), 0, v) for k, v in links.items()}, design)
        seen = ~jnp.isnan(y) & (True if chain.surveyed is None else chain.surveyed)
        ahead = lax.cummax(seen.astype(jnp.int32), 1, reverse=True) > 0
        unknown = jnp.zeros((1, 1), bool)
        for name, link in links.items():
            if self.timing.get(name) == "interval":
                unknown = unknown | jnp.isnan(link).any(tuple(range(2, link.ndim)))
        void = (unknown & ~ahead[:, 1:])[..., None, None]
        initial = jnp.where(ahead[:, :1], chain.initial, jnp.nan)
        transition = jnp.where(void, jnp.nan, chain.transition)
        return self._of(chain._replace(initial=initial, transition=transition), y, design)

    def _of(self, chain: HMMTables, y: Array, design: Arrays) -> LumpedHMM:
        others = {"first_emission": chain.first_emission, "surveyed": chain.surveyed}
        return LumpedHMM(self.meaning, *chain[:3], **others, first=design["first"], like=y)

    def looked(self, y: np.ndarray, fieldwork: Any) -> np.ndarray:
        """Where an animal could have been caught: also after a record that ends on a capture."""
        later = np.logical_or.accumulate(~np.isnan(y[:, ::-1]), axis=1)[:, ::-1]
        end = np.maximum(later.sum(1, keepdims=True) - 1, 0)
        return ~np.isnan(y) | (~later & (np.take_along_axis(y, end, 1) > 0) & fieldwork)

    def fieldwork(self) -> np.ndarray:
        """The occasions that any record covers."""
        return self.data._statistics.any(~np.isnan(self.data._y), axis=0)
