"""The Arnason-Schwarz multistate model. See `ecojax.Multistate` for the arguments."""

from typing import Unpack

from jax import Array

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._shapes import (
    BY_STATE,
    INTERVAL,
    OCCASION,
    RECAPTURE,
    STATE,
    Parameter,
    Signature,
)
from ecojax.kernels._study import OccasionDesign, Values
from ecojax.kernels.markov._captures import CaptureKernel

__all__ = [*METHODS]


class _MultistateOptions(OccasionDesign, total=False):
    first_state: Values | None


_KERNEL = CaptureKernel(
    Signature(
        "Multistate",
        unit="animal",
        record=(OCCASION,),
        parameters={
            "survival": Parameter("probability", (INTERVAL, BY_STATE)),
            "movement": Parameter("simplex", (INTERVAL, STATE, STATE)),
            "detection": Parameter("probability", (RECAPTURE, BY_STATE)),
        },
        design=("surveyed", "first", "last", "first_state"),
    )
)


def log_prob(
    y: Values,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> Array:
    """The log probability of each record. `y` has the axes (..., occasions)."""
    return _KERNEL("log_prob", y, (survival, movement, detection), design)


def sample(
    key: Array,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> Array:
    """Simulated records."""
    return sample_with_states(key, survival, movement, detection, **design)[0]


def sample_with_states(
    key: Array,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> tuple[Array, Array]:
    """Simulated records, and the true states."""
    return _KERNEL("sample_with_states", None, (survival, movement, detection), design, key=key)


def state_probs(
    y: Values,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> Array:
    """The probability of each state given the record, shaped (..., occasions, S + 1)."""
    return _KERNEL("state_probs", y, (survival, movement, detection), design)


def most_likely_states(
    y: Values,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> Array:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (survival, movement, detection), design)


def sample_states(
    key: Array,
    y: Values,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_MultistateOptions],
) -> Array:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (survival, movement, detection), design, key=key)
