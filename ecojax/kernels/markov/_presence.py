"""The verbs of a family whose hidden state is one site's being occupied or not."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.kernels._family import Kernel
from ecojax.kernels._study import Study
from ecojax.kernels.markov._numbers import N, Plain, Wide, stack


class Presence(Kernel):
    """Its parameters are `occupancy`, and others by visit."""

    @abstractmethod
    def evidence(self, number: type[N], study: Study) -> tuple[N, N]:
        """The probability of the record if the species is absent, and if it is present."""

    @abstractmethod
    def emit(self, key: Array, study: Study, states: Array) -> Array:
        """Records drawn given the states, whether surveyed or not."""

    def matters(self, study: Study, end: Array) -> dict[str, Array]:
        return dict.fromkeys(study.parameters, study.counted) | {"occupancy": end >= 0}

    def likelihood(self, number: type[N], study: Study) -> N:
        absent, present = self._joint(number, study)
        return absent + present

    def state_probs(self, study: Study) -> Array:
        joint = stack(list(self._joint(Wide, study)))
        unknown = self.broken(study) | self.impossible(study) | study.invalid["occupancy"]
        return jnp.where(unknown[None], jnp.nan, joint.over(joint.sum()[None]))

    def most_likely_states(self, study: Study) -> Array:
        absent, present = self.state_probs(study)
        return jnp.where(jnp.isnan(present), -1, (present > absent).astype(jnp.int32))

    def sample_states(self, key: Array, study: Study) -> Array:
        present = self.state_probs(study)[1]
        drawn = jax.random.uniform(key, study.batch, study.dtype) < present
        return jnp.where(jnp.isnan(present), -1, drawn.astype(jnp.int32))

    def sample_with_states(self, key: Array, study: Study) -> tuple[Array, Array]:
        state_key, record_key = jax.random.split(key)
        occupied, _ = Plain.chance(study.parameters["occupancy"], study.logits)
        present = jax.random.uniform(state_key, study.batch, study.dtype) < occupied.value
        states = jnp.where(study.invalid["occupancy"], -1, present.astype(jnp.int32))
        y = self.emit(record_key, study, states).astype(study.dtype)
        return jnp.where(study.surveyed & ~self.broken(study)[None], y, jnp.nan), states

    def _joint(self, number: type[N], study: Study) -> tuple[N, N]:
        occupied, empty = number.chance(study.parameters["occupancy"], study.logits)
        absent, present = self.evidence(number, study)
        return empty * absent, occupied * present
