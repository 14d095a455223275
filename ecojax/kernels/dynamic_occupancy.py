"""The multi-season occupancy model. See `ecojax.DynamicOccupancy` for the arguments."""

from typing import Unpack

from jaxtyping import Array, Float, Int

from ecojax.kernels._kernel import METHODS, MarkovKernel, moves_until
from ecojax.kernels._shapes import BETWEEN_SEASONS, SEASON, VISIT, Parameter, Signature
from ecojax.kernels._study import Study, VisitDesign
from ecojax.kernels._types import Key, Masks, Path, RecordMask, Times, Values
from ecojax.kernels.markov import _detections
from ecojax.kernels.markov._filter import MarkovChain
from ecojax.kernels.markov._numbers import N, stack

__all__ = [*METHODS]


class _SeasonDesign(VisitDesign, total=False):
    num_seasons: int | None


class _DynamicOccupancyKernel(MarkovKernel):
    """A chain of two states over the seasons, whose evidence is each season's visits."""

    signature = Signature(
        "DynamicOccupancy",
        unit="site",
        record=(SEASON, VISIT),
        parameters={
            "initial": Parameter("probability"),
            "persistence": Parameter("probability", (BETWEEN_SEASONS,)),
            "colonization": Parameter("probability", (BETWEEN_SEASONS,)),
            "detection": Parameter("probability", (SEASON, VISIT), needs_both_axes=True),
        },
    )

    def relevant_cells(self, study: Study, end: Times) -> Masks:
        moves = moves_until(study, end)
        return {
            "initial": end >= 0,
            "persistence": moves,
            "colonization": moves,
            "detection": study.counted,
        }

    def chain(self, number: type[N], study: Study) -> MarkovChain[N]:
        def absent_or_present(name: str, axis: int) -> N:
            present, absent = number.probability(study.parameters[name], study.logits)
            return stack([absent, present], axis)

        rows = [absent_or_present(name, axis=1) for name in ("colonization", "persistence")]
        evidence = stack(list(_detections.evidence(number, study, axis=1)), axis=1)
        return MarkovChain(absent_or_present("initial", axis=0), stack(rows, axis=1), evidence)

    def emit(self, key: Key, study: Study, states: Path) -> RecordMask:
        return _detections.emit(key, study, states, axis=1)


_KERNEL = _DynamicOccupancyKernel()


def log_prob(
    y: Values,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> Float[Array, "*batch"]:
    """The log probability of each record, under the model of `ecojax.DynamicOccupancy`.

    Parameters
    ----------
    y : array (..., seasons, visits)
        The records, with NaN where there was no survey.
    initial : array (...)
    persistence, colonization : array (..., seasons - 1)
    detection : array (..., seasons, visits)
        A parameter is constant along an axis of time that is absent or of length 1.
    **design
        `surveyed`, `num_seasons`, `num_visits` and `logits`.

    Examples
    --------
    >>> print(f"{log_prob([[0, 1], [0, 0]], 0.5, 0.6, 0.2, 0.5):.4f}")
    -2.6773
    """
    return _KERNEL("log_prob", y, (initial, persistence, colonization, detection), design)


def sample(
    key: Key,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> Float[Array, "*batch seasons visits"]:
    """Simulated records."""
    return sample_with_states(key, initial, persistence, colonization, detection, **design)[0]


def sample_with_states(
    key: Key,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> tuple[Float[Array, "*batch seasons visits"], Int[Array, "*batch seasons"]]:
    """Simulated records, and whether each site was occupied in each season."""
    return _KERNEL(
        "sample_with_states", None, (initial, persistence, colonization, detection), design, key=key
    )


def state_probs(
    y: Values,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> Float[Array, "*batch seasons 2"]:
    """The probability of each state given the record, shaped (..., seasons, 2)."""
    return _KERNEL("state_probs", y, (initial, persistence, colonization, detection), design)


def most_likely_states(
    y: Values,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> Int[Array, "*batch seasons"]:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (initial, persistence, colonization, detection), design)


def sample_states(
    key: Key,
    y: Values,
    initial: Values,
    persistence: Values,
    colonization: Values,
    detection: Values,
    **design: Unpack[_SeasonDesign],
) -> Int[Array, "*batch seasons"]:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL(
        "sample_states", y, (initial, persistence, colonization, detection), design, key=key
    )
