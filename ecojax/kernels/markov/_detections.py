"""Repeated visits to a site that is either occupied or not."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array, lax

from ecojax.kernels._kernel import Kernel
from ecojax.kernels._study import Study
from ecojax.kernels.markov import _axes
from ecojax.kernels.markov._numbers import Extended, N, Plain, stack


class PresenceKernel(Kernel):
    """Its parameters are `occupancy`, and others by visit."""

    @abstractmethod
    def evidence(self, number: type[N], study: Study) -> tuple[N, N]:
        """The probability of the record if the species is absent, and if it is present."""

    @abstractmethod
    def emit(self, key: Array, study: Study, states: Array) -> Array:
        """Records drawn given the states, whether surveyed or not."""

    def relevant_cells(self, study: Study, end: Array) -> dict[str, Array]:
        return dict.fromkeys(study.parameters, study.counted) | {"occupancy": end >= 0}

    def likelihood(self, number: type[N], study: Study) -> N:
        absent, present = self._joint(number, study)
        return absent + present

    def state_probs(self, study: Study) -> Array:
        joint = stack(list(self._joint(Extended, study)))
        unknown = (
            self.invalid_rows(study) | self.impossible_rows(study) | study.invalid["occupancy"]
        )
        return jnp.where(unknown[None], jnp.nan, joint.ratio_to(joint.sum()[None]))

    def most_likely_states(self, study: Study) -> Array:
        absent, present = self.state_probs(study)
        return jnp.where(jnp.isnan(present), -1, (present > absent).astype(jnp.int32))

    def sample_states(self, key: Array, study: Study) -> Array:
        present = self.state_probs(study)[1]
        drawn = jax.random.uniform(key, study.batch, study.dtype) < present
        return jnp.where(jnp.isnan(present), -1, drawn.astype(jnp.int32))

    def sample_with_states(self, key: Array, study: Study) -> tuple[Array, Array]:
        state_key, record_key = jax.random.split(key)
        occupied, _ = Plain.probability(study.parameters["occupancy"], study.logits)
        present = jax.random.uniform(state_key, study.batch, study.dtype) < occupied.value
        states = jnp.where(study.invalid["occupancy"], -1, present.astype(jnp.int32))
        y = self.emit(record_key, study, states).astype(study.dtype)
        return jnp.where(study.surveyed & ~self.invalid_rows(study)[None], y, jnp.nan), states

    def _joint(self, number: type[N], study: Study) -> tuple[N, N]:
        occupied, empty = number.probability(study.parameters["occupancy"], study.logits)
        absent, present = self.evidence(number, study)
        return empty * absent, occupied * present


def evidence(number: type[N], study: Study, axis: int) -> tuple[N, N]:
    """The probability of the detections along the axis `axis`, if absent and if present."""
    seen = study.y == 1
    present = outcomes(number, study, "detection", seen, study.counted, axis)
    return number.indicator(~_axes.some(seen, axis), study.dtype), present


def outcomes(number: type[N], study: Study, name: str, hit: Array, tried: Array, axis: int) -> N:
    """The probability that just the `hit` among the `tried` succeed, by the chance `name`."""
    chance = study.parameters[name]
    if study.logits and number is Plain and chance.shape[axis] == 1 < hit.shape[axis]:
        # One chance for all visits needs only their counts. Past the clip, it is 0 or 1 anyway.
        logit = chance.squeeze(axis).clip(-1e4, 1e4)
        hits, tries = (_axes.fold(lax.add, m.astype(study.dtype), axis) for m in (hit, tried))
        return number.exp(
            hits * jax.nn.log_sigmoid(logit) + (tries - hits) * jax.nn.log_sigmoid(-logit)
        )
    if study.logits:
        return number.all_happen(jnp.where(tried, jnp.where(hit, chance, -chance), jnp.inf), axis)
    return number.of(jnp.where(tried, jnp.where(hit, chance, 1 - chance), 1)).product(axis)


def emit(key: Array, study: Study, present: Array, axis: int) -> Array:
    return draw(key, study, "detection", axis) & (jnp.expand_dims(present, axis) == 1)


def draw(key: Array, study: Study, name: str, axis: int) -> Array:
    """Whether each visit succeeds, by the chance `name`."""
    chance = jax.nn.sigmoid(study.parameters[name]) if study.logits else study.parameters[name]
    shape = (*study.y.shape[: axis + 1], *study.batch)
    return jax.random.uniform(key, shape, study.dtype) < chance
