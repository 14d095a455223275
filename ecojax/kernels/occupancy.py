"""The single-season occupancy model. See `ecojax.Occupancy` for the arguments."""

from collections.abc import Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.kernels import _detections
from ecojax.kernels._family import Family
from ecojax.kernels._numbers import N, Plain, Wide, log_of, stack
from ecojax.kernels._shapes import VISIT, Parameter, Shape, Signature
from ecojax.kernels._study import Study, Values, VisitDesign

__all__ = [
    "log_prob",
    "most_likely_states",
    "sample",
    "sample_states",
    "sample_with_states",
    "state_probs",
]


class _Occupancy(Family):
    signature = Signature(
        "Occupancy",
        unit="site",
        record=(VISIT,),
        parameters={"occupancy": Parameter("chance"), "detection": Parameter("chance", (VISIT,))},
    )

    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        return 1

    def matters(self, study: Study, end: Array) -> dict[str, Array]:
        return {"occupancy": end >= 0, "detection": study.counted}

    def log_likelihood(self, study: Study) -> Array:
        def likelihood(number: type[N], study: Study) -> N:
            absent, present = _joint(number, study)
            return absent + present

        return jnp.where(study.counted.any(0), log_of(likelihood, study), 0)

    def state_probs(self, study: Study) -> Array:
        joint = stack(list(_joint(Wide, study)))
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
        y = _detections.emit(record_key, study, states, visits=0).astype(study.dtype)
        return jnp.where(study.surveyed & ~self.broken(study)[None], y, jnp.nan), states


def _joint(number: type[N], study: Study) -> tuple[N, N]:
    """The probability of the record with the species absent, and with it present."""
    occupied, empty = number.chance(study.parameters["occupancy"], study.logits)
    absent, present = _detections.evidence(number, study, visits=0)
    return empty * absent, occupied * present


_FAMILY = _Occupancy()


def log_prob(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The log probability of each record. `y` has the axes (..., visits)."""
    return _FAMILY("log_prob", y, (occupancy, detection), design)


def sample(
    key: Array, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """Simulated records."""
    return sample_with_states(key, occupancy, detection, **design)[0]


def sample_with_states(
    key: Array, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> tuple[Array, Array]:
    """Simulated records, and whether each site was occupied."""
    return _FAMILY("sample_with_states", None, (occupancy, detection), design, key=key)


def state_probs(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The probability of each state given the record, shaped (..., 2)."""
    return _FAMILY("state_probs", y, (occupancy, detection), design)


def most_likely_states(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The most likely hidden states given the record."""
    return _FAMILY("most_likely_states", y, (occupancy, detection), design)


def sample_states(
    key: Array, y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """Hidden states drawn jointly, given the record."""
    return _FAMILY("sample_states", y, (occupancy, detection), design, key=key)
