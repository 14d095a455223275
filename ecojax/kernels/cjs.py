"""The Cormack-Jolly-Seber model. See `ecojax.CJS` for the arguments."""

from typing import Unpack

from jaxtyping import Array, Float, Int

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._shapes import INTERVAL, OCCASION, RECAPTURE, Parameter, Signature
from ecojax.kernels._study import OccasionDesign
from ecojax.kernels._types import Key, Values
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
) -> Float[Array, "*batch"]:
    """The log probability of each record, under the model of `ecojax.CJS`.

    Parameters
    ----------
    y : array (..., occasions)
        The records, with NaN where there was no survey.
    survival : array (..., occasions - 1)
    detection : array (..., occasions - 1) or (..., occasions)
        A parameter is constant along an axis of time that is absent or of length 1.
    **design
        `surveyed`, `first`, `last`, `num_occasions` and `logits`.

    Examples
    --------
    >>> print(f"{log_prob([1, 0, 1], 0.8, 0.5):.4f}")
    -1.8326
    """
    return _KERNEL("log_prob", y, (survival, detection), design)


def sample(
    key: Key, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Float[Array, "*batch occasions"]:
    """Simulated records."""
    return sample_with_states(key, survival, detection, **design)[0]


def sample_with_states(
    key: Key, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> tuple[Float[Array, "*batch occasions"], Int[Array, "*batch occasions"]]:
    """Simulated records, and whether each animal was alive."""
    return _KERNEL("sample_with_states", None, (survival, detection), design, key=key)


def state_probs(
    y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Float[Array, "*batch occasions 2"]:
    """The probability of each state given the record, shaped (..., occasions, 2)."""
    return _KERNEL("state_probs", y, (survival, detection), design)


def most_likely_states(
    y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Int[Array, "*batch occasions"]:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (survival, detection), design)


def sample_states(
    key: Key, y: Values, survival: Values, detection: Values, **design: Unpack[OccasionDesign]
) -> Int[Array, "*batch occasions"]:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (survival, detection), design, key=key)
