"""The Cormack-Jolly-Seber model. See `ecojax.CJS` for the arguments."""

from typing import Unpack

from jax import Array

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._shapes import INTERVAL, OCCASION, RECAPTURE, Parameter, Signature
from ecojax.kernels._study import OccasionDesign, Values
from ecojax.kernels.markov._captures import CaptureKernel

__all__ = [*METHODS]

_KERNEL = CaptureKernel(
    Signature(
        "CJS",
        unit="animal",
        record=(OCCASION,),
        parameters={
            "survival": Parameter("probability", (INTERVAL,)),
            "detection": Parameter("probability", (RECAPTURE,)),
        },
        design=("surveyed", "first", "last"),
    )
)


def log_prob(
    y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Array:
    """The log probability of each record. `y` has the axes (..., occasions)."""
    return _KERNEL("log_prob", y, (survival, detection), design)


def sample(
    key: Array, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Array:
    """Simulated records."""
    return sample_with_states(key, survival, detection, **design)[0]


def sample_with_states(
    key: Array, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> tuple[Array, Array]:
    """Simulated records, and whether each animal was alive."""
    return _KERNEL("sample_with_states", None, (survival, detection), design, key=key)


def state_probs(
    y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Array:
    """The probability of each state given the record, shaped (..., occasions, 2)."""
    return _KERNEL("state_probs", y, (survival, detection), design)


def most_likely_states(
    y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Array:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (survival, detection), design)


def sample_states(
    key: Array, y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Array:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (survival, detection), design, key=key)
