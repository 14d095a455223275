"""Repeated visits to a site that is either occupied or not.

`PresenceKernel` is the base of the single-season models. The functions give the evidence of the
visits, for those and for each season of the dynamic model. Their `axis` is that of the visits.
"""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from ecojax.kernels._kernel import Kernel
from ecojax.kernels._study import Study
from ecojax.kernels._types import Key, Masks, RecordMask, Records, RowInts, Times
from ecojax.kernels.markov import _axes
from ecojax.kernels.markov._numbers import Extended, N, Plain, stack


class PresenceKernel(Kernel):
    """A mixture of two states, absent and present, with no dynamics.

    Its parameters are `occupancy`, and others that have an axis of visits.
    """

    @abstractmethod
    def evidence(self, number: type[N], study: Study) -> tuple[N, N]:
        """The probability of the record if the species is absent, and if it is present."""

    @abstractmethod
    def emit(self, key: Key, study: Study, states: RowInts) -> Shaped[Array, "times *#rows"]:
        """Records drawn given the states, whether surveyed or not."""

    def relevant_cells(self, study: Study, end: Times) -> Masks:
        return dict.fromkeys(study.parameters, study.counted) | {"occupancy": end >= 0}

    def likelihood(self, number: type[N], study: Study) -> Float[N, "*#rows"]:
        absent, present = self._joint(number, study)
        return absent + present

    def state_probs(self, study: Study) -> Float[Array, "2 *#rows"]:
        joint = stack(list(self._joint(Extended, study)))
        unknown = self.unusable_rows(study) | study.invalid["occupancy"]
        return jnp.where(unknown[None], jnp.nan, joint.ratio_to(joint.sum()[None]))

    def most_likely_states(self, study: Study) -> RowInts:
        absent, present = self.state_probs(study)
        return jnp.where(jnp.isnan(present), -1, (present > absent).astype(jnp.int32))

    def sample_states(self, key: Key, study: Study) -> RowInts:
        present = self.state_probs(study)[1]
        drawn = jax.random.uniform(key, study.batch, study.dtype) < present
        return jnp.where(jnp.isnan(present), -1, drawn.astype(jnp.int32))

    def sample_with_states(self, key: Key, study: Study) -> tuple[Records, RowInts]:
        state_key, record_key = jax.random.split(key)
        occupied, _ = Plain.probability(study.parameters["occupancy"], study.logits)
        present = jax.random.uniform(state_key, study.batch, study.dtype) < occupied.value
        states = jnp.where(study.invalid["occupancy"], -1, present.astype(jnp.int32))
        y = self.emit(record_key, study, states).astype(study.dtype)
        return jnp.where(study.surveyed & ~self.invalid_rows(study)[None], y, jnp.nan), states

    def _joint(self, number: type[N], study: Study) -> tuple[N, N]:
        """The probability of the record jointly with absence, and with presence."""
        occupied, empty = number.probability(study.parameters["occupancy"], study.logits)
        absent, present = self.evidence(number, study)
        return empty * absent, occupied * present


def evidence(number: type[N], study: Study, axis: int) -> tuple[N, N]:
    """The probability of the visits' detections if the species is absent, and if it is present."""
    seen = study.y == 1
    present = outcomes(number, study, "detection", seen, study.counted, axis)
    return number.indicator(~_axes.some(seen, axis), study.dtype), present


def outcomes(
    number: type[N], study: Study, name: str, hit: RecordMask, tried: RecordMask, axis: int
) -> N:
    """The probability that, of the Bernoulli trials `tried`, exactly those in `hit` succeed.

    `name` is the parameter that holds their chance of success.
    """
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


def emit(key: Key, study: Study, present: Int[Array, "..."], axis: int) -> RecordMask:
    """Draw the detections at every visit, where `present` is 1 for an occupied site."""
    return draw(key, study, "detection", axis) & (jnp.expand_dims(present, axis) == 1)


def draw(key: Key, study: Study, name: str, axis: int) -> RecordMask:
    """Draw a Bernoulli trial for every visit, with the chance in the parameter `name`."""
    chance = jax.nn.sigmoid(study.parameters[name]) if study.logits else study.parameters[name]
    shape = (*study.y.shape[: axis + 1], *study.batch)
    return jax.random.uniform(key, shape, study.dtype) < chance
