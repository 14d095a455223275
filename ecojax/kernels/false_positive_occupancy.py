"""Occupancy with false detections. See `ecojax.FalsePositiveOccupancy` for the arguments."""

from collections.abc import Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._shapes import VISIT, Parameter, Shape, Signature
from ecojax.kernels._study import Study, VisitDesign
from ecojax.kernels._types import Key, RowInts, Rows, Values
from ecojax.kernels.markov import _axes
from ecojax.kernels.markov._detections import PresenceKernel, draw, outcomes
from ecojax.kernels.markov._logs import log_of
from ecojax.kernels.markov._numbers import N

__all__ = [*METHODS]


class _CertaintyOptions(VisitDesign, total=False):
    certainty: Values | None


class _FalsePositiveKernel(PresenceKernel):
    """Code 1 is a detection that may be false. With `certainty`, code 2 is one that cannot be."""

    signature = Signature(
        "FalsePositiveOccupancy",
        unit="site",
        record=(VISIT,),
        parameters={
            "occupancy": Parameter("probability"),
            "detection": Parameter("probability", (VISIT,)),
            "false_positive": Parameter("probability", (VISIT,)),
            "certainty": Parameter("probability", (VISIT,), optional=True),
        },
    )

    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        return 2 if "certainty" in shapes else 1

    def evidence(self, number: type[N], study: Study) -> tuple[N, N]:
        seen, certain = study.y > 0, study.y == 2
        absent = outcomes(number, study, "false_positive", seen, study.counted, 0)
        present = outcomes(number, study, "detection", seen, study.counted, 0)
        if "certainty" not in study.parameters:
            return absent, present
        doubted = number.indicator(~_axes.some(certain), study.dtype)
        return absent * doubted, present * outcomes(number, study, "certainty", certain, seen, 0)

    def emit(self, key: Key, study: Study, states: RowInts) -> Int[Array, "times *#rows"]:
        keys = jax.random.split(key, 3)
        true = draw(keys[0], study, "detection", 0).astype(jnp.int32)
        if "certainty" in study.parameters:
            true *= 1 + draw(keys[1], study, "certainty", 0).astype(jnp.int32)
        false = draw(keys[2], study, "false_positive", 0).astype(jnp.int32)
        return jnp.where(states[None] == 1, true, false)

    def log_likelihood(self, study: Study) -> Rows:
        return jnp.where(study.counted.any(0), log_of(self.likelihood, study), 0)


_KERNEL = _FalsePositiveKernel()


def log_prob(
    y: Values,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> Float[Array, "*batch"]:
    """The log probability of each record, under the model of `ecojax.FalsePositiveOccupancy`.

    Parameters
    ----------
    y : array (..., visits)
        The records, with NaN where there was no survey.
    occupancy : array (...)
    detection, false_positive : array (..., visits)
        A parameter is constant along an axis of visits that is absent or of length 1.
    **options
        `certainty`, `surveyed`, `num_visits` and `logits`.

    Examples
    --------
    >>> print(f"{log_prob([1], 0.5, 0.6, 0.1):.4f}")
    -1.0498
    """
    return _KERNEL("log_prob", y, (occupancy, detection, false_positive), options)


def sample(
    key: Key,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> Float[Array, "*batch visits"]:
    """Simulated records."""
    return sample_with_states(key, occupancy, detection, false_positive, **options)[0]


def sample_with_states(
    key: Key,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> tuple[Float[Array, "*batch visits"], Int[Array, "*batch"]]:
    """Simulated records, and whether each site was occupied."""
    return _KERNEL(
        "sample_with_states", None, (occupancy, detection, false_positive), options, key=key
    )


def state_probs(
    y: Values,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> Float[Array, "*batch 2"]:
    """The probability of each state given the record, shaped (..., 2)."""
    return _KERNEL("state_probs", y, (occupancy, detection, false_positive), options)


def most_likely_states(
    y: Values,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> Int[Array, "*batch"]:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (occupancy, detection, false_positive), options)


def sample_states(
    key: Key,
    y: Values,
    occupancy: Values,
    detection: Values,
    false_positive: Values,
    **options: Unpack[_CertaintyOptions],
) -> Int[Array, "*batch"]:
    """Hidden states drawn given the record."""
    return _KERNEL("sample_states", y, (occupancy, detection, false_positive), options, key=key)
