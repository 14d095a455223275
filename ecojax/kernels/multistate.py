"""The Arnason-Schwarz multistate model. See `ecojax.Multistate` for the arguments."""

from typing import Unpack

from jaxtyping import Array, Float, Int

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
from ecojax.kernels._study import OccasionDesign
from ecojax.kernels._types import Key, Values
from ecojax.kernels.markov._captures import CaptureKernel

__all__ = [*METHODS]


class _StateDesign(OccasionDesign, total=False):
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
    y: Values, survival: Values, movement: Values, detection: Values, **design: Unpack[_StateDesign]
) -> Float[Array, "*batch"]:
    """The log probability of each record, under the model of `ecojax.Multistate`.

    Parameters
    ----------
    y : array (..., occasions)
        The records, with NaN where there was no survey.
    survival, detection : array (..., occasions - 1, S)
    movement : array (..., occasions - 1, S, S)
        A parameter is constant along an axis of time that is absent or of length 1.
    **design
        `surveyed`, `first`, `last`, `first_state`, `num_occasions` and `logits`.

    Examples
    --------
    >>> print(f"{log_prob([1, 0, 2], 0.8, [[0.7, 0.3], [0.1, 0.9]], [0.9, 0.2]):.4f}")
    -3.4954
    """
    return _KERNEL("log_prob", y, (survival, movement, detection), design)


def sample(
    key: Key, survival: Values, movement: Values, detection: Values, **design: Unpack[_StateDesign]
) -> Float[Array, "*batch occasions"]:
    """Simulated records."""
    return sample_with_states(key, survival, movement, detection, **design)[0]


def sample_with_states(
    key: Key, survival: Values, movement: Values, detection: Values, **design: Unpack[_StateDesign]
) -> tuple[Float[Array, "*batch occasions"], Int[Array, "*batch occasions"]]:
    """Simulated records, and the true states."""
    return _KERNEL("sample_with_states", None, (survival, movement, detection), design, key=key)


def state_probs(
    y: Values, survival: Values, movement: Values, detection: Values, **design: Unpack[_StateDesign]
) -> Float[Array, "*batch occasions states"]:
    """The probability of each state given the record, shaped (..., occasions, S + 1)."""
    return _KERNEL("state_probs", y, (survival, movement, detection), design)


def most_likely_states(
    y: Values, survival: Values, movement: Values, detection: Values, **design: Unpack[_StateDesign]
) -> Int[Array, "*batch occasions"]:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (survival, movement, detection), design)


def sample_states(
    key: Key,
    y: Values,
    survival: Values,
    movement: Values,
    detection: Values,
    **design: Unpack[_StateDesign],
) -> Int[Array, "*batch occasions"]:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (survival, movement, detection), design, key=key)
